import errno
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apps import scenes
from robustcv import Cloud, read_cloud, read_image, write_cloud
from robustcv.geometry.sim3 import rotation_vector
from tests.clouds.formats.builders import ptx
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
        (["good.ply", "--min-confidence", "90"], "from 0 to 1"),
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


def test_the_confidence_is_told_and_its_cut_can_be_moved(command, scans, tmp_path):
    outcome = command("register", *scans, "--report", "r.json")
    confidence = json.loads((tmp_path / "r.json").read_text())["confidence"]
    assert 0.9 < confidence <= 1 and f"confidence {confidence:.2f}" in outcome.err
    assert command("register", *scans, "--min-confidence", "1").code == 1
    assert command("register", *scans, scans[0], "--min-confidence", "1").code == 1


def test_the_view_and_the_command_agree_on_how_far_the_centre_moved(command, scans, tmp_path):
    outcome = command("register", *scans, "--report", "r.json")
    told = float(re.search(r"centroid moved ([\d.]+)", outcome.err)[1])
    assert command("view", *scans, "--pose", "r.json", "-o", "v.html").code == 0
    shown = re.search(r'"Centre moved","([\d.]+)"', (tmp_path / "v.html").read_text("utf-8"))[1]
    assert shown == f"{told:.3g}" == "0.04"


@pytest.mark.parametrize("count", [2, 3])
def test_the_matrix_is_printed_when_the_output_cannot_be_written(
    command, scans, monkeypatch, count
):
    def full_disk(path, cloud):
        raise OSError(errno.ENOSPC, "No space left on device", path)

    monkeypatch.setattr("robustcv.clouds.files.write_cloud", full_disk)
    files = scans if count == 2 else [scans[1], scans[1], scans[0]]
    outcome = command("register", *files, "-o", "a.ply")
    assert outcome.code == 2 and "a.ply: No space left" in outcome.err
    assert_allclose(np.loadtxt(io.StringIO(outcome.out))[-4:], elephant().truth, atol=5e-4)


def test_partial_writes_what_can_be_placed(command, scans, tmp_path):
    np.save("fog.npy", np.random.default_rng(0).random((200, 3)))
    words = "register", "fog.npy", *scans[::-1], "-o", "all.ply", "--report", "r.json"
    refused = command(*words)
    assert refused.code == 1 and "--partial" in refused.err and not Path("all.ply").exists()
    outcome = command(*words, "--partial")
    poses, report = printed(outcome).reshape(3, 4, 4), json.loads(Path("r.json").read_text())
    assert_allclose(poses, [np.full((4, 4), np.nan), np.eye(4), elephant().truth], atol=5e-4)
    assert "cannot place fog.npy" in outcome.err
    assert (report["unplaced"], report["frame"], report["confidence"][:2]) == ([0], 1, [0, 1])
    assert len(read_cloud("all.ply")) == len(elephant().source) + len(elephant().target)


def test_a_file_of_several_scans_is_registered_alone(command, tmp_path):
    source, target, truth = elephant()
    (tmp_path / "survey.ptx").write_bytes(ptx(target, np.eye(4)) + ptx(source, NEAR @ truth))
    outcome = command("register", "survey.ptx", "--report", "r.json")
    assert_allclose(printed(outcome)[4:], np.linalg.inv(NEAR), atol=5e-4)
    assert json.loads(Path("r.json").read_text())["scans"][1] == "survey.ptx, scan 1"


def test_depth_images_need_their_intrinsics(command, shared):
    folder = shared / "scans2"
    case = real_case(folder, "depth/20-0")
    frames = folder / case["source"], folder / case["target"]
    assert "--intrinsics" in command("register", *frames).err
    camera = "--intrinsics", folder / "depth" / "camera-intrinsics.txt"
    error = printed(command("register", *frames, *camera)) @ np.linalg.inv(case["T"])
    assert np.linalg.norm(error[:3, 3]) < 0.01
    assert np.degrees(np.linalg.norm(rotation_vector(error))) < 0.5
    assert command("view", *frames, *camera, "--max-points", 5000, "-o", "v.html").code == 0


def test_colours_hold_a_flat_wall(command, shared):
    case = real_case(shared / "scans2", "wall")
    source, target = (shared / "scans2" / case[side] for side in ("source", "target"))
    error = printed(command("register", source, target)) - case["T"]
    assert np.sqrt((scenes.move(error, read_cloud(source).points) ** 2).sum(axis=1).mean()) < 1e-3


@pytest.mark.parametrize("source", ["zone11.laz", "local_normals.laz", "copy.ply"])
def test_an_aligned_survey_declares_the_targets_system(command, shared, source):
    laspy, folder = pytest.importorskip("laspy"), shared / "files2"
    pytest.importorskip("pyproj")
    write_cloud("copy.ply", read_cloud(folder / "zone11.laz").points)
    source = source if source == "copy.ply" else folder / source
    assert command("register", source, folder / "zone10.laz", "-o", "out.laz").code == 0
    assert laspy.read("out.laz").header.parse_crs().to_epsg() == 32610


def real_case(folder, name):
    return next(c for c in json.loads((folder / "cases.json").read_text()) if c["name"] == name)
