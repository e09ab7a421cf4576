"""What is known so far of one pair of scans, and the choice among the poses that were verified."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustcv.registration.anchoring import anchored
from robustcv.registration.coarse.features import Matches
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Problem
from robustcv.registration.point_sets.landmarks import Landmarks
from robustcv.registration.refine import Refiner, Rough
from robustcv.registration.verify.decision import sure_at, ties
from robustcv.registration.verify.evidence import Evidence, Rivals, Surfaces
from robustcv.registration.verify.measures import completed
from robustcv.registration.verify.rule import log_odds

_MOST_LANDMARKS = 5000  # points; with more, scans that show surfaces are matched by those
_MOST_PROBES = 1000  # so few points may lie on the other's surface, though they look like a volume
_ELSEWHERE = 3.0  # spacings, about the width of a surfel: a nearer pose is no rival
_SAME_BASIN = 0.5  # spacings between rough poses that would end as one


class Search:
    """The poses tried so far. `start_given` means that the caller has said where to look."""

    def __init__(self, problem: Problem, start_given: bool) -> None:
        self.problem, self.refiner, self.start_given = problem, Refiner(problem), start_given
        start, scans = problem.start, (problem.source, problem.target)
        pairing, nothing = self.refiner.pairing_at(start), Evidence(misfit=math.inf)
        self.best = Hypothesis(start, pairing, pairing.pivot(start), nothing)
        self.tried: list[Hypothesis] = []
        self.far: list[Hypothesis] = []  # too far from the start to be chosen, but rivals still
        self.levels: list[Matches] = []
        self._seen: list[np.ndarray] = []
        smaller, larger = sorted(scans, key=lambda scan: len(scan.base_level))
        probes = len(smaller.points) < _MOST_PROBES
        self.has_surfaces = not larger.volumetric and (not smaller.volumetric or probes)
        few = max(len(scan.points) for scan in scans) <= _MOST_LANDMARKS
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

    def rivals_of(self, pose: np.ndarray) -> Rivals:
        """Return what the matched features say of a pose."""
        support = tuple(level.support(pose) for level in self.levels if level.suit(pose))
        return Rivals(support, self.start_given)

    def prospect(self, rough: Rough) -> float:
        """Return the log odds that a rough pose is right."""
        return log_odds(rough.evidence, self.rivals_of(rough.T_target_source))

    def choose(self, found: list[Hypothesis]) -> None:
        """Take in new poses, weigh all by what is known now, and keep the likeliest as `best`.

        Of several that are as good, that is the one nearest to the start.
        """
        self.tried += [anchored(h, self.refiner) for h in found]
        alone = len(self.tried) + len(self.far) == 1
        self.tried, self.far = (
            [self._weighed(h, alone) for h in hs] for hs in (self.tried, self.far)
        )
        if not self.tried:
            return
        top, start = max(self.tried, key=lambda h: (h.rank, h.evidence.extent)), self.problem.start
        equals = [
            h
            for h in self.tried
            if h is not top
            and ties(h.rank, top.rank, len(h.unconstrained) > 0 < len(top.unconstrained))
            and h.differs_from(top)
        ]
        best = top
        if equals:
            best = min(top, *equals, key=lambda h: h.pairing.moved_by(start, h.T_target_source))
        rivals = best.rivals
        for rival in sorted(self.tried + self.far, key=lambda h: -h.rank):
            poses = best.T_target_source, rival.T_target_source
            if rival is not best and best.pairing.moved_by(*poses) > _ELSEWHERE:
                rivals = rivals._replace(log_odds=rival.rank, far=rival in self.far)
                break
        self.best = replace(best, rivals=rivals, min_confidence=self.problem.options.min_confidence)

    def _weighed(self, found: Hypothesis, alone: bool) -> Hypothesis:
        """Add the features' support, and the slower measures unless a lone pose is sure already."""
        pose, evidence = found.T_target_source, found.evidence
        found = replace(found, rivals=self.rivals_of(pose))
        if not isinstance(evidence, Surfaces) or evidence.violations is not None:
            return found
        enough = max(sure_at(found.rivals), self.problem.options.min_confidence or 0)
        if (alone and found.decision.confidence >= enough) or self.problem.budget.spent:
            return found
        return replace(
            found, evidence=completed(evidence, found.pairing, pose, found.unconstrained)
        )
