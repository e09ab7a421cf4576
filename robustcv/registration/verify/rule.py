"""The log odds that a pose is right: a logistic regression on the measures of its evidence.

`python -m apps.calibrate` fits the coefficients, and docs/confidence.md shows how well.
"""

import math

from robustcv.registration.verify.coefficients import COEFFICIENTS
from robustcv.registration.verify.evidence import (
    Agreement,
    Evidence,
    Mingling,
    OnFaces,
    Rivals,
    SharedPoints,
    Surfaces,
    Unfinished,
)

# Added before a logarithm is taken, so that one measure near zero cannot outvote all the others.
_SMALL_SHARE, _SMALL_SLOPE, _THIN, _FEW_MATCHES = 0.03, 0.02, 0.01, 2.5
# Violations and roughness as of a wrong pose: one that is sure even so needs neither measured.
_UNCOUNTED, _UNCOMPARED = 0.04, 0.5
# Spacings: a scanner's noise; a thickness that shows no surface at all.
_THICK, _FOLIAGE = 0.15, 0.4
_MOST_LEAD = 9  # times the rival's support; a mirror image or a repeated part can lead by as much
_NEAR = 1 / 3  # remoteness over which a start's word fades: 15 degrees, or a third of the radius

Terms = dict[str, float]
# Not fitted: of a scan on its own model under 1% of the points are off the faces, at a misfit of
# about 1.2, and on another part's 13% or more. These give even odds; below the first all is alike.
_OFF_FACES, _ROUGH, _COARSE, _STEEPNESS = (0.002, 0.04), 2.5, 0.02, 3


def log_odds(evidence: Evidence, rivals: Rivals) -> float:
    """Weigh a pose on its own, whatever other poses were verified."""
    if isinstance(evidence, SharedPoints):
        return -evidence.log_nfa  # chance is the only other way for single points to coincide
    if isinstance(evidence, OnFaces):
        return _on_faces(evidence)
    table, values = terms(evidence, rivals)
    if not values:
        return -math.inf
    return sum(COEFFICIENTS[table][name] * value for name, value in values.items())


def _on_faces(e: OnFaces) -> float:
    least, even = _OFF_FACES
    looseness = max(e.misfit / _ROUGH, e.coarseness / _COARSE, 1.0) ** 4
    return -_STEEPNESS * math.log(looseness * (1 - e.extent + least) / even)


def terms(evidence: Evidence, rivals: Rivals) -> tuple[str, Terms]:
    """Return the name of a table of coefficients, and the measures that they multiply."""
    if isinstance(evidence, Surfaces):
        if evidence.firmness == 0:
            return "plain surfaces", _of_plain_surfaces(evidence, rivals)
        return "surfaces", _of_surfaces(evidence, rivals)
    if isinstance(evidence, Unfinished):
        return "rough poses", _of_rough_pose(evidence.agreement, rivals)
    if isinstance(evidence, Mingling):
        return "mingling", _of_mingling(evidence)
    return "", {}


def _of_surfaces(e: Surfaces, rivals: Rivals) -> Terms:
    a = e.agreement
    return {
        "constant": 1.0,
        "log disagreement": _log(1 - a.overall),
        "log violations": _log(_UNCOUNTED if e.violations is None else e.violations),
        "log misfit above 1": math.log(max(e.misfit, 1.0)),
        "roughness": _UNCOMPARED if e.roughness is None else e.roughness,
        "log thickness": math.log(min(e.thickness, _FOLIAGE) + _THIN),
        "weakest up to a half": min(a.weakest, 0.5),
        "log firmness": math.log(e.firmness + _SMALL_SLOPE),
        "log variety": _log(a.variety),
        "probes that miss": e.probes * (1 - a.extent),
        "lead in support": _lead(a, rivals) * a.weakest,
        "near a given start": _nearness(e, rivals) * a.weakest,
    }


def _of_plain_surfaces(e: Surfaces, rivals: Rivals) -> Terms:
    """Something plain can be found somewhere on most scans, so the start and its size count."""
    return {
        "constant": 1.0,
        "log disagreement": _log(1 - e.agreement.overall),
        "log misfit above 1": math.log(max(e.misfit, 1.0)),
        "log variety": _log(e.agreement.variety),
        "log thickness": math.log(min(e.thickness, _FOLIAGE) + _THIN),
        "lead in support": _lead(e.agreement, rivals),
        "log contacts": math.log(e.contacts),
        "remoteness up to 1": min(e.remoteness, 1.0),
        "near a given start": _nearness(e, rivals) * e.extent,
    }


def _of_rough_pose(a: Agreement, rivals: Rivals) -> Terms:
    return {
        "constant": 1.0,
        "overall": a.overall,
        "weakest": a.weakest,
        "log variety": _log(a.variety),
        "lead in support": _lead(a, rivals),
    }


def _of_mingling(e: Mingling) -> Terms:
    return {
        "constant": 1.0,
        "mingling up to 1": min(e.mingling, 1.0),
        "log parting": _log(e.parting),
        "log nudge": _log(e.nudge),
    }


def _nearness(e: Surfaces, rivals: Rivals) -> float:
    """ICP stays near any start on which it cannot improve, so that counts only for a good fit."""
    quality = e.agreement.overall**2 / max(e.misfit, e.thickness / _THICK, 1.0)
    return rivals.start_given * math.exp(-e.remoteness / _NEAR) * quality


def credit(a: Agreement) -> float:
    """Return what each match counts for a pose: a sensor's own pattern matches at a wrong one."""
    return 2 * max(a.weakest, 0.0) ** 2


def _lead(a: Agreement, rivals: Rivals) -> float:
    """Return the log ratio of a pose's support to its rival's, at the level that suits it best."""
    own = credit(a)
    ratios = [
        (own * count + _FEW_MATCHES) / (rival + _FEW_MATCHES) for count, rival in rivals.support
    ]
    return math.log(min(max(ratios, default=1.0), _MOST_LEAD))


def _log(share: float) -> float:
    return math.log(max(share, 0.0) + _SMALL_SHARE)
