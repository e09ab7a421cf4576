"""The exact pose of a scan that holds the very points of the other: a copy, a crop, a subset.

Means over voxels cannot use that, so once the pose is known to a small part of a voxel, the raw
points inside three thin slabs are compared.
"""

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface
from robustcv.geometry.sim3 import IDENTITY, Pivot, apply, inverse, rotation_vector
from robustcv.registration.hypothesis import Hypothesis
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import SolverOptions
from robustcv.solver.quantiles import quantile
from robustcv.threads import spans

_SLAB, _SEARCH_RADIUS, _SAME = 0.12, 0.06, 1e-3  # spacings: half a slab; the pose's error; rounding
_FEW, _SAMPLE = 3000, 6000  # points: all of so few are compared; of the query
_FEWEST, _LEAST_SHARE = 10, 0.15  # shared points, below which a coincidence is possible
# The quantile of the distances that sets the loss's scale, as many are not shared.
_NEAR_SHARE = 0.3
_SLIGHT, _MOST_CHI_SQUARE = 5e-3, 500  # spacings, or by the information: a plausible correction


def snap(
    scans: tuple[Scan, Scan], found: Hypothesis, basis: np.ndarray, solver: SolverOptions
) -> tuple[np.ndarray, float] | None:
    """If the scans share points exactly, return the pose and their RMSE."""
    pairing, pose = found.pairing, found.T_target_source
    query, reference = scans[::-1] if pairing.swapped else scans
    T_reference_query = inverse(pose) if pairing.swapped else pose
    own, spacing = query.sample(_SAMPLE), pairing.reference.spacing
    brought = apply(T_reference_query, own)
    centre = apply(T_reference_query, pairing.outline.mean(axis=0))
    if len(reference.points) > _FEW and len(own) > _FEW // 10:
        inside = _in_slabs(brought, centre, (_SLAB - _SEARCH_RADIUS) * spacing)
        own, brought = own[inside], brought[inside]
        others = _slab_points(reference, centre, _SLAB * spacing)
    else:
        others = reference.sample(100 * _FEW)
    if min(len(own), len(others)) < _FEWEST:
        return None
    surface, needed = (
        Surface(others, np.ones(len(others)), spacing),
        max(_FEWEST, _LEAST_SHARE * len(own)),
    )
    nearest, _ = surface.nearest(brought, IDENTITY, _SEARCH_RADIUS * spacing)
    if np.count_nonzero(nearest >= 0) < needed:
        return None
    source, target = own[nearest >= 0], surface.points[nearest[nearest >= 0]]
    source, target = (target, source) if pairing.swapped else (source, target)
    snapped = fit_shared(source, target, pose, pairing.pivot(pose), basis, _NEAR_SHARE, 1, solver)
    distances = np.linalg.norm(target - apply(snapped, source), axis=1)
    shared = distances[distances < _SAME * pairing.spacing(pose)]
    if len(shared) < needed or not _is_plausible(snapped, found):
        return None
    return snapped, float(np.sqrt(np.mean(shared**2)))


def fit_shared(
    source: np.ndarray,
    target: np.ndarray,
    pose: np.ndarray,
    pivot: Pivot,
    basis: np.ndarray,
    share: float,
    factor: float,
    solver: SolverOptions,
) -> np.ndarray:
    """Fit matched points with Cauchy's loss, at `factor` times a quantile of their distances."""
    for _ in range(3):
        points = apply(pose, source)
        residuals = (target - points).T
        scale = factor * quantile(np.linalg.norm(residuals, axis=0), share) + 1e-15 * pivot.lever
        jacobian = np.tensordot(basis, pivot.velocities(points), 1)
        x = fit_rows(jacobian, residuals, loss="cauchy", scale=scale, options=solver)
        pose = pivot.motion(x @ basis) @ pose
    return pose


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


def _is_plausible(snapped: np.ndarray, found: Hypothesis) -> bool:
    """A LiDAR's rings on level ground repeat wherever it stands, and must not hold it still."""
    pose = found.T_target_source
    pivot, change = found.pairing.pivot(pose), snapped @ inverse(pose)
    shift = apply(change, pivot.centre) - pivot.centre
    twist = np.array([*pivot.lever * rotation_vector(change), *shift, 0])
    slight = found.pairing.moved_by(pose, snapped) < _SLIGHT
    return slight or twist @ found.information @ twist < _MOST_CHI_SQUARE
