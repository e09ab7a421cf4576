"""The exact pose of a scan that holds the very points of the other: a copy, a crop, a subset.

Means over voxels cannot use that, so once the pose is known to a small part of a voxel, the raw
points inside three thin slabs are compared.
"""

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface, median
from robustcv.geometry.sim3 import IDENTITY, apply, inverse, rotation_vector
from robustcv.registration.hypothesis import Attempt
from robustcv.solver.irls_step import fit_rows
from robustcv.threads import spans

_SLAB, _REACH, _SAME = 0.12, 0.06, 1e-3  # grains
_FEW = 3000  # points, all of which are compared
_FEWEST_TWINS = 10


def snap(scans: tuple[Scan, Scan], attempt: Attempt, basis: np.ndarray) -> None:
    """If the scans share points exactly, move the attempt's pose to where they coincide."""
    pairing, pose = attempt.pairing, attempt.pose
    asker, searched = scans[::-1] if pairing.backwards else scans
    there, grain = inverse(pose) if pairing.backwards else pose, pairing.searched.grain
    own = asker.sample(6000)
    brought, centre = apply(there, own), apply(there, pairing.outline.mean(axis=0))
    if len(searched.points) > _FEW and len(own) > _FEW // 10:
        inside = _in_slabs(brought, centre, (_SLAB - _REACH) * grain)
        own, brought = own[inside], brought[inside]
        others = _slab_points(searched, centre, _SLAB * grain)
    else:
        others = searched.sample(100 * _FEW)
    if min(len(own), len(others)) < _FEWEST_TWINS:
        return
    surface = Surface(others, np.ones(len(others)), grain)
    found, _ = surface.nearest(brought, IDENTITY, _REACH * grain)
    if np.count_nonzero(found >= 0) < max(_FEWEST_TWINS, 0.15 * len(own)):
        return
    source, target = own[found >= 0], surface.points[found[found >= 0]]
    source, target = (target, source) if pairing.backwards else (source, target)
    snapped, gaps = _fit_twins(source, target, attempt, basis)
    twins = gaps < _SAME * pairing.grain(pose)
    if twins.sum() >= max(_FEWEST_TWINS, 0.15 * len(own)) and _is_plausible(snapped, attempt):
        attempt.pose, attempt.twin_rmse = snapped, float(np.sqrt(np.mean(gaps[twins] ** 2)))
        attempt.misfit = min(attempt.misfit, 0.01 * (1 - twins.sum() / len(own)))


def _in_slabs(points: np.ndarray, centre: np.ndarray, half: float) -> np.ndarray:
    x, y, z = (abs(points[:, axis] - centre[axis]) < half for axis in range(3))
    return x | y | z


def _slab_points(scan: Scan, centre: np.ndarray, half: float) -> np.ndarray:
    blocks = (scan.points[start:stop] for start, stop in spans(len(scan.points), 1 << 16))
    with np.errstate(all="ignore"):
        points = np.vstack(
            [block[_in_slabs(block, centre + scan.origin, half)] for block in blocks]
        )
    return points[scan.usable(points)] - scan.origin


def _fit_twins(
    source: np.ndarray, target: np.ndarray, attempt: Attempt, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    pose, pivot = attempt.pose, attempt.pairing.pivot(attempt.pose)
    for _ in range(3):
        points = apply(pose, source)
        gaps = (target - points).T
        scale = median(np.linalg.norm(gaps, axis=0), 0.3) + 1e-15 * pivot.lever
        columns = np.tensordot(basis, pivot.velocities(points), 1)
        pose = pivot.motion(fit_rows(columns, gaps, loss="cauchy", scale=scale) @ basis) @ pose
    return pose, np.linalg.norm(target - apply(pose, source), axis=1)


def _is_plausible(snapped: np.ndarray, attempt: Attempt) -> bool:
    """A LiDAR's rings on level ground repeat wherever it stands, and must not hold it still."""
    pivot, change = attempt.pairing.pivot(attempt.pose), snapped @ inverse(attempt.pose)
    shift = apply(change, pivot.centre) - pivot.centre
    twist = np.array([*pivot.lever * rotation_vector(change), *shift, 0])
    slight = attempt.pairing.moved_by(attempt.pose, snapped) < 5 * _SAME
    return slight or twist @ attempt.certainty @ twist < 500
