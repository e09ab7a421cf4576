"""Telling a right pose from a wrong one.

Overlap alone cannot: a wrong pose may lay a whole floor on a floor. The question is what share
of the points that lie over the other scan's surface also lie on it. Points count for less the
more others share their plane, and the question is asked for each motion, so that floors which
agree do not excuse walls which do not.
"""

from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import RADIUS, WIDTH, is_flat, moved
from robustcv.geometry.sim3 import IDENTITY, SCALE
from robustcv.jit import LEAN, kernel
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.fine import Contact
from robustcv.registration.icp.residuals import gram, plane_rows

# Limits on `Agreement.score`, set between the right and the wrong poses of objects, rooms and
# LiDAR sweeps, whole, cropped, thinned, noisy, mirrored and unrelated.
HOPELESS, TRUSTED, SURE = 0.5, 0.605, 0.68
_REACH, _TOLERANCE = 6.0, 0.6  # grains
_DOUBT = 0.025  # the share of the points asked that is taken to disagree, besides those that do


class Agreement(NamedTuple):
    """Shares from 0 to 1."""

    weakest: float  # of the points over the other scan, those on it, for the worst-held motion
    overall: float  # the same for all motions together
    extent: float  # of one scan's points, those on the other; the larger of the two
    variety: float  # the mean weight of the points that agree: low where planes are all
    detail: float = 0.8  # of the last step's patches, those that match closely

    @property
    def score(self) -> float:
        """The figure that decides."""
        # Curved surfaces do not match closely by chance, so detail makes up for a weak motion.
        # The walls of two rooms do, so a scene of planes must agree better, or nearly all.
        credit = max(self.overall * self.detail - self.weakest, 0) / 2 * (1 - self.plainness)
        mixed = 0.55 * (self.weakest + credit) + 0.25 * self.overall + 0.2 * self.detail
        unexplained = min(max((0.8 - self.extent) / 0.2, 0.0), 1.0)
        return mixed - 0.07 * self.plainness * unexplained

    @property
    def plainness(self) -> float:
        """From 0 to 1: how far all that agrees lies in a few planes."""
        return min(max((0.19 - self.variety) / 0.07, 0.0), 1.0)

    @property
    def convincing(self) -> bool:
        """Whether the pose is well clear of the wrong ones that come nearest to passing."""
        if self.variety > 0.3 and self.overall >= 0.77 and self.detail >= 0.65:
            return self.score >= TRUSTED + 0.01
        return self.score >= (SURE if self.extent >= 0.6 else SURE + 0.04)


NO_VOTES = Agreement(0.0, 0.0, 0.0, 0.0)


class _Votes(NamedTuple):
    columns: np.ndarray  # (6, n): how each motion lifts each paired point off its surface
    weights: np.ndarray
    over: np.ndarray  # the weights of the points that lie over the other surface
    on: np.ndarray  # and of those that lie on it
    extent: float
    asked: int


def agreement(pairing: Pairing, pose: np.ndarray, free: np.ndarray, count: int) -> Agreement:
    """Ask `count` points of each surface. Motions along the `free` twists are not judged."""
    ways = [pairing] if pairing.borrows else [pairing, pairing.reversed]
    votes = [_votes(way, pairing, pose, count) for way in ways]
    columns, weights, over, on = (np.concatenate(parts, axis=-1) for parts in list(zip(*votes))[:4])
    if not over.any():
        return NO_VOTES
    doubt = min(_DOUBT * sum(vote.asked for vote in votes) + 2, 30) / len(weights)
    judged = np.eye(6)
    if len(free):
        _, sizes, axes = np.linalg.svd(free[:, :SCALE])
        judged = axes[min(np.count_nonzero(sizes > 0.05 * np.linalg.norm(free, axis=1).min()), 5) :]
    columns = judged @ (columns / np.linalg.norm(columns, axis=0))
    possible = gram(columns, over + doubt * weights) + 1e-6 * np.eye(len(judged))
    whiten = np.linalg.inv(np.linalg.cholesky(possible))
    weakest = np.linalg.eigvalsh(whiten @ gram(columns, on) @ whiten.T)[0]
    overall = on.sum() / (over.sum() + doubt * weights.sum())
    extent, variety = max(vote.extent for vote in votes), on.sum() / ((on / weights).sum() + 1e-9)
    return Agreement(float(weakest), float(overall), extent, float(variety))


def detail(pairing: Pairing, contact: Contact, pose: np.ndarray) -> float:
    """Return the share of the patches, covered alike by both scans, that match closely."""
    step = 1 + len(contact.source) // 450
    source, target = contact.source[::step].copy(), contact.target[::step].copy()
    rows = plane_rows(source, target, pose, pairing.pivot(pose), 0.5)
    weights = _rarity(target if pairing.backwards else source, pairing.asker, 0.003)
    breadth = np.minimum(source[:, WIDTH] / source[:, RADIUS], target[:, WIDTH] / target[:, RADIUS])
    covered = weights * ((rows.slides < 0.3) & (breadth > 0.2))
    roughness = (rows.thicknesses / (target[:, WIDTH] + rows.thicknesses * 1e-3 + 1e-300)) ** 2
    misfit = (rows.gaps / (0.25 * pairing.grain(pose))) ** 2
    misfit += (1 - rows.cosines**2) / (0.09 + 0.15 * roughness)
    return float((covered * np.exp(-misfit / 2)).sum() / (covered.sum() + 5 * weights.mean()))


def _votes(way: Pairing, pairing: Pairing, pose: np.ndarray, count: int) -> _Votes:
    grain, pivot = pairing.grain(pose), pairing.pivot(pose)
    sample = way.asker.patches(way.asker.spread(count))
    pairs = way.pairs(sample, pose, _REACH * grain)
    own = pairs.target if way.backwards else moved(pairs.source, pose)
    rarity = np.ones(len(sample)) if pairing.borrows else _rarity(sample, way.asker, 0.01)
    weights = rarity.take(pairs.asked)
    rows = plane_rows(pairs.source, pairs.target, pose, pivot, 0.5)
    over = weights * ((rows.slides < 1) & is_flat(own))
    on = over * np.exp(-(rows.gaps**2) / (2 * ((_TOLERANCE * grain) ** 2 + rows.thicknesses**2)))
    whole = rarity.sum() if pairing.borrows else (rarity * is_flat(sample)).sum() + 1e-9
    columns = plane_rows(own, own, IDENTITY, pivot, 0.0).columns[:SCALE]
    return _Votes(columns, weights, over, on, float(on.sum() / whole), len(sample))


def _rarity(patches: np.ndarray, surface: Surface, common: float) -> np.ndarray:
    """Return weights that halve where a share `common` of the surface is in the patch's plane."""
    others = surface.planes
    counts = np.empty(len(patches))
    _count_coplanar(patches, others, surface.grain, counts)
    return common / (common + counts / others.shape[1])


@kernel(**LEAN)
def _count_coplanar(
    patches: np.ndarray, planes: np.ndarray, grain: float, counts: np.ndarray
) -> None:
    for i in range(len(patches)):
        x, y, z = patches[i, 0], patches[i, 1], patches[i, 2]
        nx, ny, nz = patches[i, 3], patches[i, 4], patches[i, 5]
        count = 0
        for j in range(planes.shape[1]):
            a, b, c = planes[0, j], planes[1, j], planes[2, j]
            near = abs(a * x + b * y + c * z - planes[3, j]) < grain
            count += near & (abs(a * nx + b * ny + c * nz) > 0.95)
        counts[i] = count
