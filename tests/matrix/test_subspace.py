import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.sparse import coo_matrix, csr_array

from apps import ground_plane
from apps.benchmarks import matrix_baselines as baselines
from apps.benchmarks.matrix_data import near_subspace, sparse_points
from robustcv import Huber, InputError, Lp, Quantile, Tukey, fit_subspace, read_cloud, set_threads


def gap(basis, other):
    """The sine of the largest angle between two subspaces."""
    return np.linalg.norm(basis - basis @ other.T @ other, 2)


def distances_from(fit, points):
    moved = points - fit.center
    return np.linalg.norm(moved - moved @ fit.basis.T @ fit.basis, axis=1)


@pytest.mark.usefixtures("one_blas_thread")
@pytest.mark.parametrize("method", ["auto", "sampled", "irls"])
@pytest.mark.slow
def test_cost_is_that_of_full_irls_where_the_svd_goes_wrong(method):
    points, basis = near_subspace(40_000, 60, 5, 0.2)
    svd, *_, full = baselines.subspace_irls(points, 5)
    fit = fit_subspace(points, 5, method=method)
    assert fit.cost < 1.003 * baselines.subspace_distances(points, full).sum()
    assert gap(basis, fit.basis) < 0.02 < 0.3 < gap(basis, svd)
    assert_allclose(fit.distances, distances_from(fit, points), rtol=1e-8)
    assert_allclose(fit.basis @ fit.basis.T, np.eye(5), atol=1e-12)
    assert not fit.center.any()


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        ("l1", lambda r: r),
        (Lp(1.5), lambda r: r**1.5),
        ("l2", lambda r: r**2),
        (Huber(0.5), lambda r: np.where(r < 0.5, r * r / 2, 0.5 * (r - 0.25))),
        (Tukey(1.0), lambda r: (1 - (1 - np.minimum(r, 1) ** 2) ** 3) / 6),
    ],
)
def test_each_loss_reaches_the_best_line_in_the_plane(loss, formula):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(size=(300, 2)) * [3, 0.2], rng.normal(3, 1, size=(60, 2))])

    def cost(angle):
        return formula(np.abs(points @ [-np.sin(angle), np.cos(angle)])).sum()

    near = min(np.linspace(0, np.pi, 500), key=cost)
    best = minimize_scalar(cost, bounds=(near - 0.01, near + 0.01), method="bounded").fun
    assert fit_subspace(points, 1, loss=loss).cost == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("loss", ["l1", "huber", "tukey", "cauchy"])
def test_an_affine_plane_far_from_the_origin(loss):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    points = rng.normal(size=(5000, 2)) @ basis * 10
    points[:1000] = rng.normal(size=(1000, 3)) * 10
    fit = fit_subspace(np.add(points, [5e5, 4e6, 100]), 2, affine=True, loss=loss)
    assert fit.distances[1000:].max() < 1e-5


def test_tukey_finds_a_plane_that_holds_a_third_of_the_points():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, size=(20_000, 3))
    points[:7000, 2] = rng.normal(0, 0.02, 7000)
    assert gap(np.eye(3)[:2], fit_subspace(points, 2, affine=True, loss=Tukey(0.1)).basis) < 1e-3


def test_far_outliers_that_capture_l1_leave_tukey_alone():
    rng = np.random.default_rng(0)
    points, basis = near_subspace(5000, 40, 6, 0.0)
    points[:250] = 1e3 * rng.normal(size=(250, 1)) * rng.normal(size=40)
    assert gap(basis, fit_subspace(points, 6).basis) > 0.9
    assert gap(basis, fit_subspace(points, 6, loss="tukey").basis) < 0.01


def test_a_few_points_that_outweigh_all_others_are_not_missed():
    points = near_subspace(100_000, 25, 2, 0.0)[0]
    points[[5, 77_777]] = 1e6 * np.eye(25)[:2]
    assert (
        gap(np.eye(25)[:2], fit_subspace(points, 2, method="sampled", sketch_size=500).basis) < 1e-3
    )


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("kind", [csr_array, coo_matrix])
def test_sparse_points_give_the_dense_answer(kind, affine):
    points = sparse_points(6000, 120, 3, 8)
    dense = fit_subspace(points.toarray(), 3, affine=affine)
    fit = fit_subspace(kind(points), 3, affine=affine)
    assert fit.cost == pytest.approx(dense.cost, rel=1e-5)
    assert_allclose(fit.distances, distances_from(fit, points.toarray()), atol=1e-6)


def test_sparse_points_stay_sparse():
    points = sparse_points(50_000, 20_000, 3, 5)  # 8 GB if dense
    fit_subspace(points[:4000], 3)
    tracemalloc.start()
    try:
        fit = fit_subspace(points, 3, affine=True)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert np.median(fit.distances) < 0.06  # the noise is 0.02 in each of 5 entries


def test_types_layouts_and_threads_do_not_change_the_answer():
    points = (near_subspace(30_000, 30, 2, 0.2)[0] * 100).astype(np.int16)
    set_threads(1)
    try:
        expected = fit_subspace(points.astype(float), 2)
    finally:
        set_threads(None)
    assert_array_equal(fit_subspace(points.astype(float), 2).basis, expected.basis)
    for same in points, np.asfortranarray(points, np.float32), points[:, None]:
        assert fit_subspace(same, 2).cost == pytest.approx(expected.cost, rel=1e-6)


@given(
    arrays(
        float,
        st.tuples(st.integers(4, 9), st.integers(2, 4)),
        elements=st.sampled_from([0.0, 1.0, -3.0]),
    ),
    st.sampled_from(["l1", "huber", "tukey", Lp(1.3)]),
    st.booleans(),
    st.sampled_from([None, 3]),
)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_degenerate_points_give_true_distances(points, loss, affine, size):
    fit = fit_subspace(points, 1, loss=loss, affine=affine, sketch_size=size)
    assert_allclose(fit.distances, distances_from(fit, points), atol=1e-9)
    assert np.isfinite(fit.cost)


@pytest.mark.parametrize("row", [0, 123_456])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_bad_entry_among_many_points_is_named(row, value):
    points = np.random.default_rng(0).random((200_000, 3))
    points[row, 1] = value
    with pytest.raises(InputError, match=rf"points\[{row}, 1\] is {value}"):
        fit_subspace(points, 1, sketch_size=100)


@pytest.mark.parametrize(
    ("points", "dim", "options", "message"),
    [
        (np.ones((9, 3)), 0, {}, "dim must be a whole number from 1 to 2"),
        (np.ones((9, 3)), 3, {}, "from 1 to 2"),
        (np.ones((2, 3)), 2, {"affine": True}, "needs 3 points"),
        (np.ones((0, 3)), 1, {}, "shape"),
        (np.ones(9), 1, {}, "must be a matrix"),
        (np.full((9, 3), 1e200), 1, {}, "overflow"),
        (np.ones((9, 3)), 1, {"loss": Quantile(0.9)}, "no sign"),
        (csr_array([[0, 1], [np.nan, 0]]), 1, {}, r"points\[1, 0\] is nan"),
    ],
)
def test_bad_input(points, dim, options, message):
    with pytest.raises(InputError, match=message):
        fit_subspace(points, dim, **options)


def test_the_example_finds_the_road_under_a_car(shared, tmp_path, capsys):
    scan = shared / "scans" / "kitti07" / "000000" / "points.bin"
    normal, height, ground = ground_plane.find_ground(read_cloud(scan).points, 0.15)
    assert normal[2] > 0.999
    assert height == pytest.approx(1.73, abs=0.1)  # where KITTI's scanner is mounted
    ground_plane.main([str(scan), "-o", str(tmp_path / "ground.ply")])
    assert f"{ground.sum():,}" in capsys.readouterr().out
    assert_array_equal(read_cloud(tmp_path / "ground.ply").colors[:, 1] == 180, ground)
