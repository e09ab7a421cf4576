"""The one rule that accepts, doubts or refuses a pose. It sees numbers only.

The limits on surfaces were set between the right and the wrong poses of objects, rooms and LiDAR
sweeps: whole, cropped, thinned, noisy, mirrored and unrelated.
"""

import math
from enum import Enum
from typing import NamedTuple

from robustcv.registration.verify.evidence import (
    Agreement,
    Evidence,
    Mingling,
    SharedPoints,
    Surfaces,
    Unfinished,
)

# The score mixes the shares of `Agreement`. Below HOPELESS refining never rescued a pose; wrong
# poses stay under TRUSTED but for look-alike parts, and those stay under SURE.
HOPELESS, TRUSTED, SURE = 0.5, 0.605, 0.68
_WEAKEST, _OVERALL, _DETAIL = 0.55, 0.25, 0.2
_VARIED, _VARIETY_RAMP = 0.19, 0.07  # variety; below it, over this range, all is a few planes
_EXPLAINED, _EXTENT_RAMP, _PLAIN_COST = 0.8, 0.2, 0.07  # planes must cover this extent, or pay
_CURVED = Agreement(0.0, 0.77, 0.0, 0.3, 0.65)  # an object that agrees so well needs little margin
_CURVED_MARGIN, _PARTIAL_MARGIN, _PARTIAL = 0.01, 0.04, 0.6  # scores; the extent of a partial fit
_PROMISING = 0.75  # overall share, which stands in for the score while motions may be free
_LEAST_EXTENT, _LEAST_LEVER = 0.1, 2  # a share, and spacings: less shows no shape
_ROUGH, _WRONG_RELIEF = 0.6, 6  # misfit, and misfit times slack, on gentle terrain
_PLAIN = Agreement(0.0, 0.85, 0.3, 0.0, 0.5)  # what a fit with free motions must reach
_BLURRED = Agreement(
    0.0, 0.0, 0.9, 0.25, 0.35
)  # curved shapes that agree all over need less detail
_PART, _PART_POINTS = 0.7, 1000  # a plain part with less extent and fewer points is found anywhere
_SAME_SIZE = 0.1  # of the scale
_UNEQUAL = 2  # reference points for each query point, above which a scan is a part of the other
_FAR_DRIFT = 0.6  # remoteness; ICP that wanders so far has reached one fit of possibly many,
_UNIQUE, _UNIQUE_WHOLE, _WHOLE = 0.88, 0.75, 0.85  # unless it scores this, or this at this extent
_CHANCE = -3  # log of the expected number of chance fits that are as good
_ALL_SHARED, _EXACT = 0.9, 1e-3  # extent and distance ratio at which no other pose can do better
FEW_POINTS = 80  # among which noise can let another pose fit too
MINGLED = 0.93  # one shape gives about 1, and a mirror image or two thirds of it below 0.8
_PARTED = 0.78  # of the mingling at the pose; a shape that only loses its ends keeps about 0.86
# Ranks order the poses that were found. Shared points come before all but the best surfaces.
TIE, EXTENT_RANK, _MISFIT_RANK, _LEAST_MISFIT, _SHARED_RANK = 0.03, 0.3, 0.04, 0.01, 0.9


class Verdict(Enum):
    ACCEPT, DOUBTFUL, REFUSE = "accept", "doubtful", "refuse"


class Reason(Enum):
    AGREE = "they agree"
    NARROW = "they fit only just well enough"
    SYMMETRIC = "the shape is symmetric"
    DISAGREE = "their surfaces do not agree at the best pose found"
    TOO_LITTLE = "they share too little to check the pose"
    RELIEF = "they lie close, but their relief does not match"
    ONLY_PLAIN = "they meet only on a plain surface, along which they could lie anywhere"
    FAR_RIVAL = "another pose, far from the start, fits better"
    SEVERAL_PLACES = "the smaller scan fits the larger one in several places"


class Rivals(NamedTuple):
    """What the search has learnt from the other poses."""

    ties: int = 0  # how many others fit as well
    led: bool = False  # this pose was the best before those were found
    far_lead: float = 0.0  # of the rank, by which a pose too far from the start beats it
    confirmed: bool = False  # another start has led to it too


class Decision(NamedTuple):
    verdict: Verdict
    reason: Reason
    rank: float
    keep_searching: bool  # a better pose may well exist
    clear: bool  # it passes by a margin that look-alikes do not reach


def decide(evidence: Evidence, rivals: Rivals) -> Decision:
    """Accept, doubt or refuse a pose, and say why."""
    refusal = _refusal(evidence, rivals)
    rank = _rank(evidence, refusal is None)
    if refusal is not None:
        return Decision(Verdict.REFUSE, refusal, rank, True, False)
    verdict, reason, clear = Verdict.ACCEPT, Reason.AGREE, True
    if isinstance(evidence, Surfaces):
        clear = score(evidence.agreement) >= SURE
        if not clear and not convincing(evidence.agreement):
            verdict, reason = Verdict.DOUBTFUL, Reason.NARROW
    if rivals.ties and not evidence.free_motions:
        verdict, reason = Verdict.DOUBTFUL, Reason.SYMMETRIC
    return Decision(verdict, reason, rank, _may_be_bettered(evidence) > rivals.confirmed, clear)


def score(a: Agreement) -> float:
    """Mix the shares into the figure that the limits apply to."""
    # Curved surfaces do not match closely by chance, so detail makes up for a weak motion.
    # The walls of two rooms do, so a scene of planes must agree better, or nearly all.
    plainness = min(max((_VARIED - a.variety) / _VARIETY_RAMP, 0.0), 1.0)
    credit = max(a.overall * a.detail - a.weakest, 0) / 2 * (1 - plainness)
    mixed = _WEAKEST * (a.weakest + credit) + _OVERALL * a.overall + _DETAIL * a.detail
    unexplained = min(max((_EXPLAINED - a.extent) / _EXTENT_RAMP, 0.0), 1.0)
    return mixed - _PLAIN_COST * plainness * unexplained


def convincing(a: Agreement) -> bool:
    """Tell whether a pose is well clear of the wrong ones that come nearest to passing."""
    if a.variety > _CURVED.variety and a.overall >= _CURVED.overall and a.detail >= _CURVED.detail:
        return score(a) >= TRUSTED + _CURVED_MARGIN
    return score(a) >= (SURE if a.extent >= _PARTIAL else SURE + _PARTIAL_MARGIN)


def promising(a: Agreement) -> bool:
    """Tell whether a rough pose is worth the fine steps."""
    return score(a) >= HOPELESS or a.overall >= _PROMISING


def beyond_chance(log_nfa: float) -> bool:
    """Tell whether points that seem to be shared are too many for chance."""
    return log_nfa < _CHANCE


def _refusal(e: Evidence, rivals: Rivals) -> Reason | None:
    if rivals.far_lead > 2 * TIE:
        return Reason.FAR_RIVAL
    if rivals.ties and e.size_ratio > _UNEQUAL and not rivals.led:
        return Reason.SEVERAL_PLACES
    # Something plain can be found somewhere on most scans, so away from the start it must fit as
    # closely as the noise allows, and be more than a small part.
    weak = e.misfit > 1 or (e.extent < _PART and e.query_points < _PART_POINTS)
    away = e.remoteness > 1 or not 1 - _SAME_SIZE < e.rescaling < 1 + _SAME_SIZE
    if (weak and away) or not e.meets_at_start:
        return Reason.ONLY_PLAIN
    if isinstance(e, Surfaces):
        return _refusal_of_surfaces(e)
    if isinstance(e, SharedPoints) and beyond_chance(e.log_nfa):
        return None
    if isinstance(e, Mingling) and e.mingling >= MINGLED and e.after_nudge <= _PARTED:
        return None
    return Reason.DISAGREE


def _refusal_of_surfaces(e: Surfaces) -> Reason | None:
    a = e.agreement
    if a.extent < _LEAST_EXTENT or e.lever < _LEAST_LEVER:
        return Reason.TOO_LITTLE
    if e.slack > 1 and e.slack * e.misfit > _WRONG_RELIEF:
        return Reason.RELIEF
    needed = _BLURRED if a.variety > _BLURRED.variety and a.extent > _BLURRED.extent else _PLAIN
    poor = a.overall < _PLAIN.overall or a.extent < _PLAIN.extent or a.detail < needed.detail
    if e.free_motions and poor:
        return Reason.ONLY_PLAIN
    return None if score(a) >= TRUSTED else Reason.DISAGREE


def _may_be_bettered(e: Evidence) -> bool:
    if isinstance(e, SharedPoints):
        return e.extent < _ALL_SHARED or (e.query_points <= FEW_POINTS and e.misfit > _EXACT)
    if not isinstance(e, Surfaces):
        return True
    unique = score(e.agreement) >= (_UNIQUE_WHOLE if e.extent > _WHOLE else _UNIQUE)
    return (
        not convincing(e.agreement)
        or (e.slack > 1 and e.misfit > _ROUGH)
        or (e.free_motions > 0 and e.size_ratio > _UNEQUAL)
        or (e.drift > _FAR_DRIFT and (e.free_motions > 0 or not unique))
    )


def _rank(e: Evidence, passed: bool) -> float:
    standing, misfit = 0.0, e.misfit
    if isinstance(e, Surfaces):
        standing = score(e.agreement)
        misfit = min(misfit, _LEAST_MISFIT * (1 - e.coincident)) if e.coincident else misfit
    elif isinstance(e, Unfinished):
        standing = min(score(e.agreement), HOPELESS)
    elif isinstance(e, SharedPoints | Mingling):
        standing = _SHARED_RANK if isinstance(e, SharedPoints) else SURE
    closeness = -_MISFIT_RANK * math.log(misfit + _LEAST_MISFIT)
    return passed + standing + EXTENT_RANK * e.extent + closeness
