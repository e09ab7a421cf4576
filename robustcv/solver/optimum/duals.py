"""Dual solutions, which prove an l1 or quantile fit optimal.

Give each row a slope u between `lower` and `upper`. If ``A.T @ u = 0``, then ``u @ r`` is the same
for every x and no cost is below it. A row off the fit must take the slope of its side; rows on
the fit, the ties, are free, and have to balance the others.
"""

from typing import NamedTuple

import numpy as np

from robustcv.solver.rows.whitening import WhitenedRows

_CLIPPED_ROOM = 1e-7  # what a clipped row keeps of its room, so that the Hessian stays definite
_MAX_STEPS = 25


class Balance(NamedTuple):
    slopes: np.ndarray
    direction: np.ndarray  # slopes = clip(start + room * (rows @ direction))
    rest: float  # the length of what is still out of balance


def balance(
    ties: WhitenedRows,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    imbalance: np.ndarray,
    room: np.ndarray,
    enough: float,
) -> Balance:
    """Move the slopes of tied rows, within their bounds, to cancel `imbalance` down to `enough`.

    The smallest such move, measured by ``sum(move² / room)``, is a clipped linear function of
    the rows. Newton's method finds it; while nothing is clipped, that takes one step.
    """
    direction, wanted = np.zeros(len(imbalance)), start
    best = Balance(start, direction, float(imbalance @ imbalance) ** 0.5)
    slopes, rest = start, imbalance
    for turn in range(_MAX_STEPS):
        if best.rest <= enough:
            break
        free = np.where(wanted == slopes, room, _CLIPPED_ROOM * room)
        step = ties.solve(free, -rest)
        moved = ties.times(step)
        change = room * moved
        full = wanted + change
        length: float | None = 1.0
        if turn or ((full < lower) | (full > upper)).any():
            length = _step_length(wanted, change, moved, slopes, lower, upper, float(rest @ step))
        if length is None:
            break
        direction, wanted = direction + length * step, wanted + length * change
        slopes = np.minimum(np.maximum(wanted, lower), upper)
        rest = imbalance + ties.total(slopes - start)
        if (size := float(rest @ rest) ** 0.5) < best.rest:
            best = Balance(slopes, direction, size)
        elif size < 1e3 * enough:  # rounding has the last word
            break
    return best


def _step_length(
    wanted: np.ndarray,
    change: np.ndarray,
    moved: np.ndarray,
    slopes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    descent: float,
) -> float | None:
    """Halve a step until it no longer overshoots. None if no step can balance the rows."""
    if (
        descent + (moved * (np.where(moved > 0, upper, lower) - slopes)).sum() < 1e-6 * descent
        or not descent < 0
    ):
        return None
    length = 1.0
    while length > 1e-12:
        reached = np.clip(wanted + length * change, lower, upper)
        if descent + (moved * (reached - slopes)).sum() <= -0.1 * descent:
            return length
        length /= 2
    return None
