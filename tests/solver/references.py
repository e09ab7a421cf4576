"""Independent answers for the solver's tests."""

import numpy as np
from scipy.optimize import linprog, minimize

import robustcv as rc


def linear_cost(A, b, x, weights=1.0, slopes=(-1, 1)):
    r = b - A @ x
    return (weights * np.maximum(slopes[0] * r, slopes[1] * r)).sum()


def linprog_cost(A, b, weights=1.0, slopes=(-1, 1)):
    """The optimum by HiGHS, from the dual on an orthonormal basis of the columns."""
    scales = np.linalg.norm(A, axis=0)
    U, values, _ = np.linalg.svd(A / np.where(scales > 0, scales, 1), full_matrices=False)
    basis = U[:, values > 1e-13 * values[0]].T * np.sqrt(len(b))
    bounds = np.outer(np.broadcast_to(weights, len(b)), slopes)
    return -linprog(-b, A_eq=basis, b_eq=np.zeros(len(basis)), bounds=bounds).fun


def loss_values(loss, size):
    """Each loss as its docstring defines it."""
    if isinstance(loss, rc.Lp):
        return size**loss.p
    delta = loss.delta
    return {
        rc.Huber: np.where(size <= delta, size**2 / 2, delta * (size - delta / 2)),
        rc.PseudoHuber: delta**2 * (np.sqrt(1 + (size / delta) ** 2) - 1),
        rc.Cauchy: delta**2 / 2 * np.log1p((size / delta) ** 2),
        rc.Tukey: delta**2 / 6 * (1 - np.maximum(1 - (size / delta) ** 2, 0) ** 3),
    }[type(loss)]


def smooth_cost(x, A, b, loss, weights=None, group=1):
    size = np.linalg.norm((b - A @ x).reshape(-1, group), axis=1)
    return (loss_values(loss, size) * (1 if weights is None else weights[::group])).sum()


def bfgs_cost(start, *problem):
    return minimize(smooth_cost, start, problem, jac="3-point", tol=1e-10).fun
