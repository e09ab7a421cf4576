"""What one registration was asked for, and what it has spent."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.checks import one_of
from robustcv.errors import InputError
from robustcv.geometry.sim3 import MOTIONS, SCALE
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import AUTOMATIC, ESTIMATORS, SolverOptions

METRICS = ("symmetric", "plane", "point")
_AXES = np.eye(7)


@dataclass
class Job:
    """The checked options of one call, with its random numbers and its clock."""

    scale: bool = False
    motion: str = "free"
    metric: str = "symmetric"
    estimator: str = "auto"
    solver: SolverOptions = AUTOMATIC
    deadline: float = math.inf  # on time.perf_counter
    max_iterations: float = math.inf
    iterations: int = 0
    stopped: bool = False  # some work was left undone because the job was spent
    rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        one_of(self.motion, "motion", MOTIONS)
        one_of(self.metric, "metric", METRICS)
        one_of(self.estimator, "estimator", ESTIMATORS)
        if not isinstance(self.scale, bool | np.bool_):
            raise InputError(
                f"scale must be True or False; got {self.scale!r}. Give a known scale in init"
            )
        self.rng = np.random.default_rng(self.solver.seed)

    @property
    def spent(self) -> bool:
        """Whether the time or the iterations have run out."""
        self.stopped = self.iterations >= self.max_iterations or time.perf_counter() > self.deadline
        return self.stopped

    def basis(self, *, rigid: bool = False) -> np.ndarray:
        """Return the twists that the pose may follow, one a row."""
        scale = (SCALE,) if self.scale and not rigid else ()
        return _AXES.take((*MOTIONS[self.motion], *scale), axis=0)

    def fit(
        self,
        columns: np.ndarray,
        gaps: np.ndarray,
        weights: np.ndarray,
        loss: str,
        scale: float,
        steps: int = 4,
    ) -> np.ndarray:
        """Fit rows with the shared solver, by the caller's method and sketch."""
        return fit_rows(
            columns,
            gaps,
            weights,
            loss=loss,
            scale=scale,
            steps=steps,
            options=self.solver
            if self.solver.automatic
            else replace(self.solver, seed=self.solver.seed + self.iterations),
        )

    @contextlib.contextmanager
    def using(self, metric: str, estimator: str) -> Iterator[None]:
        """Fit other rows, or fit them in another way, for a while."""
        before = self.metric, self.estimator
        self.metric, self.estimator = metric, estimator
        try:
            yield
        finally:
            self.metric, self.estimator = before
