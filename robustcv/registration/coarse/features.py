"""Rough poses from matched shapes, for scans that start anywhere and at any size."""

import itertools
from collections.abc import Iterator

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.errors import RobustCVError
from robustcv.geometry.api import find_transform
from robustcv.geometry.sim3 import apply, scale_of
from robustcv.registration.coarse.compatibility import compatible_groups
from robustcv.registration.coarse.descriptors import closest, describe
from robustcv.registration.options import Job

_MATCHES = 1000
_MOST_KEYPOINTS = 80_000
_RADIUS = 5.3  # grains
_GROUPS = 10
_STRETCH = 0.08  # half a step of the scales that are tried


def rough_poses(
    source: Scan, target: Scan, scale: float, coarseness: float, job: Job
) -> Iterator[tuple[np.ndarray, int]]:
    """Yield poses between the scans' local frames, likeliest first, and how many matches agree.

    `scale` is the source's, or a guess at it. `coarseness` multiplies the natural voxel.
    """
    if job.spent:
        return
    voxel = coarseness * min(scale * source.natural.voxel, target.natural.voxel)
    ours, theirs = source.surface(voxel / scale), target.surface(voxel)
    grain = max(scale * ours.grain, theirs.grain)
    if grain > 1.5 * voxel:  # the denser scan must not show shapes that the sparser one cannot
        ours, theirs = source.surface(grain / scale), target.surface(grain)
    if len(ours) <= len(theirs):
        a, b = _match(ours, theirs, _RADIUS * grain / scale, _RADIUS * grain)
    else:
        b, a = _match(theirs, ours, _RADIUS * grain, _RADIUS * grain / scale)
    scaled = a.copy()
    scaled[:, :3] *= scale
    explained = np.zeros(len(a), bool)
    groups = compatible_groups(scaled, b, 1.2 * grain, _STRETCH * job.scale, explained)
    for group in itertools.islice(groups, _GROUPS):
        if job.spent:
            return
        pose = fit_pose(a[group, :3], b[group, :3], scale, job)
        if pose is not None and 0.75 < scale_of(pose) / scale < 1.33:
            errors = np.linalg.norm(apply(pose, a[:, :3]) - b[:, :3], axis=1)
            explained |= errors < 4 * grain
            yield pose, int(np.count_nonzero(errors < 1.5 * grain))


def fit_pose(source: np.ndarray, target: np.ndarray, scale: float, job: Job) -> np.ndarray | None:
    """Return the fit of matched points, which has this `scale` unless the job frees it."""
    model = "similarity" if job.scale else "rigid"
    try:
        estimate = find_transform(scale * source, target, model=model, estimator="l2")
    except RobustCVError:  # the points lie on a line
        return None
    return estimate.matrix * (scale, scale, scale, 1)


def _match(
    small: Surface, large: Surface, small_radius: float, large_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the patches of the smaller surface's most telling points, and of their matches."""
    asked, offered = small.spread(3 * _MATCHES // 2), large.spread(_MOST_KEYPOINTS)
    ours, theirs = describe(small, asked, small_radius), describe(large, offered, large_radius)
    # The typical descriptor is that of a plain wall or floor, which matches anywhere.
    oddness = abs(ours - np.median(ours[::8], axis=0)).sum(axis=1)
    telling = np.argsort(-oddness, kind="stable")[:_MATCHES]
    return small.patches(asked[telling]), large.patches(offered[closest(ours[telling], theirs)])
