from unittest import mock

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from robustcv import set_threads
from robustcv.images.hamming import NONE, two_nearest, two_nearest_within


def all_distances(query, train):
    a, b = (np.unpackbits(side, axis=1).astype(float) for side in (query, train))
    return (a.sum(1)[:, None] + b.sum(1) - 2 * a @ b.T).astype(int)


def assert_nearest(found, table):
    table = np.hstack([np.full((len(table), 1), NONE), table, np.full((len(table), 1), NONE)])
    assert_array_equal(found[0], table.argmin(1) - 1)
    assert_array_equal(np.transpose(found[1:]), np.sort(table, axis=1)[:, :2])


@given(
    queries=st.integers(0, 40),
    trains=st.sampled_from([0, 1, 2, 24, 25, 255, 256, 257, 700]),
    width=st.sampled_from([1, 32, 61, 64]),
    shares=st.tuples(*[st.sampled_from([0, 0.02, 0.5, 0.55, 0.98, 1])] * 2),
    seed=st.integers(0, 99),
)
def test_two_nearest_against_numpy(queries, trains, width, shares, seed):
    rng = np.random.default_rng(seed)
    query, train = (
        np.packbits(rng.random((count, 8 * width)) < share, axis=1)
        for count, share in zip((queries, trains), shares)
    )
    for few_pairs in (1, np.inf):  # by screening, and by measuring every pair
        with mock.patch("robustcv.images.hamming._FEW_PAIRS", few_pairs):
            assert_nearest(two_nearest(query, train), all_distances(query, train))


@pytest.mark.parametrize("threads", [1, 3])
def test_same_distances_as_opencv(threads):
    query, train = np.random.default_rng(0).integers(0, 256, (2, 1500, 61), np.uint8)
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(query, train, k=2)
    set_threads(threads)
    try:
        found = two_nearest(query, train)
    finally:
        set_threads(None)
    assert_array_equal(
        np.transpose(found), [(a.trainIdx, a.distance, b.distance) for a, b in pairs]
    )


def test_search_within_a_radius():
    rng = np.random.default_rng(0)
    query, train = rng.integers(0, 256, (2, 200, 61), np.uint8)
    expected, points = rng.uniform(0, 100, (2, 200, 2))
    expected[:2] = [[np.nan, 1], [np.inf, -np.inf]]
    near = np.linalg.norm(expected[:, None] - points, axis=2) <= 6
    table = np.where(near, all_distances(query, train), NONE)
    nearest, *best = two_nearest_within(query, train, expected, points, 6)
    assert_array_equal(np.transpose(best), np.sort(table, axis=1)[:, :2])
    assert_array_equal(nearest < 0, ~near.any(1))
    assert_array_equal(table[np.arange(200), nearest], best[0])
