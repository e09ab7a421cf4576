import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcv
from apps import scenes
from robustcv.views import palette


@pytest.fixture
def sweeps(samples, tmp_path):
    return shutil.copytree(samples / "sweeps", tmp_path / "sweeps")


@pytest.fixture
def truth(samples):
    return np.loadtxt(samples / "sweeps_truth.txt")


@pytest.mark.slow
def test_poses_map_and_view_and_then_localising(command, sweeps, truth):
    result = command("odometry", sweeps, "-o", "poses.txt", "--map", "map.ply", "--view", "map.png")
    assert result.code == 0 and "warning" not in result.err
    assert_allclose(np.loadtxt("poses.txt"), truth, atol=0.02)
    picture = robustcv.read_image("map.png")[..., ::-1].astype(int)
    assert np.count_nonzero(abs(picture - palette.VERMILION).max(axis=2) < 40) > 2000
    for number in range(8):
        (sweeps / f"{number:02}.ply").unlink()
    (sweeps / "times.txt").write_text("2.4\n2.7\n3.0\n3.3\n")
    printed = command("odometry", sweeps, "--localize", "map.ply", "--format", "tum").out
    assert_allclose(np.loadtxt(printed.splitlines())[-1, :4], [3.3, *truth[-1, 3::4]], atol=0.05)


def test_a_recording(command, sweeps, truth, tmp_path):
    builders = pytest.importorskip("tests.clouds.recordings.builders")
    store = builders.store_of("mcap")
    messages = [
        ("/lidar", t + 9, builders.point_cloud(store, c.points, c.attributes["t"] / 1e6, t + 9))
        for c, t in robustcv.read_sweeps(sweeps)
    ]
    result = command("odometry", builders.record(tmp_path, "mcap", messages))
    assert_allclose(np.loadtxt(result.out.splitlines()), truth, atol=0.02)


def test_a_damaged_sweep_is_skipped_and_keeps_its_line(command, sweeps, truth):
    (sweeps / "05.ply").write_bytes((sweeps / "05.ply").read_bytes()[:900])
    result = command("odometry", sweeps, "-o", "poses.txt")
    assert result.code == 0 and "05.ply" in result.err and "sweep 5 " in result.err
    assert_allclose(np.loadtxt("poses.txt"), truth, atol=0.05)


def test_an_interrupted_run_keeps_its_poses(command, sweeps, truth, monkeypatch):
    add = robustcv.Odometry.add

    def interrupted(self, sweep, *, time):
        if time > 1:
            raise KeyboardInterrupt
        return add(self, sweep, time=time)

    monkeypatch.setattr(robustcv.Odometry, "add", interrupted)
    assert command("odometry", sweeps, "-o", "poses.txt").code == 130
    assert_allclose(np.loadtxt("poses.txt"), truth[:4], atol=0.02)


def test_sweeps_that_show_nothing_leave_an_older_output(command, sweeps, tmp_path):
    for file in sweeps.glob("*.ply"):
        file.write_text("damaged")
    (tmp_path / "poses.txt").write_text("older")
    result = command("odometry", sweeps, "-o", "poses.txt")
    assert result.code == 1 and "none of its 12 sweeps" in result.err
    assert (tmp_path / "poses.txt").read_text() == "older"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere", "no such file or folder"),
        ("sweeps/00.ply", "is not a folder of sweeps"),
        ("sweeps --map sweeps/00.ply", "is also an input"),
        ("sweeps -o sweeps/times.txt", "is also an input"),
        ("sweeps -o a.ply --map a.ply", "different files"),
        ("sweeps --view a.gif", ".html or a .png"),
        ("sweeps --topic /points", "has no topics"),
        ("sweeps --rate 0", "rate"),
    ],
)
def test_bad_usage_is_refused_before_the_work(command, sweeps, words, message):
    result = command("odometry", *words.split())
    assert result.code == 2 and message in result.err and not result.out


def test_depth_images(command, tmp_path):
    room, (fx, cx, cy) = scenes.room(np.random.default_rng(0)), (70, 49.5, 39.5)
    rows, columns = np.mgrid[:80, :100].reshape(2, -1)
    rays = np.column_stack([columns - cx, rows - cy, np.full(8000, fx)]) / fx
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    looking = scenes.pose((-105, 0, 0))
    views = [scenes.pose((0, 0, 60 + 3 * i), (0.03 * i, 0, 1.5)) @ looking for i in range(5)]
    for number, view in enumerate(views):
        depth = scenes.cast(room, view, rays, 0.003, np.random.default_rng(number))[:, 2]
        robustcv.write_image(f"{number}.png", np.rint(5000 * depth).astype("u2").reshape(80, 100))
    (tmp_path / "camera.txt").write_text(f"{fx} {fx} {cx} {cy}")
    result = command("odometry", ".", "--intrinsics", "camera.txt", "--depth-scale", 5000)
    truth = np.linalg.solve(views[0], np.array(views))[:, :3].reshape(5, 12)
    assert_allclose(np.loadtxt(result.out.splitlines()), truth, atol=0.01)
