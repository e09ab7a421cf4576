"""IRLS for many right-hand sides: plain, sketch-once and sketch-iterative.

These are Algorithms 1 and 2 of Iwata et al., "An Analysis of Sketched IRLS for Accelerated Sparse
Residual Regression" (2020). All columns share each sketch and each pass over the rows.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustcv.checks import one_of
from robustcv.errors import InputError
from robustcv.solver.batched.scales import ROUNDING, ResidualProbe, draw_rows, whiten
from robustcv.solver.batched.steps import (
    Reweight,
    Systems,
    countsketch_step,
    map_columns,
    reweighted_step,
    sum_over_rows,
    tile_width,
)
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.solver.sketching.operators import OBLIVIOUS, LeverageSampling
from robustcv.threads import serial_blas

METHODS = ("auto", "irls", "sketch-once", "sketch-iterative")
_SAMPLINGS = ("auto", "uniform", "leverage")
ROWS_PER_UNKNOWN = 40  # of a sketch whose size was not given


@dataclass(frozen=True, eq=False)
class ColumnsFit:
    """The regressions of k right-hand sides."""

    x: np.ndarray  # (d, k)
    costs: np.ndarray  # (k,), over all rows
    iterations: int
    converged: bool


@serial_blas()
def solve_columns(
    A: np.ndarray,
    B: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    options: SolverOptions = AUTOMATIC,
    start: np.ndarray | None = None,
    max_iterations: int = 100,
    tol: float = 1e-8,
    rng: np.random.Generator,
) -> ColumnsFit:
    """Minimise ``sum_i weights[i, j] * |B[i, j] - A[i] @ x[:, j]|`` for every column j.

    Parameters
    ----------
    A : (n, d) finite array
    B : (n, k) array
        Of any real type and strides, and not copied. NaN is a missing entry.
    weights : (n,) or (n, k) array, optional
    options : SolverOptions
        "auto" starts on a sample of the rows, where they are many, and finishes on all of them.
    start : (d, k) array, optional
        Where the first weights are taken. The default is the least-squares solution.
    max_iterations : int
    tol : float
        A column is done once a step moves its fitted values by less than `tol` of their size,
        or by less than ``sqrt(tol)`` of a typical residual.
    rng : numpy.random.Generator

    Directions that the rows leave free get no motion.
    """
    check_options(options)
    if weights is not None:
        weights = np.broadcast_to(weights[:, None] if weights.ndim == 1 else weights, B.shape)
    systems = Systems(np.asarray(A, np.float64), B, weights)
    x, iterations, converged = iterate_columns(
        systems, start, Schedule(max_iterations, tol), options, rng
    )
    return ColumnsFit(x, column_costs(systems, x), iterations, converged)


def check_options(options: SolverOptions) -> None:
    """Refuse the methods and sketches that take one right-hand side at a time."""
    one_of(options.method, "method (for many right-hand sides)", METHODS)
    if options.method == "sketch-iterative":
        choices = (*_SAMPLINGS, "countsketch")
        one_of(options.sketch, "sketch (for sketch-iterative on many right-hand sides)", choices)


def column_costs(systems: Systems, x: np.ndarray) -> np.ndarray:
    """Return each column's cost over the entries that are present."""
    n, k = systems.B.shape

    def block_costs(block: np.ndarray) -> np.ndarray:
        def tile_costs(rows: slice) -> np.ndarray:
            R = systems.residuals(x, rows, block)
            R[np.isnan(R)] = 0.0
            costs = np.abs(R, out=R)
            if systems.weights is not None:
                costs = costs * systems.weights[rows, block]
            return costs.sum(axis=0)

        return sum_over_rows(tile_costs, n)

    return map_columns(block_costs, np.arange(k), tile_width(n))


@dataclass(frozen=True)
class Schedule:
    """How long to iterate, and how to smooth l1."""

    max_iterations: int = 100
    tol: float = 1e-8
    # The weights of l1 stop growing at this share of a typical residual. It shrinks with each
    # step, because a share that is tiny from the start pins the fit to the first rows it meets.
    smoothing: float = 1.0
    shrinkage: float = 0.6


def iterate_columns(
    systems: Systems,
    start: np.ndarray | None,
    schedule: Schedule,
    options: SolverOptions,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int, bool]:
    """Return x, the number of steps and whether every column settled, without the cost's pass."""
    n, d = systems.A.shape
    size = options.sketch_size or max(ROWS_PER_UNKNOWN * d, 256)
    if options.method != "irls" and size < min(n, d):
        raise InputError(f"sketch_size must be at least {d}, the number of unknowns; got {size}")
    if options.method == "irls" or size >= n:
        return _reweight(systems, start, schedule, rng)
    if options.method == "sketch-iterative":
        return _reweight(systems, start, schedule, rng, options.sketch, size)
    if options.method == "sketch-once":
        return _reweight(_sketch_once(systems, options.sketch, size, rng), start, schedule, rng)
    if 4 * size <= n:
        sample = systems.take(draw_rows(whiten(systems.A)[0], size, rng))
        rough = replace(schedule, max_iterations=min(schedule.max_iterations, 8))
        start = _reweight(sample, start, rough, rng)[0]
    return _reweight(systems, start, schedule, rng)


def _reweight(
    systems: Systems,
    start: np.ndarray | None,
    schedule: Schedule,
    rng: np.random.Generator,
    sketch: str | None = None,
    size: int = 0,
) -> tuple[np.ndarray, int, bool]:
    """Run IRLS, on a new `sketch` for each step if one is named."""
    Q, from_basis = whiten(systems.A)
    n, k = systems.B.shape
    X = np.zeros((len(from_basis), k)) if start is None else np.array(start, np.float64)
    if Q.shape[1] == 0:
        return X, 0, True
    to_basis, probe = Q.T @ systems.A, ResidualProbe(systems, Q, rng)
    least = ROUNDING * probe.sizes

    def step(columns: np.ndarray, reweight: Reweight) -> np.ndarray:
        if sketch is None:
            return reweighted_step(systems, Q, X, columns, reweight)
        if sketch == "countsketch":
            return countsketch_step(systems, Q, X, columns, reweight, size, rng)
        rows, sample = _sample(systems, sketch, size, rng)
        return reweighted_step(sample, Q[rows], X, columns, reweight)

    active, iterations, smoothing = np.arange(k), 0, schedule.smoothing
    if start is None:
        X += from_basis @ step(active, lambda R, *_: np.ones_like(R))
    while len(active) and iterations < schedule.max_iterations:
        typical = probe.typical(systems.A, X)
        floors = np.maximum(smoothing * typical, least)
        change = step(active, partial(_l1_weights, floors))
        X[:, active] += from_basis @ change
        enough = np.maximum(schedule.tol * _rms(to_basis @ X, n), np.sqrt(schedule.tol) * typical)
        enough = np.maximum(enough, least)[active]
        # A short step proves nothing while the smoothing is wide.
        moving = (_rms(change, n) > enough) | (floors[active] > 30 * enough)
        smoothing = max(smoothing * schedule.shrinkage, 10 * np.sqrt(schedule.tol))
        active, iterations = active[moving], iterations + 1
    return X, iterations, len(active) == 0


def _l1_weights(floors: np.ndarray, R: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
    """`losses.l1_weight` times the floor, in place: a tile then takes no square and no root."""
    W = np.abs(R)
    np.maximum(W, floors[columns], out=W)
    return np.divide(floors[columns], W, out=W)


def _rms(X: np.ndarray, n: int) -> np.ndarray:
    """Return the root mean square of each column of ``Q @ X``, for orthonormal Q with n rows."""
    return np.linalg.norm(X, axis=0) / np.sqrt(n)


def _sample(
    systems: Systems, sketch: str, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, Systems]:
    """Return the rows that a uniform or leverage sketch keeps, and the systems on them."""
    n = len(systems.A)
    if sketch != "leverage":
        rows = np.sort(rng.choice(n, size, replace=False))
        return rows, systems.take(rows)
    scores = np.square(whiten(systems.A)[0]).sum(axis=1) + 1e-9 / n
    S = LeverageSampling(scores, size, seed=int(rng.integers(2**62)))
    sample = systems.take(S.rows)
    weights = S.weights[:, None] * (1.0 if sample.weights is None else sample.weights)
    return S.rows, replace(sample, weights=np.broadcast_to(weights, sample.B.shape))


def _sketch_once(systems: Systems, sketch: str, size: int, rng: np.random.Generator) -> Systems:
    if sketch in _SAMPLINGS:
        return _sample(systems, sketch, size, rng)[1]
    if systems.weights is not None or np.isnan(systems.B.min()):
        raise InputError(
            f"the {sketch} sketch adds rows together, so sketch-once cannot use it with weights "
            "or missing entries; use sketch='uniform'"
        )
    S = OBLIVIOUS[sketch](len(systems.A), size, seed=int(rng.integers(2**62)))
    return Systems(S @ systems.A, S @ systems.B)
