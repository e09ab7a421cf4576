"""Rough poses from matched local descriptors, for scans that start anywhere and at any size."""

import itertools
from collections.abc import Iterator

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.errors import RobustCVError
from robustcv.geometry.api import find_transform
from robustcv.geometry.sim3 import apply, scale_of
from robustcv.registration.coarse.compatibility import compatible_groups
from robustcv.registration.coarse.descriptors import closest, describe
from robustcv.registration.options import Problem

_MATCHES = 1000  # the compatibility matrix grows with their square
_MOST_KEYPOINTS = 80_000  # of the larger scan; a bound on time and memory
_RADIUS = 5.3  # spacings, which give a descriptor about ninety neighbours
_SPARSER = 1.5  # voxels; a scan with a wider spacing cannot show what the other does
_GROUPS = 10  # poses that one level proposes
_SLACK, _INLIER, _EXPLAINED = 1.2, 1.5, 4  # spacings: of a distance; to support; to seed no group
_STRETCH = 0.08  # half a step of the scales that are tried
_SCALE_RANGE = (0.75, 1.33)  # of the scale tried, outside which descriptors match only by chance


def rough_poses(
    problem: Problem, scale: float, coarseness: float
) -> Iterator[tuple[np.ndarray, int]]:
    """Yield poses between the scans' local frames, likeliest first, and how many matches agree.

    `scale` is the source's, or a guess at it. `coarseness` multiplies the base voxel.
    """
    source, target, _, options, budget, _ = problem
    if budget.spent:
        return
    voxel = coarseness * min(scale * source.base_level.voxel, target.base_level.voxel)
    ours, theirs = source.feature_surface(voxel / scale), target.feature_surface(voxel)
    spacing = max(scale * ours.spacing, theirs.spacing)
    if spacing > _SPARSER * voxel:
        ours, theirs = source.feature_surface(spacing / scale), target.feature_surface(spacing)
    if len(ours) <= len(theirs):
        a, b = _match(ours, theirs, _RADIUS * spacing / scale, _RADIUS * spacing)
    else:
        b, a = _match(theirs, ours, _RADIUS * spacing, _RADIUS * spacing / scale)
    scaled = a.copy()
    scaled[:, :3] *= scale
    explained = np.zeros(len(a), bool)
    groups = compatible_groups(scaled, b, _SLACK * spacing, _STRETCH * options.scale, explained)
    for group in itertools.islice(groups, _GROUPS):
        if budget.spent:
            return
        pose = fit_pose(a[group, :3], b[group, :3], scale, options.scale)
        if pose is not None and _SCALE_RANGE[0] < scale_of(pose) / scale < _SCALE_RANGE[1]:
            errors = np.linalg.norm(apply(pose, a[:, :3]) - b[:, :3], axis=1)
            explained |= errors < _EXPLAINED * spacing
            yield pose, int(np.count_nonzero(errors < _INLIER * spacing))


def fit_pose(
    source: np.ndarray, target: np.ndarray, scale: float, rescale: bool
) -> np.ndarray | None:
    """Return the fit of matched points, which has this `scale` unless `rescale` frees it."""
    model = "similarity" if rescale else "rigid"
    try:
        estimate = find_transform(scale * source, target, model=model, estimator="l2")
    except RobustCVError:  # the points lie on a line
        return None
    return estimate.matrix * (scale, scale, scale, 1)


def _match(
    small: Surface, large: Surface, small_radius: float, large_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the surfels of the smaller surface's most telling points, and of their matches."""
    asked, offered = small.spread(3 * _MATCHES // 2), large.spread(_MOST_KEYPOINTS)
    ours, theirs = describe(small, asked, small_radius), describe(large, offered, large_radius)
    # The typical descriptor is that of a plain wall or floor, which matches anywhere.
    oddness = abs(ours - np.median(ours[::8], axis=0)).sum(axis=1)
    telling = np.argsort(-oddness, kind="stable")[:_MATCHES]
    return small.surfels(asked[telling]), large.surfels(offered[closest(ours[telling], theirs)])
