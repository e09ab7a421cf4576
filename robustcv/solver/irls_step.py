"""The solver's entries for vision front-ends: a few steps of iteratively reweighted least squares.

A front-end builds rows, takes a few steps, relinearises and calls again, so here the overhead of
a call counts and the last digits of the optimum do not. `fit_rows` takes dense rows with a handful
of unknowns, and `fit_blocks` rows that each touch a few of many. SciPy and the sketches are
imported only by the fits that use them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver import losses
from robustcv.solver.linalg import SINGULAR, cholesky, narrow_gram_into, substitute
from robustcv.solver.losses import cauchy_weight, l1_weight
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.threads import serial_blas

if TYPE_CHECKING:
    from robustcv.solver.rows.tiles import Matrix

# From the items' weights, their residuals and the prior's right-hand side, to the change in x.
Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_DENSE_UNKNOWNS = 400  # up to here a dense solve takes less time than importing SciPy
_IS_L1 = {"l1": True, "l2": False, "cauchy": False}
_SETTLED = 1e-10  # a step this small, relative to x, is the last
_EQUAL = np.empty(0)  # stands for weights of 1


def fit_rows(
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    loss: str = "l1",
    scale: float = 1e-9,
    steps: int = 8,
    relaxation: float = 1.0,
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
    relaxation : float
        The factor on each step but the last. Reweighted steps fall short, and any factor under 2
        still lowers the cost.
    options : SolverOptions
        Unless all are automatic, an "l1" or "l2" fit goes to `solve` with them. A Cauchy fit
        must stay near its start, so it takes its steps, on sketches as in `fit_blocks`.

    A direction that the rows leave free gets no motion.
    """
    d, n = columns.shape[0], columns.shape[-1]
    group = columns.shape[1] if columns.ndim == 3 else 1
    if b.shape != columns.shape[1:] or (weights is not None and weights.shape != (n,)):
        raise ValueError(f"columns {columns.shape} do not fit b {b.shape} and the weights")
    chosen = not options.automatic
    if chosen and loss in ("l1", "l2") and n * group >= d:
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
    if chosen and loss == "cauchy" and _sketch_size(options, n * group, d):
        values, every = columns.reshape(d, group, n).T, np.broadcast_to(np.arange(d), (n, d))
        rows = values, every, b.reshape(group, n).T
        return fit_blocks(
            *rows, np.zeros(d), scale=scale, weights=weights, steps=steps, options=options
        )
    x, work = np.zeros(d), np.empty((2, group, n))
    work[0] = b
    _reweighted_steps(
        np.ascontiguousarray(columns, np.float64).reshape(d, group * n),
        _EQUAL if weights is None else np.ascontiguousarray(weights, np.float64),
        _IS_L1[loss],
        np.inf if loss == "l2" else float(scale),
        1 if loss == "l2" else int(steps),
        float(relaxation),
        x,
        work,
        work.reshape(2, group * n),
        np.empty((d, d)),
        np.empty(d),
    )
    return x


@kernel(calls=[cholesky, losses.evaluate_into], **LEAN)
def _reweighted_steps(
    columns: np.ndarray,
    weights: np.ndarray,
    l1: bool,
    scale: float,
    steps: int,
    relaxation: float,
    x: np.ndarray,
    work: np.ndarray,
    flat: np.ndarray,
    gram: np.ndarray,
    step: np.ndarray,
) -> None:
    """`work` holds the residuals, then their weights, by coordinate. `flat` is a view of it."""
    residual, weight = flat[0], flat[1]
    (d, rows), (_, group, n) = columns.shape, work.shape
    for turn in range(steps):
        for axis in range(group):
            for i in range(n):
                value = work[0, axis, i]
                weight[i] = (weight[i] if axis else 0.0) + value * value
        for i in range(n):  # least squares is Cauchy's loss at an infinite scale
            own = l1_weight(weight[i], scale) if l1 else cauchy_weight(weight[i], scale)
            weight[i] = weights[i] * own if len(weights) else own
        for axis in range(1, group):
            for i in range(n):
                work[1, axis, i] = weight[i]
        narrow_gram_into(columns, weight, gram)
        for half in range((d + 1) // 2):  # two columns at a time share their loads
            j, k = 2 * half, 2 * half + (2 * half + 1 < d)
            first = second = 0.0
            for i in range(rows):
                pull = weight[i] * residual[i]
                first, second = first + pull * columns[j, i], second + pull * columns[k, i]
            step[j], step[k] = first, second
        cholesky(gram, SINGULAR)
        substitute(gram, step)
        moving, last = False, turn == steps - 1
        for j in range(d):
            step[j] *= 1.0 if last else relaxation
            x[j] += step[j]
            moving |= abs(step[j]) > _SETTLED * abs(x[j])
        if last or not moving:
            break
        for half in range((d + 1) // 2):
            j, k = 2 * half, 2 * half + (2 * half + 1 < d)
            first, second = step[j], step[k] * (k - j)
            for i in range(rows):
                residual[i] -= first * columns[j, i] + second * columns[k, i]


@serial_blas()
def fit_blocks(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    penalty: "Matrix",
    prior_rhs: np.ndarray | None = None,
    *,
    scale: float = np.inf,
    floor: float | None = None,
    weights: np.ndarray | None = None,
    start: np.ndarray | None = None,
    steps: int = 1,
    options: SolverOptions = AUTOMATIC,
) -> np.ndarray:
    """Take steps that each minimise ``sum_i w_i |A_i x - b_i|² + x' penalty x - 2 prior_rhs' x``.

    The weight w_i is ``weights[i] / (1 + (r / scale)²) / max(r, floor)``, where r is the item's
    residual before the step. So `scale` gives Cauchy's loss, `floor` l1, both an l1 that
    redescends, and neither least squares.

    Parameters
    ----------
    values : (n, g, k) array
        The non-zero entries of each item's g rows, which share one Euclidean residual.
    columns : (n, k) integer array
        The unknowns that those entries multiply. Entries of the same unknown add up.
    b : (n, g) array
    penalty : (d,) diagonal, (d, d) array or sparse matrix
        A quadratic prior, such as ``S.T @ S`` for stiffness rows S. It must hold every direction
        that the rows leave free. Unless it is a (d, d) array, many unknowns are factored sparsely.
    prior_rhs, start : (d,) arrays, optional
        Zeros by default.
    weights : (n,) array, optional
    options : SolverOptions
        A method that sketches takes each step on a sketch of the weighted rows, if they outnumber
        it. The prior is never sketched.
    """
    (n, g, k), d = values.shape, penalty.shape[0]
    x = np.zeros(d) if start is None else np.array(start, np.float64)
    prior_rhs = np.zeros(d) if prior_rhs is None else prior_rhs
    shapes = columns.shape, b.shape, x.shape, prior_rhs.shape
    if shapes != ((n, k), (n, g), (d,), (d,)) or penalty.shape not in ((d,), (d, d)):
        raise ValueError(f"values {values.shape} do not fit the columns, b, the prior or the start")
    if n and not 0 <= columns.min() <= columns.max() < d:
        raise ValueError(f"columns must lie from 0 to {d - 1}")
    values, b = np.ascontiguousarray(values, np.float64), np.ascontiguousarray(b, np.float64)
    columns = np.ascontiguousarray(columns, np.int64)
    if size := _sketch_size(options, n * g, d):
        step = _sketched_step(_as_sparse(values, columns, d), _as_dense(penalty), options, size)
    elif d <= _DENSE_UNKNOWNS or (isinstance(penalty, np.ndarray) and penalty.ndim == 2):
        step = _dense_step(values, columns, _as_dense(penalty))
    else:
        step = _sparse_step(_as_sparse(values, columns, d), penalty)
    for _ in range(steps):
        residuals = b - np.einsum("ngk,nk->ng", values, x[columns]) if x.any() else b
        squares = np.einsum("ng,ng->n", residuals, residuals)
        reweights = cauchy_weight(squares, scale)
        if floor is not None:
            reweights *= l1_weight(squares, floor)
        if weights is not None:
            reweights *= weights
        x += step(
            reweights, residuals, prior_rhs - (penalty @ x if penalty.ndim == 2 else penalty * x)
        )
    return x


def _sketch_size(options: SolverOptions, count: int, width: int) -> int | None:
    if options.automatic:
        return None
    from robustcv.solver.sketching.steps import step_size

    return step_size(options, count, width)


def _as_dense(penalty: "Matrix") -> np.ndarray:
    if not isinstance(penalty, np.ndarray):
        return penalty.toarray()
    return np.diag(penalty) if penalty.ndim == 1 else penalty


def _as_sparse(values: np.ndarray, columns: np.ndarray, d: int) -> "Matrix":
    from scipy.sparse import csr_matrix

    n, g, k = values.shape
    indices, starts = columns.repeat(g, axis=0).ravel(), k * np.arange(n * g + 1)
    return csr_matrix((values.ravel(), indices, starts), (n * g, d), copy=True)


def _dense_step(values: np.ndarray, columns: np.ndarray, penalty: np.ndarray) -> Step:
    def step(weights: np.ndarray, residuals: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        gram, block = penalty.astype(np.float64, order="C"), np.zeros((values.shape[2],) * 2)
        _add_normal_equations(values, columns, residuals, weights, block, gram, rhs)
        return np.linalg.solve(gram, rhs)

    return step


def _sparse_step(rows: "Matrix", penalty: "Matrix") -> Step:
    from scipy import sparse

    from robustcv.solver.rows.normal import NormalEquations

    equations = NormalEquations(
        rows, sparse.csr_matrix(sparse.diags(penalty) if penalty.ndim == 1 else penalty)
    )

    def step(weights: np.ndarray, residuals: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        weights = weights.repeat(residuals.shape[1])
        return equations.factor(weights)(rhs + equations.columns @ (weights * residuals.ravel()))

    return step


def _sketched_step(rows: "Matrix", penalty: np.ndarray, options: SolverOptions, size: int) -> Step:
    from robustcv.solver.sketching.steps import step_sketches

    sketches = step_sketches(options, rows, size)

    def step(weights: np.ndarray, residuals: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        sketch, roots = next(sketches), np.sqrt(weights).repeat(residuals.shape[1])
        A, b = (sketch._part(M, 0, roots) for M in (rows, residuals.reshape(-1, 1)))
        gram, rhs = A.T @ A + penalty, A.T @ b[:, 0] + rhs
        cholesky(gram, SINGULAR)
        substitute(gram, rhs)
        return rhs

    return step


@kernel(**LEAN)
def _add_normal_equations(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray,
    block: np.ndarray,
    gram: np.ndarray,
    right: np.ndarray,
) -> None:
    """Sum each run of items with the same columns in `block`, and scatter it once."""
    n, g, k = values.shape
    for i in range(n):
        run_ends = i == n - 1
        for p in range(k):
            run_ends = run_ends or columns[i + 1, p] != columns[i, p]
            for row in range(g):
                entry = weights[i] * values[i, row, p]
                right[columns[i, p]] += entry * b[i, row]
                for q in range(k):
                    block[p, q] += entry * values[i, row, q]
        if run_ends:
            for p in range(k):
                for q in range(k):
                    gram[columns[i, p], columns[i, q]] += block[p, q]
                    block[p, q] = 0.0
