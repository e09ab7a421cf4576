"""From a starting pose to the nearest fit of two surfaces, and the verdict on it."""

import math

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surface import median
from robustcv.geometry.sim3 import scale_of
from robustcv.registration.hypothesis import ONLY_PLAIN, Attempt
from robustcv.registration.icp import fine as polish
from robustcv.registration.icp import loop as icp
from robustcv.registration.icp.correspondences import Pairing, pair_scans
from robustcv.registration.icp.degeneracy import Freedom, surface_freedom
from robustcv.registration.icp.fine import Contact, Weighted
from robustcv.registration.options import Job
from robustcv.registration.point_sets.shared_points import snap
from robustcv.registration.verify.evidence import HOPELESS, agreement, detail

_ROUNDS = 6
_SETTLED = 0.25  # grains; after a smaller step much the same points would fall in the same balls
_DISTORTED = 0.45  # a misfit that noise alone does not give
_FEWEST_PATCHES = 10
_QUICK_VOTE, _FULLER_VOTES = 200, (400, 1600)
_RAW_POINTS = 1_000_000
_PLAIN_SAMPLE = 100_000


class Refiner:
    """Refines poses of one pair of scans."""

    def __init__(self, source: Scan, target: Scan, job: Job) -> None:
        self.scans, self.job = (source, target), job
        self._pairings: list[Pairing] = []
        self._samples: dict[Pairing, np.ndarray] = {}
        self._raw: Pairing | None = None

    def pairing_at(self, pose: np.ndarray) -> Pairing:
        """Return a pairing that suits the pose's scale."""
        scale = scale_of(pose)
        for pairing in self._pairings:
            if 0.85 < scale / pairing.scale < 1.18:
                return pairing
        self._pairings.append(pair_scans(*self.scans, scale))
        return self._pairings[-1]

    def from_start(self, start: np.ndarray, reach: float) -> Attempt:
        """Run ICP on a sample, from `reach` times the usual first reach. `finish` comes next."""
        pairing = self.pairing_at(start)
        if self.job.estimator != "auto":
            return Attempt(start, pairing)
        sample = self._sample(pairing)
        reach *= icp.first_reach(pairing, sample, start)
        return self._voted(icp.approach(pairing, sample, start, reach, 12, self.job))

    def from_guess(self, pose: np.ndarray) -> Attempt:
        """Take a few steps from a pose that is either close or wrong. `finish` comes next."""
        pairing = self.pairing_at(pose)
        with self.job.using("symmetric", "auto"):
            reach = 4 * pairing.grain(pose)
            return self._voted(
                icp.approach(pairing, self._sample(pairing), pose, reach, 5, self.job)
            )

    def finish(self, attempt: Attempt) -> Attempt:
        """Take the last steps, unless the pose is hopeless, and judge it."""
        job, rough, votes = self.job, attempt.pose, attempt.votes
        plain = job.estimator != "auto"
        polished = job.metric != "point" and not plain
        attempt.score = min(attempt.score, HOPELESS)
        # Where motions are free, the weakest of them says nothing yet.
        if job.spent or (not plain and votes.score < HOPELESS and votes.overall < 0.75):
            return attempt
        if not polished:
            attempt = self._fit_every_point(attempt)
        if (last := self._polish(attempt, _ROUNDS if polished else 0)) is None:
            return attempt
        contact, freedom, weighted = last
        pairing, pose = attempt.pairing, attempt.pose
        votes = votes._replace(detail=detail(pairing, contact, pose))
        stale = plain or len(freedom.free) or pairing.moved_by(rough, pose) > 0.7
        for count in _FULLER_VOTES:
            if stale or not votes._replace(weakest=votes.weakest - 10 / count).convincing:
                votes = agreement(pairing, pose, freedom.free, count)._replace(detail=votes.detail)
                stale = False
        attempt.votes, attempt.free = votes, freedom.free
        _judge(attempt, weighted, freedom.slope)
        attempt.certainty = polish.certainty(weighted, contact.repeats)
        if polished and attempt.trusted and not job.spent:
            self._perfect(attempt, weighted, freedom.held)
        return attempt

    def _sample(self, pairing: Pairing) -> np.ndarray:
        if pairing not in self._samples:
            self._samples[pairing] = pairing.stable_sample(self.job.rng)
        return self._samples[pairing]

    def _voted(self, pose: np.ndarray) -> Attempt:
        attempt = Attempt(pose, self.pairing_at(pose))
        if not self.job.spent:
            attempt.votes = agreement(attempt.pairing, pose, attempt.free, _QUICK_VOTE)
            attempt.score, attempt.extent = attempt.votes.score, attempt.votes.extent
        return attempt

    def _polish(self, attempt: Attempt, rounds: int) -> tuple[Contact, Freedom, Weighted] | None:
        """Fit the means in balls until the pose settles. Return None if too little is paired."""
        pairing, pivot, job = attempt.pairing, attempt.pivot, self.job
        for turn in range(max(rounds, 1)):
            before = attempt.pose
            contact = polish.quick_contact(pairing, before, job)
            if len(contact.source) < _FEWEST_PATCHES:
                return None
            freedom = surface_freedom(contact, before, pivot, job.basis())
            if turn == rounds or job.spent or not len(freedom.held):
                attempt.converged |= not len(freedom.held)
                return contact, freedom, polish.weigh(contact, before, pivot)
            pose, weighted = polish.fit_contact(contact, before, pivot, freedom.held, job)
            step = pairing.moved_by(before, pose)
            if step > 5:  # the rows contradict each other
                return None
            attempt.pose, attempt.converged = pose, step < _SETTLED
            if attempt.converged:
                break
        return contact, freedom, weighted

    def _perfect(self, attempt: Attempt, weighted: Weighted, held: np.ndarray) -> None:
        """Spend more on scans that are clean enough to gain from it, or may be one scan."""
        if not len(held) or attempt.misfit > _DISTORTED:
            return
        if polish.is_clean(weighted, attempt.pairing.grain(attempt.pose)):
            contact = polish.fine_contact(self.scans, attempt.pairing, attempt.pose, self.job)
            if len(contact.source) >= _FEWEST_PATCHES:
                attempt.pose, weighted = polish.fit_contact(
                    contact, attempt.pose, attempt.pivot, held, self.job
                )
                attempt.certainty = polish.certainty(weighted, contact.repeats)
        if weighted.spread < polish.SMALL_SPREAD and not self.job.spent:
            snap(self.scans, attempt, held)

    def _fit_every_point(self, attempt: Attempt) -> Attempt:
        """Run ICP as the caller specified it: point-to-point, or a plain fit of all pairs."""
        job, pairing, pose = self.job, attempt.pairing, attempt.pose
        plain, scale = job.estimator != "auto", scale_of(pose)
        if job.metric == "point":
            if self._raw is None:
                source, target = (scan.raw(_RAW_POINTS) for scan in self.scans)
                self._raw = Pairing(source, target, scale)
            pairing = self._raw
        pairing = Pairing(pairing.source, pairing.target, scale, False if plain else None)
        grain = pairing.grain(pose)
        reach = math.inf if plain else 2.5 * grain
        for count, steps in (2000, 150), (_PLAIN_SAMPLE if plain else 20_000, 30):
            sample = pairing.asker.patches(pairing.asker.spread(count))
            pose, settled = icp.settle(pairing, sample, pose, reach, 0.003 * grain, steps, job)
        return Attempt(pose, self.pairing_at(pose), converged=settled)


def _judge(attempt: Attempt, weighted: Weighted, slope: float) -> None:
    """Score the attempt, and raise the objections that the votes cannot see."""
    votes, pairing = attempt.votes, attempt.pairing
    attempt.score, attempt.extent = votes.score, votes.extent
    grain, gap = pairing.grain(attempt.pose), median(abs(weighted.rows.gaps))
    attempt.misfit = gap / (median(weighted.rows.thicknesses) + 1e-4 * grain)
    # On gentle terrain any pose is within a grain of the surface. There a residual counts by how
    # far the scans could slide before it changed.
    slack = min(gap / grain / max(slope, 1e-9), 3)
    unequal = len(pairing.searched) > 2 * len(pairing.asker)
    attempt.doubtful = (slack > 1 and attempt.misfit > 0.6) or (unequal and len(attempt.free) > 0)
    attempt.doubtful |= not votes.convincing
    # Noise blurs the detail of a ball too, but two curved shapes do not agree all over by chance.
    blurred = votes.detail < (0.35 if votes.variety > 0.25 and votes.extent > 0.9 else 0.5)
    if votes.extent < 0.1 or attempt.pivot.lever < 2 * grain:
        attempt.objection = "they share too little to check the pose"
    elif slack > 1 and slack * attempt.misfit > 6:
        attempt.objection = "they lie close, but their relief does not match"
    elif len(attempt.free) and (votes.overall < 0.85 or votes.extent < 0.3 or blurred):
        attempt.objection = ONLY_PLAIN
