"""Running the search on a trial, and keeping the evidence that it weighed at each stage."""

import time
from typing import NamedTuple

import numpy as np

from apps.calibrate.trials import Trial
from robustcv.geometry.sim3 import inverse, shift_by
from robustcv.registration.api import make_problem
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp.degeneracy import rewind
from robustcv.registration.options import Budget, Options, Problem
from robustcv.registration.pipeline import PLANS, follow
from robustcv.registration.refine import Rough
from robustcv.registration.search import Search
from robustcv.registration.target import as_scan
from robustcv.registration.verify.decision import Decision
from robustcv.registration.verify.evidence import Evidence, Rivals
from robustcv.threads import serial_blas


class Example(NamedTuple):
    evidence: Evidence
    rivals: Rivals
    right: bool
    pose: np.ndarray


class Record(NamedTuple):
    """One search: the poses weighed at each stage, the rough ones, and how it ended."""

    name: str
    kind: str
    fold: int
    overlap: float | None
    solvable: bool
    stages: list[list[Example]]
    rough: list[Example]
    answer: Example
    decision: Decision
    seconds: float


class _Recorder(Search):
    def __init__(self, problem: Problem, start_given: bool) -> None:
        super().__init__(problem, start_given)
        self.stages: list[list[Hypothesis]] = []
        self.rough: dict[bytes, Hypothesis] = {}

    def prospect(self, rough: Rough) -> float:
        pose, pairing, _ = rough
        self.rough[pose.tobytes()] = Hypothesis(
            pose, pairing, pairing.pivot(pose), rough.evidence, rivals=self.rivals_of(pose)
        )
        return super().prospect(rough)

    def choose(self, found: list[Hypothesis]) -> None:
        super().choose(found)
        self.stages.append(self.tried + self.far)


@serial_blas()
def run(trial: Trial) -> Record:
    """Search as `register_clouds` does."""
    pair, init, scale = trial.job()
    solvable, began = not np.isnan(pair.truth).any(), time.process_time()
    scans = [as_scan(pair.source, "source"), as_scan(pair.target, "target")]
    problem = make_problem(scans, np.eye(4) if init is None else init, Options(scale), Budget())
    search = _Recorder(problem, init is not None)
    best = follow(PLANS["auto" if init is None else "local"], search)
    seconds = time.process_time() - began
    labels: dict[bytes, bool] = {}
    to_target, from_source = shift_by(problem.target.origin), shift_by(-problem.source.origin)

    def example(found: Hypothesis) -> Example:
        pose = found.T_target_source
        if (key := pose.tobytes()) not in labels:
            if init is not None and solvable and len(found.unconstrained):
                # A pose keeps its start along free motions, and is judged along the others.
                truth = inverse(to_target) @ pair.truth @ inverse(from_source)
                pose = rewind(pose, truth, found.unconstrained, found.pivot)
            labels[key] = trial.is_right(to_target @ pose @ from_source, pair)
        return Example(found.evidence, found.rivals, labels[key], to_target @ pose @ from_source)

    return Record(
        trial.name,
        trial.kind,
        trial.fold,
        trial.overlap,
        solvable,
        [[example(found) for found in stage] for stage in search.stages],
        [example(found) for found in search.rough.values()],
        example(best),
        best.decision,
        seconds,
    )
