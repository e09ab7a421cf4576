"""Rough poses from matched local descriptors, for scans that start anywhere and at any size."""

from collections.abc import Iterator

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.geometry.sim3 import apply, nearest_rotation, scale_of, shift_by
from robustcv.registration.coarse.compatibility import compatible_groups
from robustcv.registration.coarse.descriptors import closest, describe
from robustcv.registration.coarse.starts import allowed_poses
from robustcv.registration.options import Budget, OutOfBudget, Problem

_MATCHES = 1000  # the compatibility matrix grows with their square
_MOST_KEYPOINTS = 80_000  # of the larger scan; a bound on time and memory
_RADIUS = 5.3  # spacings, which give a descriptor about ninety neighbours
_SPARSER = 1.5  # voxels; a scan with a wider spacing cannot show what the other does
_GROUPS = 10  # poses that one level proposes
_SLACK, _INLIER, _EXPLAINED = 1.2, 1.5, 4  # spacings: of a distance; to support; to join no more
_STRETCH = 0.08  # half a step of the scales that are tried
_SCALE_RANGE = (0.75, 1.33)  # of the scale tried, outside which descriptors match only by chance
_UNTRIED = 0.3  # the weight of a proposal until it is tried, which is that of a typical wrong one
_ON_A_LINE = 1e-9  # the second singular value of matched points over the first, from rounding


class Matches:
    """The features that match at one coarseness and scale, and the poses that they propose."""

    def __init__(
        self, problem: Problem, source: np.ndarray, target: np.ndarray, spacing: float, scale: float
    ) -> None:
        self._problem, self._surfels = problem, (source, target)
        self._source, self._target = source[:, :3], target[:, :3]
        self._spacing, self._scale = spacing, scale
        self._explained = np.zeros(len(source), bool)  # by some proposal
        self._inliers = np.zeros((0, len(source)), bool)  # a row for each proposal
        self._weights: list[float] = []

    def proposals(self) -> Iterator[np.ndarray]:
        """Yield poses, the likeliest first. One that is revised meanwhile is not proposed again."""
        problem, (source, target) = self._problem, self._surfels
        scaled, rescale = source.copy(), problem.options.scale
        scaled[:, :3] *= self._scale
        slack = _SLACK * self._spacing, _STRETCH * rescale
        groups = compatible_groups(scaled, target, *slack, self._explained)
        for _ in range(_GROUPS):
            if problem.budget.spent or (group := next(groups, None)) is None:
                return
            pose = fit_pose(self._source[group], self._target[group], self._scale, rescale)
            if pose is not None and self.suit(pose):
                self._explained |= self.errors(pose) < _EXPLAINED
                for allowed in allowed_poses([pose], problem):
                    self._inliers = np.vstack([self._inliers, self.errors(allowed) < _INLIER])
                    self._weights.append(_UNTRIED)
                    yield allowed

    def suit(self, pose: np.ndarray) -> bool:
        """Tell whether descriptors at this scale could match at the pose's."""
        return _SCALE_RANGE[0] < scale_of(pose) / self._scale < _SCALE_RANGE[1]

    def errors(self, pose: np.ndarray) -> np.ndarray:
        """Return how far apart the pose leaves each match, in spacings."""
        gaps = apply(pose, self._source) - self._target
        return np.sqrt(np.einsum("ij,ij->i", gaps, gaps)) / self._spacing

    def revise(self, pose: np.ndarray, weight: float) -> None:
        """Note where ICP has taken the last proposal, and how well the scans agree there."""
        errors = self.errors(pose)
        self._inliers[-1], self._weights[-1] = errors < _INLIER, weight
        self._explained |= errors < _EXPLAINED

    def support(self, pose: np.ndarray) -> tuple[int, float]:
        """Return how many matches agree with the pose, and the most weight of one elsewhere."""
        errors = self.errors(pose)
        elsewhere = np.count_nonzero(self._inliers & (errors > _EXPLAINED), axis=1) * self._weights
        return int(np.count_nonzero(errors < _INLIER)), float(elsewhere.max(initial=0))


def match_features(problem: Problem, scale: float, coarseness: float) -> Matches | None:
    """Match the scans' features, or return None if the budget runs out meanwhile.

    `scale` is the source's, or a guess at it. `coarseness` multiplies the base voxel.
    """
    try:
        return Matches(problem, *_matched_surfels(problem, scale, coarseness), scale)
    except OutOfBudget:
        return None


def fit_pose(
    source: np.ndarray, target: np.ndarray, scale: float, rescale: bool
) -> np.ndarray | None:
    """Return the least-squares fit of matched points (Umeyama, 1991), unless they form a line.

    It has this `scale` unless `rescale` frees it. `find_transform` fits the same, but with its
    checks it takes over a millisecond, and a level has ten groups.
    """
    centres = source.mean(axis=0), target.mean(axis=0)
    arms = source - centres[0]
    covariance = (target - centres[1]).T @ arms
    first, second, _ = np.linalg.svd(covariance, compute_uv=False)
    if not second > _ON_A_LINE * first:
        return None
    turn = nearest_rotation(covariance)
    linear = turn * (np.vdot(turn, covariance) / np.vdot(arms, arms) if rescale else scale)
    pose = shift_by(centres[1] - linear @ centres[0])
    pose[:3, :3] = linear
    return pose


def _matched_surfels(
    problem: Problem, scale: float, coarseness: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the source's surfels, the target's that they match, and their spacing."""
    source, target, _, _, budget, _ = problem
    budget.check()
    voxel = coarseness * min(scale * source.base_level.voxel, target.base_level.voxel)
    ours, theirs = source.feature_surface(voxel / scale), target.feature_surface(voxel)
    spacing = max(scale * ours.spacing, theirs.spacing)
    if spacing > _SPARSER * voxel:
        ours, theirs = source.feature_surface(spacing / scale), target.feature_surface(spacing)
    radius = _RADIUS * spacing
    if len(ours) <= len(theirs):
        return *_match(ours, theirs, radius / scale, radius, budget), spacing
    b, a = _match(theirs, ours, radius, radius / scale, budget)
    return a, b, spacing


def _match(
    small: Surface, large: Surface, small_radius: float, large_radius: float, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Return the surfels of the smaller surface's most telling points, and of their matches."""
    asked, offered = small.spread(3 * _MATCHES // 2), large.spread(_MOST_KEYPOINTS)
    ours = describe(small, asked, small_radius, budget)
    theirs = describe(large, offered, large_radius, budget)
    # The typical descriptor is that of a plain wall or floor, which matches anywhere.
    oddness = abs(ours - np.median(ours[::8], axis=0)).sum(axis=1)
    telling = np.argsort(-oddness, kind="stable")[:_MATCHES]
    partners = offered[closest(ours[telling], theirs, budget)]
    return small.surfels(asked[telling]), large.surfels(partners)
