"""The l1 or quantile optimum of sparse rows with many unknowns.

The interior-point method runs on all rows, with sparse normal equations (Koenker and Ng, 2005).
Most rows may lie on the fit, as in a trend filter, so the proof does not look for ties: it
balances the method's own slopes.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import Loss
from robustcv.solver.optimum import interior
from robustcv.solver.optimum.interior import (
    BELOW,
    MINUS,
    PLUS,
    PUSH,
    SHARE,
    STATE_ROWS,
    WEIGHT,
)
from robustcv.solver.optimum.reduced import ORDINARY
from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.precision import ROUNDING
from robustcv.solver.rows.samples import Sample

if TYPE_CHECKING:
    from robustcv.solver.rows.normal import Solver
    from robustcv.solver.rows.wide import WideRows

_TURNS = 4  # each starts from fresh residuals, and gains up to twelve digits on them
_EXHAUSTED, _DIVERGED = 1e-13, 1e6  # levels of the barrier, which starts at 1
_RESTART = 1e4  # times the level at which the turn before ended
_MAX_ITERATIONS = 150
_AIM = 0.1  # of the tolerance: the method's own gap, from which on a proof is tried
_BALANCINGS = 20  # each gains many digits, unless the rows are nearly singular
_NEGLIGIBLE = 1e-30  # of the largest weight


def solve_sparse(sample: Sample, wide: "WideRows", loss: Loss, tol: float, trace: Trace) -> Fit:
    """Return the optimum, with a proved gap."""
    problem = _Problem(sample, wide, loss)
    weights = sample.mass / np.maximum(np.abs(sample.b), rough_quantile(sample.b, 0.2))
    x = wide.solve(weights, wide.total(weights * sample.b))  # no outlier can drag this far
    best = problem.prove(x, np.zeros(len(sample)))
    for proof in problem.proofs(x, _AIM * tol) if best.gap > tol else ():
        best = min(best, proof, key=lambda each: (max(each.gap, tol), each.cost))
        if best.gap <= tol:
            break
    trace.add(best.x, best.cost)
    return trace.fit(best.x, best.cost, best.gap <= tol, best.gap, loss=loss)


class _Proof(NamedTuple):
    x: np.ndarray
    cost: float
    gap: float


class _Problem:
    def __init__(self, sample: Sample, wide: "WideRows", loss: Loss) -> None:
        self.sample, self.wide, shape = sample, wide, loss._shape()
        self.lower, self.upper = shape.lower * sample.mass, shape.upper * sample.mass
        self.span = self.upper - self.lower
        self.forces = wide.magnitudes.T @ self.span  # the most that the rows can push an unknown
        terms = np.diff(wide.equations.columns.indptr)
        self.balanced = ROUNDING * self.forces * np.sqrt(np.maximum(terms / 64, 1))
        matters = wide.magnitudes.T @ (self.span > _NEGLIGIBLE * self.span.max()) > 0
        self.balanced[wide.equations.pinned | ~matters] = np.inf

    def proofs(self, x: np.ndarray, aim: float) -> Iterator[_Proof]:
        """Follow the central path from x, and try a proof wherever it may be optimal."""
        wide, (lower, upper) = self.wide, interior.workable(self.lower, self.upper)
        r, state = self.sample.residuals(x), np.empty((STATE_ROWS, len(lower)))
        largest, state[SHARE] = (
            ORDINARY * rough_quantile(r, 0.2),
            (upper - lower) / np.mean(upper - lower),
        )
        scale, most = float(np.mean(self.span * np.abs(r))), largest * self.span.sum()
        for _ in range(_TURNS):
            interior.start(state, self.sample.residuals(x), scale, lower, upper)
            barrier = 1.0
            for _ in range(_MAX_ITERATIONS):
                solve = wide.equations.factor(state[WEIGHT])
                interior.predict(state, wide.times(solve(wide.total(state[PUSH]))), barrier)
                step = solve(wide.total(state[PUSH]))
                primal, _, level = interior.correct(state, wide.times(step))
                if not 0 < level < _DIVERGED:
                    break
                x, barrier = x + primal * scale * step, level
                unproved = 2 * len(r) * barrier * scale - self._rounding(x)
                if unproved <= aim * most:  # saves the next line, far from the end
                    sizes = np.minimum(scale * np.abs(state[PLUS] - state[MINUS]), largest)
                    if unproved <= aim * (self.span @ sizes):
                        yield self.prove(x, lower + state[BELOW], (state[WEIGHT], solve))
                if barrier < _EXHAUSTED:
                    break
                interior.prepare(state, lower)
            scale *= _RESTART * max(barrier, _EXHAUSTED)
            if len(r) * scale < self._rounding(x):
                break
        yield self.prove(x, np.nan_to_num(lower + state[BELOW]))

    def prove(
        self, x: np.ndarray, slopes: np.ndarray, ties: tuple[np.ndarray, "Solver"] | None = None
    ) -> _Proof:
        """Bound the gap of x with slopes near these.

        They are moved until what they leave out of balance is the rounding error of that sum, and
        then shrunk into their bounds. `ties` are the weights and the factor of the last step, which
        move only slopes that have room; what those cannot balance, all the rows share.
        """
        r, wide = self.sample.residuals(x), self.wide
        costs = np.maximum(self.lower * r, self.upper * r)
        cost, slopes = float(costs.sum()), np.clip(slopes, self.lower, self.upper)
        plain = wide.weights, wide.plain
        for weights, solve in [ties or plain] * _BALANCINGS + [plain] * _BALANCINGS:
            imbalance = wide.total(slopes)
            if (np.abs(imbalance) <= self.balanced).all():
                slopes /= max(1.0, (slopes / self.lower).max(), (slopes / self.upper).max())
                excess = float((costs - slopes * r).sum()) - self._rounding(x)
                return _Proof(x, cost, min(excess / cost, 1.0) if excess > 0 else 0.0)
            slopes -= weights * wide.times(solve(imbalance))
            if solve is not wide.plain:
                np.clip(slopes, self.lower, self.upper, out=slopes)
        return _Proof(x, cost, 1.0)

    def _rounding(self, x: np.ndarray) -> float:
        """The part of the cost at x that may be rounding error."""
        return ROUNDING / 2 * float(self.forces @ np.abs(x))
