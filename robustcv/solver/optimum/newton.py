"""Minimising a differentiable loss on a sample: Newton's method with conjugate directions."""

from typing import NamedTuple

import numpy as np

from robustcv.solver.losses import CAUCHY, LINEAR, POWER, TUKEY, Shape, evaluate
from robustcv.solver.optimum.reduced import ORDINARY
from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.precision import Precision
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.tiles import times
from robustcv.solver.rows.whitening import whiten_rows

_KINK, _LEAST_KINK = 1e-10, 1e-13  # smoothing: of a small residual, and of the terms of one
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-10  # the floor on the curvature, as a share of the IRLS weight
_FLAT = 0.05  # of the first slope: where a line search ends
_MAX_STEPS = 400
# A linear term can outweigh a loss that grows linearly. This share of the IRLS curvature, added
# to the model, keeps it bounded.
_TETHER = 1e-3


class Descent(NamedTuple):
    x: np.ndarray
    gain: float  # by how much the model's cost fell
    finished: bool  # and did not run out of steps
    ordinary: float  # about the cost, with outliers counted as ordinary rows
    rounding: float  # the gain that rounding error alone would show

    def settled(self, tol: float) -> bool:
        """Whether the start was already optimal."""
        return self.finished and self.gain <= tol * self.ordinary + self.rounding


class SmoothModel:
    """A sample's rows at x, ready to be solved."""

    def __init__(self, sample: Sample, shape: Shape, group: int, x: np.ndarray) -> None:
        self.sample, self.group, self.x = sample, group, x
        self.r = sample.residuals(x)
        self.kinked = shape.code in (LINEAR, POWER)
        if self.kinked and not shape.smoothing:  # round the kink off, far below the residuals
            terms = times(abs(sample.rows), np.abs(x))
            floor = _LEAST_KINK * (
                rough_quantile(terms, 0.5, 0.0) + rough_quantile(sample.b, 0.1, 0.0)
            )
            shape = shape._replace(smoothing=max(_KINK * rough_quantile(self.r, 0.2, 0.0), floor))
        self.shape = shape
        self.reweights = evaluate(shape, self.r, group)[1]
        # A row that the loss ignores for now must still count as seen.
        seen = np.maximum(self.reweights, 1e-12 * rough_quantile(self.reweights, 0.1))
        self.whitened = sample.wide or whiten_rows(sample.rows, sample.mass * seen)

    def solve(self, tol: float, gradient: np.ndarray | None = None) -> Descent:
        """Descend to the model's minimum. `gradient` is a pass's, at x."""
        whitened, mass, shape = self.whitened, self.sample.mass, self.shape
        size = np.abs(self.r)
        small = rough_quantile(size * (size > 100 * shape.smoothing), 0.2, 0.0)  # off the fit
        # Most drawn rows may lie on the fit, and the largest residuals may be huge outliers.
        large = min(rough_quantile(size, 0.97, 0.0), rough_quantile(self.sample.b, 0.3, 0.0))
        large = max(large, rough_quantile(size, 0.7, 0.0))
        ordinary, rounding = self._scales(small)
        g, tether = np.zeros(whitened.rank), 0 * mass
        if gradient is not None:
            g = whitened.gradient(gradient) - whitened.total(mass * self.sample.slope)
            # The weight of a row on a kink is enormous, and would tie the fit to it.
            usual = evaluate(shape, np.array([large]))[1, 0]
            tether = _TETHER * mass * np.minimum(self.reweights, usual)
        r, z, gain, level = self.r, np.zeros(len(g)), 0.0, shape
        if self.kinked:  # start blunt, and sharpen the kink as the fit closes in
            level = shape._replace(smoothing=max(0.1 * large, shape.smoothing))
        damping, previous, direction, finished = _DAMPING, None, z, False
        for _ in range(_MAX_STEPS):
            _, weight, curvature = evaluate(level, r, self.group)
            downhill = whitened.total(mass * weight * r + tether * (r - self.r)) + g
            curvature = mass * np.maximum(curvature, damping * weight) + tether
            newton = whitened.solve(curvature, downhill.copy())
            promise, sharp = float(downhill @ newton), level.smoothing <= shape.smoothing
            enough = 1e-2 * (tol * ordinary + rounding) + 1e-24 * gain
            if not sharp:
                enough += 1e-3 * level.smoothing**level.parameter * float(mass.min())
            if not promise > enough:
                if sharp:
                    finished = bool(np.isfinite(promise))
                    break
                level = level._replace(smoothing=max(level.smoothing / 10, shape.smoothing))
                previous = None
                continue
            if previous is not None:  # Polak-Ribière
                share = max(promise - float(downhill @ previous[0]), 0.0) / previous[1]
                direction = newton + share * direction
            if previous is None or downhill @ direction <= 0.1 * promise:
                direction = newton
            previous, moved, slope = (
                (newton, promise),
                whitened.times(direction),
                downhill @ direction,
            )
            linear = (
                float(g @ direction + (tether * (r - self.r) * moved).sum()),
                float((tether * moved**2).sum()),
            )
            length = self._line_search(level, r, moved, linear, slope)
            damping = min(max(damping * (0.1 if length > 0.5 else 3), _LEAST_DAMPING), 1.0)
            r, z = r - length * moved, z + length * direction
            gain += 0.5 * length * float(slope)
        if self.kinked and ordinary > 0:  # the steps were on blunter losses than the true one
            before, after = (evaluate(shape, values, self.group)[0] for values in (self.r, r))
            gain = float((mass * (before - after)).sum() + g @ z)
        return Descent(self.x + whitened.step(z), gain, finished, ordinary, rounding)

    def _scales(self, small: float) -> tuple[float, float]:
        force, size = self.sample.mass * self.reweights, np.abs(self.r)
        ordinary = (force * size * np.minimum(size, ORDINARY * small)).sum()
        precision = Precision(self.sample, self.whitened.lengths)
        rounding = (force * (precision.rounding(self.x) * precision.lengths) ** 2).sum()
        return float(ordinary), float(rounding)

    def _line_search(
        self,
        level: Shape,
        r: np.ndarray,
        moved: np.ndarray,
        linear: tuple[float, float],
        slope: float,
    ) -> float:
        """Find where the descent along `moved` ends, by regula falsi on its slope."""
        force = self.sample.mass * moved
        low, at_low, high, at_high, length = 0.0, slope, np.inf, 0.0, 1.0
        for _ in range(40):
            trial = r - length * moved
            now = float((force * trial * evaluate(level, trial, self.group)[1]).sum())
            now += linear[0] - length * linear[1]
            if abs(now) <= _FLAT * slope:
                break
            if now > 0:
                low, at_low = length, now
            else:
                high, at_high = length, now
            if high < np.inf:
                length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.1), 0.9)
            elif length >= (2 if level.code in (CAUCHY, TUKEY) else 1e6):
                break  # a loss that is not convex must stay in its valley
            else:
                length *= 2
        return length
