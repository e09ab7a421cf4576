"""The search for a pose: propose, refine, verify, choose, with the cheap proposals first."""

from collections.abc import Callable, Iterator, Sequence

from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Problem
from robustcv.registration.point_sets.two_sample import mingled
from robustcv.registration.proposals import (
    MOST_LANDMARKS,
    Search,
    from_features,
    from_landmarks,
    from_more_nearby_features,
    from_nearby_features,
    from_other_starts,
    from_start,
)
from robustcv.registration.verify.decision import TIE, Reason

Plan = Sequence[Callable[[Search], Iterator[Hypothesis]]]

_LAST_RESORTS: Plan = (from_other_starts, from_landmarks)
_PLANS: dict[str, Plan] = {
    "close": (from_start,),
    "local": (from_start, from_nearby_features, from_more_nearby_features, *_LAST_RESORTS),
    "auto": (from_start, from_features, *_LAST_RESORTS),
    "global": (from_features,),
}
_PLAIN_TIES = 3  # between two poses with free motions, ranks say this much less


def align(problem: Problem, init: str) -> Hypothesis:
    """Return the best hypothesis. `init` names a plan; "close" is a start that needs no more."""
    search = _search(problem, init)
    best, source, target = search.best, problem.source, problem.target
    ambiguous = best.decision.reason in (Reason.FAR_RIVAL, Reason.SEVERAL_PLACES)
    sparse = min(len(source.points), len(target.points)) <= MOST_LANDMARKS
    if best.trusted or ambiguous or not sparse or init == "close" or problem.budget.spent:
        return best
    return mingled(source, target, search.tried or [best]) or best


def _search(problem: Problem, init: str) -> Search:
    search = Search(problem)
    _follow(_PLANS[init], search)
    if init == "global" and (not search.best.trusted or len(search.best.unconstrained)):
        # Plain shapes have no features to match, so the start is tried after all, and wins ties.
        found, search.best = search.best, search.untried
        _follow((from_start, *_LAST_RESORTS), search)
        search.best = _choose(search, found)
    return search


def _follow(plan: Plan, search: Search) -> None:
    """The main loop. A proposal yields hypotheses that are refined and verified."""
    for propose in plan:
        for hypothesis in propose(search):
            search.best = _choose(search, hypothesis)
            if search.finished:
                break
        search.best, search.rivals = _contested(search.best, search.rivals), []
        if search.finished:
            return


def _choose(search: Search, new: Hypothesis) -> Hypothesis:
    """Return the better of the best and a new hypothesis, or the earlier of two equals."""
    revised = new.evidence is search.best.evidence
    new = search.refiner.anchored(new)
    search.tried.append(new)
    best = new if revised else search.best
    margin = TIE * (_PLAIN_TIES if len(best.unconstrained) and len(new.unconstrained) else 1)
    if new.rank > best.rank + margin * best.trusted:
        return new
    if new.trusted and not new.differs_from(best):
        return best.given(best.rivals._replace(confirmed=True))
    return best


def _contested(best: Hypothesis, rivals: Sequence[Hypothesis]) -> Hypothesis:
    """Tell the best hypothesis of poses that beat it, but could not be chosen."""
    leads = [r.rank - best.rank for r in rivals if r.trusted and r.differs_from(best)]
    return best.given(best.rivals._replace(far_lead=max(leads))) if leads else best
