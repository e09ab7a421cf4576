"""An interior-point method for the small l1 and quantile problems.

With residuals ``r - A z``, it minimises ``sum(max(lower * residual, upper * residual)) - g @ z``.
The dual has one slope u for each row, with ``lower <= u <= upper`` and ``A.T @ u + g = 0``.
This is Mehrotra's predictor-corrector method, as Portnoy and Koenker (1997) apply it, started on
the central path and not on the constraint, so that huge outliers do not set its scale.
"""

from typing import Any, NamedTuple

import numpy as np

from robustcv.jit import kernel
from robustcv.solver.dense import substitute
from robustcv.solver.panel import Panel

# Rows of the state. BELOW and ABOVE are u - lower and upper - u; the residual is PLUS - MINUS.
(
    BELOW,
    ABOVE,
    PLUS,
    MINUS,
    PER_BELOW,
    PER_ABOVE,
    WEIGHT,
    AIM,
    PUSH,
    D_SLOPE,
    D_PLUS,
    D_MINUS,
    SHARE,
) = range(13)

# Minima vectorise only if NaN is ruled out, so `minimize` checks for it between the kernels.
_FAST: dict[str, Any] = {"fastmath": True, "_nrt": False}
_MAX_ITERATIONS = 120
_PRECISION = 1e-9  # of the barrier, relative to its start; the last step squares it


class Solution(NamedTuple):
    z: np.ndarray
    slopes: np.ndarray


def minimize(
    panel: Panel,
    r: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    g: np.ndarray,
    shares: np.ndarray,
    scale: float,
) -> Solution | None:
    """Solve the problem, or return None if it seems to have no minimum.

    Each row has its share of the barrier, 1 on average; a heavy row needs more, or it blocks the
    steps. `scale` is a typical ``(upper - lower) * |r| / shares``. Where the optimum is not unique,
    the result lies inside the optimal set and not at a corner of it.
    """
    state = np.empty((13, len(r)))
    weight, push = state[WEIGHT], state[PUSH]
    state[SHARE] = shares
    _start(state, r / scale, lower, upper)
    z, infeasible, barrier = np.zeros(len(g)), 1.0, 1.0
    for _ in range(_MAX_ITERATIONS):
        _prepare(state, lower, upper)
        factor = panel.factor(weight)
        step = panel.total(push) + g
        substitute(factor, step)
        if barrier < _PRECISION and infeasible < 1e-7:
            # A full predictor step puts the rows that belong on the fit exactly on it.
            return Solution((z + step) * scale, np.minimum(lower + state[BELOW], upper))
        _predict(state, panel.times(step), barrier)
        step = panel.total(push) + g
        substitute(factor, step)
        primal, dual, barrier = _correct(state, panel.times(step))
        z += primal * step
        infeasible *= 1 - dual
        if not 1e-30 < barrier < 1e30:
            break
    return None


@kernel(**_FAST)
def _start(state: np.ndarray, r: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """The point of the central path, at barrier 1, that has these residuals."""
    for i in range(len(r)):
        span = upper[i] - lower[i]
        share = state[SHARE, i]
        size = abs(r[i]) * span / share
        near = 2 / (2 + size + np.sqrt(4 + size * size))
        below, above = (1 - near, near) if r[i] > 0 else (near, 1 - near)
        state[BELOW, i], state[ABOVE, i] = below * span, above * span
        state[PLUS, i], state[MINUS, i] = share / (above * span), share / (below * span)


@kernel(**_FAST)
def _prepare(state: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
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


@kernel(**_FAST)
def _predict(state: np.ndarray, moved: np.ndarray, barrier: float) -> None:
    """From how far the predictor could go, aim the corrector."""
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
    primal = dual = 1.0
    by_primal = by_dual = by_both = 0.0
    for i in range(count):
        up, down = d_slope[i] * per_above[i], -d_slope[i] * per_below[i]
        dual, primal = max(dual, up, down), max(primal, 1 - up, 1 - down)
        more, less = plus[i] * (up - 1), minus[i] * (down - 1)
        by_primal += above[i] * more + below[i] * less
        by_dual += d_slope[i] * (minus[i] - plus[i])
        by_both += d_slope[i] * (less - more)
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


@kernel(**_FAST)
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
    primal = dual = 0.0
    for i in range(count):
        dual = max(dual, d_slope[i] * per_above[i], -d_slope[i] * per_below[i])
        primal = max(
            primal, max(-d_plus[i] * minus[i], -d_minus[i] * plus[i]) / (plus[i] * minus[i])
        )
    primal, dual = min(0.9995 / max(primal, 0.5), 1.0), min(0.9995 / max(dual, 0.5), 1.0)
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
