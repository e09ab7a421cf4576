"""The fine steps, in which every point takes part although few are searched for.

Once the pose is close, the two scans' means are compared inside the same balls. A ball's two
means cover the same piece of surface, so its curvature cancels, and the noise of all its points
averages out.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import MASS, RADIUS, THICKNESS, WIDTH
from robustcv.geometry.sim3 import Pivot, apply, scale_of
from robustcv.jit import LEAN, kernel
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.metrics import METRICS
from robustcv.registration.icp.residuals import Rows, plane_rows
from robustcv.registration.options import Budget, Options
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.linalg import gram
from robustcv.solver.losses import cauchy_weight
from robustcv.solver.quantiles import MAD_TO_SIGMA, median, quantile

SMALL_SPREAD = 0.42  # noise alone gives about 0.3, and a real scanner's distortion 0.5 or more
FEWEST_SURFELS = 10  # of a contact that is worth fitting
_SITES = 1000  # balls, which cover a base level
_AVERAGED = 1.6  # points in a voxel, from which means are better than single points
_BALL, _NOISY_BALL, _LARGEST_BALL = 1.5, 9, 2.5  # radii: spacings; times the noise; spacings
_SPARSER, _SINGLE_MASS = 1.5, 6  # a ratio of spacings that spoils normals; points in such a surfel
# Variance of a half-covered ball, in squared thicknesses: per squared radius; per unequal width.
_OFF_CENTRE, _UNEVEN = 20, 10
_LEAST_DISTORTION, _LEAST_SPREAD = 0.1, 1e-3  # of the typical variance; deviations, for exact data
_BROAD = 5  # a surfel narrower than its radius over this is a line, whose normal follows its noise
_NOISE_SAMPLE, _NOISE_SHARE = 100, 0.3  # surfels, and the quantile of them that edges do not touch
_CAUCHY, _IRLS_STEPS = 5.0, 4  # deviations, wide enough to keep Gaussian noise; steps for a loss


class Contact(NamedTuple):
    """Surfels of the two scans that lie on each other, each in its own scan's frame."""

    source: np.ndarray
    target: np.ndarray
    repeats: float  # how many of the surfels share a typical point
    share: float  # of the source's normal in a row
    trust: np.ndarray | float = 1.0  # a factor on each row's weight, for what the sensor gets wrong


class Weighted(NamedTuple):
    """A contact's rows at one pose."""

    rows: Rows
    precisions: np.ndarray  # one over the error expected of each row
    trust: np.ndarray  # from 0 to 1: how surely the two surfels are the same surface
    spread: float  # the robust deviation of ``residuals * precisions``


def ball_contact(
    pairing: Pairing, pose: np.ndarray, options: Options, sites: int = _SITES
) -> Contact:
    """Pair surfels of the two thinned scans."""
    query, fixed, T_fixed_query = pairing.query, pairing.reference, pairing.to_reference(pose)
    share, repeats, scale = METRICS[options.metric].source_share, 1.0, scale_of(T_fixed_query)
    if min(surface.counts.sum() / len(surface) for surface in (query, fixed)) > _AVERAGED:
        spacing = max(fixed.spacing, scale * query.spacing)
        radius = min(max(_BALL * spacing, _NOISY_BALL * _noise(fixed)), _LARGEST_BALL * spacing)
        points = query.points.take(query.spread(sites), axis=0)
        repeats = max(3 * (radius / spacing) ** 2 * len(points) / len(query), 1)
        # The points behind a ball's centroids spread by radius²/6 + voxel²/12 along each axis. The
        # finer scan's ball makes up for that, or a curved surface's means would differ in depth.
        wider = ((scale * query.voxel) ** 2 - fixed.voxel**2) / 2
        own = query.surfels_in(points, math.sqrt(radius**2 - min(wider, 0)) / scale, 3)
        radii = np.sqrt((scale * own[:, RADIUS]) ** 2 + wider)
        other = fixed.surfels_in(apply(T_fixed_query, points), radii)
    else:  # too sparse to average
        sample = query.surfels(query.spread(3 * sites))
        own, other, _, _ = Pairing(query, fixed, scale, False).pairs(
            sample, T_fixed_query, 2 * fixed.spacing
        )
        own[:, MASS] = other[:, MASS] = _SINGLE_MASS
        if scale * query.spacing > _SPARSER * fixed.spacing:
            share = 1.0 if pairing.swapped else 0.0
    both = ((other[:, MASS] > 0.5) & (other[:, WIDTH] > 0) & (own[:, WIDTH] > 0)).nonzero()[0]
    return Contact(
        *pairing.in_order(own.take(both, axis=0), other.take(both, axis=0)), repeats, share
    )


def weigh(contact: Contact, pose: np.ndarray, pivot: Pivot) -> Weighted:
    """Return the rows, each with the error that its surfels lead one to expect."""
    source, target = contact.source, contact.target
    rows = plane_rows(source, target, pose, pivot, contact.share)
    variances, trust = np.empty((2, len(source)))
    _expected_errors(source, target, *rows[2:], scale_of(pose), pivot.lever, variances, trust)
    # What that leaves unexplained is the scans' distortion, which all rows share.
    typical, residuals = median(variances), abs(rows.residuals)
    variances += max(
        (MAD_TO_SIGMA * median(residuals)) ** 2 - typical,
        _LEAST_DISTORTION * typical,
        (1e-7 * pivot.lever) ** 2,
    )
    precisions = 1 / np.sqrt(variances)
    spread = max(MAD_TO_SIGMA * median(residuals * precisions), _LEAST_SPREAD)
    return Weighted(rows, precisions, trust * contact.trust, spread)


@kernel(**LEAN)
def _expected_errors(
    source: np.ndarray,
    target: np.ndarray,
    tangential: np.ndarray,
    cosines: np.ndarray,
    thicknesses: np.ndarray,
    scale: float,
    lever: float,
    variances: np.ndarray,
    trust: np.ndarray,
) -> None:
    """Noise leaves the mean of a thick surfel uncertain. So does a surfel that one scan covers only
    in part, which shows in a slide, in unequal widths, or in normals that differ.
    """
    for i in range(len(source)):
        slide, alike = tangential[i], cosines[i] * cosines[i]
        widths = target[i, WIDTH] + scale * source[i, WIDTH] + 1e-9 * lever
        unequal = 2 - 4 * target[i, WIDTH] / widths
        partial = _OFF_CENTRE * slide * slide + _UNEVEN * unequal * unequal
        share = 1 / source[i, MASS] + 1 / target[i, MASS] + partial
        variances[i] = (
            thicknesses[i] * thicknesses[i] * share + widths * widths * abs(1 - alike) / 4
        )
        breadth = _BROAD * target[i, WIDTH] / target[i, RADIUS]
        sure = alike * breadth * breadth if breadth < 1 else alike
        trust[i] = sure * sure if slide < 1 else 0.0


def information(weighted: Weighted, repeats: float) -> np.ndarray:
    """Return the inverse of the covariance that the rows' scatter gives a twist."""
    rows, precisions, trust, spread = weighted
    scaled = precisions / spread
    weights = trust * scaled**2 * cauchy_weight((rows.residuals * scaled) ** 2, _CAUCHY)
    return gram(rows.jacobian, weights) / repeats


def fit(
    contact: Contact,
    pose: np.ndarray,
    pivot: Pivot,
    basis: np.ndarray,
    options: Options,
    budget: Budget,
) -> tuple[np.ndarray, Weighted]:
    """Fit the rows in l1, then with Cauchy's loss, which wastes less of Gaussian noise."""
    for loss, width in ("l1", 0.5), ("cauchy", _CAUCHY):
        rows, precisions, trust, spread = weighted = weigh(contact, pose, pivot)
        jacobian, residuals = basis.dot(rows.jacobian) * precisions, rows.residuals * precisions
        scale, solver = width * spread, options.solver_at(budget.iterations)
        x = fit_rows(
            jacobian, residuals, trust, loss=loss, scale=scale, steps=_IRLS_STEPS, options=solver
        )
        pose = pivot.motion(x.dot(basis)).dot(pose)
    budget.iterations += 1
    return pose, weighted


def _noise(surface: Surface) -> float:
    """Return the thickness of the flatter surfels."""
    return quantile(surface.surfels(surface.spread(_NOISE_SAMPLE))[:, THICKNESS], _NOISE_SHARE)
