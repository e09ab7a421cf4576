"""Errors against CPU time. Experiments run on one thread, so other programs disturb them little."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

import robustcv

Result = TypeVar("Result")


@dataclass(frozen=True)
class Curve:
    """An error after each iteration, and the CPU seconds that had been used by then."""

    seconds: Sequence[float]
    errors: Sequence[float]

    def seconds_to(self, goal: float) -> float | None:
        """Return when the error first fell to `goal`, read off a logarithmic plot, or None."""
        for turn, error in enumerate(self.errors):
            if error > goal or math.isnan(error):
                continue
            if turn == 0 or error <= 0:
                return self.seconds[turn]
            before = self.errors[turn - 1]
            share = math.log(before / goal) / math.log(before / error)
            return (1 - share) * self.seconds[turn - 1] + share * self.seconds[turn]
        return None


@dataclass
class Recorder:
    """Builds a curve while a method runs. The clock stands still while the error is measured."""

    error: Callable[..., float]
    goal: float = 0.0
    limit: float = math.inf
    seconds: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    origin: float = field(default_factory=time.process_time)

    def __call__(self, *estimate: np.ndarray) -> bool:
        """Record an estimate, and return whether the goal is met or the time is up."""
        self.seconds.append(time.process_time() - self.origin)
        self.errors.append(self.error(*estimate))
        self.origin = time.process_time() - self.seconds[-1]
        return self.errors[-1] <= self.goal or self.seconds[-1] >= self.limit

    def follow(self, estimates: Iterable[tuple[np.ndarray, ...]]) -> Curve:
        """Record a generator's estimates until they end, the goal is met or the time is up."""
        for estimate in estimates:
            if self(*estimate):
                break
        return self.curve()

    def curve(self) -> Curve:
        return Curve(self.seconds, self.errors)


def cpu_timed(job: Callable[[], Result]) -> tuple[float, Result]:
    """Return the CPU seconds of one call, and its result."""
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def fit_curve(
    job: Callable[[], robustcv.Fit], error: Callable[[np.ndarray], float], repeats: int = 1
) -> Curve:
    """Return the curve of a seeded fit, whose wall-clock times are scaled to its CPU time.

    Each iteration counts with its shortest time, which drops the waits for other programs.
    """
    spans, least = [], math.inf
    for turn in range(repeats + 1):
        start = time.perf_counter()
        used, fit = cpu_timed(job)
        spans.append(np.diff([0, *fit.times, time.perf_counter() - start]))
        least, steps = min(least, used), np.min(spans, axis=0)
        if turn + 1 >= repeats and steps.sum() < 5 * least:  # else it was held up: once more
            break
    seconds = np.cumsum(steps[:-1]) * least / steps.sum()
    return Curve(seconds.tolist(), [error(x) for x in fit.path])


def mean_curve(curves: Sequence[Curve]) -> Curve:
    """Average trials iteration by iteration. One that ended early keeps its last point."""
    length = max(len(curve.errors) for curve in curves)
    points = [np.array([curve.seconds, curve.errors]) for curve in curves]
    padded = [np.pad(pairs, ((0, 0), (0, length - pairs.shape[1])), "edge") for pairs in points]
    return Curve(*np.mean(padded, axis=0).tolist())


def ratio(above: float | None, below: float | None) -> float | None:
    """Divide two times, of which either may be missing."""
    return above / below if above and below else None
