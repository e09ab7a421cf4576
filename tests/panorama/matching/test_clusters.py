import numpy as np
import pytest

from robustcv.panorama.cameras import apply_homography
from robustcv.panorama.matching.clusters import find_cluster
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import list_photos

PHOTOS = list_photos([np.zeros((600, 800), np.uint8)] * 2)


def among_strangers(src, dst, rng):
    src, dst = (np.vstack([rng.uniform(0, (800, 600), (170, 2)), each]) for each in (src, dst))
    return Pair((0, 1), src, dst, np.zeros(len(src), bool))


@pytest.mark.parametrize("seed", range(10))
def test_seven_matches_of_one_similarity_are_found_among_wrong_ones(seed):
    rng = np.random.default_rng(seed)
    angle, zoom = rng.uniform(0, 2 * np.pi), rng.uniform(0.7, 1.4)
    cos, sin = zoom * np.cos(angle), zoom * np.sin(angle)
    spots = 12.0 * rng.permutation(np.indices((5, 5)).reshape(2, -1).T)[:7]
    src, dst = spots + np.array([720, 300]), spots @ [[cos, sin], [-sin, cos]] + 100
    matrix, members = find_cluster(among_strangers(src, dst, rng), PHOTOS)
    assert members[170:].sum() >= 6 and members[:170].sum() <= 1
    assert apply_homography(matrix, src) == pytest.approx(dst, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_matches_that_only_lie_together_are_no_cluster(seed):
    rng = np.random.default_rng(seed)
    crowded = rng.uniform(100, 160, (2, 10, 2))
    assert find_cluster(among_strangers(*crowded, rng), PHOTOS) is None


def test_one_corner_that_matches_many_times_is_no_cluster():
    spot = np.full((9, 2), 50.0)
    assert find_cluster(Pair((0, 1), spot, spot + 7, np.zeros(9, bool)), PHOTOS) is None
