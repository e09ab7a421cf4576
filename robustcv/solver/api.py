"""`solve`, and the two classic sketch-and-solve regressions."""

import mmap
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import positive_number, whole_number
from robustcv.errors import InputError
from robustcv.solver.fit import Fit, Trace, joined
from robustcv.solver.losses import L1, LINEAR, Loss, Quantile, as_loss
from robustcv.solver.optimum.driver import find_optimum, sample_size
from robustcv.solver.options import OWN_SKETCHES, SolverOptions
from robustcv.solver.published.importance import fit_by_sampling
from robustcv.solver.published.irls import full_cost, irls
from robustcv.solver.published.irrlr import irrlr
from robustcv.solver.rows.dask import DaskRows, is_dask
from robustcv.solver.rows.storage import (
    NO_WEIGHT,
    MappedRows,
    Rows,
    SourceRows,
    as_block,
    check_count,
    check_groups,
)
from robustcv.solver.rows.tiles import MatrixLike

Source = Iterable[tuple] | Callable[[], Iterable[tuple]]  # of (A, b) or (A, b, weights)

_WEIGHT_RANGE = 1e20  # weights all beyond it, or all below its inverse, are rescaled to be squared
_MANY_UNKNOWNS = 5000  # from here on, it is their number that exhausts the memory


def solve(
    A: MatrixLike | Source,
    b: MatrixLike | None = None,
    *,
    loss: str | Loss = "l1",
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    weights: ArrayLike | None = None,
    group_size: int = 1,
    tol: float = 1e-9,
    max_iterations: int | None = None,
    removals: int | None = None,
    seed: int = 0,
) -> Fit:
    """Find the x that minimises ``sum(weights * loss(b - A @ x))``.

    Parameters
    ----------
    A : (n, d) array, sparse matrix, memory map or Dask array, with n >= d
        It is not copied. Or a source of row blocks: a function that returns an iterator of
        ``(A, b)`` or ``(A, b, weights)``, or a list of them; `b` is then left out.
    b : (n,) or (n, k) array
    loss : {"l1", "l2", "huber", "pseudo-huber", "cauchy", "tukey"} or a loss object
        `Lp`, `Quantile`, `Huber`, `PseudoHuber`, `Cauchy` or `Tukey`.
    method : {"auto", "exact", "irls", "sketch-once", "sketch-iterative", "irrlr", "sampled"}
        "auto" reaches the optimum over all rows (a local one for Cauchy and Tukey), and proves it
        for l1 and quantiles, where it is "exact". The others are published approximations.
    sketch : {"auto", "uniform", "countsketch", "leverage", "srht", "gaussian", "sparse-sign",
        "cauchy"}
        For "sketch-once" and "sketch-iterative". Named without a method, it brings the latter,
        unless it is "uniform" or "leverage", which "auto" draws by itself.
    sketch_size : int, optional
        Rows of the sketch, or of each sample that "auto" draws.
    weights : (n,) array, optional
        Not negative. A weight of 2 counts as the row twice.
    group_size : int
        This many consecutive rows share one Euclidean residual and one weight, as the coordinates
        of a point do. With "l1" that is the l2,1 loss.
    tol : float
        The relative accuracy to stop at: of the cost for "auto", of the predictions for IRLS.
    max_iterations : int, optional
    removals : int, optional
        The rows that "irrlr" removes in each iteration.
    seed : int

    Returns
    -------
    Fit
        Check its `converged`. A column that depends on earlier ones gets 0 in x.
    """
    if method == "auto" and sketch in OWN_SKETCHES["exact"]:
        sketch = "auto"
    options, loss = SolverOptions(method, sketch, sketch_size, seed), as_loss(loss)
    tol = positive_number(tol, "tol")
    for name, value in ("max_iterations", max_iterations), ("removals", removals):
        if value is not None:
            whole_number(value, name, 1)
    rows = _as_rows(A, b, weights, whole_number(group_size, "group_size", 1))
    _check_choices(rows, loss, options, removals)
    try:
        return _finished(rows, _run(rows, loss, options, tol, max_iterations, removals))
    except MemoryError as error:
        if rows.width < _MANY_UNKNOWNS:
            raise
        raise InputError(
            f"the normal equations of {rows.width:,} unknowns do not fit in memory. They stay "
            "sparse only for a sparse A with no dense row, with method='auto' and no sketch_size"
        ) from error


def sketched_lstsq(
    A: MatrixLike,
    b: ArrayLike,
    *,
    sketch: str = "countsketch",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Fit:
    """Solve least squares on one sketch. The cost is about ``1 + d / sketch_size`` of the best."""
    return solve(
        A, b, loss="l2", method="sketch-once", sketch=sketch, sketch_size=sketch_size, seed=seed
    )


def sampled_lad(
    A: MatrixLike, b: ArrayLike, *, sketch_size: int | None = None, seed: int = 0
) -> Fit:
    """Solve least absolute deviations exactly, on about `sketch_size` rows drawn by leverage."""
    rows, seed = _as_rows(A, b, None, 1), whole_number(seed, "seed")
    _check_choices(rows, L1, SolverOptions("sampled", "leverage", sketch_size), None)
    fits = [_sampled(rows, side, L1, sketch_size, 1, seed) for side in range(rows.sides)]
    return _finished(rows, joined(fits, rows.one_side))


def _run(
    rows: Rows,
    loss: Loss,
    options: SolverOptions,
    tol: float,
    limit: int | None,
    removals: int | None,
) -> Fit:
    method, size, seed, sides = options.method, options.sketch_size, options.seed, range(rows.sides)
    if method in ("auto", "exact"):
        return find_optimum(rows, loss, size, tol, limit, seed)
    if method == "irrlr":
        fits = [irrlr(rows, side, loss, size, removals, limit, seed) for side in sides]
    elif method == "sampled":
        fits = [_sampled(rows, side, loss, size, 2, seed) for side in sides]
    elif _suits_batched_irls(rows, loss, options):
        return _batched_irls(rows, options, tol, limit)
    else:
        fits = [irls(rows, side, loss, options, tol, limit) for side in sides]
    return joined(fits, rows.one_side)


def _as_rows(A: Any, b: MatrixLike | None, weights: ArrayLike | None, group: int) -> Rows:
    if b is None:
        if weights is not None:
            raise InputError("a source gives its weights in its blocks, as (A, b, weights)")
        return SourceRows(A, group)
    if is_dask(A):
        return DaskRows(A, b, weights, group)
    block = as_block(A, b, weights)
    check_count(len(block), block.A.shape[1], group)
    check_groups(block, group)
    unit = 1.0
    if block.weights is not None:
        if not block.weights.any():
            raise InputError(NO_WEIGHT)
        heaviest = float(block.weights.max())
        if 0 < heaviest < 1 / _WEIGHT_RANGE or _WEIGHT_RANGE < heaviest < np.inf:
            unit, block = heaviest, replace(block, weights=block.weights / heaviest)
    maps = [part for part in (A, b, weights) if isinstance(part, np.memmap)]
    maps = [part for part in maps if isinstance(getattr(part, "_mmap", None), mmap.mmap)]
    rows = MappedRows(block, group, maps) if maps else Rows(block, group)
    rows.one_side, rows.weight_unit = np.ndim(cast(ArrayLike, b)) == 1, unit
    return rows


def _check_choices(rows: Rows, loss: Loss, options: SolverOptions, removals: int | None) -> None:
    method, size = options.method, options.sketch_size
    if method == "exact" and (loss._shape().code != LINEAR or rows.group > 1):
        raise InputError(
            "method='exact' is for l1 and quantile losses on single rows; "
            "method='auto' reaches the optimum of the others"
        )
    if isinstance(loss, Quantile) and rows.group > 1:
        raise InputError("a quantile needs signed residuals, and a group has only a distance")
    if size is not None and size < rows.width:
        raise InputError(f"sketch_size must be at least the {rows.width} unknowns; got {size}")
    if removals is not None and method != "irrlr":
        raise InputError("removals is an option of method='irrlr' alone")


def _sampled(rows: Rows, side: int, loss: Loss, size: int | None, stages: int, seed: int) -> Fit:
    trace = Trace()
    loss = fit_by_sampling(rows, side, loss, size or sample_size(rows), stages, seed, trace)
    trace.costs[-1] = full_cost(rows, side, loss, trace.path[-1])
    return trace.fit(trace.path[-1], trace.costs[-1], True, loss=loss)


def _suits_batched_irls(rows: Rows, loss: Loss, options: SolverOptions) -> bool:
    plain = rows.in_memory and isinstance(rows.block.A, np.ndarray) and rows.group == 1
    usual = options.sketch in ("auto", "uniform", "leverage", "countsketch")
    return plain and usual and rows.sides > 1 and loss == L1


def _batched_irls(
    rows: Rows, options: SolverOptions, tol: float, max_iterations: int | None
) -> Fit:
    from robustcv.solver.batched.irls import solve_columns

    block, trace = rows.block, Trace()
    block.check_values()
    fit = solve_columns(
        block.A,
        block.b,
        weights=block.weights,
        options=options,
        max_iterations=max_iterations or 100,
        tol=tol,
        rng=np.random.default_rng(options.seed),
    )
    trace.add(fit.x, float(fit.costs.sum()))
    done = trace.fit(fit.x, trace.costs[-1], fit.converged, loss=(L1,) * rows.sides)
    return replace(done, iterations=fit.iterations)


def _finished(rows: Rows, fit: Fit) -> Fit:
    if (unit := rows.weight_unit) != 1:
        fit = replace(fit, cost=unit * fit.cost, history=unit * fit.history)
    # Nobody else holds it yet, and `replace` would take a twentieth of a short fit's time.
    object.__setattr__(fit, "passes", rows.passes or None)
    return fit
