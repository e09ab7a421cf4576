"""Where poses come from: the start, matched features, other starts, and single points.

Each proposal yields batches of poses that are refined and verified.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.geometry.sim3 import scale_of
from robustcv.registration.anchoring import distance_from, located
from robustcv.registration.coarse.features import match_features
from robustcv.registration.coarse.starts import allowed_poses, centred_starts, likely_scales
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.point_sets.two_sample import mingled
from robustcv.registration.refine import Rough
from robustcv.registration.search import Search
from robustcv.registration.verify.decision import (
    DOUBTFUL_BELOW,
    HOPELESS,
    Reason,
    Verdict,
    logistic,
)
from robustcv.registration.verify.rule import credit

Batches = Iterator[list[Hypothesis]]

# Factors on the voxel at which features are matched, each with how many scales are worth trying.
_LEVELS = ((2.0, None), (1.4, 6), (2.8, 2), (1.0, 2))
_OTHER_DISTANCES = (0.35, 3.0, 0.1)  # factors on ICP's first pairing distance, in the order tried
_FINALISTS = 3  # poses of one level that take the fine steps
_RIVAL_SUPPORT = 3  # a rival of a sure pose has more than one in this many of its matches
_OUTCLASSED = 6.0  # log odds behind the best rough pose, more than the fine steps make up


def from_start(search: Search) -> Batches:
    """Refine the caller's start."""
    if search.has_surfaces:
        return _by_icp(search, [(search.problem.start, 1.0)])
    return ([found] for found in search.landmarks.from_start(search.problem.start))


def from_start_after_all(search: Search) -> Batches:
    """Plain shapes have no features to match, so the start is tried though none was wanted."""
    if not search.best.trusted or len(search.best.unconstrained):
        yield from from_start(search)


def from_other_starts(search: Search) -> Batches:
    """If nothing is trusted yet, match the centres, and try other pairing distances."""
    problem = search.problem
    if search.has_surfaces and not search.best.trusted:
        tries = [(start, 1.0) for start in centred_starts(problem)]
        tries += [(problem.start, f) for f in _OTHER_DISTANCES if not problem.options.plain]
        yield from _by_icp(search, tries)


def from_landmarks(search: Search) -> Batches:
    """If nothing is accepted yet, try those starts point by point."""
    if search.may_be_landmarks and not _settled(search):
        for start in [search.problem.start] * search.has_surfaces + centred_starts(search.problem):
            yield from ([found] for found in search.landmarks.from_start(start))


def from_mingling(search: Search) -> Batches:
    """Of the poses tried, look for one at which the two samplings mingle."""
    wanted = search.may_be_landmarks and not _settled(search) and search.tried
    if wanted and (found := mingled(search.problem, search.tried)):
        yield [found]


def from_nearby_features(search: Search) -> Batches:
    """Match features, to rescue a start that ICP cannot use or expose a pose that just passed."""
    problem = search.problem
    starts = [problem.start, *centred_starts(problem)]
    for coarseness, _ in _LEVELS[:2] if search.has_surfaces and not problem.options.plain else ():
        found = _by_features(search, scale_of(problem.start), coarseness)
        near = [h for h in found if any(distance_from(s, h, problem) < 1 for s in starts)]
        search.far += [located(h, problem) for h in found if h not in near]
        yield near
        if search.best.decision.reason not in (Reason.DISAGREE, Reason.NARROW):
            return


def from_features(search: Search) -> Batches:
    """Look everywhere. The start only decides between poses that fit equally well."""
    scales = likely_scales(search.problem)
    for level, (coarseness, count) in enumerate(_LEVELS if search.has_surfaces else ()):
        for scale in scales[:count]:
            yield _by_features(search, scale, coarseness)
        # The finest level takes longest, and is for pairs on which the others found nothing.
        if (level and _settled(search)) or (level > 1 and search.best.rank > 0):
            return


def from_point_patterns(search: Search) -> Batches:
    """Match single points. In a copy, they can tell apart what the shape cannot."""
    problem = search.problem
    best, may_be_copy = search.best, len(problem.source.points) == len(problem.target.points)
    tied = best.decision.reason is Reason.SYMMETRIC or len(best.unconstrained) > 0
    as_copies = may_be_copy and (tied or not best.trusted)
    if as_copies or (search.may_be_landmarks and not _settled(search)):
        guesses = allowed_poses(search.landmarks.guesses(likely_scales(problem)[0]), problem)
        while batch := list(itertools.islice(guesses, _FINALISTS)):
            yield [search.landmarks.refine(pose) for pose in batch]


def _settled(search: Search) -> bool:
    """Tell whether the best pose fits well, so that only its rivals can leave doubt."""
    verdict, reason, *_ = search.best.decision
    return verdict is Verdict.ACCEPT or reason in (Reason.SYMMETRIC, Reason.SEVERAL_PLACES)


def _by_icp(search: Search, tries: Iterable[tuple[np.ndarray, float]]) -> Batches:
    for start, factor in tries:
        rough = search.refiner.from_start(start, factor)
        if search.is_new(rough) or search.problem.budget.spent:
            yield [search.refiner.finish(rough, search.prospect(rough) > HOPELESS)]


def _by_features(search: Search, scale: float, coarseness: float) -> list[Hypothesis]:
    """Return the best few of the poses that matched features suggest, and are not yet known."""
    if (matches := match_features(search.problem, scale, coarseness)) is None:
        return []
    search.levels.append(matches)
    distinct: list[Rough] = []
    enough = 0
    for guess in matches.proposals():
        if (support := matches.support(guess)[0]) <= enough:
            continue
        pose, pairing, votes = rough = search.refiner.from_guess(guess)
        matches.revise(pose, credit(votes))
        if logistic(search.prospect(rough)) >= DOUBTFUL_BELOW:
            enough = max(enough, support // _RIVAL_SUPPORT)
        if all(pairing.differ(pose, other.T_target_source) for other in distinct):
            distinct.append(rough)
    roughs = sorted(((search.prospect(r), r) for r in distinct), key=lambda entry: -entry[0])
    return [
        search.refiner.finish(rough, prospect > HOPELESS)
        for prospect, rough in roughs[:_FINALISTS]
        if prospect > roughs[0][0] - _OUTCLASSED and search.is_new(rough)
    ]
