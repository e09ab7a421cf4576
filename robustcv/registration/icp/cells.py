"""The very last step, which compares the scans' own points inside the cells of one grid.

A cell is smaller than a ball of the thinned scans, so it sees finer relief, and its two means
cover just the same piece of surface. It needs no search: one pass over each scan sums its points.
"""

import math
from typing import NamedTuple

import numpy as np

from robustcv.clouds.spatial.surfels import cell_surfels
from robustcv.clouds.spatial.voxels import COUNT, shared_moments
from robustcv.geometry.sim3 import IDENTITY, Pivot, scale_of
from robustcv.registration.icp import fine
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import principal
from robustcv.registration.icp.metrics import METRICS
from robustcv.registration.options import Problem
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.quantiles import median

_CROWD, _FEWEST = 10, 4  # points of the sparser scan in a typical cell; of each, to show a plane
_FINEST = 0.4  # base voxels; smaller cells take longer and gain nothing
_ROOMY = 10  # thicknesses across a cell, so that its walls seldom cut through the noise
_ENOUGH = 50_000  # points of a distorted scan; more would only average noise that does not matter
# Deviations of Cauchy's loss. A distortion's large residuals are no outliers, as foliage's are.
_CAUCHY, _DISTORTED_CAUCHY = 3.0, 10.0
_IRLS_STEPS = 3
_TRACE = 1e8  # of the information, at which the ridge of `principal` just outweighs rounding


class SurfaceFit(NamedTuple):
    """What the fine steps have shown of two surfaces."""

    basis: np.ndarray  # the twists that they hold
    thickness: float  # of the typical surfel, in spacings
    clean: bool  # only noise parts them


def fit_cells(
    problem: Problem,
    pairing: Pairing,
    pose: np.ndarray,
    pivot: Pivot,
    information: np.ndarray,
    surfaces: SurfaceFit,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a better pose and its information, from those that the fine steps gave.

    Along each motion the pose goes the further towards the cells' own, the more firmly they hold
    it than the balls did. So where most cells hold too few points, it hardly moves. Only for clean
    scans do the cells add information: a distortion does not average out.
    """
    contact = _contact(problem, pairing, pose, surfaces)
    if len(contact.source) < fine.FEWEST_SURFELS:
        return pose, information
    rows, precisions, trust, spread = weighted = fine.weigh(contact, pose, pivot)
    own = fine.information(weighted, contact.repeats)
    factor = _TRACE / ((own + information).trace() or 1)
    gains, twists = principal(factor * own, factor * information, surfaces.basis)
    x = fit_rows(
        twists.dot(rows.jacobian) * precisions,
        rows.residuals * precisions,
        trust,
        loss="cauchy",
        scale=spread * (_CAUCHY if surfaces.clean else _DISTORTED_CAUCHY),
        steps=_IRLS_STEPS,
        options=problem.options.solver_at(problem.budget.iterations),
    )
    problem.budget.iterations += 1
    pose = pivot.motion((x * gains**2 / (1 + gains**2)).dot(twists)).dot(pose)
    if surfaces.clean:
        pulls = information.dot(twists.T)
        information = information + factor * (pulls * np.maximum(gains - 1, 0)).dot(pulls.T)
    return pose, information


def _contact(
    problem: Problem, pairing: Pairing, pose: np.ndarray, surfaces: SurfaceFit
) -> fine.Contact:
    """Pair the surfels of the cells in which both scans have enough points."""
    voxel, clouds = _ROOMY * surfaces.thickness * pairing.spacing(pose), []
    sides = (problem.source, pairing.source, pose), (problem.target, pairing.target, IDENTITY)
    for scan, thinned, T_target_scan in sides:
        clouds.append(scan.placed(len(scan.points) if surfaces.clean else _ENOUGH, T_target_scan))
        crowd = median(thinned.counts) * len(clouds[-1].points) / len(scan.points)
        factor = max(math.sqrt(_CROWD / crowd), _FINEST)
        voxel = max(voxel, factor * thinned.voxel * scale_of(T_target_scan))
    # The query goes first, as the other scan may be a map with far more cells than are shared.
    moments = pairing.in_order(*shared_moments(pairing.in_order(*clouds), voxel))
    both = (np.minimum(*(sums[:, COUNT] for sums, _ in moments)) >= _FEWEST).nonzero()[0]
    source, target = (
        cell_surfels(sums, both, back, problem.source.upright) for sums, back in moments
    )
    return fine.Contact(source, target, 1.0, METRICS[problem.options.metric].source_share)
