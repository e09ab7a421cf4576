"""The solver's entry for vision front-ends: a few IRLS steps in one compiled call.

A front-end relinearises and calls again many times, on a few thousand rows with a handful of
columns, so here the overhead of a call counts and the last digits of the optimum do not.
"""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver import losses
from robustcv.solver.linalg import SINGULAR, cholesky, narrow_gram_into, substitute
from robustcv.solver.losses import cauchy_weight, l1_weight
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.threads import serial_blas

_IS_L1 = {"l1": True, "l2": False, "cauchy": False}
_SETTLED = 1e-10  # a step this small, relative to x, is the last


def fit_rows(
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    loss: str = "l1",
    scale: float = 1e-9,
    steps: int = 8,
    options: SolverOptions = AUTOMATIC,
) -> np.ndarray:
    """Return the x that lowers ``sum_i weights[i] * loss(|A_i x - b_i|)``. Input must be finite.

    Parameters
    ----------
    columns : (d, n) or (d, g, n) float64 array
        The transpose of A, so that loops over the n items vectorise. With g, each item has g
        rows (its coordinates) that share one Euclidean residual.
    b : (n,) or (g, n) float64 array
    weights : (n,) float64 array, optional
    loss : {"l1", "l2", "cauchy"}
    scale : float
        For "l1", the residual below which weights stop growing. For "cauchy" the residual of
        half weight.
    steps : int
        The most reweighted least-squares steps to take, from x = 0.
    options : SolverOptions
        Unless all are automatic, an "l1" or "l2" fit goes to `solve` with them. A Cauchy fit
        polishes a model that is already close, and always takes the compiled steps.

    A direction that the rows leave free gets no motion.
    """
    d, n = columns.shape[0], columns.shape[-1]
    group = columns.shape[1] if columns.ndim == 3 else 1
    if b.shape != columns.shape[1:] or (weights is not None and weights.shape != (n,)):
        raise ValueError(f"columns {columns.shape} do not fit b {b.shape} and the weights")
    if not options.automatic and loss in ("l1", "l2") and n * group >= d:
        from robustcv.solver.api import solve

        fit = solve(
            columns.T.reshape(n * group, d),
            b.T.reshape(n * group),
            loss=loss,
            weights=None if weights is None else np.repeat(weights, group),
            group_size=1 if options.method in ("exact", "irrlr") else group,
            **options.keywords,
        )
        return fit.x
    x, residuals, reweights = np.zeros(d), np.array(b, np.float64, order="C"), np.empty(n * group)
    _reweighted_steps(
        np.ascontiguousarray(columns, np.float64).reshape(d, group * n),
        np.ones(n) if weights is None else np.ascontiguousarray(weights, np.float64),
        _IS_L1[loss],
        np.inf if loss == "l2" else float(scale),
        1 if loss == "l2" else int(steps),
        x,
        (residuals.reshape(group * n), residuals.reshape(group, n)),
        (reweights, reweights.reshape(group, n)),
        (np.empty((d, d)), np.empty(d), np.empty(d)),
    )
    return x


@kernel(calls=[cholesky, losses.evaluate_into], **LEAN)
def _reweighted_steps(
    columns: np.ndarray,
    weights: np.ndarray,
    l1: bool,
    scale: float,
    steps: int,
    x: np.ndarray,
    residuals: tuple[np.ndarray, np.ndarray],
    reweights: tuple[np.ndarray, np.ndarray],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """`residuals` and `reweights` come flat and by coordinate: a slice here is slow to compile."""
    (residual, residual_of), (weight, weight_of) = residuals, reweights
    gram, step, diagonal = scratch
    (d, rows), (group, n) = columns.shape, residual_of.shape
    for turn in range(steps):
        for i in range(n):
            weight[i] = 0.0
        for axis in range(group):
            for i in range(n):
                weight[i] += residual_of[axis, i] * residual_of[axis, i]
        if l1:
            for i in range(n):
                weight[i] = weights[i] * l1_weight(weight[i], scale)
        else:  # least squares is Cauchy's loss at an infinite scale
            for i in range(n):
                weight[i] = weights[i] * cauchy_weight(weight[i], scale)
        for axis in range(1, group):
            for i in range(n):
                weight_of[axis, i] = weight[i]
        narrow_gram_into(columns, weight, gram)
        for j in range(d):
            total = 0.0
            for i in range(rows):
                total += weight[i] * columns[j, i] * residual[i]
            step[j], diagonal[j] = total, gram[j, j]
        cholesky(gram, SINGULAR)
        substitute(gram, step)
        moved, size = 0.0, 0.0
        for j in range(d):
            x[j] += step[j]
            moved += step[j] * step[j] * diagonal[j]
            size += x[j] * x[j] * diagonal[j]
        if turn == steps - 1 or moved <= _SETTLED**2 * size:
            break
        for j in range(d):
            change = step[j]
            for i in range(rows):
                residual[i] -= change * columns[j, i]


def fit_blocks(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    penalty: np.ndarray,
    prior_rhs: np.ndarray,
    *,
    scale: float,
    steps: int = 1,
) -> np.ndarray:
    """Lower ``sum_i scale² log(1 + |A_i x - b_i|² / scale²) + x' penalty x - 2 prior_rhs' x``.

    Parameters
    ----------
    values : (n, g, k) array
        The non-zero entries of each item's g rows, which share one Euclidean residual.
    columns : (n, k) integer array
        The unknowns that those entries multiply. Entries of the same unknown add up.
    b : (n, g) array
    penalty, prior_rhs : (d, d) and (d,) arrays
        A quadratic prior. It must hold every direction that the rows leave free.
    scale : float
        The residual of half weight in the Cauchy loss. Infinity gives least squares.
    steps : int
        How many reweighted least-squares steps to take, from x = 0.
    """
    n, g, k = values.shape
    d = len(prior_rhs)
    if columns.shape != (n, k) or b.shape != (n, g) or penalty.shape != (d, d):
        raise ValueError(f"values {values.shape} do not fit the columns, b or the prior")
    if n and not 0 <= columns.min() <= columns.max() < d:
        raise ValueError(f"columns must lie from 0 to {d - 1}")
    values, b = np.ascontiguousarray(values, np.float64), np.ascontiguousarray(b, np.float64)
    columns = np.ascontiguousarray(columns, np.int64)
    x = np.zeros(d)
    with serial_blas():
        for _ in range(steps):
            gram, right = penalty.astype(np.float64, order="C"), prior_rhs.astype(np.float64)
            _add_normal_equations(
                values, columns, b, x, float(scale), np.zeros((k, k)), gram, right
            )
            x[:] = np.linalg.solve(gram, right)
    return x


@kernel(calls=[losses.evaluate_into], **LEAN)
def _add_normal_equations(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    scale: float,
    block: np.ndarray,
    gram: np.ndarray,
    right: np.ndarray,
) -> None:
    """Sum each run of items with the same columns in `block`, and scatter it once."""
    n, g, k = values.shape
    for i in range(n):
        squared = 0.0
        for row in range(g):
            residual = b[i, row]
            for p in range(k):
                residual -= values[i, row, p] * x[columns[i, p]]
            squared += residual * residual
        weight = cauchy_weight(squared, scale)
        run_ends = i == n - 1
        for p in range(k):
            run_ends = run_ends or columns[i + 1, p] != columns[i, p]
            for row in range(g):
                entry = weight * values[i, row, p]
                right[columns[i, p]] += entry * b[i, row]
                for q in range(k):
                    block[p, q] += entry * values[i, row, q]
        if run_ends:
            for p in range(k):
                for q in range(k):
                    gram[columns[i, p], columns[i, q]] += block[p, q]
                    block[p, q] = 0.0
