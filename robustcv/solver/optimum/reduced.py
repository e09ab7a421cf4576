"""The l1 or quantile problem on a sample, solved to the last digit.

With the exact gradient of a pass, the sample is a model of the whole problem: the rows that
are not in it are taken to keep their slopes, and fold into one linear term.
"""

from typing import NamedTuple

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver.losses import Shape
from robustcv.solver.optimum import interior
from robustcv.solver.optimum.duals import balance
from robustcv.solver.optimum.passes import PassResult
from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.precision import Precision
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.whitening import whiten_rows

_IMBALANCE = 1e-3  # of the tolerance: what the slopes may leave out of balance
ORDINARY = 100  # small residuals: the most that an outlier counts when the accuracy is judged
_ON_THE_FIT = 1e-9  # of the residuals that a solve started from


class Optimum(NamedTuple):
    x: np.ndarray
    slopes: np.ndarray  # a dual solution, times each row's mass
    tied: np.ndarray
    tie: float  # a row is tied if |residual| <= tie * its length
    cost: float
    gap: float
    settled: bool  # the gap is small, and not only because huge outliers swell the cost


class Model:
    """A sample's rows, ready to be solved. Rows of no mass must have been left out."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        self.sample, self.shape = sample, shape
        self.whitened = whiten_rows(sample.rows, sample.mass * sample.weights)
        self.lower, self.upper = shape.lower * sample.mass, shape.upper * sample.mass
        self._span = self.upper - self.lower
        self.precision = Precision(sample, self.whitened.lengths)
        self.lengths = self.precision.lengths

    def warm_start(self) -> np.ndarray:
        """Take one reweighted step from zero, which no outlier can drag far."""
        b, whitened = self.sample.b, self.whitened
        weights = self.sample.mass / np.maximum(np.abs(b), rough_quantile(b, 0.5))
        return whitened.step(whitened.solve(weights, whitened.total(weights * b)))

    def solve(
        self, x: np.ndarray, tol: float, gradient: np.ndarray | None = None, rough: bool = False
    ) -> Optimum | None:
        """Minimise from x. Return None if the linear term leaves the model without a minimum."""
        whitened, sample = self.whitened, self.sample
        g = np.zeros(len(whitened.basis))
        if gradient is not None:
            g = whitened.gradient(gradient) - whitened.total(sample.mass * sample.slope)
        r, best, boost, before = sample.residuals(x), None, 1.0, np.inf
        lower, upper = interior.workable(self.lower, self.upper)
        force = (upper - lower) * self.lengths
        shares = np.maximum(force, rough_quantile(force, 0.5))
        mean = float(shares.sum()) / len(shares) if len(shares) else 1.0
        shares *= 1 / mean
        per_share = (upper - lower) / shares
        for turn in range(8):  # each turn gains nine digits on the residuals that it starts from
            real = np.abs(r) > self.precision.rounding(x) * self.lengths
            # If the first turn did not settle it, most residuals may be huge outliers.
            scale = rough_quantile(per_share * r * real, 0.6 if best is None else 0.15)
            if turn > 1 and scale > 0.01 * before:
                break
            solution = interior.minimize(whitened, r, lower, upper, g, shares, boost * scale, rough)
            if solution is None:
                if gradient is not None:
                    break
                boost *= 1e3
                continue
            x = x + whitened.step(solution.z)
            np.clip(solution.slopes, self.lower, self.upper, out=solution.slopes)
            r = sample.residuals(x)
            if solution.rough:
                best = self.unproved(x, solution.slopes)
                if rough_quantile(per_share * r, 0.6) > 0.1 * scale:
                    break
                continue
            tie = max(self.precision.rounding(x), _ON_THE_FIT * scale / mean)
            optimum = self._audit(x, r, solution.slopes, g, tie, tol)
            if not optimum.settled:
                x = x + self._onto_ties(r, optimum.tied)
                r = sample.residuals(x)
                optimum = self._audit(x, r, optimum.slopes, g, tie, tol)
            if gradient is not None and optimum.gap == 1:
                break
            best, rough = optimum, False
            if best.settled:
                break
            before, boost = boost * scale, 1.0
        return best

    def _onto_ties(self, r: np.ndarray, tied: np.ndarray) -> np.ndarray:
        """The step that brings the tied rows onto the fit to the last digit."""
        which = np.flatnonzero(tied)
        ties, weights = self.whitened.take(which), self._span[which]
        return self.whitened.step(ties.solve(weights, ties.total(weights * r[which])))

    def unproved(self, x: np.ndarray, slopes: np.ndarray) -> Optimum:
        """Stand in for an optimum that was not found exactly."""
        untied = np.zeros(len(slopes), np.bool_)
        return Optimum(x, slopes, untied, 0.0, np.inf, 1.0, False)

    def prove(self, found: PassResult, x: np.ndarray, tie: float, tol: float) -> tuple[float, bool]:
        """Return the gap of x on the whole problem, and whether it is settled."""
        whitened, sample = self.whitened, found.sample
        unseen = np.abs(np.einsum("kj,j->k", whitened.null, found.gradient))
        if (unseen > 1e-12 * np.sqrt(sample.copies.sum()) * whitened.null_scales()).any():
            return 1.0, False
        r = sample.residuals(x)
        which = np.flatnonzero(np.abs(r) <= 2 * tie * self.lengths)
        weights = sample.weights[which]
        start, stretch = weights * sample.slope[which], np.sqrt(sample.copies.max(initial=1))
        bounds = self.shape.lower * weights, self.shape.upper * weights
        imbalance = whitened.gradient(found.gradient)
        dual = balance(
            whitened.take(which), start, *bounds, imbalance, weights, _IMBALANCE * tol / stretch
        )
        excess = found.tie_excess + float(((start - dual.slopes) * r[which]).sum())
        excess -= (
            self.precision.rounding(x) * found.tie_length * (self.shape.upper - self.shape.lower)
        )
        return self._gap(excess, dual.rest * stretch, found.cost, r, tol)

    def _audit(
        self,
        x: np.ndarray,
        r: np.ndarray,
        slopes: np.ndarray,
        g: np.ndarray,
        tie: float,
        tol: float,
    ) -> Optimum:
        """Clean the interior-point method's slopes into a dual solution, and bound the gap."""
        tied = np.empty(len(r), np.bool_)
        cost = _snap(r, self.lengths, tie, self.lower, self.upper, slopes, tied)
        which = tied.nonzero()[0]
        lower, upper, near = self.lower[which], self.upper[which], r[which]
        imbalance, span, free = self.whitened.total(slopes) + g, upper - lower, slopes[which]
        if (rest := float(imbalance @ imbalance) ** 0.5) > _IMBALANCE * tol:
            free, _, rest = balance(
                self.whitened.take(which), free, lower, upper, imbalance, span, _IMBALANCE * tol
            )
            slopes[which] = free
        excess = np.maximum(lower * near, upper * near) - free * near
        excess -= self.precision.rounding(x) * span * self.lengths[which]
        return Optimum(x, slopes, tied, tie, cost, *self._gap(excess.sum(), rest, cost, r, tol))

    def _gap(
        self, excess: float, rest: float, cost: float, r: np.ndarray, tol: float
    ) -> tuple[float, bool]:
        if not cost > 0:
            return 0.0, True
        # What is out of balance can gain at most its length times that of the step to the
        # optimum, and that step moves the residuals by at most twice their sum.
        gap = max(excess, 0.0) / cost + 2 * rest / min(self.shape.upper, -self.shape.lower)
        if excess <= 0 or gap > tol:
            return min(float(gap), 1.0), bool(gap <= tol)
        size = np.abs(r)
        ordinary = (self._span * np.minimum(size, ORDINARY * rough_quantile(size, 0.2))).sum()
        return float(gap), bool(excess <= tol * ordinary)


@kernel(**LEAN)
def _snap(
    r: np.ndarray,
    lengths: np.ndarray,
    tie: float,
    lower: np.ndarray,
    upper: np.ndarray,
    slopes: np.ndarray,
    tied: np.ndarray,
) -> float:
    """Mark the tied rows, give the others the slope of their side, and return the cost."""
    cost = 0.0
    for i in range(len(r)):
        side = upper[i] if r[i] > 0 else lower[i]
        cost += side * r[i]
        tied[i] = abs(r[i]) <= tie * lengths[i]
        if not tied[i]:
            slopes[i] = side
    return cost
