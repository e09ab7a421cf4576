import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from robustcv.errors import InputError
from robustcv.solver.rows import storage
from robustcv.solver.sketching.operators import OBLIVIOUS, HadamardSketch, LeverageSampling
from robustcv.solver.sketching.randomized import leverage_scores, randomized_svd, range_finder

KINDS = [*OBLIVIOUS, "leverage"]


def make(kind, n, size, seed=0):
    if kind == "leverage":
        return LeverageSampling(np.linspace(1, 3, n), size, seed=seed)
    return OBLIVIOUS[kind](n, size, seed=seed)


@pytest.mark.parametrize("kind", KINDS)
def test_every_layout_and_split_gives_the_explicit_product(kind, monkeypatch):
    M = sparse.random(777, 5, density=0.4, random_state=1, format="csr")
    dense, S = M.toarray(), make(kind, 777, 9)
    expected = (S @ np.eye(777)) @ dense
    monkeypatch.setattr(storage, "BLOCK_ROWS", 150)
    wide = np.repeat(dense, 2, axis=1)
    for form in dense, M, M.tocsc(), np.asfortranarray(dense), wide[:, ::2]:
        assert_allclose(S @ form, expected, atol=1e-9)
    assert_allclose(S @ dense[:, 2], expected[:, 2], atol=1e-9)
    assert_allclose(S @ dense.astype(np.float32), expected, atol=1e-4)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"cauchy"}))
def test_a_subspace_keeps_its_lengths(kind):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(5000, 4)))[0]
    assert_allclose(linalg.svdvals(make(kind, 5000, 800) @ basis), 1, atol=0.15)


def test_cauchy_sketch_estimates_the_l1_norm():
    vector = np.random.default_rng(0).normal(size=600) ** 3
    estimate = 3000 * np.median(np.abs(make("cauchy", 600, 3000) @ vector))
    assert estimate == pytest.approx(np.abs(vector).sum(), rel=0.1)


@pytest.mark.parametrize("n", [1, 64, 100])
def test_srht_is_signed_rows_of_the_hadamard_matrix(n):
    S = HadamardSketch(n, 20, seed=3)
    explicit = S @ np.eye(n)
    signs = explicit * np.sqrt(20) / linalg.hadamard(128)[S._kept, :n]
    assert_allclose(np.abs(signs), 1)
    assert_allclose(signs, np.broadcast_to(signs[0], signs.shape))
    vector = np.arange(20.0)
    assert_allclose(S._adjoint(vector), explicit.T @ vector, atol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="is for 10 rows"):
        make("countsketch", 10, 3) @ np.ones((11, 2))
    with pytest.raises(InputError, match=r"M\[4, 0\] is nan"):
        make("countsketch", 5, 3) @ np.array([1, 1, 1, 1, np.nan])
    with pytest.raises(InputError, match="scores"):
        LeverageSampling([1, -1], 3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("d", [6, 80])
def test_leverage_scores_are_close_to_the_exact_ones(form, d):
    A = np.random.default_rng(0).standard_t(2, size=(8000, d))
    exact = (np.linalg.qr(A)[0] ** 2).sum(axis=1)
    ratios = leverage_scores(form(np.column_stack([A, A[:, 0]]))) / exact
    assert ratios.min() > 0.35 and ratios.max() < 2.2


def test_l1_scores_single_out_rare_rows():
    A = np.random.default_rng(0).normal(size=(20000, 5))
    A[:, 4] = 0
    A[[7, 900, 15000], 4] = 1
    assert set(np.argsort(leverage_scores(A, norm="l1"))[-3:]) == {7, 900, 15000}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_randomized_svd_matches_lapack(form):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(300, 40)) * 0.6 ** np.arange(40)) @ rng.normal(size=(40, 90))
    exact = np.linalg.svd(A, full_matrices=False)
    U, values, Vt = randomized_svd(form(A), 5)
    assert_allclose(values, exact[1][:5], rtol=1e-8)
    assert_allclose(U * values @ Vt, exact[0][:, :5] * exact[1][:5] @ exact[2][:5], atol=1e-6)


def test_range_finder_is_orthonormal_beyond_the_rank():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 50))
    Q = range_finder(A, 8)
    assert_allclose(Q.T @ Q, np.eye(8), atol=1e-12)
    assert_allclose(Q @ (Q.T @ A), A, atol=1e-10)
