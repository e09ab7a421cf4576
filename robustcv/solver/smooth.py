"""Every other loss, taken to its optimum on all rows.

As in the exact method, each round solves a model: the drawn rows under the loss itself, plus a
linear term that makes the model's gradient the exact one. The model is solved by Newton's method
with conjugate directions and a line search.
"""

from typing import NamedTuple

import numpy as np

from robustcv.solver.exact import Rounds, pinned_rows
from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import CAUCHY, LINEAR, POWER, SQUARE, TUKEY, Shape, evaluate
from robustcv.solver.panel import panel_of
from robustcv.solver.precision import Precision, percentile
from robustcv.solver.samples import Sample
from robustcv.solver.survey import Pulls, Survey, leverage_probes, measure_rows
from robustcv.solver.tiles import draw_key, times

_MAX_STEPS = 400
_WEIGHT_RANGE = 1e-9, 20.0  # around the median, in the panel


class Descent(NamedTuple):
    x: np.ndarray
    gain: float  # by how much the model's cost fell
    converged: bool
    enough: float  # a gain that is too small to matter


class SmoothModel:
    """A sample's rows at x, ready to be solved."""

    def __init__(self, sample: Sample, shape: Shape, group: int, x: np.ndarray) -> None:
        self.sample, self.group, self.x = sample, group, x
        self.r = sample.b - times(sample.rows, x)
        # A row that the loss ignores for now must still count as seen, and one that lies on a
        # kink must not hide the others.
        reweights = evaluate(shape, self.r, group)[1]
        self.reweights = np.clip(
            reweights, *np.multiply(_WEIGHT_RANGE, percentile(reweights[self.r != 0], 0.5))
        )
        self.panel = panel_of(sample.rows, sample.mass * self.reweights)
        self.precision = Precision(sample, self.panel)
        self.shape = shape if shape.smoothing else self.smoothed(shape, self.r, x)

    def smoothed(self, shape: Shape, r: np.ndarray, x: np.ndarray) -> Shape:
        """Round a kinked loss off, far below the residuals r and just above their rounding."""
        if shape.code not in (LINEAR, POWER):
            return shape
        rounding = self.precision.rounding(x) * percentile(self.precision.lengths, 0.5)
        return shape._replace(smoothing=max(1e-10 * percentile(r, 0.2, 0.0), 30 * rounding, 1e-100))

    def solve(self, tol: float, gradient: np.ndarray | None = None) -> Descent:
        """Descend from x to the model's minimum."""
        panel, sample, shape = self.panel, self.sample, self.shape
        g = np.zeros(len(panel.basis))
        if gradient is not None:
            g = panel.gradient(gradient) - panel.total(sample.mass * sample.slope)
        r, z, gain = self.r, np.zeros(len(g)), 0.0
        level, previous, direction = shape, None, z
        kinked = shape.code in (LINEAR, POWER)
        if kinked:  # round the kink off, and sharpen it as the fit closes in
            level = shape._replace(smoothing=max(0.1 * percentile(r, 0.5, 0.0), shape.smoothing))
        damping, converged = 1e-2, False
        for _ in range(_MAX_STEPS):
            _, weight, curvature = evaluate(level, r, self.group)
            downhill = panel.total(sample.mass * weight * r) + g
            newton = panel.solve(
                sample.mass * np.maximum(curvature, damping * weight), downhill.copy()
            )
            promise = float(downhill @ newton)
            enough = self._enough(self.x + panel.step(z), r, weight, tol)
            sharp = level.smoothing <= shape.smoothing
            if not sharp:
                rounded = np.minimum(weight * level.smoothing**2, weight * r * r + 1e-300)
                enough = max(enough, 1e-3 * float((sample.mass * rounded).mean()))
            if not promise > 1e-2 * enough:
                if sharp:
                    converged = promise <= enough
                    break
                level = level._replace(smoothing=max(level.smoothing / 10, shape.smoothing))
                previous = None
                continue
            if previous is not None:  # Polak-Ribière
                newton_before, promise_before = previous
                share = max(promise - float(downhill @ newton_before), 0.0) / promise_before
                direction = newton + share * direction
            if previous is None or downhill @ direction <= 0.1 * promise:
                direction = newton
            previous, moved = (newton, promise), panel.times(direction)
            length = self._line_search(
                level, r, moved, float(g @ direction), float(downhill @ direction)
            )
            damping = min(max(damping * (0.1 if length > 0.5 else 3), 1e-10), 1.0)
            r, z = r - length * moved, z + length * direction
            gain += 0.5 * length * float(downhill @ direction)
        if kinked:
            before, after = (evaluate(shape, values, self.group)[0] for values in (self.r, r))
            gain = float((sample.mass * (before - after)).sum() + g @ z)
        return Descent(self.x + panel.step(z), gain, converged, enough)

    def _enough(self, x: np.ndarray, r: np.ndarray, weight: np.ndarray, tol: float) -> float:
        """A share of the cost, with outliers counted as ordinary rows; or else its rounding."""
        mass, size = self.sample.mass, np.abs(r)
        ordinary = (mass * weight * size * np.minimum(size, 100 * percentile(size, 0.2))).sum()
        rounding = (
            mass * weight * (self.precision.rounding(x) * self.precision.lengths) ** 2
        ).sum()
        # Least squares is held to the digits of x that a direct method gives, and not of the cost.
        share = 1e-2 * tol**2 if self.shape.code == SQUARE else 1e-1 * tol
        return max(float(max(share, 1e-26) * ordinary + rounding), 1e-300)

    def _line_search(
        self, level: Shape, r: np.ndarray, moved: np.ndarray, linear: float, slope: float
    ) -> float:
        """Find where the descent along `moved` ends, by regula falsi on its slope."""
        force = self.sample.mass * moved
        low, at_low, high, at_high, length = 0.0, slope, np.inf, 0.0, 1.0
        for _ in range(40):
            trial = r - length * moved
            now = float((force * trial * evaluate(level, trial, self.group)[1]).sum()) + linear
            if abs(now) <= 0.05 * slope:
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


def descend_whole(
    sample: Sample, shape: Shape, group: int, x: np.ndarray, tol: float, trace: Trace
) -> Fit:
    """Solve a problem that is small enough to need no survey."""
    for _ in range(8):  # again from fresh residuals, which the first solve may have blurred
        descent = SmoothModel(sample, shape, group, x).solve(tol)
        x = descent.x
        trace.add(x, total_cost(sample, shape, group, x))
        if descent.gain <= descent.enough:
            break
    return trace.fit(x, trace.costs[-1], descent.converged and descent.gain <= 1e3 * descent.enough)


def total_cost(sample: Sample, shape: Shape, group: int, x: np.ndarray) -> float:
    """Return the cost that a sample stands for."""
    costs = evaluate(shape, sample.b - times(sample.rows, x), group)[0]
    return float((sample.mass * costs).sum())


def smooth_rounds(
    sample: Sample,
    side: int,
    shape: Shape,
    group: int,
    x: np.ndarray,
    sizes: tuple[int, int],
    tol: float,
    max_rounds: int,
    rng: np.random.Generator,
    trace: Trace,
) -> Rounds:
    """Go from a uniform sample and a start near the optimum to the optimum."""
    size, most = sizes
    best_x, best_cost, gain = x, np.inf, np.inf
    model = SmoothModel(sample, shape, group, x)
    for _ in range(max_rounds):
        trace.add(x)
        survey = _plan(model, side, shape, x, size, rng)
        found = yield survey
        trace.costs[-1] = found.cost
        if found.cost > best_cost * (1 + 1e-9):  # the sample misled: step back, and draw more
            model = SmoothModel(found.sample, shape, group, best_x)
            x, size = best_x + 0.25 * (x - best_x), min(2 * size, most)
            continue
        best_x, best_cost = x, found.cost
        model = SmoothModel(found.sample, survey.shape, group, x)
        descent = model.solve(tol, found.gradient)
        if descent.converged and descent.gain <= descent.enough:
            # The step that is left changes the cost by less than the tolerance.
            trace.path[-1] = descent.x
            return trace.fit(descent.x, max(found.cost - max(descent.gain, 0.0), 0.0), True)
        size = min(2 * size, most) if descent.gain > 0.2 * gain and len(trace.path) > 2 else size
        x, gain = descent.x, descent.gain
    return trace.fit(best_x, best_cost, False)


def _plan(
    model: SmoothModel, side: int, shape: Shape, x: np.ndarray, size: int, rng: np.random.Generator
) -> Survey:
    sample, panel, group = model.sample, model.panel, model.group
    probes = leverage_probes(panel, rng)
    r, root, _ = measure_rows(sample, x, probes)
    shape = model.smoothed(shape, r, x)
    reweights = np.minimum(evaluate(shape, r, group)[1], model.reweights.max())
    leverage = group * (sample.mass * reweights * root**2).sum()
    pulls = Pulls(even=0.15 * size / sample.copies.sum(), square=0.85 * size / max(leverage, 1e-3))
    pinned = pinned_rows(panel, sample, sample.weights * model.reweights)
    return Survey(side, shape, group, x, probes, pulls, 2 * size, draw_key(rng), pinned)
