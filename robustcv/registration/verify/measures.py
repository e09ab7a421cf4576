"""Gathering the evidence for a pose at which the fine steps have ended."""

from dataclasses import replace

import numpy as np

from robustcv.clouds.spatial.surfels import THICKNESS
from robustcv.geometry.sim3 import Pivot, apply, scale_of
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import Degeneracy
from robustcv.registration.icp.fine import Contact, Weighted
from robustcv.registration.verify.agreement import agreement
from robustcv.registration.verify.evidence import Agreement, Surfaces
from robustcv.registration.verify.free_space import violations
from robustcv.solver.quantiles import median

QUICK_VOTE, _FULL_VOTE = 200, 800  # points of each scan; the second where the first leaves doubt
# Spacings: for a site to be on both; a ball that holds an edge whole; a thickness that is as none.
_MEET, _BALL, _SMOOTH = 2.0, 3.2, 0.01
_FEWEST_SITES = 10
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
        evidence,
        agreement=votes,
        extent=votes.extent,
        violations=violations(pairing, pose),
        roughness=_roughness(pairing, pose),
    )


def _roughness(pairing: Pairing, pose: np.ndarray) -> float:
    """Return the concordance (Lin, 1989) of the two surfaces' log thicknesses in the same balls.

    At the right pose, edges and clutter lie on edges and clutter, even where a scan is bent.
    """
    query, reference = pairing.query, pairing.reference
    T_reference_query = pairing.to_reference(pose)
    scale = scale_of(T_reference_query)
    spacing = max(reference.spacing, scale * query.spacing)
    sites = query.points.take(query.spread(_FULL_VOTE), axis=0)
    sites = sites[reference.nearest(sites, T_reference_query, _MEET * spacing)[0] >= 0]
    if len(sites) < _FEWEST_SITES:
        return 0.0
    ours = scale * query.surfels_in(sites, _BALL * spacing / scale)[:, THICKNESS]
    theirs = reference.surfels_in(apply(T_reference_query, sites), _BALL * spacing)[:, THICKNESS]
    logs = np.log(np.array([ours, theirs]) / spacing + _SMOOTH)
    logs -= logs.mean(axis=1, keepdims=True)
    return float(2 * logs[0] @ logs[1] / (np.vdot(logs, logs) + 1e-12))
