import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from robustcv.clouds.triangles import Triangles
from robustcv.registration.cad.faces import Faces
from robustcv.registration.cad.sweep import _chamfer_costs


def nearest_on_triangle(corners, point):
    """The nearest convex combination, by non-negative least squares."""
    weights = nnls(np.vstack([(corners - point).T, np.ones(3)]), [0, 0, 0, 1])[0]
    return weights @ corners / weights.sum()


@given(st.integers(0, 2**32), st.integers(1, 40), st.sampled_from([0.3, np.inf]))
def test_the_nearest_point_is_that_of_a_search_of_every_triangle(seed, count, max_distance):
    rng = np.random.default_rng(seed)
    corners = rng.normal(size=(count, 1, 3)) + rng.normal(size=(count, 3, 3)) * (1, 0.3, 0.1)
    vertices, origin, points = corners.reshape(-1, 3), rng.normal(size=3), rng.normal(size=(5, 3))
    faces = Faces(vertices, Triangles(vertices, np.arange(3 * count).reshape(-1, 3)), origin)
    for point, distance, direction in zip(points, *faces.nearest(points - origin, max_distance)):
        offset = min((nearest_on_triangle(c, point) - point for c in corners), key=np.linalg.norm)
        if np.linalg.norm(offset) < max_distance:
            assert_allclose(distance * direction, offset, atol=1e-9)
        else:
            assert distance == np.inf and not direction.any()


def test_chamfer_costs_against_numpy():
    rng = np.random.default_rng(0)
    grid, frames = rng.random((4, 5, 6), np.float32), rng.normal(1, 1, (7, 4, 4))
    probes, costs = rng.normal(size=(3, 9, 3)), np.empty((7, 3))
    _chamfer_costs(grid, frames, probes, costs)
    places = np.einsum("iab,jkb->ijka", frames[:, :3, :3], probes) + frames[:, None, None, :3, 3]
    cells = places.astype(int).clip(0, np.array(grid.shape) - 1)
    assert_allclose(costs, grid[tuple(np.moveaxis(cells, -1, 0))].sum(axis=2), rtol=1e-6)
