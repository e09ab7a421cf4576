"""What the caller asked of one robust fit."""

from typing import NamedTuple

import numpy as np

from robustcv.solver.options import SolverOptions


class Settings(NamedTuple):
    """The caller's options, checked."""

    scores: np.ndarray | None  # one for each of the caller's matches; lower is better
    reach: float  # the threshold in normalised units, or infinity to find it from the data
    reflections: bool
    options: SolverOptions
    seed: int
