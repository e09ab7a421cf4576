"""Gathering the evidence for a pose at which the fine steps have ended."""

import numpy as np

from robustcv.geometry.sim3 import Pivot
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import Degeneracy
from robustcv.registration.icp.fine import Contact, Weighted
from robustcv.registration.verify.agreement import agreement, detail
from robustcv.registration.verify.decision import convincing
from robustcv.registration.verify.evidence import NO_AGREEMENT, Agreement, Surfaces
from robustcv.solver.quantiles import median

_FULLER_VOTES, _VOTE_ERROR = (400, 1600), 10  # points; more are asked in doubt
_MOST_SLACK, _LEAST_THICKNESS = 3, 1e-4  # spacings, which keep exact planes from dividing by zero


def measure(
    pose: np.ndarray,
    pairing: Pairing,
    pivot: Pivot,
    contact: Contact,
    degeneracy: Degeneracy,
    weighted: Weighted,
    votes: Agreement | None = None,
) -> Surfaces:
    """Measure the evidence. `votes` are the quick ones, if they still hold."""
    free, rows = degeneracy.unconstrained, weighted.rows
    closely = detail(pairing, contact, pose)
    stale, votes = votes is None or len(free) > 0, (votes or NO_AGREEMENT)._replace(detail=closely)
    for count in _FULLER_VOTES:
        if stale or not convincing(votes._replace(weakest=votes.weakest - _VOTE_ERROR / count)):
            stale, votes = False, agreement(pairing, pose, free, count)._replace(detail=closely)
    spacing, residual = pairing.spacing(pose), median(abs(rows.residuals))
    return Surfaces(
        agreement=votes,
        extent=votes.extent,
        misfit=residual / (median(rows.thicknesses) + _LEAST_THICKNESS * spacing),
        slack=min(residual / spacing / max(degeneracy.slope, 1e-9), _MOST_SLACK),
        lever=pivot.lever / spacing,
        free_motions=len(free),
        query_points=len(pairing.query),
        size_ratio=len(pairing.reference) / len(pairing.query),
    )
