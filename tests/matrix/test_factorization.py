import itertools
import logging
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.sparse import csr_matrix

from apps.benchmarks import matrix_baselines as baselines
from apps.benchmarks import matrix_data
from robustcv import InputError, low_rank, read_image, set_threads
from robustcv.matrix.automatic import choose_sketch
from robustcv.matrix.steps import shared_step
from robustcv.solver.batched.scales import whiten
from robustcv.solver.batched.steps import Systems


def product(m, n, rank, rng):
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))


def flip(L, share, rng):
    return np.where(rng.random(L.shape) < share, -L, L)


def spike(L, share, size, rng):
    return L + (rng.random(L.shape) < share) * rng.normal(size=L.shape) * size


def error(fit, L):
    return np.linalg.norm(fit.U @ fit.V - L) / np.linalg.norm(L)


def hard_case(name, m, n, rank, rng):
    L = product(m, n, rank, rng)
    if name == "positive":
        L = rng.random((m, rank)) @ rng.random((rank, n))
    elif name == "ill-conditioned":
        L = (rng.normal(size=(m, rank)) * np.logspace(0, -4, rank)) @ rng.normal(size=(rank, n))
        return L, spike(L, 0.1, 5, rng)
    elif name == "offset":
        L = product(m, n, rank - 1, rng) + 1e4
        return L, spike(L, 0.1, 50, rng)
    elif name == "mixed units":
        L *= np.logspace(-3, 3, n) * np.exp(rng.normal(size=(m, 1)))
    elif name == "huge outliers":
        return L, spike(L, 0.2, 1e12, rng)
    elif name == "black border":
        L[: m // 2] = 0
    elif name == "mostly missing":
        return L, np.where(rng.random(L.shape) < 0.6, np.nan, spike(L, 0.05, 10, rng))
    return L, flip(L, 0.25 if name == "many flips" else 0.1, rng)


@pytest.mark.parametrize("shape", [(150, 120, 4), (700, 400, 10)], ids=["small", "sketched"])
@pytest.mark.parametrize(
    "name",
    [
        *("flips", "many flips", "positive", "ill-conditioned", "offset", "mixed units"),
        *("huge outliers", "black border", "mostly missing"),
    ],
)
def test_the_default_recovers_a_planted_matrix(name, shape):
    L, M = hard_case(name, *shape, np.random.default_rng(0))
    fit = low_rank(M, shape[2])
    assert fit.converged
    assert error(fit, L) < 1e-6
    assert fit.cost == pytest.approx(np.nansum(np.abs(M - fit.U @ fit.V)))


@pytest.mark.parametrize("shape", [(5000, 40), (40, 5000)])
def test_tall_and_wide_matrices(shape):
    rng = np.random.default_rng(0)
    L = product(*shape, 2, rng)
    assert error(low_rank(spike(L, 0.05, 10, rng), 2), L) < 1e-6


@pytest.mark.parametrize("wrong", [0.0, 0.05])
def test_a_band_of_entries_is_enough(wrong):
    rng = np.random.default_rng(0)
    L = product(150, 150, 4, rng)
    band = np.abs(np.subtract(*np.indices(L.shape))) < 50
    assert error(low_rank(np.where(band, flip(L, wrong, rng), np.nan), 4), L) < 1e-4


@pytest.mark.slow
def test_forty_percent_of_signs_flipped():
    M, U, V = matrix_data.flipped_signs(600, 4, 0.4, seed=3)  # the search loses a row here
    assert error(low_rank(M, 4), U @ V) < 1e-6


@pytest.mark.usefixtures("one_blas_thread")
def test_the_baselines_recover_an_easy_matrix():
    M, U, V = matrix_data.flipped_signs(120, 3, 0.1)
    *_, L = baselines.robust_pca(M)
    assert_allclose(L, U @ V, atol=1e-5)
    irls = baselines.alternating_irls(M, 3)
    points = baselines.trace(irls, lambda found: matrix_data.product_error(found, (U, V)), 1e-6, 60)
    assert points[-1][1] <= 1e-6 < points[-2][1]


@pytest.mark.parametrize("method", ["irls", "sketch-once", "sketch-iterative"])
def test_the_published_methods_recover_it_too(method):
    rng = np.random.default_rng(1)
    L = product(300, 260, 4, rng)
    M = np.where(rng.random(L.shape) < 0.1, np.nan, flip(L, 0.1, rng))
    assert error(low_rank(M, 4, method=method, sketch_size=120), L) < 1e-6


@pytest.mark.parametrize("method", ["auto", "sketch-once", "sketch-iterative"])
def test_countsketch_recovers_a_matrix_without_outliers(method):
    L = product(200, 150, 3, np.random.default_rng(0))
    assert error(low_rank(L, 3, method=method, sketch="countsketch", sketch_size=60), L) < 1e-6


def test_the_default_follows_the_papers_advice_on_when_to_sketch():
    assert choose_sketch(10_000, 5, None)[0] == "sketch-once"
    assert choose_sketch(10_000, 80, None)[0] == "sketch-iterative"
    assert choose_sketch(10_000, 40, 3200) == ("sketch-once", 3200)
    assert choose_sketch(300, 5, None) == ("irls", 300)


@pytest.mark.parametrize("shape", [(60, 50, 3), (400, 400, 12)])
def test_with_noise_no_column_can_be_fitted_much_better(shape):
    rng = np.random.default_rng(0)
    M = product(*shape, rng) + 0.1 * rng.standard_t(2, size=shape[:2])
    fit = low_rank(M, shape[2])
    zeros = np.zeros(shape[2])
    least = sum(-linprog(-b, A_eq=fit.U.T, b_eq=zeros, bounds=(-1, 1)).fun for b in M.T[:10])
    assert np.abs(M - fit.U @ fit.V)[:, :10].sum() < 1.002 * least


@pytest.mark.usefixtures("one_blas_thread")
@pytest.mark.slow
def test_heavy_tails_cost_no_more_than_the_noise():
    clean, noise = matrix_data.heavy_tailed(200, 3)
    M = clean + noise
    ours, medians = low_rank(M, 3).cost, low_rank(M, 3, method="median").cost
    assert ours < np.abs(noise).sum()
    assert ours < medians < np.abs(M - baselines.uniform_columns(M, 3)).sum()
    assert medians < np.abs(M - baselines.truncated_svd(M, 3)).sum()


def test_the_median_heuristic_spans_the_medians():
    rng = np.random.default_rng(0)
    M = spike(np.outer(rng.normal(size=50), rng.random(21) + 1), 0.1, 9, rng)
    middle = np.median(M, axis=1)
    assert abs(low_rank(M, 1, method="median").U[:, 0] @ middle) == pytest.approx(
        np.linalg.norm(middle)
    )


@pytest.mark.slow
def test_a_photo_with_salt_and_pepper(samples):
    photo = read_image(samples / "left.jpg")[::4, ::4, 1]
    rng = np.random.default_rng(0)
    M = np.where(rng.random(photo.shape) < 0.2, rng.choice([0, 255], photo.shape), photo)
    fit, svd = low_rank(M.astype(np.uint8), 8), baselines.truncated_svd(M.astype(float), 8)
    assert fit.cost < np.abs(M - svd).sum()
    assert np.abs(fit.U @ fit.V - photo).mean() < 0.7 * np.abs(svd - photo).mean()


def test_too_high_a_rank_still_gives_the_matrix():
    rng = np.random.default_rng(0)
    L = product(200, 150, 2, rng)
    assert error(low_rank(L, 6), L) < 1e-6
    fit = low_rank(spike(L, 0.05, 10, rng), 4)
    assert np.mean(np.abs(fit.U @ fit.V - L) < 1e-5) > 0.95


def test_blocks_of_very_different_strength_are_all_found():
    L = np.kron(np.diag([100.0, 1.0, 0.01]), np.outer(np.arange(1, 31), np.arange(2, 22)))
    fit = low_rank(L, 3)
    assert_allclose(fit.U @ fit.V, L, atol=1e-2)


def test_the_factors_are_ordered_like_an_svd():
    L = product(40, 30, 3, np.random.default_rng(0))
    fit = low_rank(L, 3)
    assert_allclose(fit.U.T @ fit.U, np.eye(3), atol=1e-12)
    assert_allclose(np.linalg.norm(fit.V, axis=1), np.linalg.svd(L)[1][:3], rtol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        *(np.float32, np.int16, np.asfortranarray, np.ndarray.tolist, csr_matrix),
        lambda M: np.repeat(M, 2, axis=1)[:, ::2],
        lambda M: np.ma.masked_where(M < 0, M),
    ],
)
def test_any_kind_of_array(convert):
    rng = np.random.default_rng(0)
    L = 1.0 * rng.integers(1, 9, (90, 2)) @ rng.integers(1, 9, (2, 80))
    M = flip(L, 0.1, rng)
    M.flags.writeable = False
    assert error(low_rank(convert(M), 2), L) < 1e-6


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_units_do_not_matter(scale):
    rng = np.random.default_rng(0)
    L = product(700, 400, 10, rng) * scale
    assert error(low_rank(flip(L, 0.1, rng), 10), L) < 1e-6


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 7), st.integers(1, 7)),
        elements=st.sampled_from([0.0, 0.0, 1.0, -2.5, 1e6, np.nan]),
    ),
    st.integers(1, 7),
    st.sampled_from(["auto", "irls", "median"]),
)
@pytest.mark.filterwarnings("error")
def test_degenerate_matrices_give_finite_factors_and_their_cost(M, rank, method):
    M[0, 0], rank = 0.0, min(rank, *M.shape)
    fit = low_rank(M, rank, method=method, max_iterations=30)
    assert fit.U.shape == (len(M), rank) and np.isfinite(fit.V).all()
    assert fit.cost == pytest.approx(np.nansum(np.abs(M - fit.U @ fit.V)), abs=1e-6)


def test_a_row_without_entries_is_reported(caplog):
    M = product(30, 20, 2, np.random.default_rng(0))
    M[7] = np.nan
    with caplog.at_level(logging.WARNING):
        assert low_rank(M, 2).cost < 1e-4
    assert "row 7" in caplog.text


def test_the_cap_and_the_callback_stop_the_fit():
    M = matrix_data.flipped_signs(100, 3, 0.1)[0]
    seen = []
    capped = low_rank(M, 3, max_iterations=2, callback=lambda U, V: seen.append(U @ V))
    assert (capped.iterations, capped.converged, len(seen)) == (2, False, 2)
    assert_allclose(seen[-1], capped.U @ capped.V, atol=1e-9)
    assert low_rank(M, 3, method="irls", callback=lambda U, V: True).iterations == 1


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("reject", [False, True])
def test_the_shared_step_against_numpy(order, reject):
    rng = np.random.default_rng(0)
    A, X, B = rng.normal(size=(1200, 3)), rng.normal(size=(3, 140)), rng.normal(size=(1200, 140))
    B[rng.random(B.shape) < 0.1] = np.nan
    units, floors = rng.uniform(1, 2, 1200), rng.uniform(1, 2, 140)
    Q = whiten(A / units[:, None])[0]
    R = (B - A @ X) / units[:, None]
    W = np.nan_to_num(np.minimum(floors / np.abs(R), 1) ** (1 + reject))
    expected = Q.T @ (W * np.nan_to_num(R)) / ((Q * Q).sum(axis=1) @ W / 3)
    step = shared_step(Systems(A, np.asarray(B, order=order)), Q, X, units, floors, reject)
    assert_allclose(step, expected, atol=1e-3)


def test_threads_do_not_change_the_bits():
    M = matrix_data.flipped_signs(700, 10, 0.1)[0]

    def fit(_=None):
        return low_rank(M, 10, max_iterations=3).V

    set_threads(1)
    try:
        alone = fit()
    finally:
        set_threads(None)
    with ThreadPoolExecutor(8) as pool:
        for together in pool.map(fit, range(8)):
            assert_array_equal(together, alone)


@pytest.mark.slow
def test_memory_stays_under_that_of_the_matrix():
    M = matrix_data.flipped_signs(2000, 10, 0.1)[0]
    low_rank(M[:700, :700], 10, max_iterations=1)
    set_threads(2)
    tracemalloc.start()
    try:
        low_rank(M, 10)
        assert tracemalloc.get_traced_memory()[1] < 1.2 * M.nbytes
    finally:
        tracemalloc.stop()
        set_threads(None)


@pytest.mark.parametrize(
    ("M", "rank", "options", "message"),
    [
        (np.ones((4, 3)), 0, {}, "rank must be a whole number from 1 to 3"),
        (np.ones((4, 3)), 4, {}, "from 1 to 3"),
        (np.ones((4, 3)), 1.5, {}, "whole number"),
        (np.ones(4), 1, {}, "must be a matrix"),
        (np.ones((0, 3)), 1, {}, "must be a matrix"),
        (np.ones((4, 3), complex), 1, {}, "real numbers"),
        ([[np.nan, 1], [2, -np.inf]], 1, {}, r"M\[1, 1\] is -inf"),
        (np.full((3, 3), np.nan), 1, {}, "every entry of M is missing"),
        (np.ones((4, 3)), 1, {"method": "svd"}, "method must be one of"),
        (np.ones((4, 3)), 1, {"method": "median", "sketch": "countsketch"}, "needs method"),
        (np.ones((4, 3)), 2, {"sketch_size": 1}, "at least 2"),
        (np.ones((4, 3)), 2, {"method": "median", "sketch_size": 2}, "from 1 to 1"),
    ],
)
def test_bad_input(M, rank, options, message):
    with pytest.raises(InputError, match=message):
        low_rank(M, rank, **options)


@pytest.mark.parametrize(
    ("shape", "rank", "share", "seed"),
    [((1000, 20), 3, 0.1, 1), ((100, 100), 10, 0.3, 1), ((40, 40), 18, 0.02, 1)],
)
def test_rows_that_overwhelm_l1_follow_their_majority(shape, rank, share, seed):
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    fit = low_rank(np.where(rng.random(shape) < share, -truth, truth), rank)
    assert np.abs(fit.U @ fit.V - truth).max() < 1e-4


@pytest.mark.slow
def test_a_majority_of_easy_entries_does_not_take_a_row():
    hilbert = 1 / (1 + np.add.outer(np.arange(80), np.arange(60)))
    left, values, right = np.linalg.svd(hilbert, full_matrices=False)
    assert low_rank(hilbert, 5).cost < np.abs(left[:, 5:] * values[5:] @ right[5:]).sum()


@pytest.mark.slow
def test_a_spectrum_that_only_decays_ends_soon_and_near_the_least_cost():
    rng = np.random.default_rng(0)
    M = 100 + rng.laplace(size=(1500, 40)) * 20 / np.arange(1, 41) @ rng.normal(size=(40, 60))
    fit = low_rank(M, 5)
    *_, (U, V) = itertools.islice(baselines.alternating_irls(M, 5, from_svd=True), 40)
    assert fit.converged
    assert fit.iterations < 45
    assert fit.cost < 1.002 * np.abs(M - U @ V).sum()
