"""The one function that accepts, doubts or refuses a pose. It sees numbers only.

`rule` gives the odds that a pose is right on its own evidence. Its best rival takes a share of
that chance, and every verdict is a cut on what is left.
"""

import math
from enum import Enum
from typing import NamedTuple

from robustcv.registration.verify.evidence import Evidence, Rivals, Surfaces, Unfinished
from robustcv.registration.verify.rule import log_odds

# Cuts on the confidence. The lowest lets through one of two equal fits of a symmetric shape.
MIN_CONFIDENCE, DOUBTFUL_BELOW, SURE = 0.3, 0.9, 0.99
HOPELESS = -4.0  # log odds, a chance of 2%: too low to be worth further steps
# By how much two fits that are as good differ in log odds, from sampling: at least, and as a share.
_NOISE, _RELATIVE_NOISE = 1.0, 0.1
_TIE = 1.0  # times that noise: a lead that says nothing
_LIKENESS = 3.0  # log odds, a chance of 95%: two poorer fits that tie show no symmetry
_START_LEAD = 5.0  # times that noise: what a pose near the start is given over one elsewhere
_LEAST_LEVER = 2  # spacings: a smaller scan shows no shape
_UNEQUAL = 2  # reference points for each query point, above which a scan is a part of the other
_PLACES = 3  # in which a part is taken to fit too, once the search has come upon a second
_AT_START = 0.3  # remoteness, within which the start has said which of several places is meant
_LEAST_EXTENT = 0.1  # the share of a scan below which a refusal blames the overlap


class Verdict(Enum):
    ACCEPT, DOUBTFUL, REFUSE = "accept", "doubtful", "refuse"


class Reason(Enum):
    AGREE = "they agree"
    NARROW = "they fit only just well enough"
    SYMMETRIC = "the shape is symmetric"
    DISAGREE = "their surfaces do not agree at the best pose found"
    TOO_LITTLE = "they share too little to check the pose"
    ONLY_PLAIN = "they meet only on a plain surface, along which they could lie anywhere"
    FAR_RIVAL = "another pose, far from the start, fits better"
    SEVERAL_PLACES = "the smaller scan fits the larger one in several places"


class Decision(NamedTuple):
    verdict: Verdict
    reason: Reason
    confidence: float  # the chance that the pose is right
    keep_searching: bool  # a better pose may well exist


def decide(evidence: Evidence, rivals: Rivals, min_confidence: float | None = None) -> Decision:
    """Accept, doubt or refuse a pose, and say why."""
    least = MIN_CONFIDENCE if min_confidence is None else min_confidence
    own = rank(evidence, rivals)
    alone, share = logistic(own), _share(own, evidence, rivals)
    confidence, contested = alone * share, share < alone
    if confidence < least:
        reason = _rivalry(evidence, rivals) if contested else _weakness(evidence, own)
        return Decision(Verdict.REFUSE, reason, confidence, True)
    if confidence < DOUBTFUL_BELOW:
        reason = Reason.SYMMETRIC if contested and alone >= DOUBTFUL_BELOW else Reason.NARROW
        return Decision(Verdict.DOUBTFUL, reason, confidence, True)
    unsure = _may_be_bettered(confidence, evidence, rivals)
    return Decision(Verdict.ACCEPT, Reason.AGREE, confidence, unsure)


def sure_at(rivals: Rivals) -> float:
    """Return the confidence that ends a search. A caller who gives a start wants a quick answer."""
    return DOUBTFUL_BELOW if rivals.start_given else SURE


def rank(evidence: Evidence, rivals: Rivals) -> float:
    """Return the log odds of a pose on its own evidence, by which poses are ordered."""
    speck = isinstance(evidence, Surfaces) and evidence.lever < _LEAST_LEVER
    unverified = isinstance(evidence, Unfinished) or not evidence.meets_at_start or speck
    odds = log_odds(evidence, rivals)
    return min(odds, HOPELESS) if unverified else odds


def ties(own: float, best: float, free_motions: bool) -> bool:
    """Tell whether a pose that passes is as good as the best, so that the start may choose."""
    least, margin = (0.0, _START_LEAD / 2) if free_motions else (_LIKENESS, _TIE)
    return own > least and lead(best, own) < margin


def lead(own: float, other: float) -> float:
    """Return by how many times their noise one pose's log odds exceed another's."""
    return (own - other) / (_NOISE + _RELATIVE_NOISE * abs(max(own, other)))


def logistic(x: float) -> float:
    return (1 + math.tanh(x / 2)) / 2


def _may_be_bettered(confidence: float, e: Evidence, rivals: Rivals) -> bool:
    """Tell whether an accepted pose is worth a search for rivals, which `rule` cannot foresee."""
    wandered = isinstance(e, Surfaces) and e.remoteness > 1 and not rivals.support
    plain_part = e.free_motions > 0 and e.size_ratio > _UNEQUAL
    return wandered or plain_part or confidence < sure_at(rivals)


def _share(own: float, e: Evidence, rivals: Rivals) -> float:
    """Return the chance that the best rival is no real fit, or else that this is the true one."""
    if rivals.log_odds == -math.inf or own == -math.inf:
        return 1.0
    ahead = lead(own, rivals.log_odds)
    if rivals.far or e.free_motions:  # then the question is which pose is right near the start
        return 1 - logistic(rivals.log_odds) * logistic(-2 * (ahead + _START_LEAD / 2))
    others = _PLACES if _is_lost_part(e) else 1
    return 1 - logistic(rivals.log_odds) * logistic(math.log(others) - max(ahead, 0))


def _is_lost_part(e: Evidence) -> bool:
    return e.size_ratio > _UNEQUAL and e.remoteness > _AT_START


def _rivalry(e: Evidence, rivals: Rivals) -> Reason:
    if rivals.far:
        return Reason.FAR_RIVAL
    return Reason.SEVERAL_PLACES if _is_lost_part(e) else Reason.SYMMETRIC


def _weakness(e: Evidence, own: float) -> Reason:
    if logistic(own) >= MIN_CONFIDENCE:
        return Reason.NARROW
    if e.free_motions:
        return Reason.ONLY_PLAIN
    little = isinstance(e, Surfaces) and (e.extent < _LEAST_EXTENT or e.lever < _LEAST_LEVER)
    return Reason.TOO_LITTLE if little else Reason.DISAGREE
