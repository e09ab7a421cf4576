"""The last steps, in which every point takes part although few are searched for.

Once the pose is close, the two scans' means are compared inside the same balls. A ball's two
means cover the same piece of surface, so its curvature cancels, and the noise of all its points
averages out.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import Surface, median
from robustcv.clouds.spatial.surfels import MASS, RADIUS, THICKNESS, WIDTH, moved
from robustcv.geometry.sim3 import IDENTITY, Pivot, apply, inverse, scale_of
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.residuals import SOURCE_SHARE, Rows, gram, plane_rows
from robustcv.registration.options import Job

SMALL_SPREAD = 0.42  # noise alone gives about 0.3, and a real scanner's distortion 0.5 or more
_QUICK_SITES = 1000
_CROWD = 3  # points that a fine cell should hold
_CAUCHY = 5.0  # deviations


class Contact(NamedTuple):
    """Patches of the two scans that lie on each other, each in its own scan's frame."""

    source: np.ndarray
    target: np.ndarray
    repeats: float  # how many of the patches share a typical point
    share: float  # of the source's normal in a row


class Weighted(NamedTuple):
    """A contact's rows at one pose."""

    rows: Rows
    precisions: np.ndarray  # one over the error expected of each row
    trust: np.ndarray  # from 0 to 1: how surely the two patches are the same surface
    spread: float  # the robust deviation of ``gaps * precisions``


def quick_contact(pairing: Pairing, pose: np.ndarray, job: Job) -> Contact:
    """Pair patches of the surfaces that are at hand."""
    there = inverse(pose) if pairing.backwards else pose
    return _contact(pairing.asker, pairing.searched, there, IDENTITY, _QUICK_SITES, pairing, job)


def fine_contact(scans: tuple[Scan, Scan], pairing: Pairing, pose: np.ndarray, job: Job) -> Contact:
    """Pair more patches, with both scans thinned on one grid, as fine as their noise allows."""
    asker, searched = scans[::-1] if pairing.backwards else scans
    there = inverse(pose) if pairing.backwards else pose
    fixed = _finest_useful(searched, pairing)
    brought = asker.thinned(fixed.voxel, there)
    sites = min(max(len(asker.points) // 50, 4000), 20_000)
    return _contact(brought, fixed, IDENTITY, inverse(there), sites, pairing, job)


def is_clean(weighted: Weighted, grain: float) -> bool:
    """Tell whether thinning, rather than the scans' noise or distortion, limits the accuracy."""
    return weighted.spread < SMALL_SPREAD and median(weighted.rows.thicknesses) < 0.2 * grain


def _contact(
    asker: Surface,
    fixed: Surface,
    there: np.ndarray,
    home: np.ndarray,
    sites: int,
    pairing: Pairing,
    job: Job,
) -> Contact:
    """`there` takes the asker to the fixed surface's frame, and `home` to its own scan's."""
    share, repeats, scale = SOURCE_SHARE[job.metric], 1.0, scale_of(there)
    if min(surface.counts.sum() / len(surface) for surface in (asker, fixed)) > 1.6:
        grain = max(fixed.grain, scale * asker.grain)
        radius = min(max(1.5 * grain, 9 * _noise(fixed)), 2.5 * grain)
        points = asker.points.take(asker.spread(sites), axis=0)
        repeats = max(3 * (radius / grain) ** 2 * len(points) / len(asker), 1)
        own = asker.patches_in(points, radius / scale, 3)
        other = fixed.patches_in(apply(there, points), scale * own[:, RADIUS])
        both = ((other[:, MASS] > 0.5) & (other[:, WIDTH] > 0)).nonzero()[0]
        own, other = own.take(both, axis=0), other.take(both, axis=0)
    else:  # too sparse to average
        sample = asker.patches(asker.spread(3 * sites))
        own, other, _, _ = Pairing(asker, fixed, scale, False).pairs(sample, there, 2 * fixed.grain)
        own[:, MASS] = other[:, MASS] = 6
        if scale * asker.grain > 1.5 * fixed.grain:
            share = 1.0 if pairing.backwards else 0.0
    own = own if home is IDENTITY else moved(own, home)
    source, target = (other, own) if pairing.backwards else (own, other)
    return Contact(source, target, repeats, share)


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
) -> tuple[np.ndarray, Weighted]:
    """Fit the rows in l1, then with Cauchy's loss, which wastes less of Gaussian noise."""
    for loss, width in ("l1", 0.5), ("cauchy", _CAUCHY):
        rows, precisions, trust, spread = weighted = weigh(contact, pose, pivot)
        columns, gaps = basis @ rows.columns * precisions, rows.gaps * precisions
        x = job.fit(columns, gaps, trust, loss, width * spread)
        pose = pivot.motion(x @ basis) @ pose
    job.iterations += 1
    return pose, weighted


def _noise(surface: Surface) -> float:
    """Return the thickness of the flatter patches."""
    return median(surface.patches(surface.spread(100))[:, THICKNESS], 0.3)


def _finest_useful(searched: Scan, pairing: Pairing) -> Surface:
    """Return a finer surface where the points are many and their noise is small."""
    surface = pairing.searched
    crowd = min(s.counts.sum() / len(s) for s in (pairing.asker, surface))
    voxel = max(surface.voxel * max(math.sqrt(_CROWD / crowd), 0.25), 12 * _noise(surface))
    return searched.surface(voxel) if voxel < 0.8 * surface.voxel else surface
