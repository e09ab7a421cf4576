"""From a starting pose to the nearest fit of two surfaces, and the verdict on it."""

import math
from collections.abc import Iterator

import numpy as np

from robustcv.clouds import icp
from robustcv.clouds.attempt import Attempt
from robustcv.clouds.copies import snap
from robustcv.clouds.freedom import Freedom, surface_freedom
from robustcv.clouds.job import Job
from robustcv.clouds.pairing import Pairing, pair_scans
from robustcv.clouds.polish import Contact, certainty, find_contact, fit_contact, weigh
from robustcv.clouds.poses import scale_of
from robustcv.clouds.scan import Scan
from robustcv.clouds.verdict import HOPELESS, SURE, Agreement, agreement, detail

_ROUNDS = 6
_SETTLED = 0.25  # grains; after a smaller step the same points would fall in the same balls
_FEWEST_PATCHES = 10
_QUICK_VOTE, _FULL_VOTE = 400, 3000
_RAW_POINTS = 1_000_000
_PLAIN_SAMPLE = 100_000


class Refiner:
    """Refines poses of one pair of scans."""

    def __init__(self, source: Scan, target: Scan, job: Job) -> None:
        self.scans, self.job = (source, target), job
        self._samples: dict[Pairing, np.ndarray] = {}
        self._raw: Pairing | None = None

    def from_start(self, start: np.ndarray) -> Iterator[Attempt]:
        """Yield finished attempts from one start, each pairing points over another reach."""
        pairing, sample = self._prepared(start)
        if self.job.estimator != "auto":
            yield self.finish(Attempt(start, pairing), force=True)
            return
        reach = icp.first_reach(pairing, sample, start)
        tried: list[Attempt] = []
        for factor in (1, 0.35, 3, 0.1):
            rough = self.approach(start, factor * reach, self.job.metric)
            if all(rough.differs_from(other) for other in tried) or self.job.spent:
                tried.append(Attempt(rough.pose, rough.pairing))
                yield self.finish(rough)

    def grain(self, pose: np.ndarray) -> float:
        """Return the spacing of the points that are searched at this pose."""
        return self._prepared(pose)[0].grain(pose)

    def approach(self, pose: np.ndarray, reach: float, metric: str = "symmetric") -> Attempt:
        """Run ICP on a sample. The attempt's score is a first estimate."""
        with self.job.using(metric, "auto"):
            pose = icp.approach(*self._prepared(pose), pose, reach, self.job)
        attempt = Attempt(pose, self._prepared(pose)[0])
        if not self.job.spent:
            attempt.votes = agreement(attempt.pairing, pose, attempt.free, _QUICK_VOTE)
            attempt.score, attempt.extent = attempt.votes.score, attempt.votes.extent
        return attempt

    def finish(self, attempt: Attempt, *, force: bool = False) -> Attempt:
        """Take the last steps, unless the pose is hopeless, and judge it."""
        votes, rough, job = attempt.votes, attempt.pose, self.job
        attempt.score = min(attempt.score, HOPELESS)
        # Where motions are free, the weakest of them says nothing yet.
        if not force and (job.spent or (votes.score < HOPELESS and votes.overall < 0.75)):
            return attempt
        polished = job.metric != "point" and job.estimator == "auto"
        if not polished:
            self._fit_every_point(attempt)
        outcome = self._polish(attempt, _ROUNDS if polished else 0)
        if outcome is None:
            return attempt
        contact, freedom = outcome
        pairing, pivot = attempt.pairing, attempt.pairing.pivot(attempt.pose)
        weighted = weigh(contact, attempt.pose, pivot)
        attempt.free, attempt.certainty = freedom.free, certainty(weighted, contact.repeats)
        votes = votes._replace(detail=detail(pairing, contact, attempt.pose))
        stale = len(freedom.free) or pairing.moved_by(rough, attempt.pose) > 0.3
        if force or stale or votes.score < SURE:
            fresh = agreement(pairing, attempt.pose, freedom.free, _FULL_VOTE)
            votes = fresh._replace(detail=votes.detail)
        _judge(attempt, votes)
        # Rows that scatter far less than their patches' thickness suggests may be of one scan.
        if polished and attempt.trusted and weighted.spread < 0.5 and not job.spent:
            snap(self.scans, attempt, freedom.held)
        return attempt

    def _polish(self, attempt: Attempt, rounds: int) -> tuple[Contact, Freedom] | None:
        pairing, job = attempt.pairing, self.job
        for turn in range(max(rounds, 1)):
            before, pivot = attempt.pose, pairing.pivot(attempt.pose)
            contact = find_contact(self.scans, pairing, before, job)
            if len(contact.source) < _FEWEST_PATCHES:
                return None
            freedom = surface_freedom(contact, before, pivot, job.basis())
            if not len(freedom.held):
                return None
            if turn == rounds or job.spent:
                break
            attempt.pose = fit_contact(contact, before, pivot, freedom.held, job)
            step = pairing.moved_by(before, attempt.pose)
            if step > 5:  # the rows are far too few, or contradict each other
                attempt.pose = before
                return None
            attempt.converged = step < _SETTLED * contact.fineness
            if attempt.converged:
                break
        return contact, freedom

    def _fit_every_point(self, attempt: Attempt) -> None:
        """Run ICP as the caller specified it: point-to-point, or a plain fit of all pairs."""
        job, pairing, pose = self.job, attempt.pairing, attempt.pose
        plain, scale = job.estimator != "auto", scale_of(pose)
        if job.metric == "point":
            self._raw = self._raw or Pairing(*(scan.raw(_RAW_POINTS) for scan in self.scans), scale)
            pairing = self._raw
        pairing = Pairing(pairing.source, pairing.target, scale, False if plain else None)
        grain = pairing.grain(pose)
        reach = math.inf if plain else 2.5 * grain
        for count, steps in (2000, 150), (_PLAIN_SAMPLE if plain else 20_000, 30):
            sample = pairing.asker.patches(pairing.asker.spread(count))
            pose, attempt.converged = icp.settle(
                pairing, sample, pose, reach, 0.003 * grain, steps, job
            )
        attempt.pose, attempt.pairing = pose, self._prepared(pose)[0]

    def _prepared(self, pose: np.ndarray) -> tuple[Pairing, np.ndarray]:
        """Return a pairing that suits the pose's scale, and its sample."""
        scale = scale_of(pose)
        for pairing, sample in self._samples.items():
            if 0.85 < scale / pairing.scale < 1.18:
                return pairing, sample
        pairing = pair_scans(*self.scans, scale)
        self._samples[pairing] = pairing.stable_sample(self.job.rng)
        return pairing, self._samples[pairing]


def _judge(attempt: Attempt, votes: Agreement) -> None:
    attempt.votes, attempt.score, attempt.extent = votes, votes.score, votes.extent
    if votes.extent < 0.1:
        attempt.objection = "they share too little to check the pose"
    elif len(attempt.free) and (votes.overall < 0.85 or votes.extent < 0.3):
        attempt.objection = "they meet only on a plain surface, along which they could lie anywhere"
