import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from apps import scenes
from robustcv.geometry.sim3 import shift_by
from robustcv.registration.api import make_problem
from robustcv.registration.coarse import descriptors
from robustcv.registration.coarse.features import Matches, fit_pose, match_features
from robustcv.registration.options import Budget, Options
from robustcv.registration.target import as_scan
from tests.registration.pairs import FAR, elephant


def far_apart(budget):
    pair = scenes.started_at(elephant(), FAR)
    scans = [as_scan(points, "") for points in pair[:2]]
    truth = shift_by(-scans[1].origin) @ pair.truth @ shift_by(scans[0].origin)
    return make_problem(scans, np.eye(4), Options(), budget), truth


def test_the_true_pose_has_far_more_support_than_any_other():
    problem, truth = far_apart(Budget())
    matches = match_features(problem, 1.0, 2.0)
    assert len(list(matches.proposals())) > 1
    own, rival = matches.support(truth)
    assert own > 100 and own > 10 * rival
    own, rival = matches.support(np.eye(4))
    assert own < 10 < rival


def test_a_strong_pose_does_not_hide_a_weak_one():
    """Wrong matches that roughly follow the strong pose would each seed another group of it."""
    rng = np.random.default_rng(0)
    source = np.c_[rng.uniform(-30, 30, (600, 3)), Rotation.random(600, 0).apply([0, 0, 1])]
    target = source.copy()
    target[300:, :3] += rng.normal(0, 7, (300, 3))
    target[-25:, :3] = source[-25:, :3] + (50, 0, 0)
    matches = Matches(far_apart(Budget())[0], source, target, 1.0, 1.0)
    shifts = [pose[:3, 3] for pose in matches.proposals()]
    assert_allclose(shifts[:2], [(0, 0, 0), (50, 0, 0)], atol=0.5)


def plain_descriptor(own, surfels, radius):
    offsets = surfels[:, :3] - own[:3]
    distances = np.linalg.norm(offsets, axis=1) / radius
    side = np.sign((offsets[distances < 1] @ own[3:6]).sum())
    near = (distances > 0.1) & (distances < 1)
    rays, normals = offsets[near] / (radius * distances[near, None]), surfels[near, 3:6]
    axes = np.cross(own[3:6], normals)
    sines = np.linalg.norm(axes, axis=1), abs((normals * rays).sum(1)), abs((axes * rays).sum(1))
    places = [(4 + 4 * side * rays @ own[3:6], 9), *((4 * sine, 5) for sine in sines)]
    votes = np.hstack([np.maximum(1 - abs(at[:, None] - np.arange(n)), 0) for at, n in places])
    shells = np.clip((distances[near] - 0.2) * 5, 0, 3).astype(int)
    counts = np.array([votes[shells == shell].sum(axis=0) for shell in range(4)])
    return 200 * np.sqrt(counts / (counts.sum(axis=1, keepdims=True) + 4)).ravel()


def test_descriptors_are_those_of_plain_numpy():
    surface = as_scan(elephant().source, "").base_level
    chosen, radius = surface.spread(40), 5 * surface.spacing
    surfels = surface.surfels(np.arange(len(surface)))
    expected = [plain_descriptor(own, surfels, radius) for own in surfels[chosen]]
    errors = abs(descriptors.describe(surface, chosen, radius, Budget()) - expected)
    assert errors.mean() < 0.5 and errors.max() < 6  # of entries up to 100, split in 64ths


def test_matching_stops_at_the_next_block_once_the_time_is_up(monkeypatch):
    budget, blocks, histograms = Budget(), [], descriptors._histograms

    def slow(*arguments):
        blocks.append(histograms(*arguments))
        budget.deadline = 0

    monkeypatch.setattr(descriptors, "_histograms", slow)
    monkeypatch.setattr(descriptors, "parallel_map", lambda job, spans: list(map(job, spans)))
    assert match_features(far_apart(budget)[0], 1.0, 1.0) is None
    assert len(blocks) == 1


@pytest.mark.parametrize("seed", range(4))
def test_matched_points_are_fitted_as_scipy_does(seed):
    rng = np.random.default_rng(seed)
    source = rng.normal(size=(3 + 5 * seed, 3))
    target = rng.normal(scenes.move(FAR @ scenes.pose(scale=2.5), source), 0.01)
    turn = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))[0].as_matrix()
    assert_allclose(fit_pose(source, target, 2.0, False)[:3, :3], 2 * turn, atol=1e-9)
    assert_allclose(scenes.move(fit_pose(source, target, 2.0, True), source), target, atol=0.05)
    assert fit_pose(source * (1, 0, 0), target, 1.0, False) is None
