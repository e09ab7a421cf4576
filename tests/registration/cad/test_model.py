import json

import numpy as np
import pytest

from apps import scenes
from robustcv import NoSolutionError, read_cloud, register_clouds
from tests.registration.cad.parts import blocks, bracket, plate, scan_of

AWAY, NOISE = scenes.pose((100, -60, 30), (50, 200, -30)), 0.05


def error(matrix, scan, truth=AWAY):
    """The RMS distance between where the pose and the true one put the scan."""
    return np.sqrt((scenes.move(matrix - truth, scan) ** 2).sum(axis=1).mean())


def seen(model, **options):
    return scenes.move(np.linalg.inv(AWAY), scan_of(model, noise=NOISE, **options))


@pytest.mark.parametrize("strays", [0, 0.1])
def test_a_scan_is_fitted_to_the_faces_and_the_rmse_is_its_noise(strays):
    scan = seen(bracket())
    result = register_clouds(scenes.with_strays(scan, strays, np.random.default_rng(0)), bracket())
    assert error(result.matrix, scan) < NOISE / 5 and not result.doubtful
    assert result.rmse == pytest.approx(NOISE, rel=0.7 if strays else 0.05)  # some lie close


def test_the_model_may_be_the_source_and_in_other_units():
    scan, inches = seen(bracket()), bracket().transformed(scenes.pose(scale=1 / 25.4))
    start = np.linalg.inv(AWAY) @ scenes.pose((2, 3, -1), (1, 0, 1), 25.4)
    result = register_clouds(inches, scan, init=start)
    assert error(scenes.pose(scale=25.4) @ np.linalg.inv(result.matrix), scan) < NOISE / 5
    assert result.rmse == pytest.approx(NOISE, rel=0.05)


@pytest.mark.parametrize("yaw", [0, 180])
def test_one_small_stud_decides_between_half_turns(yaw):
    truth = scenes.pose((0, 0, yaw), (9, 4, 0))
    scan = scenes.move(np.linalg.inv(truth), scan_of(plate()))
    result = register_clouds(scan, plate())
    assert error(result.matrix, scan, truth) < NOISE / 2 and not result.doubtful


def test_a_scan_that_misses_the_stud_is_doubtful():
    result = register_clouds(seen(plate(stud=False), towards=(0.5, -0.6, -0.7)), plate())
    assert result.doubtful and result.confidence <= 0.5
    assert result.rmse == pytest.approx(NOISE, rel=0.05)


def test_a_motion_that_allows_no_turn():
    truth = scenes.pose(shift=(30, -20, 5))
    scan = scenes.move(np.linalg.inv(truth), scan_of(plate()))
    result = register_clouds(scan, plate(), motion="translation")
    assert (
        error(result.matrix, scan, truth) < NOISE / 2 and (result.matrix[:3, :3] == np.eye(3)).all()
    )


def test_a_part_on_a_large_table_is_fitted_by_its_own_points():
    rng, part = np.random.default_rng(0), scan_of(bracket())
    table = rng.normal(rng.uniform((-60, -60, 0), (140, 110, 0), (20_000, 3)), NOISE)
    table = table[(abs(table[:, :2] - (40, 25)) > (40, 25)).any(axis=1)]
    truth = scenes.pose((1, -2, 3), (1, 1, -1))
    scan = scenes.move(np.linalg.inv(truth), np.vstack([part, table]))
    assert error(register_clouds(scan, bracket()).matrix, scan[: len(part)], truth) < NOISE


def test_one_flat_face_leaves_its_motions_free():
    scan = scan_of(blocks(((30, 20, 0), (70, 50, 10.3))), towards=(0, 0, 1))
    result = register_clouds(scan, plate(stud=False), init="identity")
    assert result.free_motions == ("turn about z", "shift along x", "shift along y")
    assert error(result.matrix, scan, scenes.pose(shift=(0, 0, -0.3))) < NOISE / 2


@pytest.mark.slow
def test_a_mirrored_part_is_not_vouched_for():
    try:
        assert register_clouds(seen(bracket()) * (1, 1, -1), bracket()).doubtful
    except NoSolutionError as refusal:
        assert refusal.result.confidence < 0.5


@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("featuretype0-stl", 0.0029),
        ("featuretype0-obj", 0.0029),
        ("idler_riser1", 0.002),
        ("plate_holes0", 0.184),
        ("plate_holes1", 0.183),
    ],
)
def test_real_parts(shared, name, noise):
    folder = shared / "scans2"
    cases = json.loads((folder / "cases.json").read_text())
    case = next(case for case in cases if case["name"] == f"cad/{name}")
    scan = read_cloud(folder / case["source"]).points
    result = register_clouds(scan, folder / case["target"])
    assert error(result.matrix, scan, np.array(case["T"])) < noise / 5 and not result.doubtful
    assert result.rmse == pytest.approx(noise, rel=0.03)
