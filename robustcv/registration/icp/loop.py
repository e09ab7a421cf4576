"""Iterative closest points (Besl and McKay, 1992) on a sample, within a shrinking distance."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.sim3 import SCALE, scale_of
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.metrics import METRICS
from robustcv.registration.options import Budget, Options
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.quantiles import median

_PROBES = 48  # points, enough for the median distance that sets the first pairing distance
_LAST_DISTANCE = 1.5  # spacings, within which a point on the surface always has a neighbour
_LAST_HALVING = 2.8  # last distances; from nearer, halving would leave a stage too like the last
_FIRST_SAMPLE, _LAST_SAMPLE = 128, 256  # points; the fine steps supply the accuracy
_IRLS_STEPS, _PLAIN_IRLS_STEPS = 4, 8  # a plain l1 fit has wrong pairs to discount as well
# Steps that agree to this cosine creep along a valley, so each is lengthened, up to a factor.
_CREEPING, _GAIN, _MOST_GAIN = 0.85, 1.6, 6
_MOST_GROWTH = 0.2  # of the log scale in one step, over which the rows stay linear
_MOST_RESCALING = 3.0  # beyond this factor the source is collapsing onto a spot, or the target is


class IcpFit(NamedTuple):
    """Where ICP ended, and whether its last step was below the tolerance."""

    T_target_source: np.ndarray
    converged: bool


def first_distance(pairing: Pairing, sample: np.ndarray, pose: np.ndarray) -> float:
    """Return three times the median distance to a neighbour."""
    distances = pairing.pairs(sample[:_PROBES], pose, math.inf).distances
    return 3 * median(distances) if len(distances) else 0.0


def coarse_to_fine(
    pairing: Pairing,
    sample: np.ndarray,
    pose: np.ndarray,
    max_distance: float,
    steps: int,
    options: Options,
    budget: Budget,
    finest: float = _LAST_DISTANCE,
) -> np.ndarray:
    """Run ICP, and halve `max_distance` whenever the pose settles, down to `finest` spacings."""
    spacing, metric = pairing.spacing(pose), METRICS[options.metric]
    last = _LAST_DISTANCE * spacing
    distance, steps = max(max_distance, 2 * last), steps * metric.slowness
    while True:
        some = sample[: _FIRST_SAMPLE if distance > 2 * last else _LAST_SAMPLE]
        limits = Limits(distance, metric.tolerance * distance, steps)
        pose = icp(pairing, some, pose, limits, options, budget).T_target_source
        if distance <= finest * spacing or budget.spent:
            return pose
        distance = distance / 2 if distance > _LAST_HALVING * last else last


class Limits(NamedTuple):
    """How far ICP pairs points, and when it stops. Lengths are in the target's units."""

    max_distance: float
    tolerance: float
    steps: int


def icp(
    pairing: Pairing,
    sample: np.ndarray,
    pose: np.ndarray,
    limits: Limits,
    options: Options,
    budget: Budget,
) -> IcpFit:
    """Pair the sample with its nearest points and fit their rows, until the pose settles."""
    metric, max_distance = METRICS[options.metric], limits.max_distance
    loss, steps = (options.estimator, _PLAIN_IRLS_STEPS) if options.plain else ("l1", _IRLS_STEPS)
    # While the scans are far apart, shrinking the source would bring all its points closer.
    apart = options.scale and math.inf > max_distance > pairing.pivot(pose).lever
    basis = options.basis(rigid=apart)
    gain, heading = 1.0, np.zeros(7)
    for _ in range(limits.steps):
        if budget.spent:
            break
        pivot, pairs = pairing.pivot(pose), pairing.pairs(sample, pose, max_distance)
        if len(pairs.distances) < 3:
            break
        cutoff = None if options.plain else max_distance
        jacobian, residuals, weights, floor = metric.rows(pairs, pose, pivot, basis, cutoff)
        solver = options.solver_at(budget.iterations)
        x = fit_rows(
            jacobian, residuals, weights, loss=loss, scale=floor, steps=steps, options=solver
        )
        twist = x.dot(basis)
        budget.iterations += 1
        size, growth = math.sqrt(twist.dot(twist)), _MOST_GROWTH * pivot.lever
        gain = min(_GAIN * gain, _MOST_GAIN) if twist.dot(heading) > _CREEPING * size else 1.0
        heading = twist / (size or 1)
        twist = heading * min(gain * size, max_distance)
        twist[SCALE] = min(max(twist[SCALE], -growth), growth)
        moved = pivot.motion(twist).dot(pose)
        if not 1 / _MOST_RESCALING < scale_of(moved) / pairing.scale < _MOST_RESCALING:
            break
        pose = moved
        if gain * size < limits.tolerance:
            return IcpFit(pose, True)
    return IcpFit(pose, False)
