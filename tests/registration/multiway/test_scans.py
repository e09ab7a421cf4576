import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apps import scenes
from apps.benchmarks.multiway import outcomes
from apps.calibrate import sources
from apps.calibrate.trials import is_right_room
from robustcv import Cloud, InputError, NoSolutionError, register_scans
from robustcv.geometry.sim3 import Pivot, rotation_vector
from robustcv.registration.multiway import distortion, links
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


def test_details_give_the_links_the_confidences_and_what_is_left_out():
    (scans, views), fog = turntable(), np.random.default_rng(0).random((100, 3))
    found = register_scans([scans[0], fog, scans[1], scans[2]], details=True)
    assert (found.unplaced, found.frame) == ((1,), 0) and np.isnan(found.poses[1]).all()
    check(found.poses[[0, 2, 3]], scans[:3], views[:3])
    sure = {pair: link.confidence for pair, link in found.links.items()}
    last = max(min(sure[2, 0], sure[3, 2]), sure.get((3, 0), 0))
    assert found.confidence[[0, 1, 3]].tolist() == [1, 0, last]


def test_a_triangle_of_doubtful_pairs_ends_the_search(monkeypatch):
    tried, align = [], links.align_pair

    def doubting(source, target, start, init, options):
        tried.append(init)
        found = align(source, target, start, init, options)
        return replace(found, rivals=found.rivals._replace(log_odds=found.rank))

    monkeypatch.setattr(links, "align_pair", doubting)
    scan, rng = turntable()[0][0], np.random.default_rng(0)
    register_scans([rng.normal(scan, 1e-3) for _ in range(7)], init="identity")
    assert tried.count("local") == 12  # neighbours and next but one, in batches; not all 21


def test_twelve_fragments_of_a_room(shared):
    (group,) = json.loads((shared / "scans2" / "groups.json").read_text())
    poses = register_scans([shared / "scans2" / name for name in group["scans"]])
    assert all(map(is_right_room, poses, np.array(group["poses"])))


def placed(scene, numbers):
    truth = sources.room_poses(scene)
    names = [f"{scene}/{number}.ply" for number in numbers]
    found = register_scans([sources.scan("scans2", name) for name in names], details=True)
    return list(outcomes(found, np.array([truth[name] for name in names])))


@pytest.mark.slow
def test_a_link_that_lays_other_scans_wrongly_on_each_other_loses_to_a_less_sure_one(shared):
    """Alone, 23 on 20 gets 0.9 and is a half turn off; 21 on 20 gets 0.8 and is right."""
    assert placed("hotel3", range(17, 25)) == 7 * ["right"]


@pytest.mark.slow
def test_two_groups_that_share_nothing_are_not_joined_by_the_best_of_many_chance_fits(shared):
    assert placed("home_md", (24, 25, 26, 27, 28, 31, 32, 33, 34)) == 4 * ["right"] + 4 * [
        "left out"
    ]


@pytest.mark.parametrize(("bow", "degrees", "metres"), [(0, 0.1, 0.005), (0.1, 0.7, 0.04)])
def test_a_camera_that_bows_walls_does_not_bend_the_chain(bow, degrees, metres):
    rng, z_ahead = np.random.default_rng(0), np.eye(4)[[1, 2, 0, 3]]
    room, rays = scenes.room(rng), scenes.camera_rays(120, 0.6)
    views = [scenes.pose((0, 15, yaw), (0, yaw / 200, 1.3)) for yaw in range(0, 120, 20)]
    scans = [scenes.move(z_ahead, scenes.cast(room, view, rays, 0.003, rng)) for view in views]
    scans = [s * (1 + bow * s[:, :1] ** 2 / (s**2).sum(1, keepdims=True)) for s in scans]
    error = register_scans(scans)[-1] @ z_ahead @ np.linalg.solve(views[-1], views[0]) @ z_ahead.T
    assert np.degrees(np.linalg.norm(rotation_vector(error))) < degrees
    assert np.linalg.norm(error[:3, 3]) < metres


def test_what_only_colour_holds_is_not_let_slide_by_a_fit_of_the_distortion(monkeypatch):
    monkeypatch.setattr(distortion, "_MATERIAL", 0)  # as if other scans had shown one
    rng, shifts, clouds = np.random.default_rng(0), np.outer(range(4), (0.02, 0.01, 0)), []
    for shift in shifts:
        x, y = rng.uniform(-0.7, 0.7, (2, 30_000))
        grey = 128 + 60 * np.sin(9 * (x + shift[0])) + 60 * np.sin(11 * (y + shift[1]))
        wall = np.column_stack([x, y, rng.normal(1, 0.005, len(x))])
        clouds.append(Cloud(wall, colors=np.tile(grey.astype(np.uint8), (3, 1)).T))
    assert_allclose(register_scans(clouds, init="identity")[:, :3, 3], shifts, atol=0.001)


def test_landmarks_before_a_camera_have_no_surface_to_distort():
    marks = np.random.default_rng(0).uniform((0, 0, 3), (1, 1, 4), (40, 3))
    shifts = np.outer(range(4), (0.02, 0.01, 0))
    assert_allclose(register_scans([marks - s for s in shifts])[:, :3, 3], shifts, atol=1e-9)


def test_with_no_cut_even_links_that_measure_nothing_place_their_scans():
    (scans, views), fogs = turntable(), np.random.default_rng(0).random((2, 100, 3))
    poses = register_scans([*scans[:3], *fogs], min_confidence=0)
    assert np.isfinite(poses).all()
    check(poses[:3], scans[:3], views[:3])
