"""What `find_homography` and `find_transform` return."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A transform, and the matches that agree with it.

    Attributes
    ----------
    matrix : (3, 3) or (4, 4) float64 array
        Takes homogeneous `src` points onto `dst`. Its last entry is 1, unless that entry is zero,
        in which case the matrix has unit norm.
    inliers : (n,) bool array
        The matches that `matrix` takes to within `threshold` of their target.
    rmse : float
        The root mean square of the inliers' distances, in the units of `dst`.
    threshold : float
        The one given, or else the one found from the noise, in the units of `dst`.
    """

    matrix: np.ndarray
    inliers: np.ndarray
    rmse: float
    threshold: float

    def __repr__(self) -> str:
        return (
            f"Estimate({np.count_nonzero(self.inliers)} of {len(self.inliers)} inliers, "
            f"rmse={self.rmse:.3g}, threshold={self.threshold:.3g})"
        )
