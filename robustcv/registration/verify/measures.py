"""Gathering the evidence for a pose at which the fine steps have ended."""

from dataclasses import replace

import numpy as np

from robustcv.geometry.sim3 import Pivot
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import Degeneracy
from robustcv.registration.icp.fine import Contact, Weighted
from robustcv.registration.verify.agreement import agreement
from robustcv.registration.verify.evidence import Agreement, Surfaces
from robustcv.registration.verify.free_space import violations
from robustcv.solver.quantiles import median

QUICK_VOTE, _FULL_VOTE = 200, 800  # points of each scan; the second where the first leaves doubt
_LEAST_THICKNESS = 1e-4  # spacings, which keeps exact planes from dividing by zero


def measure(
    pose: np.ndarray,
    pairing: Pairing,
    pivot: Pivot,
    contact: Contact,
    degeneracy: Degeneracy,
    weighted: Weighted,
    votes: Agreement | None = None,
) -> Surfaces:
    """Take the quick measures. `votes` are those of the rough pose, if they still hold."""
    free, rows = degeneracy.unconstrained, weighted.rows
    if votes is None or len(free):
        votes = agreement(pairing, pose, free, QUICK_VOTE)
    spacing = pairing.spacing(pose)
    thickness = median(rows.thicknesses) / spacing
    return Surfaces(
        agreement=votes,
        extent=votes.extent,
        misfit=median(abs(rows.residuals)) / spacing / (thickness + _LEAST_THICKNESS),
        firmness=degeneracy.slope,
        thickness=thickness,
        contacts=len(contact.source),
        lever=pivot.lever / spacing,
        probes=pairing.borrows,
        free_motions=len(free),
        size_ratio=len(pairing.reference) / len(pairing.query),
    )


def completed(evidence: Surfaces, pairing: Pairing, pose: np.ndarray, free: np.ndarray) -> Surfaces:
    """Add the measures that take longer, for a pose that is in doubt or has a rival."""
    votes = evidence.agreement
    if len(pairing.reference) > QUICK_VOTE:
        votes = agreement(pairing, pose, free, _FULL_VOTE)
    return replace(
        evidence, agreement=votes, extent=votes.extent, violations=violations(pairing, pose)
    )
