"""The record of one attempt to match two photos."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """The attempt to match two photos.

    Attributes
    ----------
    images : (int, int)
        Their positions in the input, the lower first.
    src, dst : (n, 2) arrays
        The matches, as full-size pixels of the first and of the second.
    inliers : (n,) boolean array
    matrix : (3, 3) array or None
        The homography from the first photo to the second. None if they were not linked.
    rmse : float or None
        Of the inliers, in pixels of the second photo.
    """

    images: tuple[int, int]
    src: np.ndarray
    dst: np.ndarray
    inliers: np.ndarray
    matrix: np.ndarray | None = None
    rmse: float | None = None

    def __repr__(self) -> str:
        verdict = "not linked" if self.matrix is None else "linked"
        return f"Pair({self.images}, {self.inliers.sum()} of {len(self.src)} matches, {verdict})"
