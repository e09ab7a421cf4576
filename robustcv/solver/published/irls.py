"""Iteratively reweighted least squares: plain, sketched once, and sketched in every iteration.

The last two are Algorithms 1 and 2 of Iwata et al., "An Analysis of Sketched IRLS for Accelerated
Sparse Residual Regression" (ECCV 2020).
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustcv.errors import InputError
from robustcv.solver import linalg as dense
from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import CAUCHY, SQUARE, TUKEY, Loss, Lp, ScaledLoss, Shape
from robustcv.solver.optimum.driver import robust_start, with_scale
from robustcv.solver.options import SolverOptions
from robustcv.solver.published.importance import leverage_rates, sample_by
from robustcv.solver.published.reweighting import Reweighting
from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.samples import Sample, uniform_sample, weighted_sample
from robustcv.solver.rows.storage import Block, Rows, sum_parts
from robustcv.solver.rows.tiles import Matrix, draw_key, times
from robustcv.solver.rows.whitening import least_squares, whiten_rows
from robustcv.solver.sketching.operators import OBLIVIOUS, Sketch
from robustcv.solver.sketching.steps import choose_sketch

log = logging.getLogger(__name__)

Step = Callable[[Reweighting], tuple[np.ndarray, float]]  # the step from x, and the cost at x

_SAMPLINGS = ("uniform", "leverage")
_ITERATIONS, _SKETCHED_ITERATIONS = 200, 50  # fresh sketches never settle on noisy rows
_WEAK_PIVOT = 1e-9  # of its diagonal entry: below it the normal equations lose too many digits
_EPSILON = 1e-10  # of a typical |b|: the residual below which a weight stops growing


def irls(
    rows: Rows,
    side: int,
    loss: Loss,
    options: SolverOptions,
    tol: float,
    max_iterations: int | None,
) -> Fit:
    """Run the method that `options` names on one right-hand side."""
    trace, rng = Trace(), np.random.default_rng(options.seed)
    probe = weighted_sample(rows, 20 * rows.width + 500, rng).side(side)
    start = robust_start(probe) if isinstance(loss, ScaledLoss) else np.zeros(rows.width)
    loss = with_scale(loss, probe, rows.group, start)
    shape = loss._shape()._replace(smoothing=_EPSILON * rough_quantile(np.abs(probe.b), 0.2))
    first = later = Reweighting(side, shape, rows.group, start)
    if shape.code not in (CAUCHY, TUKEY):  # least squares is no start for those
        first = Reweighting(side, Shape(SQUARE), 1, np.zeros(rows.width))
    kind, size = choose_sketch(options, rows.count or 0, rows.width)
    sound = True
    if options.method == "irls":
        step: Step = partial(_plain_step, rows)
    elif options.method == "sketch-once":
        small = _sketch_once(rows, side, loss, kind, size, rng)
        step = partial(_plain_step, small)
        first, later = replace(first, side=0), replace(later, side=0)
        sound = kind != "uniform" or _sees_every_direction(rows, small.block.A)
    else:
        step = _fresh_sketches(rows, kind, size, rng)
        sound = kind != "uniform" or _sees_every_direction(rows, probe.rows)
    limit = max_iterations or (
        _SKETCHED_ITERATIONS if options.method == "sketch-iterative" else _ITERATIONS
    )
    converged = _iterate(
        step, first, later, probe, tol, 1 if shape.code == SQUARE else limit, trace
    )
    x = trace.path[-1]
    trace.costs[-1] = full_cost(rows, side, loss, x)
    return trace.fit(x, trace.costs[-1], sound and (converged or shape.code == SQUARE), loss=loss)


def full_cost(rows: Rows, side: int, loss: Loss, x: np.ndarray) -> float:
    """Make one pass for the cost of x."""
    return rows.reduce(Reweighting(side, loss._shape(), rows.group, x).cost, sum_parts)


def _iterate(
    step: Step,
    first: Reweighting,
    later: Reweighting,
    probe: Sample,
    tol: float,
    limit: int,
    trace: Trace,
) -> bool:
    x = first.x + step(first)[0]
    trace.add(x)
    for _ in range(limit - 1):
        change, trace.costs[-1] = step(replace(later, x=x))
        x = x + change
        trace.add(x)
        # The paper's test on the step of x, measured in what it does to the predictions.
        predicted = times(probe.rows, x)
        noise = np.quantile(np.abs(probe.b - predicted), 0.25)
        if np.abs(times(probe.rows, change)).mean() <= max(
            tol * np.abs(predicted).mean(), np.sqrt(tol) * noise
        ):
            return True
    return False


def _plain_step(rows: Rows, job: Reweighting) -> tuple[np.ndarray, float]:
    gram, cost = rows.reduce(job.gram, _add)
    factor, step = gram[:-1, :-1].copy(), gram[-1, :-1].copy()
    dense.cholesky(factor, _WEAK_PIVOT)
    if np.diagonal(factor).all():
        dense.substitute(factor, step)
        return step, cost
    R, cost = rows.reduce(job.triangle, _stack)
    return least_squares(R[:, :-1], R[:, -1]), cost


def _add(parts: Sequence[tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
    return sum_parts([part[0] for part in parts]), sum(part[1] for part in parts)


def _stack(parts: Sequence[tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
    return np.vstack([part[0] for part in parts]), sum(part[1] for part in parts)


def _fresh_sketches(rows: Rows, kind: str, size: int, rng: np.random.Generator) -> Step:
    """Algorithm 2: each step solves a new sketch of the reweighted rows."""
    if kind == "cauchy":
        raise InputError(
            "the cauchy sketch keeps l1 norms, and each step of sketch-iterative is least "
            "squares; use it with sketch-once, or use countsketch"
        )
    draw = _sampler(rows, kind, size, rng) if kind in _SAMPLINGS else None

    def step(job: Reweighting) -> tuple[np.ndarray, float]:
        if draw is not None:  # only the drawn rows need their weights
            return _plain_step(_as_rows(draw(), rows.group), job)
        sketch = OBLIVIOUS[kind](rows.count or 0, size, seed=draw_key(rng))
        small, cost = rows.reduce(replace(job, sketch=sketch).sketched, _add, 16 * size)
        return least_squares(small[:, :-1], small[:, -1]), cost

    return step


def _sampler(rows: Rows, kind: str, size: int, rng: np.random.Generator) -> Callable[[], Sample]:
    if kind == "uniform":
        return partial(uniform_sample, rows, size, rng)
    return partial(sample_by, rows, leverage_rates(rows, rng), size, rng)


def _as_rows(sample: Sample, group: int) -> Rows:
    return Rows(Block(sample.rows, sample.b.reshape(len(sample), -1), sample.mass), group)


def _sketch_once(
    rows: Rows, side: int, loss: Loss, kind: str, size: int, rng: np.random.Generator
) -> Rows:
    """Algorithm 1: the one sketch that stands in for the system."""
    if kind in _SAMPLINGS:
        return _as_rows(_sampler(rows, kind, size, rng)().side(side), rows.group)
    if not isinstance(loss, Lp):
        raise InputError(
            f"the {kind} sketch adds rows with random factors, which loses the sign and the scale "
            "that this loss needs; use sketch-iterative, or the uniform or leverage sketch"
        )
    if kind != "cauchy" and loss.p < 2:
        log.warning(
            "sketch-once with the %s sketch spreads outliers over the whole sketch, so the fit is "
            "robust only to very few; sketch-iterative does not have this weakness",
            kind,
        )
    group = rows.group
    sketch = OBLIVIOUS[kind]((rows.count or 0) // group, -(-size // group), seed=draw_key(rng))
    small = rows.reduce(_MixGroups(sketch, side, group, loss.p), sum_parts, 16 * size)
    return Rows(Block(small[:, :-1], small[:, -1:], None), group)


@dataclass(frozen=True)
class _MixGroups:
    """Sketches [A | b] so that groups are mixed with groups, coordinate by coordinate."""

    sketch: Sketch
    side: int
    group: int
    p: float

    def __call__(self, block: Block) -> np.ndarray:
        group, start = self.group, block.start // self.group
        with np.errstate(invalid="ignore"):
            scales = None if block.weights is None else block.weights[::group] ** (1 / self.p)
            sides = block.A, block.b[:, self.side, None]
            by_axis = [[M[k::group] if group > 1 else M for M in sides] for k in range(group)]
            parts = [np.hstack([self.sketch._part(M, start, scales) for M in Ms]) for Ms in by_axis]
        if not np.isfinite(parts).all():
            block.check_values()
        return np.stack(parts, axis=1).reshape(-1, block.A.shape[1] + 1)


def _sees_every_direction(rows: Rows, drawn: Matrix) -> bool:
    """Check that what the drawn rows leave free, all rows leave free."""
    whitened = whiten_rows(drawn, np.ones(drawn.shape[0]))
    if not len(whitened.null):
        return True
    direction = np.einsum("kj,k->j", whitened.null, np.sqrt(2 + np.arange(len(whitened.null))))
    seen = rows.reduce(partial(_largest_product, direction), lambda parts: max(parts))
    if seen <= 1e-10 * (np.abs(direction) * whitened.lengths).sum():
        return True
    log.warning("the uniform sketch missed rare rows that decide part of x; try sketch='leverage'")
    return False


def _largest_product(direction: np.ndarray, block: Block) -> float:
    return float(np.abs(times(block.A, direction)).max(initial=0))
