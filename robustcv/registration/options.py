"""What one registration was asked for, and what it may spend."""

import math
import numbers
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustcv.checks import one_of
from robustcv.clouds.spatial.scan import Scan
from robustcv.errors import InputError
from robustcv.geometry.sim3 import AXES, MOTIONS, SCALE
from robustcv.solver.options import AUTOMATIC, ESTIMATORS, SolverOptions

METRICS = ("symmetric", "plane", "point", "color")


@dataclass(frozen=True)
class Options:
    """The checked options of one call."""

    scale: bool = False
    motion: str = "free"
    metric: str = "symmetric"
    estimator: str = "auto"
    solver: SolverOptions = AUTOMATIC
    min_confidence: float | None = None  # below it a pose is refused; None is the decision's cut

    def __post_init__(self) -> None:
        one_of(self.motion, "motion", MOTIONS)
        one_of(self.metric, "metric", METRICS)
        one_of(self.estimator, "estimator", ESTIMATORS)
        if not isinstance(self.scale, bool | np.bool_):
            raise InputError(
                f"scale must be True or False; got {self.scale!r}. Give a known scale in init"
            )
        cut = self.min_confidence
        if cut is not None and not (isinstance(cut, numbers.Real) and 0 <= cut <= 1):
            raise InputError(f"min_confidence must be a number from 0 to 1; got {cut!r}")

    @property
    def plain(self) -> bool:
        """Whether every point is paired, however far its neighbour is."""
        return self.estimator != "auto"

    def basis(self, *, rigid: bool = False) -> np.ndarray:
        """Return the twists that the pose may follow, one a row."""
        scale = (SCALE,) if self.scale and not rigid else ()
        return AXES.take((*MOTIONS[self.motion], *scale), axis=0)

    def solver_at(self, iteration: int) -> SolverOptions:
        """Return the solver's options with another seed, and so another sketch, for each step."""
        solver = self.solver
        return solver if solver.automatic else replace(solver, seed=solver.seed + iteration)


class OutOfBudget(Exception):
    """Ends a long stage that has no use for half an answer."""


@dataclass
class Budget:
    """The limits on time and steps, and the steps taken so far."""

    deadline: float = math.inf  # on time.perf_counter
    max_iterations: float = math.inf
    iterations: int = 0

    @property
    def spent(self) -> bool:
        """Whether the time or the iterations have run out."""
        return self.iterations >= self.max_iterations or time.perf_counter() > self.deadline

    def check(self) -> None:
        """Raise `OutOfBudget` if they have."""
        if self.spent:
            raise OutOfBudget


class Problem(NamedTuple):
    """One pair of scans. Here and in every stage a pose is T_target_source, in local frames."""

    source: Scan
    target: Scan
    start: np.ndarray
    options: Options
    budget: Budget
    rng: np.random.Generator
