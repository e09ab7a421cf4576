"""Real scans, against their published poses."""

import functools
import json

import numpy as np
import pytest

from apps import scenes
from robustcv import NoSolutionError, read_cloud, register_clouds, register_scans
from tests.registration.pairs import FAR, exactly_registered, moved_apart, registered

LIMITS = {"object": (0.6, 0.007), "indoor": (2.0, 0.015), "lidar": (0.4, 0.001)}


@pytest.fixture(scope="module")
def scan(shared):
    return functools.cache(lambda name: read_cloud(shared / "scans" / name).points)


@pytest.fixture(scope="module")
def cases(shared):
    return json.loads((shared / "scans" / "cases.json").read_text())


@pytest.mark.parametrize("number", range(20))
def test_every_pair_from_near_and_far(scan, cases, number):
    case = cases[number]
    pair = scenes.Pair(scan(case["source"]), scan(case["target"]), np.array(case["T"]))
    registered(pair, *LIMITS[case["kind"]], init=scenes.disturbed(pair, 0))
    registered(scenes.started_at(pair, FAR), *LIMITS[case["kind"]])


def test_objects_are_as_near_their_published_poses_as_gicp_brings_them(scan, cases):
    errors = []
    for case in (case for case in cases if case["kind"] == "object"):
        pair = scenes.Pair(scan(case["source"]), scan(case["target"]), np.array(case["T"]))
        result = register_clouds(pair.source, pair.target, init=scenes.disturbed(pair, 0))
        errors.append(scenes.errors(result.matrix, pair)[0])
    assert np.exp(np.log(errors).mean()) < 1.1 * 0.109  # degrees: small_gicp's geometric mean


def test_foliage_does_not_pull_the_last_step(scan, cases):
    case = next(case for case in cases if case["name"] == "kitti07/4-3")
    pair = scenes.Pair(scan(case["source"]), scan(case["target"]), np.array(case["T"]))
    registered(pair, 0.075, 3e-4, init="identity")  # 0.096 degrees under a wide loss


def test_copies_of_the_bunny(scan):
    bunny = scan("bunny/bun000.ply")
    exactly_registered(moved_apart(bunny, bunny, scenes.pose(shift=(1, 0, 0))))
    exactly_registered(moved_apart(bunny, bunny, scenes.pose(shift=(0.3, 0, 0))), scale=True)
    utm = scenes.pose(shift=(5e5, 5e6, 0))
    far = scenes.move(utm, 100 * bunny)
    exactly_registered(moved_apart(far, far, utm @ scenes.pose((0, 3, 0)) @ np.linalg.inv(utm)))


def test_the_bunnys_front_and_back_are_refused(scan):
    with pytest.raises(NoSolutionError):
        register_clouds(scan("bunny/bun180.ply"), scan("bunny/bun000.ply"))


def test_flat_ground_is_not_laid_on_the_dragon(shared, scan):
    ground = read_cloud(shared / "formats" / "pdal_double_uppercase.pcd").points
    with pytest.raises(NoSolutionError):
        register_clouds(ground, scan("dragon/dragonStandRight_72.ply"), scale=True)


def test_an_organised_cloud_full_of_nan_onto_itself(shared):
    file = shared / "formats" / "pcl_organised_nan_compressed.pcd"
    np.testing.assert_allclose(register_clouds(file, file).matrix, np.eye(4), atol=1e-12)


def test_five_lidar_sweeps(scan, cases):
    drive = [case for case in cases if case["name"].startswith("kitti")]
    poses = register_scans([scan(drive[0]["target"]), *(scan(case["source"]) for case in drive)])
    truth = np.eye(4)
    for case, pose in zip(drive, poses[1:]):
        truth = truth @ case["T"]
        degrees, rms = scenes.errors(pose, scenes.Pair(scan(case["source"]), None, truth))
        assert degrees < 0.3 and rms < 1e-3
