"""Comparing a pose with the start, which it keeps along the motions that the scans leave free."""

from dataclasses import replace

import numpy as np

from robustcv.geometry.sim3 import scale_of
from robustcv.registration.coarse.starts import remoteness
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp.degeneracy import rewind
from robustcv.registration.options import Problem
from robustcv.registration.refine import LOOSE, Refiner
from robustcv.registration.verify.agreement import FELT, NUDGED_POINTS, agreement
from robustcv.registration.verify.decision import HOPELESS
from robustcv.registration.verify.evidence import Surfaces

_LONG_WAY = 3  # spacings, over which an error in the free motions lifts the source off the surface
_STILL_MEET = 0.25  # of their overlap, which the scans must keep when free motions are undone


def distance_from(start: np.ndarray, found: Hypothesis, problem: Problem) -> float:
    """Return how far a pose is from a start; 1 is about as far as ICP can go."""
    radius = max(problem.source.radius * scale_of(start), found.pivot.lever)
    return remoteness(found.T_target_source, start, radius)


def located(found: Hypothesis, problem: Problem) -> Hypothesis:
    """Add to a pose's evidence how far it is from the start."""
    away = distance_from(problem.start, found, problem)
    return replace(found, evidence=replace(found.evidence, remoteness=away))


def anchored(found: Hypothesis, refiner: Refiner) -> Hypothesis:
    """Locate a pose, and undo what it has slid along its free motions."""
    found, start = located(found, refiner.problem), refiner.problem.start
    before, evidence, free = found.T_target_source, found.evidence, found.unconstrained
    if found.rank <= HOPELESS or not len(free):
        return found
    pose = rewind(before, start, free, found.pivot)
    if not isinstance(evidence, Surfaces) or found.pairing.moved_by(before, pose) <= _LONG_WAY:
        return replace(found, T_target_source=pose)
    again = refiner.finish(refiner.from_guess(pose))
    if again.rank > HOPELESS and len(again.unconstrained) == len(free):
        pose = rewind(again.T_target_source, start, again.unconstrained, again.pivot)
    else:
        again = found
    here, there = (agreement(found.pairing, at, free, NUDGED_POINTS) for at in (before, pose))
    if there.extent < _STILL_MEET * here.extent:
        return replace(found, evidence=replace(evidence, meets_at_start=refiner.budget.spent))
    if there.overall < here.overall - FELT:  # so long a way shows that the motions were held
        evidence = replace(evidence, free_motions=0, firmness=LOOSE)
        return replace(found, evidence=evidence, unconstrained=free[:0])
    return replace(again, T_target_source=pose, evidence=evidence, converged=found.converged)
