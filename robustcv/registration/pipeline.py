"""The search for a pose: propose, refine, verify, choose, with the cheap proposals first."""

from collections.abc import Callable, Sequence

from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Problem
from robustcv.registration.proposals import (
    Batches,
    from_features,
    from_landmarks,
    from_mingling,
    from_nearby_features,
    from_other_starts,
    from_point_patterns,
    from_start,
    from_start_after_all,
)
from robustcv.registration.search import Search

Plan = Sequence[Callable[[Search], Batches]]

_LAST_RESORTS: Plan = (from_other_starts, from_landmarks, from_mingling)
PLANS: dict[str, Plan] = {
    "close": (from_start,),
    "local": (from_start, from_nearby_features, *_LAST_RESORTS),
    "auto": (from_start, from_features, from_point_patterns, *_LAST_RESORTS),
    "global": (from_features, from_point_patterns, from_start_after_all, *_LAST_RESORTS),
}


def align(problem: Problem, init: str) -> Hypothesis:
    """Return the best hypothesis. `init` names a plan; "close" is a start that needs no more."""
    return follow(PLANS[init], Search(problem, start_given=init in ("close", "local")))


def follow(plan: Plan, search: Search) -> Hypothesis:
    """The main loop. A proposal yields hypotheses that are refined and verified."""
    for found in (batch for propose in plan for batch in propose(search)):
        search.choose(found)
        if search.finished:
            break
    return search.refiner.perfect(search.best)
