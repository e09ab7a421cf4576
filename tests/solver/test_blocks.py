import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from robustcv.solver.irls_step import fit_blocks
from robustcv.solver.options import SolverOptions


def problem(seed):
    rng = np.random.default_rng(seed)
    values, columns = rng.normal(size=(300, 2, 3)), rng.integers(0, 8, (60, 3)).repeat(5, 0)
    A = np.einsum("ngk,nkd->ngd", values, np.eye(8)[columns])
    b = A @ rng.normal(size=8) + rng.normal(0, 0.05, (300, 2))
    b[::4] += rng.normal(0, 10, (75, 2))
    return values, columns, A, b, np.diag(rng.uniform(0.1, 1, 8)), rng.normal(size=8)


@pytest.mark.parametrize("seed", range(3))
def test_infinite_scale_is_ridge_regression(seed):
    values, columns, A, b, penalty, prior_rhs = problem(seed)
    A = A.reshape(-1, 8)
    expected = np.linalg.solve(A.T @ A + penalty, A.T @ b.ravel() + prior_rhs)
    assert fit_blocks(values, columns, b, penalty, prior_rhs, scale=np.inf) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("seed", range(3))
def test_steps_reach_the_minimum_of_the_cauchy_loss(seed):
    values, columns, A, b, penalty, prior_rhs = problem(seed)

    def cost(x):
        return np.log1p(((A @ x - b) ** 2).sum(1)).sum() + x @ penalty @ x - 2 * prior_rhs @ x

    x = fit_blocks(values, columns, b, penalty, prior_rhs, scale=1, steps=30)
    assert x == pytest.approx(minimize(cost, np.zeros(8)).x, abs=1e-4)


def test_a_column_outside_the_unknowns_is_refused():
    values, columns, _, b, penalty, prior_rhs = problem(0)
    with pytest.raises(ValueError, match="from 0 to 7"):
        fit_blocks(values, columns + 1, b, penalty, prior_rhs, scale=1)


def graph(kind, d=500, n=1500):
    """Items that join unknowns in a band, in a shuffled band, to a few hubs, or at random."""
    rng = np.random.default_rng(0)
    first = rng.integers(d - 5, size=n)
    columns = {
        "band": np.c_[first, first + rng.integers(5, size=n)],
        "shuffled": rng.permutation(d)[np.c_[first, first + rng.integers(5, size=n)]],
        "hubs": np.c_[first, d - 1 - rng.integers(3, size=n)],
        "random": rng.integers(d, size=(n, 2)),
    }[kind]
    values = rng.normal(size=(n, 2, 2))
    A = np.zeros((n, 2, d))
    for place in range(2):
        A[np.arange(n), :, columns[:, place]] += values[..., place]
    return values, columns, A, rng.standard_t(2, (n, 2))


@pytest.mark.parametrize("prior", ["diagonal", "sparse"])
@pytest.mark.parametrize("kind", ["band", "shuffled", "hubs", "random"])
def test_many_unknowns_take_the_steps_of_plain_numpy(kind, prior):
    values, columns, A, b = graph(kind)
    rng, d = np.random.default_rng(1), A.shape[2]
    penalty = rng.uniform(0.1, 1, d)
    dense = np.diag(penalty)
    if prior == "sparse":
        stiffness = np.diff(np.eye(d), axis=0)
        penalty = sparse.csr_matrix(dense := dense + stiffness.T @ stiffness)
    weights, x, prior_rhs = rng.random(len(b)), *rng.normal(size=(2, d))
    keywords = {"scale": 4, "floor": 0.5, "weights": weights, "start": x, "steps": 2}
    found = fit_blocks(values, columns, b, penalty, prior_rhs, **keywords)
    for _ in range(2):
        r = np.linalg.norm(b - A @ x, axis=1)
        weighted = A.reshape(-1, d).T * (weights / np.maximum(r, 0.5) / (1 + r**2 / 16)).repeat(2)
        x = np.linalg.solve(weighted @ A.reshape(-1, d) + dense, weighted @ b.ravel() + prior_rhs)
    assert found == pytest.approx(x, abs=1e-9)


@pytest.mark.parametrize("method", ["sketch-once", "sketch-iterative"])
@pytest.mark.parametrize("sketch", ["uniform", "leverage", "countsketch", "srht", "gaussian"])
def test_sketched_steps_are_robust_and_follow_the_seed(method, sketch):
    values, columns, _, b, penalty, prior_rhs = problem(0)

    def fit(*options):
        keywords = {"scale": 1, "steps": 20, "options": SolverOptions(*options)}
        return fit_blocks(values, columns, b, penalty, prior_rhs, **keywords)

    first, again, other = (fit(method, sketch, 300, seed) for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).all()
    assert first == pytest.approx(fit(), abs=0.15)
    assert (fit(method, sketch, 600) == fit()).all()  # no taller than its sketch
