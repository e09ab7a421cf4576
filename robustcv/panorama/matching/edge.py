"""An edge of the match graph: two photos that overlap."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.panorama.cameras import apply_homography
from robustcv.panorama.matching.pair import Pair

_SURE_AGREEMENT = 0.7  # the share of an overlap above which no better edge is sought


class Edge(NamedTuple):
    """Two photos that overlap: the homography from the first to the second, and sure matches."""

    first: int
    second: int
    matrix: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    noise: float  # the median distance of the matches from the homography, in full-size pixels
    agreement: float = 1.0  # the share of the overlap in which the photos look alike
    exact: float = 0.0  # the share of the matches that the homography fits too closely to show
    parallax: bool = False  # whether the homography fits too little of the overlap to verify it

    @property
    def doubtful(self) -> bool:
        """Whether it may lay one row of windows on the next, and a better edge should be sought."""
        return self.agreement < _SURE_AGREEMENT

    @property
    def rank(self) -> tuple[bool, float]:
        """Orders rival edges. One that fits a plane beats one that roughly fits several."""
        return not self.doubtful, self.agreement * (self.exact if self.doubtful else 1)

    def reversed(self) -> "Edge":
        """Return the same edge, from its second photo to its first."""
        matrix = np.linalg.inv(self.matrix)
        return Edge(self.second, self.first, matrix, self.dst, self.src, self.noise)

    def shift(self) -> tuple[np.ndarray, float]:
        """Return the median step of the matches, and their median distance from it."""
        steps = self.dst - self.src
        step = np.median(steps, axis=0)
        return step, float(np.median(np.hypot(*(steps - step).T)))

    def record(self, src: np.ndarray, dst: np.ndarray, threshold: float) -> Pair:
        """Return the `Pair` of these matches, whose inliers lie within `threshold` pixels."""
        errors = np.linalg.norm(apply_homography(self.matrix, src) - dst, axis=1)
        inliers = errors <= max(threshold, errors.min())
        rmse = math.sqrt(np.mean(errors[inliers] ** 2))
        matrix = self.matrix / (self.matrix[2, 2] or 1)
        return Pair((self.first, self.second), src, dst, inliers, matrix, rmse)


Key = tuple[int, int]  # two photo numbers, the lower first
Join = tuple[int, int]  # the same, by their positions in the input
Outcome = tuple[Pair, Edge | None]  # the record of an attempt, and the edge if the photos overlap
