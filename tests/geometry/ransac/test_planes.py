"""Of two planes that meet at a fold the larger is found, and one bent surface is not split."""

import numpy as np
import pytest

from robustcv import find_homography, find_transform
from tests.geometry.planted import H, apply, gap


def folded(seed, count=500, slope=0.08, truth=H):
    rng = np.random.default_rng(seed)
    src = rng.uniform(0, (1280, 720), (count, 2))
    dst = apply(truth, src) + rng.normal(0, 0.5, src.shape)
    dst[:, 0] += slope * np.maximum(src[:, 0] - 768, 0)
    return src, dst, src[src[:, 0] < 768]


@pytest.mark.parametrize("truth", [np.eye(3), H], ids=["still", "turned"])
@pytest.mark.parametrize(("count", "slope"), [(500, 0.08), (500, 0.04), (500, 0.16), (6000, 0.08)])
def test_the_larger_plane_wins(count, slope, truth):
    for seed in range(5):
        src, dst, larger = folded(seed, count, slope, truth)
        assert gap(find_homography(src, dst).matrix, truth, larger) < 0.3


def test_wrong_matches_do_not_hide_the_fold():
    src, dst, larger = folded(0, 1000)
    dst[500:] = np.roll(dst[500:], 1, axis=0)
    assert gap(find_homography(src, dst).matrix, H, larger) < 0.3


def test_the_larger_part_of_a_hinged_body_wins():
    rng = np.random.default_rng(0)
    src = rng.uniform(0, 1000, (600, 3))
    dst = src + rng.normal(0, 0.3, src.shape)
    dst[:, 2] += 0.03 * np.maximum(src[:, 0] - 600, 0)
    matrix = find_transform(src, dst, model="affine").matrix
    assert gap(matrix, np.eye(4), src[src[:, 0] < 600]) < 0.2


def test_a_wide_threshold_asks_for_one_model_of_both():
    assert find_homography(*folded(0)[:2], threshold=20).inliers.mean() > 0.95


@pytest.mark.parametrize("strength", [0.01, 0.02, 0.05])
def test_a_lens_is_not_taken_for_two_planes(strength):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        src = rng.uniform(-1, 1, (400, 2)) * (640, 360)
        bent = src * (1 + strength * (src**2).sum(axis=1, keepdims=True) / 734**2)
        assert find_homography(src, bent + rng.normal(0, 0.4, src.shape)).inliers.mean() > 0.85
