"""The last steps: means in balls, then in the cells of one grid."""

import numpy as np
import pytest

from apps import scenes
from robustcv import register_clouds
from robustcv.clouds.spatial import voxels
from robustcv.clouds.spatial.surface import Surface
from robustcv.geometry.sim3 import IDENTITY
from robustcv.registration import refine
from robustcv.registration.api import make_problem
from robustcv.registration.icp import fine
from robustcv.registration.icp.cells import fit_cells
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.options import Budget, Options
from robustcv.registration.pipeline import align
from robustcv.registration.target import as_scan
from tests.registration.pairs import moved_apart, registered, simulated


@pytest.mark.parametrize("sizes", [(0.04, 0.06), (0.06, 0.04)])
def test_a_sphere_has_one_radius_however_it_is_thinned(sizes):
    points = np.random.default_rng(0).normal(size=(400_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    pairing = Pairing(*(Surface.of(points, voxel) for voxel in sizes), 1.0)
    contact = fine.ball_contact(pairing, IDENTITY, Options())
    ours, theirs = (np.linalg.norm(surfels[:, :3], axis=1).mean() for surfels in contact[:2])
    assert abs(ours - theirs) < 5e-5  # balls of one size leave (0.06² - 0.04²) / 12 = 1.7e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_resolve_what_the_thinned_scans_cannot(seed, monkeypatch):
    pair = simulated("object", seed, noise=0.2, detail=4)
    result = registered(pair, 0.002, 1e-5, init=pair.truth)
    monkeypatch.setattr(refine.Refiner, "perfect", lambda self, found: found)
    before = register_clouds(pair.source, pair.target, init=pair.truth)
    assert scenes.errors(result.matrix, pair)[1] < scenes.errors(before.matrix, pair)[1] / 2
    gained = np.linalg.eigvalsh(result.information - before.information)
    assert gained.min() > 0


def test_the_cells_take_any_units_and_either_scan_as_the_denser():
    source, target, truth = simulated("object", 0, noise=0.2, detail=4)
    shrink = np.diag([1e-3, 1e-3, 1e-3, 1])
    pair = scenes.Pair(1000 * source[::3], target, truth @ shrink)
    registered(pair, 0.004, 3e-5, init=pair.truth)
    back = scenes.Pair(pair.target, pair.source, np.linalg.inv(pair.truth))
    registered(back, 0.004, 3e-5, init=back.truth)


def test_the_cells_of_a_dense_outline_stand_upright():
    errors = []
    for seed in range(5):
        angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 30_000))
        radii = 5 + np.sin(3 * angles) + 0.6 * np.cos(5 * angles + 1) + 0.3 * np.sin(11 * angles)
        outlines = np.stack([radii * np.cos(angles), radii * np.sin(angles), 0 * radii], axis=-1)
        pair = moved_apart(*outlines, scenes.pose((0, 0, 2), (0.1, 0.05, 0)))
        errors.append(scenes.errors(registered(pair, init="identity").matrix, pair)[1])
    assert np.median(errors) < 1e-6  # the balls alone leave 2.7e-6


@pytest.mark.parametrize("swap", [False, True])
def test_a_map_with_more_cells_than_are_kept_still_shares_those_of_a_part(swap, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = np.hstack([rng.uniform(-3, 3, (2, 400_000)), rng.uniform(1.5, 2.9, (2, 22_000))])
    hills = np.column_stack([x, y, 0.2 * np.sin(4 * x + y * y) * np.cos(3 * y + x)])
    whole, part = hills[np.argsort(x[:400_000])], hills[400_000:]  # the part's cells come late
    pair = moved_apart(*((whole, part) if swap else (part, whole)), np.eye(4))
    expected = registered(pair, init="identity")
    monkeypatch.setattr(voxels, "_BLOCK", 8192)
    found = registered(pair, init="identity")
    np.testing.assert_allclose(found.information, expected.information, rtol=1e-3)


def test_the_cells_settle_a_motion_that_exact_balls_leave_to_rounding():
    pair = simulated("object", 0, noise=0.2, detail=4)
    scans = [as_scan(points, "scan") for points in pair[:2]]
    problem = make_problem(scans, pair.truth, Options(), Budget())
    found = align(problem, "local")
    start = found.pivot.motion(np.array([0, 0, 0, 1e-3, 0, 0, 0])) @ found.T_target_source
    exact = np.diag([1e18, 1e18, 1e18, -1.0, 1e18, 1e18, 1e18])
    pose, _ = fit_cells(problem, found.pairing, start, found.pivot, exact, found.surfaces)
    assert np.linalg.norm((pose - found.T_target_source)[:3, 3]) < 3e-4


def test_lidar_sweeps_end_in_enough_balls_to_average_their_noise():
    pairs = [simulated("lidar", seed) for seed in range(100, 112)]
    errors = [scenes.errors(registered(pair, init="identity").matrix, pair) for pair in pairs]
    assert np.exp(np.log(errors).mean(axis=0))[0] < 0.0009  # degrees; 1,000 balls leave 0.00105
