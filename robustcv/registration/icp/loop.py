"""Iterative closest points on a sketch: a small sample at first, and a shrinking reach."""

import math

import numpy as np

from robustcv.clouds.spatial.surface import median
from robustcv.clouds.spatial.surfels import POINT
from robustcv.geometry.sim3 import SCALE, Pivot, apply, scale_of
from robustcv.registration.icp.correspondences import Pairing, Pairs
from robustcv.registration.icp.residuals import SOURCE_SHARE, plane_rows
from robustcv.registration.options import Job

_LAST_REACH = 1.5  # grains
_FIRST_SAMPLE, _LAST_SAMPLE = 128, 256
_PULL = 0.01 * np.eye(7)
_MOST_RESCALING = 3.0  # beyond it the source is collapsing onto a spot, or the target is


def first_reach(pairing: Pairing, sample: np.ndarray, pose: np.ndarray) -> float:
    """Return three times the median distance to a neighbour."""
    distances = pairing.pairs(sample[:48], pose, math.inf).distances
    return 3 * median(distances) if len(distances) else 0.0


def approach(
    pairing: Pairing, sample: np.ndarray, pose: np.ndarray, reach: float, steps: int, job: Job
) -> np.ndarray:
    """Fit the pairs within `reach`, and halve it whenever the pose settles, down to the grain."""
    last = _LAST_REACH * pairing.grain(pose)
    reach = max(reach, 2 * last)
    # Point-to-point rows resist sliding, so they take many more and smaller steps.
    steps, small = (5 * steps, 0.002) if job.metric == "point" else (steps, 0.04)
    while True:
        size = _FIRST_SAMPLE if reach > 2 * last else _LAST_SAMPLE
        pose, _ = settle(pairing, sample[:size], pose, reach, small * reach, steps, job)
        if reach <= last or job.spent:
            return pose
        reach = reach / 2 if reach > 2.8 * last else last


def settle(
    pairing: Pairing,
    sample: np.ndarray,
    pose: np.ndarray,
    reach: float,
    small: float,
    steps: int,
    job: Job,
) -> tuple[np.ndarray, bool]:
    """Pair and fit up to `steps` times. Return the pose, and whether a step fell below `small`."""
    # While the scans are far apart, shrinking the source would bring all its points closer.
    basis = job.basis(rigid=math.inf > reach > pairing.pivot(pose).lever)
    gain, heading = 1.0, np.zeros(7)
    for _ in range(steps):
        if job.spent:
            break
        pivot, pairs = pairing.pivot(pose), pairing.pairs(sample, pose, reach)
        if len(pairs.distances) < 3:
            break
        twist = _step(pairs, pose, pivot, basis, reach, job)
        job.iterations += 1
        size = math.sqrt(twist @ twist)
        # Steps that keep their direction are creeping along a valley, so lengthen them.
        gain = min(1.6 * gain, 6) if twist @ heading > 0.85 * size else 1.0
        heading = twist / (size or 1)
        twist = heading * min(gain * size, reach)
        twist[SCALE] = min(max(twist[SCALE], -0.2 * pivot.lever), 0.2 * pivot.lever)
        moved = pivot.motion(twist) @ pose
        if not 1 / _MOST_RESCALING < scale_of(moved) / pairing.scale < _MOST_RESCALING:
            break
        pose = moved
        if gain * size < small:
            return pose, True
    return pose, False


def point_rows(pairs: Pairs, pose: np.ndarray, pivot: Pivot) -> tuple[np.ndarray, np.ndarray]:
    """Return the (7, 3, n) columns and (3, n) gaps that move each point onto its partner."""
    points = apply(pose, pairs.source[:, POINT])
    return pivot.velocities(points), (pairs.target[:, POINT] - points).T


def _step(
    pairs: Pairs, pose: np.ndarray, pivot: Pivot, basis: np.ndarray, reach: float, job: Job
) -> np.ndarray:
    plain = job.estimator != "auto"
    weights = np.ones(len(pairs.distances)) if plain else (1 - (pairs.distances / reach) ** 2) ** 2
    if job.metric == "point":
        columns, gaps = point_rows(pairs, pose, pivot)
        columns = columns[basis.argmax(axis=1)]
    else:
        rows = plane_rows(pairs.source, pairs.target, pose, pivot, SOURCE_SHARE[job.metric])
        if not plain:
            doubt = np.hypot(1, rows.thicknesses * (10 / reach)) * (1 + 0.1 * rows.slides**2)
            weights *= rows.cosines**2 / doubt
        # A faint pull to zero holds the motions that the surfaces leave free.
        d = len(basis)
        columns = np.concatenate([basis @ rows.columns, _PULL[:d, :d]], axis=1)
        gaps = np.concatenate([rows.gaps, np.zeros(d)])
        weights = np.concatenate([weights, [weights.sum()] * d])
    floor = 0.02 * reach
    if plain or job.metric == "point":
        floor = 0.05 * median(pairs.distances) + 1e-9 * pivot.lever
    loss = job.estimator if plain else "l1"
    return job.fit(columns, gaps, weights, loss, floor, steps=8 if plain else 4) @ basis
