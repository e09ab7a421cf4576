"""What the caller asked of one fit."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.solver.options import AUTOMATIC, SolverOptions


class Settings(NamedTuple):
    """The options of `find_homography` and `find_transform`, checked."""

    scores: np.ndarray | None = None
    threshold: float = math.inf  # in the caller's units; infinity to find it from the data
    reflections: bool = True
    options: SolverOptions = AUTOMATIC
