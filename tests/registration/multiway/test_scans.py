import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apps import scenes
from robustcv import InputError, NoSolutionError, register_scans
from robustcv.geometry.sim3 import Pivot
from robustcv.registration.multiway.pose_graph import Link, relax
from robustcv.registration.options import Options
from tests.registration.pairs import simulated


@functools.cache
def turntable():
    """Scans from all round a sculpture, and their poses in the world."""
    rng = np.random.default_rng(0)
    scene, rays = scenes.sculpture(rng), scenes.camera_rays(170, 0.25)
    views = [scenes.pose((0, 0, yaw)) @ scenes.pose(shift=(-5, 0, 0)) for yaw in range(0, 360, 52)]
    return [scenes.cast(scene, view, rays, 0.003, rng) for view in views], views


def check(poses, scans, views):
    for pose, scan, view in zip(poses, scans, views, strict=True):
        degrees, rms = scenes.errors(pose, scenes.Pair(scan, scan, np.linalg.solve(views[0], view)))
        assert degrees < 0.1 and rms < 1e-3


@pytest.mark.parametrize("order", [range(7), (2, 5, 0, 3, 6, 1, 4)])
@pytest.mark.slow
def test_scans_all_round_an_object_in_any_order(order):
    scans, views = ([items[i] for i in order] for items in turntable())
    stages = set()
    poses = register_scans(scans, progress=lambda stage, done, total: stages.add(stage))
    assert_array_equal(poses[0], np.eye(4))
    check(poses, scans, views)
    assert stages == {"joining scans", "closing loops"}


def test_scans_of_different_sizes():
    sizes = [scenes.pose(scale=factor) for factor in (1, 10, 0.5)]
    scans = [scenes.move(size, scan) for size, scan in zip(sizes, turntable()[0])]
    views = [view @ np.linalg.inv(size) for size, view in zip(sizes, turntable()[1])]
    check(register_scans(scans, scale=True), scans, views)


@pytest.mark.slow
def test_a_scan_that_belongs_nowhere_is_named():
    scans = [*turntable()[0][:2], simulated("object", 1).source[::3]]
    with pytest.raises(NoSolutionError, match=r"cannot place clouds\[2\]") as caught:
        register_scans(scans)
    assert np.isnan(caught.value.result).any(axis=(1, 2)).tolist() == [False, False, True]


def test_the_pose_graph_shares_out_drift_and_ignores_a_wrong_link():
    rng = np.random.default_rng(0)
    truth = [np.eye(4), *(scenes.pose(rng.normal(0, 40, 3), rng.normal(size=3)) for _ in range(7))]

    def link(i, j, error=0.0):
        pose = scenes.pose(shift=(error, 0, 0)) @ np.linalg.solve(truth[j], truth[i])
        return Link(i, j, pose, Pivot(np.zeros(3), 1.0), np.eye(7) / 0.02, 1.0)

    links = [link((i + step) % 8, i) for i in range(8) for step in (1, 2)] + [link(4, 0, 1.0)]
    drifted = [scenes.pose((0, i, i), (0.02 * i, 0, 0)) @ pose for i, pose in enumerate(truth)]
    assert_allclose(relax(drifted, links, Options()), truth, atol=2e-4)


def test_one_scan_is_its_own_frame():
    assert_array_equal(register_scans(turntable()[0][:1]), [np.eye(4)])


@pytest.mark.parametrize("clouds", [[], "scan.ply", 3])
def test_bad_lists(clouds):
    with pytest.raises(InputError, match="clouds"):
        register_scans(clouds)
