import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import robustcv as rc
from tests.solver.references import linprog_cost


def local_fit(n, width, terms=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    b = np.sin(6 * x) + 0.3 * rng.normal(size=n)
    return np.vander(x - 0.5, terms, increasing=True), b, np.exp(-(((x - 0.5) / width) ** 2) / 2)


def few_kept():
    rng = np.random.default_rng(0)
    A, kept = rng.normal(size=(100_000, 3)), rng.permutation(100_000) < 200
    return A, A @ [1, 2, 3] + rng.standard_t(3, 100_000), kept


def test_a_kernel_whose_tails_underflow():
    A, b, weights = local_fit(5000, 0.01)
    assert rc.solve(A, b, weights=weights).x[1] == pytest.approx(-8.024, abs=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
@pytest.mark.parametrize(
    ("n", "width", "terms"), [(500, 0.007, 3), (5000, 0.001, 2), (30_000, 0.003, 3)]
)
def test_kernel_weights_of_any_size_give_the_linear_programs_cost(n, width, terms, unit, form):
    A, b, weights = local_fit(n, width, terms)
    fit, near = rc.solve(form(A), b, weights=unit * weights), weights > 1e-14
    assert fit.converged
    assert fit.cost / unit == pytest.approx(linprog_cost(A[near], b[near], weights[near]), rel=1e-6)


@pytest.mark.parametrize("source", [False, True])
@pytest.mark.parametrize("loss", ["huber", "tukey"])
def test_rows_of_no_weight_are_as_if_left_out(loss, source):
    A, b, kept = few_kept()
    blocks = list(zip(*(np.split(part, 4) for part in (A, b, 1.0 * kept))))
    fit = rc.solve(blocks, loss=loss) if source else rc.solve(A, b, weights=kept, loss=loss)
    expected = rc.solve(A[kept], b[kept], loss=loss)
    assert fit.loss == expected.loss
    assert_allclose(fit.x, expected.x, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "irls", "sketch-once"])
def test_a_few_heavy_rows_set_the_scale_and_the_fit(method):
    A, b, kept = few_kept()
    weights = kept + (0 if method == "sketch-once" else 1e-9)
    fit = rc.solve(A, np.where(kept, b, 50 * b), weights=weights, loss="huber", method=method)
    expected = rc.solve(A[kept], b[kept], loss="huber")
    assert fit.loss.delta == pytest.approx(expected.loss.delta, rel=0.1)
    assert_allclose(fit.x, expected.x, atol=0.01)


def test_a_bad_row_of_no_weight_is_still_named():
    A, b, kept = few_kept()
    A[np.argmin(kept), 1] = np.nan
    with pytest.raises(rc.InputError, match="is nan"):
        rc.solve(A, b, weights=kept)
