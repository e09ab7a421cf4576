"""``method="auto"``: the optimum of any loss, on any storage, for many right-hand sides."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustcv.solver.fit import Fit, Trace, joined
from robustcv.solver.losses import (
    CAUCHY,
    L1,
    LINEAR,
    SQUARE,
    TUKEY,
    Loss,
    ScaledLoss,
    scaled_to_noise,
)
from robustcv.solver.optimum.exact import MAX_ROUNDS, Rounds, exact_rounds, solve_whole
from robustcv.solver.optimum.passes import PassResult, RowPass
from robustcv.solver.optimum.rank import disclose_lost_columns
from robustcv.solver.optimum.simplex import MOST_WORK, find_corners
from robustcv.solver.optimum.smooth import descend_whole, smooth_rounds
from robustcv.solver.optimum.sparse import solve_sparse
from robustcv.solver.quantiles import MAD_TO_SIGMA, weighted_median
from robustcv.solver.rows.precision import Precision
from robustcv.solver.rows.samples import Sample, Sizes, everything, weighted_sample
from robustcv.solver.rows.storage import Block, Rows
from robustcv.solver.rows.tiles import Matrix, is_sparse
from robustcv.solver.rows.whitening import stays_sparse, whiten_rows
from robustcv.threads import serial_blas, spans

log = logging.getLogger(__name__)

_ROWS_PER_UNKNOWN, _SPARE_ROWS = 100, 1000  # of the least sample; its error falls as sqrt(d / rows)
_START_GAP, _SCALE_GAP = 1e-6, 1e-3  # tolerances of fits that only give a start, or only a scale
_PRODUCTS_PER_ROW = 100  # d³ over this many rows take as long as the dense factors of a sample
_DENSE_ENTRIES = 50_000_000  # the most that sparse rows are made dense for
_SIDES_AT_ONCE = 16  # each holds a sample of its own
_SAMPLE_ENTRIES = 4_000_000  # the most that a sample grows to where the rows are not in memory


def find_optimum(
    rows: Rows, loss: Loss, size: int | None, tol: float, max_rounds: int | None, seed: int
) -> Fit:
    """Choose a method by the shape of the system. `size` overrides the rows of a sample."""
    trace, usual, count = Trace(), size or sample_size(rows), rows.count or 0
    small = rows.in_memory and count <= (1 if size else 2) * usual
    if rows.in_memory and _is_wide(rows.block.A, small, size is not None):
        # Normal equations square the condition. A dense basis does not, and takes far longer.
        last_resort = (count if small else usual) * rows.width > _DENSE_ENTRIES
        fit = _fit_wide(rows, loss, tol, last_resort, trace)
        if fit is not None and (fit.converged or last_resort):
            return fit
    if small:
        rows.passes += 1
        sample = everything(rows.block)
    else:
        sample = weighted_sample(rows, max(usual, rows.width), np.random.default_rng(seed))
        if sample.whole and len(sample) != rows.count:  # no pass will meet the rows of no weight
            rows.reduce(Block.check_values, lambda _: None)
    whole, sample = small or sample.whole, with_weight(sample, rows.group)
    if not whole:
        fits = _fit_in_rounds(rows, sample, loss, size, tol, max_rounds or MAX_ROUNDS, seed, trace)
    elif _suits_simplex(sample, loss, rows.group):
        return _fit_corners(rows, sample, loss, tol, trace)
    else:
        fits = _fit_sides(rows, sample, loss, tol, trace)
    return joined(disclose_lost_columns(fits, sample), rows.one_side)


def _fit_sides(rows: Rows, sample: Sample, loss: Loss, tol: float, trace: Trace) -> list[Fit]:
    sides = map(sample.side, range(rows.sides))
    return [fit_sample(side, loss, rows.group, tol, Trace(trace.began)) for side in sides]


def _suits_simplex(sample: Sample, loss: Loss, group: int) -> bool:
    narrow = not is_sparse(sample.rows) and len(sample) * sample.rows.shape[1] ** 2 <= MOST_WORK
    return narrow and group == 1 and loss._shape().code == LINEAR


def _fit_corners(rows: Rows, sample: Sample, loss: Loss, tol: float, trace: Trace) -> Fit:
    """Take the simplex method, and the interior-point method for the sides that it leaves."""
    x, costs, gaps = find_corners(sample, loss._shape())
    if (gap := max(gaps.tolist())) > tol:
        left = np.flatnonzero(gaps > tol).tolist()
        fits = [solve_whole(sample.side(side), loss, tol, Trace()) for side in left]
        for side, fit in zip(left, disclose_lost_columns(fits, sample)):
            x[side], costs[side] = fit.x, fit.cost
            gaps[side] = np.nan if fit.gap is None else fit.gap
        gap = float(gaps.max())
    losses = loss if rows.one_side else (loss,) * rows.sides
    trace.add(x[0] if rows.one_side else x.T, sum(costs.tolist()))
    proved = None if math.isnan(gap) else gap
    return trace.fit(trace.path[0], trace.costs[0], gap <= tol, proved, loss=losses)


def _is_wide(A: Matrix, small: bool, sized: bool) -> bool:
    """Tell whether factoring all rows sparsely beats factoring samples of them densely."""
    n, d = A.shape
    thin = is_sparse(A) and stays_sparse(A)
    return thin and (small or (not sized and n * _PRODUCTS_PER_ROW < d**3))


def _fit_wide(rows: Rows, loss: Loss, tol: float, last_resort: bool, trace: Trace) -> Fit | None:
    from robustcv.solver.rows.wide import WideRows

    rows.passes += 1
    sample = with_weight(everything(rows.block), rows.group)
    with serial_blas():  # which must come after SciPy has loaded its own BLAS
        wide = WideRows(sample.rows, sample.mass)
        if not wide.sound and not last_resort:
            return None
        fit = joined(_fit_sides(rows, replace(sample, wide=wide), loss, tol, trace), rows.one_side)
    if not wide.sound and fit.gap is None:
        fit = replace(fit, converged=False)
    if last_resort and not fit.converged:
        log.warning(
            "the sparse normal equations of A are too close to singular to finish the fit; "
            "bring the sizes of its rows, or their weights, closer together"
        )
    return fit


def _fit_in_rounds(
    rows: Rows,
    sample: Sample,
    loss: Loss,
    size: int | None,
    tol: float,
    max_rounds: int,
    seed: int,
    trace: Trace,
) -> list[Fit]:
    usual, count = size or sample_size(rows), rows.count or 0
    sizes = Sizes(
        usual, count if rows.in_memory else max(usual, _SAMPLE_ENTRIES // rows.width), count
    )
    fits: list[Fit] = []
    for first, last in spans(rows.sides, _SIDES_AT_ONCE):
        runs = [
            _rounds(
                sample.side(side),
                side,
                loss,
                rows.group,
                sizes,
                tol,
                max_rounds,
                seed,
                Trace(trace.began),
            )
            for side in range(first, last)
        ]
        fits += _in_step(rows, runs)
    return fits


def sample_size(rows: Rows) -> int:
    """Balance the passes against the small solves. Passes over disks and clusters cost more."""
    least = _ROWS_PER_UNKNOWN * rows.width + _SPARE_ROWS
    if rows.count is None:
        return max(least, _SAMPLE_ENTRIES // 10 // rows.width)
    return max(least, int((1.0 if rows.in_memory else 2.0) * (rows.count * rows.width) ** 0.5))


def fit_sample(sample: Sample, loss: Loss, group: int, tol: float, trace: Trace) -> Fit:
    """Return the optimum of the problem that the sample's rows make on their own."""
    shape = loss._shape()
    if shape.code == LINEAR and group == 1:
        if sample.wide:
            return solve_sparse(sample, sample.wide, loss, tol, trace)
        return solve_whole(sample, loss, tol, trace)
    x = np.zeros(sample.rows.shape[1]) if shape.code == SQUARE else robust_start(sample)
    if (scaled := with_scale(loss, sample, group, x)) is not loss and scaled is L1:
        return fit_sample(sample, L1, group, tol, trace)
    return replace(descend_whole(sample, scaled._shape(), group, x, tol, trace), loss=scaled)


def robust_start(sample: Sample) -> np.ndarray:
    """Return the l1 fit of a sample."""
    # The sparse method stops short of the corner, and a scale needs its zeros to be zeros.
    tol = _START_GAP**2 if sample.wide else _START_GAP
    return fit_sample(with_weight(sample, 1), L1, 1, tol, Trace()).x


def with_scale(loss: Loss, sample: Sample, group: int, x: np.ndarray) -> Loss:
    """Give a loss that has none the scale of the residuals at x, a robust fit of the sample."""
    if not isinstance(loss, ScaledLoss) or loss.delta is not None:
        return loss
    r = sample.residuals(x)
    precision = Precision(sample, (sample.wide or whiten_rows(sample.rows, sample.mass)).lengths)
    r[np.abs(r) <= 10 * precision.rounding(x) * precision.lengths] = 0
    sizes = np.sqrt((r**2).reshape(-1, group).sum(axis=1))
    # An l1 fit passes through as many rows as it has unknowns; they say nothing of the noise.
    order = np.argsort(sizes)[min(len(x) // group, len(sizes) - 1) :]
    median = weighted_median(sizes[order], sample.mass[::group][order])
    return scaled_to_noise(loss, MAD_TO_SIGMA * median)


def with_weight(sample: Sample, group: int) -> Sample:
    """Leave out rows of no weight. If that is all of them, a group of zeros stands in."""
    if np.count_nonzero(sample.weights) == len(sample):
        return sample
    if (keep := sample.weights > 0).any():
        return sample.where(keep, sample.level)
    first = sample.where(np.arange(len(sample)) < group, sample.level)
    return replace(first, rows=0 * first.rows, b=0 * first.b, weights=np.ones(group))


def _rounds(
    sample: Sample,
    side: int,
    loss: Loss,
    group: int,
    sizes: Sizes,
    tol: float,
    max_rounds: int,
    seed: int,
    trace: Trace,
) -> Rounds:
    rng = np.random.default_rng([seed, 1])
    if loss._shape().code == LINEAR and group == 1:
        fit = yield from exact_rounds(
            sample, side, loss._shape(), sizes, tol, max_rounds, rng, trace
        )
        return replace(fit, loss=loss)
    start = fit_sample(sample, loss, group, _SCALE_GAP, Trace())
    x, shape = start.x, start.loss._shape()
    if start.loss is L1 and loss is not L1:
        return (yield from _rounds(sample, side, L1, group, sizes, tol, max_rounds, seed, trace))
    if shape.code in (CAUCHY, TUKEY):  # the start decides the valley, so it must see the rare rows
        x = (
            yield from _rounds(
                sample, side, L1, group, sizes, _START_GAP, max_rounds, seed, Trace()
            )
        ).x
    fit = yield from smooth_rounds(
        sample, side, shape, group, x, sizes, tol, max_rounds, rng, trace
    )
    return replace(fit, loss=start.loss)


@dataclass(frozen=True)
class _Together:
    """Several passes as one: each block is read once for all of them."""

    passes: list[RowPass]

    def __call__(self, block: Block) -> list[PassResult]:
        return [row_pass(block) for row_pass in self.passes]

    def merge(self, parts: Sequence[list[PassResult]]) -> list[PassResult]:
        return [row_pass.merge(found) for row_pass, found in zip(self.passes, zip(*parts))]


def _in_step(rows: Rows, runs: list[Rounds]) -> list[Fit]:
    fits: dict[int, Fit] = {}
    waiting = {number: next(run) for number, run in enumerate(runs)}
    while waiting:
        together = _Together(list(waiting.values()))
        for number, found in zip(list(waiting), rows.reduce(together, together.merge)):
            try:
                waiting[number] = runs[number].send(found)
            except StopIteration as end:
                fits[number] = end.value
                del waiting[number]
    return [fits[number] for number in range(len(runs))]
