"""Odometry against known paths: the sample sweeps, and simulated plain places."""

import itertools
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import robustcv
from apps import scenes
from robustcv import InputError, Odometry
from robustcv.registration import options
from robustcv.registration.odometry import api, locating
from tests.registration import places


@pytest.fixture(scope="module")
def yard(samples):
    """The sample sweeps with their times, and their true poses."""
    truth = np.tile(np.eye(4), (12, 1, 1))
    truth[:, :3] = np.loadtxt(samples / "sweeps_truth.txt").reshape(-1, 3, 4)
    return list(robustcv.read_sweeps(samples / "sweeps")), truth


def follow(sweeps, **options):
    odometry = Odometry(**options)
    return odometry, [odometry.add(sweep, time=time) for sweep, time in sweeps]


def worst(poses, truth):
    return np.linalg.norm((np.array(poses) - truth)[:, :3, 3], axis=1).max()


def test_the_motion_during_a_sweep_is_undone(yard):
    sweeps, truth = yard
    odometry, steps = follow(sweeps)
    assert worst(odometry.poses, truth) < 0.02
    assert_allclose(odometry.poses[:, :3, :3], truth[:, :3, :3], atol=2e-3)
    assert not any(step.doubtful or step.free_motions for step in steps)
    assert np.linalg.eigvalsh(steps[-1].information)[0] > 0
    assert worst(follow([(cloud.points, time) for cloud, time in sweeps])[0].poses, truth) > 0.1


def test_point_times_and_any_unit_of_length(yard):
    odometry = Odometry()
    for cloud, time in yard[0]:
        now = 1.7e9 + time
        odometry.add(1000 * cloud.points, time=now, point_times=now + cloud.attributes["t"] / 1e6)
    assert_allclose(odometry.poses[:, :3, 3], 1000 * yard[1][:, :3, 3], atol=20)


def test_the_map_lies_on_the_ground_and_holds_every_sweep(yard):
    points = follow(yard[0])[0].map().points
    assert np.median(abs(points[points[:, 2] < -1.7, 2] + 1.8)) < 0.005
    for number in 0, 11:
        seen = scenes.move(yard[1][number], yard[0][number][0].points[:500])
        assert np.median(cKDTree(points).query(seen)[0]) < 0.15


POOR = {
    "empty": np.empty((0, 3)),
    "an empty list": [],
    "not finite": np.full((500, 3), np.nan),
    "zeros": np.zeros((500, 3)),
    "two points": np.eye(3)[:2],
    "huge": np.random.default_rng(0).normal(0, 1e200, (500, 3)),
    "fog": np.random.default_rng(0).uniform(-9, 9, (5000, 3)),
    "a lid": 0.1 * scenes.lidar_rays(16, 200),
    "another place": scenes.simulated_pair("indoor", 0, detail=0.2).source,
}


@pytest.mark.parametrize("kind", POOR)
def test_poor_sweeps_are_bridged_and_kept_out_of_the_map(yard, kind):
    sweeps, truth = list(yard[0][:9]), yard[1][:9]
    sweeps[4:6] = [(POOR[kind], time) for _, time in sweeps[4:6]]
    odometry, steps = follow(sweeps)
    assert [number for number, step in enumerate(steps) if step.doubtful] == [4, 5]
    assert (
        worst(odometry.poses[6:], truth[6:]) < 0.02 and worst(odometry.poses[:5], truth[:5]) < 0.05
    )
    clean = follow(sweeps[:4] + sweeps[6:])[0].map().points
    assert cKDTree(clean).query(odometry.map().points)[0].max() < 0.5


@pytest.mark.parametrize("kind", ["empty", "fog", "a lid"])
def test_a_poor_first_sweep_is_left_behind(yard, kind):
    odometry, steps = follow([(POOR[kind], -0.3), *yard[0]])
    assert worst(odometry.poses[1:], yard[1]) < 0.02 and not steps[-1].doubtful


def test_dropped_frames_and_a_sudden_turn(yard):
    kept, turn = [0, 1, 2, 5, 6, 7, 10, 11], scenes.pose((0, 0, 80))
    sweeps, truth = [yard[0][i] for i in kept], yard[1][kept]
    assert worst(follow(sweeps)[0].poses, truth) < 0.02
    plain = [(cloud.points, time) for cloud, time in yard[0][:7]]
    straight = follow(plain)[0].poses
    odometry, steps = follow(plain[:4] + [(p @ turn[:3, :3], time) for p, time in plain[4:]])
    assert_allclose(odometry.poses[4:], straight[4:] @ turn, atol=0.03)
    assert not any(step.doubtful for step in steps)


def test_stamps_that_come_in_a_burst_do_not_throw_the_path(yard):
    sweeps = list(yard[0][:8])
    sweeps[4] = sweeps[4][0], sweeps[3][1] + 0.001
    poses = follow(sweeps)[0].poses
    assert worst(poses, yard[1][:8]) < 0.7 and worst(poses[7:], yard[1][7:8]) < 0.2


def test_planar_motion_stays_in_its_plane(yard):
    poses = follow(yard[0][:5], motion="planar")[0].poses
    assert_allclose(poses[:, 2], np.tile([0, 0, 1, 0], (5, 1)), atol=1e-12)
    assert worst(poses, yard[1][:5]) < 0.02


def test_a_laser_in_a_room():
    room, odometry = scenes.room(np.random.default_rng(1)), Odometry()
    views = [scenes.pose((0, 0, 4 * i), (0.05 * i - 0.8, 0.01 * i, 0.5)) for i in range(30)]
    for seed, view in enumerate(views):
        odometry.add(places.laser_scan(room, view, seed)[:, :2])
    assert_allclose(odometry.poses, np.linalg.solve(views[0], np.array(views)), atol=0.03)


def test_a_tunnel_takes_its_free_motion_from_the_guess():
    odometry, speeds = Odometry(), [0, 1.0, 1.2, 0.7]
    for seed, (x, speed) in enumerate(zip(np.cumsum(speeds), speeds)):
        guess = scenes.pose((0, 0, 1), (speed, 0.1, 0))
        step = odometry.add(places.sweep(places.TUNNEL, x, seed=seed), guess=guess)
    assert step.free_motions == ("shift along x",) and not step.doubtful
    assert_allclose(step.matrix, scenes.pose(shift=(2.9, 0, 0)), atol=0.02)
    assert_allclose(step.information @ step.unconstrained[0], 0, atol=1e-2 * step.information[4, 4])


@pytest.mark.slow
def test_among_poles_and_coasting_through_a_tunnel():
    odometry, avenue, steps = Odometry(), places.avenue(-45, 120), []
    for number in range(50):
        scene = places.TUNNEL if 20 <= number < 40 else avenue
        steps.append(odometry.add(places.sweep(scene, 1.2 * number, seed=number)))
    assert steps[19].matrix[:3, 3] == pytest.approx((22.8, 0, 0), abs=0.05)
    assert all(step.free_motions == ("shift along x",) for step in steps[21:40])
    assert steps[-1].matrix[:3, 3] == pytest.approx((58.8, 0, 0), abs=0.3)
    assert not any(step.doubtful for step in steps[:20] + steps[27:40] + steps[47:])


@pytest.mark.slow
def test_localising_needs_no_first_pose_and_recovers_from_a_jump(yard):
    T_map_first = scenes.pose((0, 0, 130), (5e5, 4e6, 30))
    saved, order = follow(yard[0])[0].map().transformed(T_map_first), [7, 8, 9, 10]
    odometry, steps = follow([yard[0][i] for i in order], map=saved)
    errors = np.linalg.norm((odometry.poses - T_map_first @ yard[1][order])[:, :3, 3], axis=1)
    assert errors[0] < 0.4 and errors[1:].max() < 0.05  # at first the speed is not known
    assert not any(step.doubtful for step in steps)
    jumped = odometry.add(yard[0][0][0], time=3.3)
    assert not jumped.doubtful and worst([jumped.matrix], T_map_first[None]) < 0.4
    assert_array_equal(odometry.map().points, saved.points)
    assert Odometry(map=saved).add(POOR["another place"]).doubtful


@pytest.mark.slow
def test_under_a_time_limit_the_map_is_searched_while_the_sweeps_go_on(yard, monkeypatch):
    T_map_first = scenes.pose((0, 0, 130), (500, 40, 30))
    saved = follow(yard[0])[0].map().transformed(T_map_first)
    go, searches = threading.Event(), []

    def held_up(*clouds, **options):
        searches.append(go.wait(60))
        return robustcv.register_clouds(*clouds, **options)

    monkeypatch.setattr(locating, "register_clouds", held_up)
    odometry, steps = follow(yard[0][3:7], map=saved, max_time=0.5)
    assert all(step.doubtful for step in steps) and not searches
    assert len(pickle.loads(pickle.dumps(odometry))) == 4
    go.set()
    odometry._locator._pending.result()
    steps = [odometry.add(sweep, time=time) for sweep, time in yard[0][7:10]]
    assert searches == [True] and not any(step.doubtful for step in steps)
    assert worst(odometry.poses[4:], T_map_first @ yard[1][7:10]) < 0.05


def test_no_step_begins_once_the_time_is_up(yard, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(api, "perf_counter", lambda: next(ticks))
    monkeypatch.setattr(options, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    readings = []
    for limit in 3, 1e9:
        odometry, _ = follow(yard[0][:1], max_time=limit)
        began = next(ticks)
        assert odometry.add(POOR["another place"], time=0.3).doubtful
        readings.append(next(ticks) - began)
    assert readings[0] < 15 < readings[1] / 2


def test_the_input_is_not_kept_and_the_state_can_be_saved(yard):
    odometry, buffer = Odometry(), np.empty((6000, 3))
    for cloud, time in yard[0][:4]:
        buffer[:] = 0
        buffer[: len(cloud)] = cloud.points
        times = time + np.r_[cloud.attributes["t"] / 1e6, np.zeros(6000 - len(cloud))]
        odometry.add(buffer, time=time, point_times=times)
        odometry = pickle.loads(pickle.dumps(odometry)) if time > 0.5 else odometry
    assert worst(odometry.poses, yard[1][:4]) < 0.02


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"time": np.nan}, "finite"),
        ({"time": "now"}, "finite"),
        ({"point_times": [0, 1]}, "2 values for"),
        ({"guess": np.diag([2, 2, 2, 1])}, "no scale"),
        ({"guess": np.eye(3)}, "shape"),
    ],
)
def test_a_wrong_argument_is_named_and_changes_nothing(yard, wrong, words):
    odometry, _ = follow(yard[0][:2])
    with pytest.raises(InputError, match=words):
        odometry.add(yard[0][2][0], **wrong)
    odometry.add(yard[0][2][0], time=yard[0][2][1])
    assert_array_equal(odometry.poses, follow(yard[0][:3])[0].poses)


@pytest.mark.parametrize("degrees", [0, 30, 179.99, 180])
def test_lines_of_a_trajectory(degrees):
    pose = scenes.pose(degrees * np.array([0.6, 0, -0.8]), (4e6, -2, 0.001))
    step = robustcv.OdometryStep(pose, 1.7e9 + 0.25, np.eye(6), np.empty((0, 6)), (), 1.0, False)
    assert_allclose(np.array(step.line().split(), float), pose[:3].ravel(), atol=1e-6)
    time, *numbers = map(float, step.line("tum").split())
    assert time == step.time and numbers[:3] == [4e6, -2, 0.001]
    assert_allclose(Rotation.from_quat(numbers[3:]).as_matrix(), pose[:3, :3], atol=1e-8)
