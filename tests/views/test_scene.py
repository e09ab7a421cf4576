"""What all three views share: thinning, residuals, the first camera and the colours."""

import itertools
import json

import cv2
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from robustcv import read_cloud
from robustcv.views import palette, view_clouds
from robustcv.views.camera import AXES, frame
from robustcv.views.lettering import ticks
from robustcv.views.residuals import HEADROOM
from tests.views.shapes import UTM, box, dome, move, sheet, shift


def scene_of(*arguments, **options):
    return view_clouds(*arguments, **options)._scene


def test_residuals_reach_every_point_of_the_other_scans_not_only_the_drawn_ones():
    poses = [shift(*UTM, turn=(0, 20, 0), scale=3), shift(*UTM, scale=3), np.eye(4)]
    clouds = [dome(900, 1), dome(900, 2), move(poses[1], dome(900, 3))]
    scene = scene_of(clouds, poses, max_points=600)
    for state, placed in scene.poses.items():
        whole = [move(pose, cloud) for pose, cloud in zip(placed, clouds)]
        for index, layer in enumerate(scene.layers):
            others = np.vstack(whole[:index] + whole[index + 1 :])
            expected = cdist(whole[index][layer.rows], others).min(axis=1)
            expected[expected > HEADROOM * scene.residuals.top] = np.inf
            assert scene.residuals.distances[state][index] == pytest.approx(expected, abs=1e-7)


def test_a_misfit_does_not_widen_the_colour_scale():
    good, bad = (scene_of([sheet(), sheet(height=gap)]) for gap in (0.001, 0.15))
    assert good.residuals.top == bad.residuals.top
    assert (bad.colors("after", "residual") == palette.BEYOND).all()
    assert (good.colors("after", "residual") != palette.BEYOND).all()


def test_thinning_spares_small_clouds_and_sparse_places():
    rng = np.random.default_rng(0)
    reach, angle = 10 ** rng.uniform(0, 2, 30_000), rng.uniform(0, 2 * np.pi, 30_000)
    tripod = np.column_stack([reach * np.cos(angle), reach * np.sin(angle), 0 * reach])
    large, small = scene_of([tripod, dome(100)], max_points=5100).layers
    assert (len(np.unique(large.rows)), len(small)) == (5000, 100)
    assert np.mean(reach[large.rows] > 10) > 0.65  # half of the scan lies there


@pytest.mark.parametrize("side", ["z", "-z", "x", "-x", "y", "-y"])
def test_an_object_is_seen_from_the_side_that_was_scanned(side):
    axis = AXES[side]
    points = dome() @ np.array([np.roll(axis, 1), np.roll(axis, 2), axis])
    viewpoint = scene_of(points + UTM).viewpoint
    assert viewpoint.back @ axis > 0.9
    assert np.array_equal(viewpoint.up, AXES["y" if "z" in side else "z"])


@pytest.mark.parametrize(("order", "up"), [([0, 1, 2], "z"), ([1, 2, 0], "y")])
def test_a_closed_room_is_seen_from_above_without_its_ceiling(order, up):
    scene = scene_of(box([0, 0, 0], [7, 5, 2.7], 8000)[:, order])
    assert np.array_equal(scene.viewpoint.up, AXES[up])
    assert scene.viewpoint.back @ AXES[up] > 0.5
    assert 2 < scene.cut * scene.unit + scene.origin @ AXES[up] < 2.6


def test_open_ground_is_not_cut():
    house = box([0.4, 0.4, 0], [0.6, 0.6, 0.2], 1500)
    assert scene_of(sheet()).cut is None
    assert scene_of(np.vstack([sheet(), house])).cut is None


def test_a_depth_camera_is_seen_from_its_own_place():
    viewpoint = scene_of(move(shift(-1, -1, 2, scale=2), sheet())).viewpoint
    assert np.array_equal(viewpoint.up, AXES["-y"])
    assert viewpoint.back[2] < -0.9


@pytest.mark.parametrize("up", AXES)
def test_up_is_obeyed(up):
    for points in (dome(500), sheet(20)):
        basis = scene_of(points, up=up).viewpoint.basis
        assert basis[1] @ AXES[up] > 0.6
        assert np.linalg.det(basis) == pytest.approx(1)  # not mirrored


def test_real_scans_stand_upright(shared):
    ups = {"object": "y", "indoor": "-y", "lidar": "z"}
    cases = json.loads((shared / "scans" / "cases.json").read_text())
    for file, kind in {(case["target"], case["kind"]) for case in cases}:
        scene = scene_of(read_cloud(shared / "scans" / file), max_points=8000)
        assert np.array_equal(scene.viewpoint.up, AXES[ups[kind]]), file
        assert scene.cut is None, file
        assert kind != "object" or scene.viewpoint.back[2] > 0.7, file


@pytest.mark.parametrize("seed", range(5))
def test_the_frame_holds_every_point_and_wastes_no_room(seed):
    rng = np.random.default_rng(seed)
    points, size = rng.normal(size=(200, 3)) * rng.uniform(1, 4, 3), rng.integers(200, 900, 2)
    camera = frame(points, shift(turn=rng.uniform(-90, 90, 3))[:3, :3], tuple(size))
    seen = camera.seen(points)
    shares = camera.focal(tuple(size)) * seen[:, :2] / seen[:, 2:] / (size / 2)
    assert np.abs(shares).max() == pytest.approx(0.9)


def test_ticks_are_round_and_in_place():
    assert ticks(0, 0.002) == [(0, "0"), (0.5, "0.001"), (1, "0.002")]
    assert ticks(5000001, 5000011) == [(0.4, "5000005"), (0.9, "5000010")]


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
SIGHTS = {
    "normal": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("sight", SIGHTS)
def test_colour_blind_readers_can_tell_the_colours_apart(sight):
    def lab(colors):
        linear = (np.divide(colors, 255) ** 2.2 @ np.transpose(SIGHTS[sight])).clip(0, 1)
        return cv2.cvtColor(np.float32([linear]), cv2.COLOR_LRGB2Lab)[0]

    scans, ramp = lab(palette.SCANS), lab(palette.ramp(np.linspace(0, 1, 12)))
    assert np.linalg.norm(scans[0] - scans[1]) > 60
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(scans, 2)) > 12
    assert (np.diff(ramp[:, 0]) > 2).all()
    assert np.linalg.norm(ramp - lab([palette.BEYOND]), axis=1).min() > 12
