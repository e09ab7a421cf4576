"""What the solver returns."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `solve`.

    Attributes
    ----------
    x : (d,) array, or (d, k) for k right-hand sides
    cost : float
        The loss summed over all rows (and right-hand sides), never only over a sketch.
    gap : float or None
        A proved bound on ``(cost - optimum) / cost``, or None where the method proves nothing.
    converged : bool
        Whether the method met its own stopping rule.
    iterations : int
    history : (iterations,) array
        The cost after each iteration. A method that looks only at a sketch gives the sketch's.
    path, times : (iterations, *x.shape) and (iterations,) arrays
        x after each iteration, and the seconds since the start.
    passes : int or None
        How many times all of A was read. None for IRLS on many right-hand sides at once, which
        also records only its last iterate.
    loss : loss object
        The loss that was minimised, with the scale that was found. A tuple for many sides.
    removed : int array or None
        The rows that ``method="irrlr"`` removed, in the order in which it removed them.
    """

    x: np.ndarray
    cost: float
    gap: float | None
    converged: bool
    iterations: int
    history: np.ndarray
    path: np.ndarray
    times: np.ndarray
    passes: int | None = None
    loss: Any = None
    removed: np.ndarray | None = None

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.1e}"
        return (
            f"Fit(x of shape {self.x.shape}, cost={self.cost:.9g}, gap={gap}, "
            f"converged={self.converged}, iterations={self.iterations})"
        )


@dataclass
class Trace:
    """The iterates of a running method."""

    began: float = field(default_factory=time.perf_counter)
    path: list[np.ndarray] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)

    def add(self, x: np.ndarray, cost: float = np.nan) -> None:
        """Record an iterate. Its cost may be filled in later."""
        self.path.append(x)
        self.costs.append(cost)
        self.times.append(time.perf_counter() - self.began)

    def fit(
        self, x: np.ndarray, cost: float, converged: bool, gap: float | None = None, **more: Any
    ) -> Fit:
        """End the run."""
        arrays = np.array(self.costs), np.array(self.path), np.array(self.times)
        return Fit(x, float(cost), gap, bool(converged), len(self.path), *arrays, **more)


def joined(fits: list[Fit], one_side: bool) -> Fit:
    """Join the fits of several right-hand sides. One that ended early keeps its last iterate."""
    if one_side:
        return fits[0]
    longest = max(fits, key=lambda fit: fit.iterations)
    turns = [np.minimum(np.arange(longest.iterations), fit.iterations - 1) for fit in fits]
    gaps = [fit.gap for fit in fits if fit.gap is not None]
    removed = [fit.removed for fit in fits if fit.removed is not None]
    return Fit(
        x=np.stack([fit.x for fit in fits], axis=-1),
        cost=sum(fit.cost for fit in fits),
        gap=max(gaps) if len(gaps) == len(fits) else None,
        converged=all(fit.converged for fit in fits),
        iterations=longest.iterations,
        history=np.sum([fit.history[turn] for fit, turn in zip(fits, turns)], axis=0),
        path=np.stack([fit.path[turn] for fit, turn in zip(fits, turns)], axis=-1),
        times=longest.times,
        loss=tuple(fit.loss for fit in fits),
        removed=np.unique(np.concatenate(removed)) if removed else None,
    )
