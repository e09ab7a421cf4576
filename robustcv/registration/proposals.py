"""Where poses come from: the start, matched features, other starts, and landmarks."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustcv.geometry.sim3 import scale_of
from robustcv.registration.coarse.features import rough_poses
from robustcv.registration.coarse.starts import allowed_poses, centred_starts, likely_scales
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Problem
from robustcv.registration.point_sets.landmarks import Landmarks
from robustcv.registration.refine import Refiner, Rough
from robustcv.registration.verify.decision import EXTENT_RANK, SURE, TIE, Reason, score
from robustcv.registration.verify.evidence import Evidence, Surfaces

MOST_LANDMARKS = 30_000  # points; above it, scans that show surfaces are not compared one by one
_MOST_PROBES = 1000  # so few points may lie on the other's surface, though they look like a volume
# Factors on the voxel at which features are matched, each with how many scales are worth trying.
_LEVELS = ((2.0, None), (1.4, 6), (2.8, 2), (1.0, 2))
_OTHER_DISTANCES = (0.35, 3.0, 0.1)  # factors on ICP's first pairing distance, in the order tried
_FINALISTS = 3  # poses of one level that take the fine steps
_RIVAL_SUPPORT = 4  # a rival of a sure pose has more than one in this many of its matches
_OUTCLASSED = 0.15  # of the score, more than the fine steps can make up
_SAME_BASIN = 0.5  # spacings between rough poses that would end as one


class Search:
    """What is known so far of one pair of scans."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.refiner = problem, Refiner(problem)
        start, scans = problem.start, (problem.source, problem.target)
        pairing, nothing = self.refiner.pairing_at(start), Evidence(misfit=math.inf)
        self.best = self.untried = Hypothesis(start, pairing, pairing.pivot(start), nothing)
        self.tried: list[Hypothesis] = []
        self.rivals: list[Hypothesis] = []  # of the last proposal, wherever they lie
        self._seen: list[np.ndarray] = []
        smaller, larger = sorted(scans, key=lambda scan: len(scan.base_level))
        probes = len(smaller.points) < _MOST_PROBES
        self.has_surfaces = not larger.volumetric and (not smaller.volumetric or probes)
        few = max(len(scan.points) for scan in scans) <= MOST_LANDMARKS
        self.may_be_landmarks = few or smaller.volumetric or larger.volumetric

    @property
    def finished(self) -> bool:
        """Whether the best pose leaves no doubt, or nothing more may be spent."""
        return not self.best.decision.keep_searching or self.problem.budget.spent

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.problem)

    def is_new(self, rough: Rough) -> bool:
        """Tell whether ICP has led somewhere that was not verified before, and note it."""
        pose = rough.T_target_source
        if any(rough.pairing.moved_by(pose, other) < _SAME_BASIN for other in self._seen):
            return False
        self._seen.append(pose)
        return True


def from_start(search: Search) -> Iterator[Hypothesis]:
    """Refine the caller's start."""
    if search.has_surfaces:
        return _by_icp(search, [(search.problem.start, 1.0)])
    return search.landmarks.from_start(search.problem.start)


def from_other_starts(search: Search) -> Iterator[Hypothesis]:
    """If nothing is trusted yet, match the centres, and try other pairing distances."""
    problem = search.problem
    if search.has_surfaces and not search.best.trusted:
        tries = [(start, 1.0) for start in centred_starts(problem)]
        tries += [(problem.start, f) for f in _OTHER_DISTANCES if not problem.options.plain]
        yield from _by_icp(search, tries)


def from_landmarks(search: Search) -> Iterator[Hypothesis]:
    """If nothing is trusted yet, try those starts point by point."""
    if search.may_be_landmarks and not search.best.trusted:
        for start in [search.problem.start] * search.has_surfaces + centred_starts(search.problem):
            yield from search.landmarks.from_start(start)


def from_nearby_features(search: Search, level: int = 0) -> Iterator[Hypothesis]:
    """Match features, to rescue a start that ICP cannot use or expose a pose that just passed."""
    problem = search.problem
    if search.has_surfaces and not problem.options.plain:
        search.rivals = _by_features(search, scale_of(problem.start), _LEVELS[level][0])
        starts = [problem.start, *centred_starts(problem)]
        for rival in search.rivals:
            if any(search.refiner.remoteness(rival, start) < 1 for start in starts):
                yield rival


def from_more_nearby_features(search: Search) -> Iterator[Hypothesis]:
    """If nothing was found to agree, match finer features."""
    if search.best.decision.reason is Reason.DISAGREE:
        yield from from_nearby_features(search, 1)


def from_features(search: Search) -> Iterator[Hypothesis]:
    """Look everywhere. The start only decides between poses that fit equally well."""
    scales = likely_scales(search.problem)
    same_count = len(search.problem.source.points) == len(search.problem.target.points)
    for level, (coarseness, count) in enumerate(_LEVELS if search.has_surfaces else ()):
        for scale in scales[:count]:
            if found := _by_features(search, scale, coarseness):
                best = _nearest_of_ties(search, found)
                # In a copy, single points can tell apart what the shape cannot.
                if same_count and best.trusted and (best.rivals.ties or len(best.unconstrained)):
                    yield from _by_point_patterns(search, scales[0], best)
                yield best
        if search.best.trusted and (level or search.best.decision.clear):
            return
    if search.may_be_landmarks or same_count:
        yield from _by_point_patterns(search, scales[0], search.untried)


def _by_icp(search: Search, tries: Iterable[tuple[np.ndarray, float]]) -> Iterator[Hypothesis]:
    for start, factor in tries:
        rough = search.refiner.from_start(start, factor)
        if search.is_new(rough) or search.problem.budget.spent:
            found = search.refiner.finish(rough)
            drift = search.refiner.remoteness(found, start)
            yield replace(found, evidence=replace(found.evidence, drift=drift))


def _by_features(search: Search, scale: float, coarseness: float) -> list[Hypothesis]:
    """Return the best few of the poses that matched features suggest, and are not yet known."""
    problem, best = search.problem, search.best
    roughs: list[Rough] = []
    enough = 0
    for pose, support in rough_poses(problem, scale, coarseness):
        for allowed in allowed_poses([pose], problem) if support > enough else ():
            pose, pairing, votes = rough = search.refiner.from_guess(allowed)
            if score(votes) >= SURE:
                enough = max(enough, support // _RIVAL_SUPPORT)
            if all(pairing.differ(pose, other.T_target_source) for other in roughs):
                roughs.append(rough)
    roughs.sort(key=lambda rough: -score(rough.agreement) - EXTENT_RANK * rough.agreement.extent)
    found: list[Hypothesis] = []
    for rough in roughs[:_FINALISTS]:
        if found and _outclasses(found[0], rough):
            break
        if best.trusted and not rough.pairing.differ(rough.T_target_source, best.T_target_source):
            found.append(best)
        elif search.is_new(rough):
            found.append(search.refiner.finish(rough))
    return found


def _outclasses(found: Hypothesis, rough: Rough) -> bool:
    if found.decision.keep_searching or not isinstance(found.evidence, Surfaces):
        return False
    return score(rough.agreement) < score(found.evidence.agreement) - _OUTCLASSED


def _by_point_patterns(search: Search, scale: float, rival: Hypothesis) -> Iterator[Hypothesis]:
    landmarks = search.landmarks
    guesses = allowed_poses(landmarks.guesses(scale), search.problem)
    first = [landmarks.refine(pose) for pose in itertools.islice(guesses, _FINALISTS)]
    first = [_nearest_of_ties(search, first)] if first else []
    found = itertools.chain(first, map(landmarks.refine, guesses))
    return (hypothesis for hypothesis in found if hypothesis.rank > rival.rank + TIE)


def _nearest_of_ties(search: Search, found: list[Hypothesis]) -> Hypothesis:
    """Return the best; or of several that fit equally well, the one nearest to the start."""
    best, start = max(found, key=lambda h: h.rank), search.problem.start
    ties = [h for h in found if h.rank > best.rank - TIE and h.differs_from(best)]
    if not best.trusted or not ties:
        return best
    best = min([best, *ties], key=lambda h: h.pairing.moved_by(start, h.T_target_source))
    return best.given(best.rivals._replace(ties=len(ties), led=best is search.best))
