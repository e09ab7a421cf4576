import io
import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apps import scenes
from robustcv import Cloud, read_cloud, read_image, write_cloud
from tests.registration.pairs import FAR, NEAR, elephant, simulated


@pytest.fixture
def scans(samples):
    return samples / "source.ply", samples / "target.ply"


def printed(outcome):
    assert outcome.code == 0, outcome.err
    return np.loadtxt(io.StringIO(outcome.out))


def test_matrix_output_and_report(command, scans, tmp_path):
    outcome = command("register", *scans, "-o", "aligned.ply", "--report", "r.json")
    matrix, report = printed(outcome), json.loads((tmp_path / "r.json").read_text())
    assert_allclose(matrix, elephant().truth, atol=5e-4)
    assert "turned 32.5" in outcome.err
    assert_array_equal(report["matrix"], matrix)
    assert (report["format"], report["scale"], report["unconstrained"]) == (1, 1, [])
    assert 0.8 < report["overlap"] < 1 and 0 < report["rmse"] < 1e-3
    source, aligned = read_cloud(scans[0]), read_cloud("aligned.ply")
    assert_allclose(aligned.points, scenes.move(matrix, source.points), atol=1e-12)
    assert_array_equal(aligned.colors, source.colors)


def test_the_printed_matrix_and_the_report_serve_as_a_start(command, scans, tmp_path):
    write_cloud("far.ply", Cloud(scenes.move(FAR, elephant().source)))
    first = command("register", "far.ply", scans[1], "--report", "r.json", "-q")
    (tmp_path / "pose.txt").write_text(first.out)
    for start in "pose.txt", "r.json":
        again = command("register", "far.ply", scans[1], "--init", start, "-q")
        assert_allclose(printed(again), printed(first), atol=2e-4)
        assert again.err == ""
    assert command("register", "far.ply", scans[1], "--init", "identity").code == 1


def test_utm_coordinates_lose_no_digit_and_the_centroids_shift_is_told(command):
    target = 100 * elephant().target + (5e5, 5e6, 0)
    centroid = scenes.pose(shift=target.mean(axis=0))
    source = scenes.move(
        centroid @ scenes.pose((0, 0, 3), (0.3, 0.4, 0)) @ np.linalg.inv(centroid), target
    )
    write_cloud("a.ply", Cloud(source))
    write_cloud("b.ply", Cloud(target))
    outcome = command("register", "a.ply", "b.ply")
    assert abs(scenes.move(printed(outcome), source) - target).max() < 1e-6
    assert float(re.search(r"centroid moved ([\d.]+)", outcome.err)[1]) == pytest.approx(0.5)


def test_free_motions_are_a_warning(command):
    a, b = np.random.default_rng(0).random((2, 3000, 3)) * (1, 1, 0)
    np.save("a.npy", a)
    np.save("b.npy", b + np.array([0, 0, 0.01]))
    outcome = command("register", "a.npy", "b.npy", "-q")
    assert_allclose(printed(outcome), scenes.pose(shift=(0, 0, 0.01)), atol=1e-9)
    assert outcome.err.startswith("warning") and "turn about z, shift along x" in outcome.err


def test_flags_reach_the_library(command, scans):
    np.save("small.npy", scenes.move(NEAR, 0.9 * elephant().target[::5]))
    flags = "--scale", "--metric", "point", "--estimator", "l1", "--init", "identity"
    matrix = printed(command("register", "small.npy", scans[1], *flags))
    assert_allclose(matrix @ NEAR @ scenes.pose(scale=0.9), np.eye(4), atol=2e-3)
    assert command("register", *scans, "--motion", "translation", "--init", "identity").code == 1


def test_three_scans_are_merged_in_the_first_ones_frame(command, scans, tmp_path):
    np.save("far.npy", scenes.move(FAR, elephant().target[::2]))
    outcome = command("register", *scans[::-1], "far.npy", "-o", "all.ply", "--report", "r.json")
    poses = printed(outcome).reshape(3, 4, 4)
    assert_allclose(poses, [np.eye(4), elephant().truth, np.linalg.inv(FAR)], atol=5e-4)
    report, merged = json.loads((tmp_path / "r.json").read_text()), read_cloud("all.ply").points
    assert_array_equal(report["poses"], poses)
    assert [pair["scans"] for pair in report["pairs"]] == [[1, 0], [2, 0], [2, 1]]
    expected = [elephant().target, scenes.move(poses[1], elephant().source), elephant().target[::2]]
    assert_allclose(merged, np.vstack(expected), atol=1e-4)


def test_a_refusal_writes_only_the_view(command, scans, tmp_path):
    np.save("other.npy", simulated("object", 0).source[::4] / 10)
    flags = "-o", "a.ply", "--report", "r.json", "--view", "v.png", "-q"
    outcome = command("register", "other.npy", scans[1], *flags)
    assert (outcome.code, outcome.out) == (1, "")
    assert outcome.err.startswith("error: cannot align other.npy") and outcome.err.count("\n") == 1
    assert sorted(file.name for file in tmp_path.iterdir()) == ["other.npy", "v.png"]
    assert read_image("v.png").std() > 5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "a source and a target"),
        (["missing.ply"], "missing.ply: no such file"),
        (["cut.ply"], "cut.ply"),
        (["two.xyz"], "two.xyz: has 2 distinct"),
        (["good.ply", "-o", "good.ply"], "also an input"),
        (["good.ply", "-o", "nowhere/a.ply"], "does not exist"),
        (["good.ply", "-o", "a.docx"], "a.docx"),
        (["good.ply", "-o", "a.ply", "--report", "a.ply"], "different files"),
        (["good.ply", "--view", "a.txt"], "a.txt"),
        (["good.ply", "--init", "globl"], "not auto, identity, global or a file"),
        (["good.ply", "--init", "two.xyz"], "two.xyz"),
        (["good.ply", "good.ply", "--init", "two.xyz"], "three or more"),
        (["good.ply", "--seed", "-1"], "seed"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(command, scans, tmp_path, words, message):
    content = scans[1].read_bytes()
    (tmp_path / "good.ply").write_bytes(content)
    (tmp_path / "cut.ply").write_bytes(content[:5000])
    (tmp_path / "two.xyz").write_text("1 2 3\n4 5 6\n")
    outcome = command("register", scans[0], *words)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err
    assert len(list(tmp_path.iterdir())) == 3 and (tmp_path / "good.ply").read_bytes() == content
