"""Each kernel against an independent answer."""

import itertools

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from data.render_photos import turned
from robustcv.panorama.adjustment.reprojection import linearise
from robustcv.panorama.cameras import turning_camera
from robustcv.panorama.canvas import PROJECTIONS, Canvas
from robustcv.panorama.compositing.cropping import largest_rectangle
from robustcv.panorama.compositing.mincut import ABSENT, FIRST, FREE, SECOND, cut_grid, exact_cut
from robustcv.panorama.compositing.painting import Brush
from robustcv.panorama.matching.tracking import track_patches
from tests.panorama.scenes import difference, texture


def grid_edges(cost, sides):
    number = np.arange(cost.size).reshape(cost.shape)
    a = np.concatenate([number[:, :-1].ravel(), number[:-1].ravel()])
    b = np.concatenate([number[:, 1:].ravel(), number[1:].ravel()])
    real = (sides.flat[a] != ABSENT) & (sides.flat[b] != ABSENT)
    return a[real], b[real], (cost.flat[a] + cost.flat[b]).astype(np.int32)[real]


def cut_cost(first, cost, sides):
    a, b, capacity = grid_edges(cost, sides)
    assert first[sides == FIRST].all() and not first[sides == SECOND].any()
    return capacity[first.flat[a] != first.flat[b]].sum()


@pytest.mark.parametrize("seed", range(25))
def test_exact_cut_costs_the_maximum_flow(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 30, 2)
    cost = rng.integers(1, 50, shape).astype(np.float32)
    sides = rng.choice([FREE, FIRST, SECOND, ABSENT], shape, p=[0.85, 0.02, 0.02, 0.11])
    sides = sides.astype(np.uint8)
    sides[:, 0], sides[:, -1] = FIRST, SECOND
    a, b, capacity = grid_edges(cost, sides)
    node = np.where(sides == FIRST, 0, np.where(sides == SECOND, 1, 2)).ravel()
    node = np.where(node == 2, np.arange(cost.size) + 2, node).astype(np.int32)
    apart = node[a] != node[b]
    graph = sparse.csr_matrix(
        (capacity[apart], (node[a][apart], node[b][apart])), [cost.size + 2] * 2
    )
    flow = maximum_flow(graph + graph.T, 0, 1).flow_value
    assert cut_cost(exact_cut(cost, sides), cost, sides) == flow


@pytest.mark.parametrize("seed", range(3))
def test_coarse_to_fine_cut_is_nearly_the_cheapest(seed):
    cost = np.rint((texture(seed=seed)[:171, :133, 0] / np.float32(40)) ** 3) + 1
    sides = np.zeros(cost.shape, np.uint8)
    sides[:, 0], sides[:, -1] = FIRST, SECOND
    least = cut_cost(exact_cut(cost, sides), cost, sides)
    assert cut_cost(cut_grid(cost, sides), cost, sides) < 1.2 * least


@given(arrays(bool, st.tuples(st.integers(1, 7), st.integers(1, 7))))
def test_largest_rectangle(mask):
    rows, columns = (list(itertools.combinations(range(n + 1), 2)) for n in mask.shape)
    boxes = (mask[slice(*r), slice(*c)] for r in rows for c in columns)
    x, y, width, height = largest_rectangle(mask)
    assert mask[y : y + height, x : x + width].all()
    assert width * height == max(box.size * box.all() for box in boxes)


def cubic_reference(image, x, y):
    def taps(position):
        t = np.abs(position - np.floor(position) + 1 - np.arange(4))
        return np.where(t <= 1, 1.4 * t**3 - 2.4 * t**2 + 1, -0.6 * (t - 1) * (t - 2) ** 2)

    block = image[int(y) - 1 : int(y) + 3, int(x) - 1 : int(x) + 3]
    return np.einsum("i,j,ijc->c", taps(y), taps(x), block)


@pytest.mark.parametrize(("dtype", "step"), [(np.uint8, 3), (np.uint16, 8)])
def test_painting_is_bicubic_then_toned(dtype, step):
    top = np.iinfo(dtype).max
    source = np.random.default_rng(0).integers(top // 4, top // 2, (30, 260, 3)).astype(dtype)
    v, u = np.mgrid[: 40 + step : step, : 300 + step : step].astype(np.float32)
    nodes = np.dstack([0.875 * u + v / 8 - 5, v - u / 64 - 2, np.ones_like(u)])
    gains = np.dstack([1 + u / 600] * 3)
    curves = np.outer([1, 0.5, 0.75], 0.5 + np.arange(top + 1) / top).astype(np.float32)
    knee, bend = 0.4 * top, 2 / top
    image, filled = np.zeros((35, 290, 3), dtype), np.zeros((35, 290), np.uint8)
    for rows in ((0, 17), (17, 35)):
        brush = Brush(source, None, curves, (knee, bend), nodes, gains, step, [(-step, -1)])
        brush.paint(image[slice(*rows)], filled[slice(*rows)], rows[0])
    for row, column in np.ndindex(35, 29):
        v, u = row + 1, 10 * column + step
        x, y = 0.875 * u + v / 8 - 5, v - u / 64 - 2
        assert bool(filled[row, 10 * column]) == (-0.5 <= x <= 259.5 and -0.5 <= y <= 29.5)
        if 1 <= x < 258 and 1 <= y < 28:
            levels = cubic_reference(source, x, y)
            toned = levels * (1, 0.5, 0.75) * (0.5 + levels.max() / top) * (1 + u / 600)
            over = max(toned.max() - knee, 0)
            dimming = 1 - (over - over / (1 + bend * over)) / toned.max()
            expected = dimming * (toned.max() - dimming * (toned.max() - toned))
            assert difference(image[row, 10 * column], expected).max() < 1.5


def test_patches_are_found_under_a_turn_and_a_change_of_light():
    first = np.ascontiguousarray(texture()[:200, :200, 1])
    M = cv2.getRotationMatrix2D((100, 100), 20, 1.1)
    second = (cv2.warpAffine(first, M, (200, 200), flags=cv2.INTER_CUBIC) * 0.6 + 20).astype("u1")
    rng = np.random.default_rng(0)
    src = np.vstack([rng.uniform(55, 145, (50, 2)), [[1, 1], [199, 100], [-1e6, 5]]])
    guess = src @ M[:, :2].T + M[:, 2] + rng.uniform(-3, 3, src.shape)
    tracks = track_patches(first, second, src, guess, np.tile(M[:, :2], (53, 1, 1)), 4)
    assert (tracks.scores[:50] > 0.95).all() and not tracks.scores[50:].any()
    assert np.abs(tracks.src @ M[:, :2].T + M[:, 2] - tracks.dst)[:50].max() < 0.1


def test_derivatives_of_the_reprojection():
    rng = np.random.default_rng(0)
    points, generators = rng.uniform(-0.6, 0.6, (9, 4)), rng.normal(size=(2, 3, 3, 3))
    start = np.eye(3) + rng.normal(0, 0.1, (2, 3, 3))

    def rows(x):
        x = x.reshape(2, 4)
        M = start @ (np.eye(3) + np.einsum("pk,pkij->pij", x[:, :3], generators))
        lenses = np.column_stack([x[:, 3] - 0.1, [300, 500]])
        transfer = np.linalg.solve(M[1], M[0])[None]
        return linearise(points, np.zeros(9, int), np.array([[0, 1]]), transfer, generators, lenses)

    numeric = [(rows(-step)[1] - rows(step)[1]) / 2e-6 for step in 1e-6 * np.eye(8)]
    assert rows(np.zeros(8))[0] == pytest.approx(np.stack(numeric, -1), rel=1e-5, abs=1e-4)


@given(st.sampled_from(PROJECTIONS), st.booleans(), st.floats(-0.4, 0.2), st.floats(-20, 20))
def test_pixels_and_rays_are_inverses(projection, vertical, distortion, angle):
    canvas = Canvas(projection, 500.0, (-200.0, -100.0), vertical=vertical)
    camera = turning_camera((640, 480), turned(angle, angle / 2, 5), 600, distortion)
    columns, rows = np.array([100, 200, 300]), np.array([50, 150])
    pixels = camera.pixels(canvas.rays(columns, rows))
    back = canvas.pixels(camera.rays(pixels))
    assert back == pytest.approx(np.dstack(np.meshgrid(columns, rows)), abs=0.01)
