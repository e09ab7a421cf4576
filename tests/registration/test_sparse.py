"""Clouds of so few points that strays spoil their surfels, and thin parts have none."""

import contextlib

import numpy as np
import pytest

from apps import scenes
from robustcv import NoSolutionError, read_cloud, register_clouds
from tests.registration.pairs import moved_apart, registered

START = scenes.pose((5, -6, 6), (0.01, 0.02, -0.01))


def two_samples(path, count, strays):
    rng = np.random.default_rng(0)
    points = read_cloud(path).points.astype(float)
    points = rng.permutation(np.unique(points[np.isfinite(points).all(axis=1)], axis=0))
    return [scenes.with_strays(points[i::2][:count], strays, rng) for i in (0, 1)]


@pytest.mark.parametrize(
    ("name", "count", "strays"),
    [
        ("formats/meshlab_double.ply", 400, 0),
        ("formats/meshlab_double.ply", 1400, 0.3),
        ("formats/blender247_bare_comment.ply", 400, 0.3),
        ("scans/lidar_pair/source.ply", 1400, 0.3),
    ],
)
def test_sparse_samples_of_one_shape_are_aligned(shared, name, count, strays):
    result = registered(moved_apart(*two_samples(shared / name, count, strays), START), 3, 0.02)
    assert result.overlap > 0.4 and np.isfinite(result.rmse)
    assert np.linalg.eigvalsh(result.information)[0] > 0


@pytest.mark.parametrize("draw", ["random", "standard_normal", "standard_exponential"])
def test_two_fogs_mingle_but_are_refused(draw):
    source, target = getattr(np.random.default_rng(0), draw)((2, 400, 3)) * (1, 0.6, 0.3)
    with pytest.raises(NoSolutionError):
        register_clouds(source, target)


def test_a_noisy_ball_is_centred_and_free_to_turn():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2, 5000, 3))
    source, target = rng.normal(points / np.linalg.norm(points, axis=2, keepdims=True), 0.02)
    result = register_clouds(np.add(source, (0.03, 0, 0)), target)
    np.testing.assert_allclose(result.matrix[:3, 3], (-0.03, 0, 0), atol=0.005)
    assert len(result.unconstrained) == 3


def test_sparse_crops_are_mostly_aligned_and_otherwise_refused(shared):
    ours, theirs = two_samples(shared / "scans/bunny/bun090.ply", 750, 0)
    right = 0
    for angle in range(4):
        direction = np.array([np.cos(angle), np.sin(angle), 0])
        low, high = np.quantile(ours @ direction, (1 / 3, 2 / 3))
        crops = ours[ours @ direction < high], theirs[theirs @ direction > low]
        with contextlib.suppress(NoSolutionError):
            registered(moved_apart(*crops, scenes.pose((40, -30, 30))), 6, 0.05)
            right += 1
    assert right >= 3
