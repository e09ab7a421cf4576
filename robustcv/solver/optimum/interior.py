"""An interior-point method for the small l1 and quantile problems.

With residuals ``r - A z``, it minimises ``sum(max(lower * residual, upper * residual)) - g @ z``.
The dual has one slope u for each row, with ``lower <= u <= upper`` and ``A.T @ u + g = 0``.
This is Mehrotra's predictor-corrector method, as Portnoy and Koenker (1997) apply it, started on
the central path and not on the constraint, so that huge outliers do not set its scale.
"""

from typing import NamedTuple

import numpy as np

from robustcv.jit import INNER, LEAN, kernel
from robustcv.solver.linalg import (
    SINGULAR,
    cholesky,
    combine,
    combine_sparse,
    gram_into,
    project,
    project_sparse,
    substitute,
)
from robustcv.solver.rows.whitening import WhitenedRows

# Rows of the state. BELOW and ABOVE are u - lower and upper - u; the residual is PLUS - MINUS.
BELOW, ABOVE, PLUS, MINUS, PER_BOTH, SHARE = range(6)
WEIGHT, PUSH, MOVED, D_SLOPE, D_PLUS, D_MINUS = range(6, 12)
STATE_ROWS = 12
_GOING, _SOLVED, _STOPPED, _FAILED = range(4)

_STEP = 0.999  # of the way to the boundary
_FEASIBLE, _NEARLY_FEASIBLE = 1e-7, 1e-3  # of the imbalance of the slopes at the start
_MANY_TIES = 0.05  # the share of undecided rows from which a rough solve goes on to the end
_MAX_ITERATIONS = 200
_LIGHTEST = 1e-50  # of the heaviest row
# Levels of the barrier, which starts at 1.
_ROUGH, _SETTLED, _EXHAUSTED, _DIVERGED = 2e-2, 1e-7, 1e-17, 1e4


class Solution(NamedTuple):
    z: np.ndarray
    slopes: np.ndarray
    rough: bool


def minimize(
    whitened: WhitenedRows,
    r: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    g: np.ndarray,
    shares: np.ndarray,
    scale: float,
    rough: bool = False,
) -> Solution | None:
    """Solve the problem, or return None if it seems to have no minimum.

    Each row has its share of the barrier, 1 on average; a heavy row needs more, or it blocks the
    steps. `scale` is a typical ``(upper - lower) * |r| / shares``. Where the optimum is not unique,
    the result lies inside the optimal set and not at a corner of it. With `rough`, it stops
    half-way, unless many rows seem to lie on the fit.
    """
    if not len(g) or not (r.any() or g.any()):
        return Solution(0 * g, 0 * r, False)
    state, short, progress = np.empty((STATE_ROWS, len(r))), np.zeros((3, len(g))), np.ones(2)
    state[SHARE], short[2] = shares, g
    start(state, r, scale, lower, upper)
    arguments = *whitened.arrays(), state, lower, short, progress, _ROUGH * rough, whitened.scratch
    if whitened.small:
        outcome = _iterate(*arguments, np.empty((len(g), len(g))), _MAX_ITERATIONS)
    else:  # its Gram matrices are worth sharing out among the threads
        for _ in range(_MAX_ITERATIONS):
            if (outcome := _iterate(*arguments, whitened.gram(state[WEIGHT]), 0)) != _GOING:
                break
    if outcome in (_GOING, _FAILED):
        return None
    return Solution(short[0] * scale, lower + state[BELOW], outcome == _STOPPED)


def workable(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen the bounds of rows so light that their squares would underflow. No cost can tell."""
    least = _LIGHTEST * upper.max(initial=0)
    if upper.min(initial=least) >= least:
        return lower, upper
    return np.minimum(lower, -least), np.maximum(upper, least)


@kernel(calls=[gram_into], **LEAN)
def _iterate(
    columns: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    state: np.ndarray,
    lower: np.ndarray,
    short: np.ndarray,
    progress: np.ndarray,
    rough: float,
    scratch: np.ndarray,
    gram: np.ndarray,
    count: int,
) -> int:
    """Take up to `count` iterations, or with 0 take one on the given Gram matrix."""
    z, step, g = short[0], short[1], short[2]
    for _ in range(max(count, 1)):
        barrier, infeasible = progress[0], progress[1]
        if count:
            gram_into(columns, state[WEIGHT], 0, len(lower), scratch, gram)
        cholesky(gram, SINGULAR)
        _direction(columns, indices, indptr, gram, g, state[PUSH], step, state[MOVED])
        reach = predict(state, state[MOVED], barrier)
        if infeasible < _FEASIBLE and barrier < (_SETTLED if reach > 0.9999 else _EXHAUSTED):
            # Every row has chosen a side or the fit. The full predictor step puts the latter on it.
            for j in range(len(z)):
                z[j] += step[j]
            for i in range(len(lower)):
                state[BELOW, i] += state[D_SLOPE, i]
            return _SOLVED
        if infeasible < _NEARLY_FEASIBLE and barrier < rough and _undecided(state) < _MANY_TIES:
            return _STOPPED
        _direction(columns, indices, indptr, gram, g, state[PUSH], step, state[MOVED])
        primal, dual, barrier = correct(state, state[MOVED])
        if not 1e-40 < barrier < _DIVERGED:
            return _FAILED
        for j in range(len(z)):
            z[j] += primal * step[j]
        progress[0], progress[1] = barrier, infeasible * (1 - dual)
        prepare(state, lower)
    return _GOING


@kernel(calls=[gram_into], **INNER)
def _direction(
    columns: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    factor: np.ndarray,
    g: np.ndarray,
    push: np.ndarray,
    step: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Solve the normal equations for `step`, and find how far it moves each row."""
    if len(indptr):
        project_sparse(columns[0], indices, indptr, push, step)
    else:
        project(columns, push, step)
    for j in range(len(g)):
        step[j] += g[j]
    substitute(factor, step)
    if len(indptr):
        combine_sparse(columns[0], indices, indptr, step, moved)
    else:
        combine(columns, step, moved)


@kernel(**LEAN)
def start(
    state: np.ndarray, r: np.ndarray, scale: float, lower: np.ndarray, upper: np.ndarray
) -> None:
    """The point of the central path, at barrier 1, that has these residuals."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    share = state[SHARE]
    for i in range(len(r)):
        span = upper[i] - lower[i]
        size = abs(r[i]) * span / (scale * share[i])
        near = 2 / (2 + size + np.sqrt(4 + size * size))
        below[i] = span * (1 - near if r[i] > 0 else near)
        above[i] = span * (near if r[i] > 0 else 1 - near)
    for i in range(len(r)):
        plus[i], minus[i] = share[i] / above[i], share[i] / below[i]
    prepare(state, lower)


@kernel(**INNER)
def _undecided(state: np.ndarray) -> float:
    """The share of rows whose slope is still far from both its bounds."""
    below, above, count = state[BELOW], state[ABOVE], 0
    for i in range(len(below)):
        count += (below[i] < 9 * above[i]) & (above[i] < 9 * below[i])
    return count / len(below)


@kernel(**LEAN)
def prepare(state: np.ndarray, lower: np.ndarray) -> None:
    """Fill in the weights, and the right-hand side of the predictor."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    weight, push = state[WEIGHT], state[PUSH]
    for i in range(len(below)):
        value = below[i] * above[i] / (plus[i] * below[i] + minus[i] * above[i])
        weight[i], push[i] = value, value * (plus[i] - minus[i]) + lower[i] + below[i]


@kernel(**LEAN)
def predict(state: np.ndarray, moved: np.ndarray, barrier: float) -> float:
    """From how far the predictor could go, aim the corrector. Return that share of its step."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    weight, push, share, per_both = state[WEIGHT], state[PUSH], state[SHARE], state[PER_BOTH]
    d_slope, d_plus, d_minus = state[D_SLOPE], state[D_PLUS], state[D_MINUS]
    highest = lowest = 0
    by_primal = by_dual = by_both = 0.0
    for i in range(len(moved)):
        change, per = weight[i] * (plus[i] - minus[i] - moved[i]), 1 / (above[i] * below[i])
        up, down = change * per * below[i], -change * per * above[i]
        highest = max(highest, _rank(up), _rank(down))
        lowest = max(lowest, _rank(-up), _rank(-down))
        more, less = plus[i] * (up - 1), minus[i] * (down - 1)
        by_primal += above[i] * more + below[i] * less
        by_dual += change * (minus[i] - plus[i])
        by_both += change * (less - more)
        d_slope[i], per_both[i] = change, per
    primal, dual = 1 / (1 + _ranked(lowest)), 1 / max(_ranked(highest), 1.0)
    fall = (primal * by_primal + dual * by_dual + primal * dual * by_both) / (2 * len(moved))
    target = barrier * min(max(1 + fall / barrier, 0.0), 1.0) ** 3
    for i in range(len(moved)):
        change, per_above, per_below = d_slope[i], per_both[i] * below[i], per_both[i] * above[i]
        more = (target * share[i] + change * plus[i] * (change * per_above - 1)) * per_above
        less = (target * share[i] + change * minus[i] * (change * per_below + 1)) * per_below
        d_plus[i], d_minus[i], push[i] = more, less, push[i] + weight[i] * (less - more)
    return min(primal, dual)


@kernel(**LEAN)
def correct(state: np.ndarray, moved: np.ndarray) -> tuple[float, float, float]:
    """Take the corrected step. Return its primal and dual lengths, and the new barrier."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    weight, per_both = state[WEIGHT], state[PER_BOTH]
    d_slope, d_plus, d_minus = state[D_SLOPE], state[D_PLUS], state[D_MINUS]
    fall = push = _rank(_STEP)
    for i in range(len(moved)):
        change = weight[i] * (plus[i] - minus[i] - d_plus[i] + d_minus[i] - moved[i])
        up, down = change * per_both[i] * below[i], -change * per_both[i] * above[i]
        more, less = d_plus[i] + plus[i] * (up - 1), d_minus[i] + minus[i] * (down - 1)
        per = -1 / (plus[i] * minus[i])
        push = max(push, _rank(up), _rank(down))
        fall = max(fall, _rank(more * minus[i] * per), _rank(less * plus[i] * per))
        d_slope[i], d_plus[i], d_minus[i] = change, more, less
    primal, dual = _STEP / _ranked(fall), _STEP / _ranked(push)
    total = 0.0
    for i in range(len(moved)):
        above[i] -= dual * d_slope[i]
        plus[i] += primal * d_plus[i]
        total += above[i] * plus[i]
    for i in range(len(moved)):
        below[i] += dual * d_slope[i]
        minus[i] += primal * d_minus[i]
        total += below[i] * minus[i]
    return primal, dual, total / (2 * len(moved))


@kernel(inline="always")
def _rank(value: float) -> int:
    """Integers that order as positive floats do. LLVM vectorises the maximum only of integers."""
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@kernel(inline="always")
def _ranked(rank: int) -> float:
    return np.int64(rank).view(np.float64)
