"""An interior-point method for the small l1 and quantile problems.

With residuals ``r - A z``, it minimises ``sum(max(lower * residual, upper * residual)) - g @ z``.
The dual has one slope u for each row, with ``lower <= u <= upper`` and ``A.T @ u + g = 0``.
This is Mehrotra's predictor-corrector method, as Portnoy and Koenker (1997) apply it, started on
the central path and not on the constraint, so that huge outliers do not set its scale.
"""

from typing import NamedTuple

import numpy as np

from robustcv.jit import kernel
from robustcv.solver.dense import (
    SINGULAR,
    cholesky,
    combine,
    combine_sparse,
    gram_into,
    project,
    project_sparse,
    substitute,
)
from robustcv.solver.panel import Panel
from robustcv.solver.tiles import LEAN

# Rows of the state. BELOW and ABOVE are u - lower and upper - u; the residual is PLUS - MINUS.
BELOW, ABOVE, PLUS, MINUS, PER_BELOW, PER_ABOVE, SHARE = range(7)
WEIGHT, AIM, PUSH, MOVED, D_SLOPE, D_PLUS, D_MINUS = range(7, 14)
_GOING, _SOLVED, _STOPPED, _FAILED = range(4)

_MAX_ITERATIONS = 200
# Levels of the barrier, which starts at 1.
_ROUGH, _SETTLED, _EXHAUSTED, _DIVERGED = 5e-4, 1e-7, 1e-17, 1e4


class Solution(NamedTuple):
    z: np.ndarray
    slopes: np.ndarray
    rough: bool


def minimize(
    panel: Panel,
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
    state, short, progress = np.empty((14, len(r))), np.zeros((3, len(g))), np.ones(2)
    state[SHARE], short[2] = shares, g
    _start(state, r, scale, lower, upper)
    arguments = *panel.arrays(), state, lower, short, progress, _ROUGH * rough, panel.scratch
    if panel.small:
        outcome = _iterate(*arguments, np.empty((len(g), len(g))), _MAX_ITERATIONS)
    else:  # its Gram matrices are worth sharing out among the threads
        for _ in range(_MAX_ITERATIONS):
            if (outcome := _iterate(*arguments, panel.gram(state[WEIGHT]), 0)) != _GOING:
                break
    if outcome in (_GOING, _FAILED):
        return None
    return Solution(short[0] * scale, np.minimum(lower + state[BELOW], upper), outcome == _STOPPED)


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
        reach = _predict(state, state[MOVED], barrier)
        if infeasible < 1e-7 and barrier < (_SETTLED if reach > 0.9999 else _EXHAUSTED):
            # Every row has chosen a side or the fit. The full predictor step puts the latter on it.
            for j in range(len(z)):
                z[j] += step[j]
            return _SOLVED
        if infeasible < 1e-3 and barrier < rough and _undecided(state) < 0.05:
            return _STOPPED
        _direction(columns, indices, indptr, gram, g, state[PUSH], step, state[MOVED])
        primal, dual, barrier = _correct(state, state[MOVED])
        if not 1e-40 < barrier < _DIVERGED:
            return _FAILED
        for j in range(len(z)):
            z[j] += primal * step[j]
        progress[0], progress[1] = barrier, infeasible * (1 - dual)
        _prepare(state, lower)
    return _GOING


@kernel(calls=[gram_into], **LEAN)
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
def _start(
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
    _prepare(state, lower)


@kernel(**LEAN)
def _undecided(state: np.ndarray) -> float:
    """The share of rows whose slope is still far from both its bounds."""
    below, above, count = state[BELOW], state[ABOVE], 0
    for i in range(len(below)):
        count += (below[i] < 9 * above[i]) & (above[i] < 9 * below[i])
    return count / len(below)


@kernel(**LEAN)
def _prepare(state: np.ndarray, lower: np.ndarray) -> None:
    """Fill in the weights, and the right-hand side of the predictor."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    per_below, per_above, weight, push = (
        state[PER_BELOW],
        state[PER_ABOVE],
        state[WEIGHT],
        state[PUSH],
    )
    for i in range(len(below)):
        both = 1 / (below[i] * above[i])
        per_below[i], per_above[i] = both * above[i], both * below[i]
    for i in range(len(below)):
        weight[i] = 1 / (plus[i] * per_above[i] + minus[i] * per_below[i])
    for i in range(len(below)):
        push[i] = weight[i] * (plus[i] - minus[i]) + lower[i] + below[i]


@kernel(**LEAN)
def _predict(state: np.ndarray, moved: np.ndarray, barrier: float) -> float:
    """From how far the predictor could go, aim the corrector. Return that share of its step."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    per_below, per_above, weight = state[PER_BELOW], state[PER_ABOVE], state[WEIGHT]
    aim, push, d_slope, d_plus, d_minus = (
        state[AIM],
        state[PUSH],
        state[D_SLOPE],
        state[D_PLUS],
        state[D_MINUS],
    )
    count, share = len(moved), state[SHARE]
    for i in range(count):
        d_slope[i] = weight[i] * (plus[i] - minus[i] - moved[i])
    highest = lowest = 0
    by_primal = by_dual = by_both = 0.0
    for i in range(count):
        up, down = d_slope[i] * per_above[i], -d_slope[i] * per_below[i]
        highest = max(highest, _rank(up), _rank(down))
        lowest = max(lowest, _rank(-up), _rank(-down))
        more, less = plus[i] * (up - 1), minus[i] * (down - 1)
        by_primal += above[i] * more + below[i] * less
        by_dual += d_slope[i] * (minus[i] - plus[i])
        by_both += d_slope[i] * (less - more)
    primal, dual = 1 + _ranked(lowest), max(_ranked(highest), 1.0)
    reached = barrier + (by_primal / primal + by_dual / dual + by_both / (primal * dual)) / (
        2 * count
    )
    target = barrier * min(max(reached / barrier, 0.0), 1.0) ** 3
    for i in range(count):
        change = d_slope[i] * per_above[i]
        d_plus[i] = (target * share[i] + d_slope[i] * plus[i] * (change - 1)) * per_above[i]
    for i in range(count):
        change = d_slope[i] * per_below[i]
        d_minus[i] = (target * share[i] + d_slope[i] * minus[i] * (change + 1)) * per_below[i]
    for i in range(count):
        aim[i] = plus[i] - minus[i] - d_plus[i] + d_minus[i]
    for i in range(count):
        push[i] += weight[i] * (d_minus[i] - d_plus[i])
    return 1 / max(primal, dual)


@kernel(**LEAN)
def _correct(state: np.ndarray, moved: np.ndarray) -> tuple[float, float, float]:
    """Take the corrected step. Return its primal and dual lengths, and the new barrier."""
    below, above, plus, minus = state[BELOW], state[ABOVE], state[PLUS], state[MINUS]
    per_below, per_above, weight = state[PER_BELOW], state[PER_ABOVE], state[WEIGHT]
    aim, d_slope, d_plus, d_minus = state[AIM], state[D_SLOPE], state[D_PLUS], state[D_MINUS]
    count = len(moved)
    for i in range(count):
        d_slope[i] = weight[i] * (aim[i] - moved[i])
    for i in range(count):
        d_plus[i] += plus[i] * (d_slope[i] * per_above[i] - 1)
    for i in range(count):
        d_minus[i] -= minus[i] * (d_slope[i] * per_below[i] + 1)
    fall = push = _rank(0.999)
    for i in range(count):
        push = max(push, _rank(d_slope[i] * per_above[i]), _rank(-d_slope[i] * per_below[i]))
        both = -1 / (plus[i] * minus[i])
        fall = max(fall, _rank(d_plus[i] * minus[i] * both), _rank(d_minus[i] * plus[i] * both))
    primal, dual = 0.999 / _ranked(fall), 0.999 / _ranked(push)  # stop short of the boundary
    total = 0.0
    for i in range(count):
        above[i] -= dual * d_slope[i]
        plus[i] += primal * d_plus[i]
        total += above[i] * plus[i]
    for i in range(count):
        below[i] += dual * d_slope[i]
        minus[i] += primal * d_minus[i]
        total += below[i] * minus[i]
    return primal, dual, total / (2 * count)


@kernel(inline="always")
def _rank(value: float) -> int:
    """Integers that order as positive floats do. LLVM vectorises the maximum only of integers."""
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@kernel(inline="always")
def _ranked(rank: int) -> float:
    return np.int64(rank).view(np.float64)
