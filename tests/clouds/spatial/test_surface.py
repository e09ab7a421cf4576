"""The kernels under a Surface, each against plain NumPy or SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

from apps import scenes
from robustcv.clouds.spatial import voxels
from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import (
    MASS,
    NORMAL,
    POINT,
    RADIUS,
    THICKNESS,
    WIDTH,
    cell_surfels,
)


def in_order(rows):
    return rows[np.lexsort(rows.round(7).T)]


@pytest.mark.parametrize("count", [1, 513, 300_000])
def test_thinning_gives_each_cells_mean_and_count(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    origin, pose = np.array([0.1, 0.2, 0.3]), scenes.pose((10, 20, 30), (1, 2, 3), 1.5)
    moved = scenes.move(pose, points - origin)
    keys = np.rint(moved @ voxels._TILT.T / 0.4) @ (1, 1e3, 1e6)
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(cell, axis) / counts for axis in moved.T])
    spoiled = np.vstack([points, [[np.nan, 0, 0], [np.inf, 1, 1], [0, 0, 0], [1e300, 0, 0]]])
    found = np.column_stack(voxels.thin(spoiled, origin, pose, 0.4, True))
    assert_allclose(in_order(found), in_order(np.column_stack([means, counts])), atol=1e-9)


@pytest.mark.parametrize("count", [2000, 300_000])
def test_shared_cells_give_each_clouds_plane_in_its_own_frame(count):
    rng = np.random.default_rng(count)
    first, second = rng.normal(size=(2, count, 3)) * (1, 1, 0.02)
    origin, pose = np.array([0.1, 0.2, 0.3]), scenes.pose((1, 2, 30), (0.1, 0.2, 0), 1.5)
    spoiled = np.vstack([second + origin, [[np.nan, 0, 0], [0, 0, 0], [50, 50, 50]]])
    clouds = [
        voxels.Placed(first, np.zeros(3), np.eye(4), False),
        voxels.Placed(spoiled, origin, pose, True),
    ]
    moments = voxels.shared_moments(clouds, 0.8)
    keys = [
        np.rint(points @ voxels._TILT.T / 0.8) @ (1, 1e3, 1e6)
        for points in (first, scenes.move(pose, second))
    ]
    cells = keys[0][np.sort(np.unique(keys[0], return_index=True)[1])]
    for points, key, (sums, back), scale in zip((first, second), keys, moments, (1, 1.5)):
        assert_array_equal(sums[:, voxels.COUNT], [np.sum(key == cell) for cell in cells])
        rows = np.flatnonzero(sums[:, voxels.COUNT] >= 30)
        assert len(rows) > 5
        for surfel, cell in zip(cell_surfels(sums, rows, back), cells[rows]):
            inside = points[key == cell]
            variances, axes = np.linalg.eigh(np.cov(inside.T, bias=True))
            assert_allclose(surfel[POINT], inside.mean(axis=0), atol=1e-9)
            assert surfel[MASS] == len(inside) and surfel[RADIUS] == pytest.approx(0.48 / scale)
            if variances[0] < variances[1] / 4:
                assert abs(surfel[NORMAL] @ axes[:, 0]) == pytest.approx(1, abs=1e-5)
                assert_allclose(surfel[[THICKNESS, WIDTH]], np.sqrt(variances[:2]), rtol=1e-3)


@given(st.integers(1, 700), st.sampled_from([None, 0, 1]), st.floats(0.05, 5))
def test_searches_agree_with_scipy(count, decimals, reach):
    rng = np.random.default_rng(count)
    points, queries = rng.normal(size=(count, 3)), 2 * rng.normal(size=(50, 3))
    points = points if decimals is None else points.round(decimals)  # ties and duplicates
    surface = Surface(points, np.ones(count), 0.1)
    assert_array_equal(in_order(surface.points), in_order(points))
    tree = cKDTree(surface.points)
    nearest = tree.query(queries)[0]
    found, distances = surface.nearest(queries, np.eye(4), reach)
    assert_allclose(distances, np.minimum(nearest, reach), rtol=1e-4)
    assert_array_equal(found >= 0, nearest < reach)
    actual = np.linalg.norm(surface.points[found] - queries, axis=1)
    assert_allclose(actual[found >= 0], nearest[found >= 0], rtol=1e-4)
    for row, expected in zip(
        surface.within(queries, reach, 700), tree.query_ball_point(queries, reach)
    ):
        assert sorted(row[row >= 0]) == sorted(expected)


def test_a_surfel_is_the_weighted_principal_axes_of_its_ball():
    rng = np.random.default_rng(0)
    points, counts = scenes.terrain(4000, rng), rng.integers(1, 9, 4000).astype(float)
    for centre, surfel in zip(points, Surface(points, counts, 1.0).surfels_in(points[:30], 7.0)):
        weights = counts * np.maximum(1 - ((points - centre) ** 2).sum(axis=1) / 49, 0)
        values, axes = np.linalg.eigh(np.cov(points.T, aweights=weights, ddof=0))
        assert_allclose(surfel[POINT], weights @ points / weights.sum(), atol=1e-4)
        assert abs(surfel[NORMAL] @ axes[:, 0]) > 1 - 1e-6
        expected = [*np.sqrt(values[:2]), 7, weights.sum()]
        assert_allclose(surfel[[THICKNESS, WIDTH, RADIUS, MASS]], expected, rtol=2e-3)


def test_a_ball_grows_until_it_holds_more_than_one_lidar_ring():
    x, y = np.meshgrid(np.arange(200.0), np.arange(0.0, 60, 12))
    rings = np.column_stack([x.ravel(), y.ravel(), 0.1 * y.ravel()])
    surface = Surface(rings, np.ones(len(rings)), 1.0)
    normals = surface.surfels(surface.spread(50))[:, NORMAL]
    assert_allclose(abs(normals @ (0, -0.1, 1)), np.hypot(0.1, 1), atol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 32, 33, 1024, 1025, 33_000])
@pytest.mark.parametrize("max_distance", [0.04, 0.3, np.inf])
def test_a_tree_of_any_depth_answers_as_scipy_does(count, max_distance):
    rng = np.random.default_rng(count)
    points = rng.normal(size=(count, 3)).round(1)  # with many ties and repeated points
    surface, asked = Surface(points, np.ones(count), 0.01), rng.normal(0, 2, (300, 3))
    assert_array_equal(np.sort(surface.points, axis=0), np.sort(points, axis=0))
    found, distances = surface.nearest(asked, np.eye(4), max_distance)
    expected = cKDTree(points).query(asked, distance_upper_bound=max_distance)[0]
    assert_allclose(np.where(found < 0, np.inf, distances), expected, rtol=1e-4)


def test_a_query_that_overflows_stays_inside_the_tree():
    surface = Surface(np.random.default_rng(0).normal(size=(1100, 3)), np.ones(1100), 0.1)
    asked = np.outer([1e19, -1e30, 1e300, np.inf, np.nan], np.ones(3))
    assert (surface.nearest(asked[:3], np.eye(4), np.inf)[0] == -1).all()
    assert (surface.nearest(asked, np.eye(4), np.inf)[0] < len(surface)).all()
    assert (surface.within(asked, 1.0, 5) < len(surface)).all()
