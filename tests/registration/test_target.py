"""What robotics code relies on."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import robustcv
from apps import scenes
from robustcv import Target, register_clouds
from tests.registration.pairs import FAR, NEAR, elephant, moved_apart


@pytest.mark.slow
def test_eight_threads_on_one_target_give_the_bits_of_single_calls():
    source, points, _ = elephant()
    sources = [scenes.move(pose, source[::step]) for pose in (NEAR, FAR) for step in (1, 2, 3, 5)]
    expected = [register_clouds(source, points).matrix for source in sources]
    target = Target(points)
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda source: register_clouds(source, target).matrix, sources))
    assert_array_equal(found, expected)


def test_the_thread_count_changes_no_bit():
    rng = np.random.default_rng(0)
    pair = moved_apart(scenes.terrain(600_000, rng, 20), scenes.terrain(600_000, rng), FAR)
    results = []
    try:
        for threads in (1, 3):
            robustcv.set_threads(threads)
            results.append(register_clouds(pair.source, pair.target))
    finally:
        robustcv.set_threads(None)
    assert_array_equal(results[0].matrix, results[1].matrix)
    assert_array_equal(results[0].information, results[1].information)
    assert scenes.errors(results[0].matrix, pair)[0] < 0.002


def test_a_target_keeps_its_own_copy_and_can_be_pickled():
    source, points, _ = elephant()
    buffer = points.copy()
    target = Target(buffer)
    buffer[:] = 0
    assert len(target) == len(points) and repr(target) == f"Target({len(points):,} points)"
    found = register_clouds(source, pickle.loads(pickle.dumps(target)))
    assert_array_equal(
        pickle.loads(pickle.dumps(found)).matrix, register_clouds(source, points).matrix
    )


def test_a_loop_of_registrations_does_not_grow_memory():
    source, points, truth = elephant()
    target, sizes = Target(points), []
    tracemalloc.start()
    for seed in range(24):
        register_clouds(source[seed::3], target, init=truth, seed=seed)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[3] < 200_000


def test_limits_return_the_pose_so_far():
    pair = elephant()
    start = scenes.disturbed(pair, 0)
    stopped = register_clouds(pair.source, pair.target, init=start, max_time=1e-9)
    assert not stopped.converged and stopped.iterations == 0
    assert_allclose(stopped.matrix, start, atol=1e-8)
    partial = register_clouds(pair.source, pair.target, init=start, max_iterations=3)
    assert not partial.converged and partial.iterations == 3
    assert scenes.errors(partial.matrix, pair)[0] < 5
    assert register_clouds(pair.source, pair.target, init=start, max_time=1e4).converged


@pytest.mark.parametrize("init", ["auto", "global"])
@pytest.mark.parametrize("limit", [1, 9, 25])
def test_the_limit_holds_through_the_global_search(init, limit):
    pair = scenes.started_at(elephant(), FAR)
    assert register_clouds(*pair[:2], init=init, max_iterations=limit).iterations <= limit


def test_correspondences_are_the_nearest_raw_points():
    source, target = (points.copy() for points in elephant()[:2])
    source[5], target[:100] = np.nan, np.nan
    assert register_clouds(source, target).nearest is None
    result = register_clouds(source, target, correspondences=True)
    distances, nearest = cKDTree(target[100:]).query(scenes.move(result.matrix, source[6:]))
    assert_array_equal(result.nearest[6:], nearest + 100)
    assert_allclose(result.distances[6:], distances)
    assert (result.nearest[5], result.distances[5]) == (-1, np.inf)


def test_information_predicts_the_scatter_of_the_pose():
    rng, squares = np.random.default_rng(0), []
    for _ in range(12):
        source, target = (scenes.terrain(20_000, rng) + np.array([300, -200, 50]) for _ in range(2))
        result = register_clouds(*(rng.normal(points, 0.05) for points in (source, target)))
        turn = Rotation.from_matrix(result.matrix[:3, :3]).as_rotvec()
        twist = np.array([*turn, *result.matrix[:3, 3]])
        squares.append(twist @ result.information @ twist / 6)
    assert 0.3 < np.mean(squares) < 4


@pytest.mark.slow
def test_nothing_compiles_after_warming():
    script = """
import sys, numpy as np, robustcv
from numba.core.dispatcher import Dispatcher
from robustcv.registration import warming
from robustcv.geometry import warming as geometry
from tests.registration.pairs import elephant, scenes, FAR
def versions():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("robustcv.")]
    kernels = [f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher)]
    return sum(len(f.signatures) for f in kernels)
source, target, truth = elephant()
geometry.warm(), warming.warm()
before = versions()
volume = np.random.default_rng(0).random((300, 3))
robustcv.register_clouds(scenes.move(FAR, volume[volume[:, 0] < 0.7]), volume)
robustcv.register_clouds(source.astype("f4")[::-30], np.asfortranarray(target), scale=True)
robustcv.register_clouds(source[::500], robustcv.Target(target), init=np.asfortranarray(truth))
robustcv.register_clouds(target[::9], target, metric="point", estimator="l1", motion="planar")
robustcv.register_scans([source, target, target[::2]])
assert versions() == before
"""
    root = robustcv.__path__[0] + "/.."
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)
