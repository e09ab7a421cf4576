"""Measuring how well two surfaces agree, in a way that tells a right pose from a wrong one.

Overlap alone cannot: a wrong pose may lay a whole floor on a floor. The question is what share
of the points that lie over the other scan's surface also lie on it. Points count for less the
more others share their plane, and the question is asked for each motion, so that floors which
agree do not excuse walls which do not.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import WIDTH, is_flat
from robustcv.geometry.sim3 import AXES, SCALE
from robustcv.jit import LEAN, kernel
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import principal
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.verify.evidence import NO_AGREEMENT, Agreement
from robustcv.solver.linalg import gram

_MAX_DISTANCE, _TOLERANCE = 6.0, 0.6  # spacings: to lie over a surface; the deviation of one on it
# Surfel radii from the nearest point, beyond which a point is past the surface's edge.
_BESIDE = 0.6
# Taken to disagree, besides those that do, so that few votes prove little: a share, and at most.
_DOUBT, _MOST_DOUBT = 0.025, 30
_SCAN_LINE = 1e-3  # the weight of a point that shows no surface, and so casts no doubt
_RIGID_PART = 0.05  # of a free twist; with less it is a change of scale, which is not judged
_COMMON = 0.01  # of the surface; a plane that holds this much counts half
_PARALLEL = 0.95  # cosine between the normals of coplanar surfels
_NUDGE, NUDGED_POINTS = 3.0, 400  # spacings, which part the surfaces that hold a motion; points
_LONGEST = 4.0  # of a twist of unit travel; a longer one moves an overlap that is only a speck
_HELD = 0.15  # `weakest` agreement, with the motions that were felt among those judged
FELT = 0.05  # of the overall agreement: more than a nudge along a noisy plain surface changes it


class _Votes(NamedTuple):
    jacobian: np.ndarray  # (6, n): how each motion lifts each paired point off its surface
    weights: np.ndarray
    over: np.ndarray  # the weights of the points that lie over the other surface
    on: np.ndarray  # and of those that lie on it
    flat: np.ndarray  # 1 for a point of a surface, and 0 for one of an edge or of clutter
    extent: float
    asked: int


def agreement(pairing: Pairing, pose: np.ndarray, free: np.ndarray, count: int) -> Agreement:
    """Ask `count` points of each surface. Motions along the `free` twists are not judged."""
    ways = [pairing] if pairing.borrows else [pairing, pairing.reversed]
    votes = [_votes(way, pairing, pose, count) for way in ways]
    jacobian, weights, over, on, flat = (
        np.concatenate(parts, axis=-1) for parts in list(zip(*votes))[:5]
    )
    if not over.dot(flat):
        return NO_AGREEMENT
    doubt = min(_DOUBT * sum(vote.asked for vote in votes) + 2, _MOST_DOUBT) / len(weights)
    judged = AXES[:SCALE, :SCALE]
    if pairing.query.upright:
        free = np.vstack([free, AXES[[0, 1, 5]]])  # an outline says nothing of tilt or height
    if len(free):
        _, sizes, axes = np.linalg.svd(free[:, :SCALE])
        judged = axes[
            min(np.count_nonzero(sizes > _RIGID_PART * np.linalg.norm(free, axis=1).min()), 5) :
        ]
    jacobian /= np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    possible = gram(jacobian, over + doubt * weights)
    weakest = principal(gram(jacobian, on), possible, judged)[0][0]
    # Edges and clutter hold motions too, but they agree too easily to count for more than that.
    agreeing = on.dot(flat)
    overall = agreeing / (over.dot(flat) + doubt * weights.sum())
    extent, variety = max(vote.extent for vote in votes), agreeing / (flat.dot(on / weights) + 1e-9)
    return Agreement(float(weakest), float(overall), extent, float(variety))


def resisted(pairing: Pairing, pose: np.ndarray, twists: np.ndarray) -> np.ndarray:
    """Tell along which of these twists, each of unit travel, a nudge changes the agreement.

    Clutter and foliage give normals that are too rough to show how firmly they hold a motion.
    """
    pivot = pairing.pivot(pose)
    step = min(_NUDGE * pairing.spacing(pose), pivot.lever / 2)

    twists = twists / np.maximum(np.linalg.norm(twists, axis=1, keepdims=True) / _LONGEST, 1)

    def overall(twist: np.ndarray) -> float:
        votes = _votes(pairing, pairing, pivot.motion(twist) @ pose, NUDGED_POINTS)
        on, over = votes.on.dot(votes.flat), votes.over.dot(votes.flat)
        return on / over if on else math.nan

    here = overall(np.zeros(7))
    changes = [np.ptp([overall(-step * twist), here, overall(step * twist)]) for twist in twists]
    felt = np.array(changes) > FELT
    # A few thin things can be felt too, without a surface to fit along that motion.
    return felt & (felt.any() and agreement(pairing, pose, twists[~felt], NUDGED_POINTS)[0] > _HELD)


def _votes(way: Pairing, pairing: Pairing, pose: np.ndarray, count: int) -> _Votes:
    spacing, pivot = pairing.spacing(pose), pairing.pivot(pose)
    sample = way.query.surfels(way.query.spread(count))
    pairs = way.pairs(sample, pose, _MAX_DISTANCE * spacing)
    own = pairs.target if way.swapped else pairs.source
    rarity = np.ones(len(sample)) if pairing.borrows else _rarity(sample, way.query)
    weights = rarity.take(pairs.asked) * np.where(own[:, WIDTH], 1, _SCAN_LINE)
    # Along the other surface's normals, and along the asking points' own.
    rows, lifted = (plane_rows(*pairs[:2], pose, pivot, abs(way.swapped - s)) for s in (0.0, 1.0))
    over, flat = weights * (rows.tangential < _BESIDE), is_flat(own).astype(float)
    variances = rows.thicknesses * rows.thicknesses + (_TOLERANCE * spacing) ** 2
    on = over * np.exp(-0.5 * rows.residuals * rows.residuals / variances)
    whole = len(sample) if pairing.borrows else rarity.dot(is_flat(sample)) + 1e-9
    extent = float(on.dot(flat) / whole)
    return _Votes(lifted.jacobian[:SCALE], weights, over, on, flat, extent, len(sample))


def _rarity(surfels: np.ndarray, surface: Surface) -> np.ndarray:
    """Return weights that halve where a common share of the surface is in the surfel's plane."""
    weights = np.empty(len(surfels))
    _weigh_planes(surfels, surface.planes, surface.spacing, weights)
    return weights


@kernel(**LEAN)
def _weigh_planes(
    surfels: np.ndarray, planes: np.ndarray, spacing: float, weights: np.ndarray
) -> None:
    for i in range(len(surfels)):
        x, y, z = surfels[i, 0], surfels[i, 1], surfels[i, 2]
        nx, ny, nz = surfels[i, 3], surfels[i, 4], surfels[i, 5]
        count = 0
        for j in range(planes.shape[1]):
            a, b, c = planes[0, j], planes[1, j], planes[2, j]
            near = abs(a * x + b * y + c * z - planes[3, j]) < spacing
            count += near & (abs(a * nx + b * ny + c * nz) > _PARALLEL)
        weights[i] = _COMMON / (_COMMON + count / planes.shape[1])
