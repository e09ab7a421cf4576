"""The last steps, in which every point takes part although few are searched for.

Once the pose is close, both scans are thinned on one grid, and their means are compared inside
the same balls. A ball's two means cover the same piece of surface, so the error that thinning
makes on curved surfaces cancels, and the noise of all its points averages out.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.job import Job
from robustcv.clouds.pairing import Pairing
from robustcv.clouds.patches import MASS, RADIUS, THICKNESS, WIDTH, moved
from robustcv.clouds.poses import Pivot, inverse, scale_of
from robustcv.clouds.rows import SOURCE_SHARE, Rows, gram, plane_rows
from robustcv.clouds.scan import Scan
from robustcv.clouds.surface import Surface, median

_PLENTY = 120_000  # points, above which a finer grid is worth its time
_CAUCHY = 5.0  # deviations
_IDENTITY = np.eye(4)


class Contact(NamedTuple):
    """Patches of the two scans that lie on each other, each in its own scan's frame."""

    source: np.ndarray
    target: np.ndarray
    repeats: float  # how many of the patches share a typical point
    share: float  # of the source's normal in a row
    fineness: float  # the grain used, over the pairing's


class Weighted(NamedTuple):
    """A contact's rows at one pose."""

    rows: Rows
    precisions: np.ndarray  # one over the error expected of each row
    trust: np.ndarray  # from 0 to 1: how surely the two patches are the same surface
    spread: float  # the robust deviation of ``gaps * precisions``


def find_contact(scans: tuple[Scan, Scan], pairing: Pairing, pose: np.ndarray, job: Job) -> Contact:
    """Pair patches of the two scans, on the grid of the searched one."""
    asker, searched = scans[::-1] if pairing.backwards else scans
    there = inverse(pose) if pairing.backwards else pose
    fixed, sites = _finest_useful(searched, pairing), _site_count(asker)
    brought = asker.thinned(fixed.voxel, there)
    share, repeats = SOURCE_SHARE[job.metric], 1.0
    centres = brought.spread(sites)
    if min(brought.counts.mean(), fixed.counts.mean()) > 1.6:
        noise = median(fixed.patches(fixed.spread(96))[:, THICKNESS], 0.3)
        radius = min(max(1.5 * fixed.grain, 9 * noise), 2.5 * fixed.grain)
        points = brought.points.take(centres, axis=0)
        own = brought.patches_in(points, radius, 3)
        other = fixed.patches_in(points, own[:, RADIUS])
        both = ((other[:, MASS] > 0.5) & (other[:, WIDTH] > 0)).nonzero()[0]
        own, other = own.take(both, axis=0), other.take(both, axis=0)
        repeats = max(3 * (radius / fixed.grain) ** 2 * len(centres) / len(brought), 1)
    else:  # too sparse to average
        points = brought.patches(brought.spread(2 * sites))
        own, other, _, _ = Pairing(brought, fixed, 1.0, False).pairs(
            points, _IDENTITY, 2 * fixed.grain
        )
        own[:, MASS] = other[:, MASS] = 6
        if brought.grain > 1.5 * fixed.grain:
            share = 1.0 if pairing.backwards else 0.0
    own = moved(own, inverse(there))
    source, target = (other, own) if pairing.backwards else (own, other)
    return Contact(source, target, repeats, share, fixed.grain / pairing.searched.grain)


def weigh(contact: Contact, pose: np.ndarray, pivot: Pivot) -> Weighted:
    """Return the rows, each with the error that its patches lead one to expect."""
    source, target = contact.source, contact.target
    rows = plane_rows(source, target, pose, pivot, contact.share)
    widths = target[:, WIDTH] + scale_of(pose) * source[:, WIDTH] + 1e-9 * pivot.lever
    # Noise leaves the mean of a thick patch uncertain. So does a patch that one scan covers only
    # in part, which shows in a slide, in unequal widths, or in normals that differ.
    unequal = 2 - 4 * target[:, WIDTH] / widths
    partial = 20 * rows.slides**2 + 10 * unequal**2
    variances = rows.thicknesses**2 * (1 / source[:, MASS] + 1 / target[:, MASS] + partial)
    variances += 0.25 * widths**2 * abs(1 - rows.cosines**2)
    # What that leaves unexplained is the scans' distortion, which all rows share.
    typical, gaps = median(variances), abs(rows.gaps)
    variances += max((1.48 * median(gaps)) ** 2 - typical, 0.1 * typical, (1e-7 * pivot.lever) ** 2)
    precisions = 1 / np.sqrt(variances)
    # The normal of a line of points, such as one LiDAR ring, follows its noise.
    breadth = np.minimum(5 * target[:, WIDTH] / target[:, RADIUS], 1)
    trust = ((rows.cosines * breadth) ** 2) ** 2 * (rows.slides < 1)
    return Weighted(rows, precisions, trust, max(1.48 * median(gaps * precisions), 1e-3))


def certainty(weighted: Weighted, repeats: float) -> np.ndarray:
    """Return the inverse of the covariance that the rows' scatter gives a twist."""
    rows, precisions, trust, spread = weighted
    scaled = precisions / spread
    weights = trust * scaled**2 / (1 + (rows.gaps * scaled / _CAUCHY) ** 2)
    return gram(rows.columns, weights) / repeats


def fit_contact(
    contact: Contact, pose: np.ndarray, pivot: Pivot, basis: np.ndarray, job: Job
) -> np.ndarray:
    """Fit the rows in l1, then with Cauchy's loss, which wastes less of Gaussian noise."""
    for loss, width in ("l1", 0.5), ("cauchy", _CAUCHY):
        rows, precisions, trust, spread = weigh(contact, pose, pivot)
        columns, gaps = basis @ rows.columns * precisions, rows.gaps * precisions
        x = job.fit(columns, gaps, trust, loss, width * spread)
        pose = pivot.motion(x @ basis) @ pose
    job.iterations += 1
    return pose


def _finest_useful(searched: Scan, pairing: Pairing) -> Surface:
    """Return a finer surface where the points are many and their noise is small."""
    surface = pairing.searched
    points = min(pairing.asker.counts.sum(), surface.counts.sum())
    if points < 2 * _PLENTY:
        return surface
    noise = median(surface.patches(surface.spread(96))[:, THICKNESS], 0.3)
    voxel = max(surface.voxel * max(math.sqrt(_PLENTY / points), 0.25), 10 * noise)
    return searched.surface(min(voxel, surface.voxel))


def _site_count(asker: Scan) -> int:
    return min(max(len(asker.points) // 50, 2000), 20_000)
