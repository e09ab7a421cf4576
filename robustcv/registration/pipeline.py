"""The search for a pose to trust: from the start, and from anywhere if that leaves doubt."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.geometry.sim3 import scale_of
from robustcv.registration.coarse.features import rough_poses
from robustcv.registration.coarse.starts import (
    allowed_poses,
    centred_starts,
    likely_scales,
    remoteness,
)
from robustcv.registration.hypothesis import ONLY_PLAIN, TIE, Attempt
from robustcv.registration.icp.degeneracy import rewind
from robustcv.registration.options import Job
from robustcv.registration.point_sets.landmarks import TwinFinder
from robustcv.registration.point_sets.two_sample import mingled
from robustcv.registration.refine import Refiner
from robustcv.registration.verify.evidence import SURE

_COARSENESS = (2.0, 1.4, 2.8, 1.0)  # of the voxel at which shapes are matched, in the order tried
_REACHES = (1.0, 0.35, 3.0, 0.1)  # of ICP's first reach, in the order tried
_FINALISTS = 3
_FAR_RIVAL = "another pose, far from the start, fits better"
_SEVERAL_PLACES = "the smaller scan fits the larger one in several places"
_AMBIGUOUS = (_FAR_RIVAL, _SEVERAL_PLACES)
_TWIN_POINTS = 30_000  # above it, scans that show surfaces are not compared point by point


def align(source: Scan, target: Scan, start: np.ndarray, init: str, job: Job) -> Attempt:
    """Return the best attempt. `start` is a pose between the scans' local frames.

    `init` is "auto", "global", "local", or "close" for a start that needs no second try.
    """
    search = _Search(source, target, start, job)
    best = search.run(init)
    if best.trusted or best.objection in _AMBIGUOUS or init == "close" or job.spent:
        return best
    if min(len(source.points), len(target.points)) > _TWIN_POINTS:
        return best
    # In a sparse cloud, stray points spoil the patches, and thin parts have none.
    tried, cleaned = search.tried, (source.as_sparse_surface(), target.as_sparse_surface())
    if cleaned != (source, target) and job.estimator == "auto":
        search = _Search(*cleaned, start, job)
        again = search.run(init)
        # A second try is also a second chance for a wrong pose, so it must pass by a margin.
        if again.trusted and again.score >= SURE and not len(again.free):
            return again
        tried += search.tried
    return best if job.spent else mingled(source, target, tried or [best]) or best


class _Search:
    """The attempts made on one pair of scans, cheap ones first, until one leaves no doubt."""

    def __init__(self, source: Scan, target: Scan, start: np.ndarray, job: Job) -> None:
        self.source, self.target, self.start, self.job = source, target, start, job
        self.refiner = Refiner(source, target, job)
        self.best = self._untried = Attempt(start, self.refiner.pairing_at(start), misfit=np.inf)
        self.tried: list[Attempt] = []
        self._twins: TwinFinder | None = None
        self._seen: list[Attempt] = []
        smaller, larger = sorted((source, target), key=lambda scan: len(scan.natural))
        # A few points may lie on the other scan's surface, but a volume of them cannot.
        self._has_surfaces = not larger.solid and (not smaller.solid or len(smaller.points) < 1000)
        few = max(len(source.points), len(target.points)) <= _TWIN_POINTS
        self._may_have_twins = few or source.solid or target.solid

    def run(self, init: str) -> Attempt:
        """Search as `init` says, and return the best attempt."""
        {"auto": self.auto, "global": self.anywhere, "local": self.local}.get(init, self.close)()
        return self.best

    def close(self) -> None:
        """Refine the start."""
        if self._has_surfaces:
            self._take(self._by_surfaces([self.start], _REACHES[:1]))
        else:
            self._take(self._by_twins([self.start]))

    def local(self) -> None:
        """Find the best pose near the start, and refuse it if a far one is clearly better."""
        self.close()
        if self.job.estimator == "auto" and self._has_surfaces:
            if not self._done:
                self._look_round(_COARSENESS[0])
            if not (self.best.trusted or self.best.objection or self.job.spent):
                self._look_round(_COARSENESS[1])
        self._retry_start()

    def auto(self) -> None:
        """Refine the start, and look everywhere if that leaves doubt."""
        self.close()
        if not self._done:
            self._take(self._without_start())
            self._prefer_no_turn()
            self._retry_start()

    def anywhere(self) -> None:
        """Look everywhere. The start only decides between poses that fit equally well."""
        self._take(self._without_start())
        self._prefer_no_turn()
        if not self.best.trusted or len(self.best.free):  # plain shapes have nothing to match
            found, self.best = self.best, self._untried
            self.close()
            self._retry_start()
            self._take([found])

    @property
    def _done(self) -> bool:
        return self.best.sure or self.job.spent

    def _take(self, attempts: Iterable[Attempt]) -> None:
        """Keep the best, or the earlier of two equals. Stop at one that leaves no doubt."""
        for attempt in attempts:
            self.tried.append(attempt)
            if attempt.trusted and len(attempt.free):
                attempt = self._rewound(attempt)
            margin = TIE * (3 if len(self.best.free) and len(attempt.free) else 1)
            if attempt.merit > self.best.merit + margin * self.best.trusted:
                self.best = attempt
            elif attempt.trusted and not attempt.differs_from(self.best):
                self.best.doubtful = False  # the search has led back to it
            if self._done:
                return

    def _look_round(self, coarseness: float) -> None:
        """Match shapes, to rescue a start that ICP cannot use or expose a pose that just passed."""
        rivals = self._by_shapes(scale_of(self.start), coarseness)
        starts = [self.start, *centred_starts(self.source, self.target, self.start, self.job)]
        self._take(r for r in rivals if any(self._remoteness(r, start) < 1 for start in starts))
        best = self.best
        for rival in rivals:
            if rival.trusted and rival.merit > best.merit + 2 * TIE and rival.differs_from(best):
                best.objection = _FAR_RIVAL

    def _rewound(self, attempt: Attempt) -> Attempt:
        """Undo what the pose has slid along its free motions."""
        before = attempt.pose
        # Something plain can be found somewhere on most scans, so away from the start it must
        # fit as closely as the noise allows, and be more than a part of a few hundred points.
        weak = attempt.misfit > 1 or (attempt.extent < 0.7 and len(attempt.pairing.asker) < 1000)
        resized = not 0.9 < scale_of(before) / scale_of(self.start) < 1.1
        if weak and (resized or self._remoteness(attempt, self.start) > 1):
            attempt.objection = ONLY_PLAIN
            return attempt
        attempt.pose = rewind(before, self.start, attempt.free, attempt.pivot)
        # Over a long way, a small error in those motions lifts the source off the surface.
        if attempt.twin_overlap is None and attempt.pairing.moved_by(before, attempt.pose) > 3:
            again = self.refiner.finish(self.refiner.from_guess(attempt.pose))
            if again.trusted and len(again.free) == len(attempt.free):
                attempt.pose = rewind(again.pose, self.start, again.free, again.pivot)
                attempt.free, attempt.pivot = again.free, again.pivot
                attempt.certainty, attempt.twin_rmse = again.certainty, again.twin_rmse
            elif not self.job.spent:  # at the start they do not meet
                attempt.pose, attempt.objection = before, ONLY_PLAIN
        return attempt

    def _prefer_no_turn(self) -> None:
        """A symmetric shape may have more fits than were found, so try the start's own attitude."""
        if self.best.symmetric and self._has_surfaces and not self.job.spent:
            start = [self.start, *centred_starts(self.source, self.target, self.start, self.job)][
                -1
            ]
            attempt = self.refiner.finish(self.refiner.from_start(start, 1.0))
            if attempt.merit > self.best.merit - 2 * TIE and not len(attempt.free):
                self.best, attempt.symmetric = attempt, True

    def _retry_start(self) -> None:
        """If nothing is trusted yet, try other reaches, and the start with the centres matched."""
        others = centred_starts(self.source, self.target, self.start, self.job)
        if self._has_surfaces and not self.best.trusted and not self.job.spent:
            again = self._by_surfaces([self.start], _REACHES[1:] * (self.job.estimator == "auto"))
            self._take(itertools.chain(self._by_surfaces(others, _REACHES[:1]), again))
        if self._may_have_twins and not self.best.trusted and not self.job.spent:
            self._take(self._by_twins([self.start, *others] if self._has_surfaces else others))

    def _by_surfaces(self, starts: list[np.ndarray], reaches: Iterable[float]) -> Iterator[Attempt]:
        for start, reach in itertools.product(starts, reaches):
            attempt = self.refiner.from_start(start, reach)
            if self._is_new(attempt) or self.job.spent:
                attempt = self.refiner.finish(attempt)
                # ICP that has wandered far has reached one fit of possibly many.
                if attempt.score < (0.75 if attempt.extent > 0.85 else 0.88) or len(attempt.free):
                    attempt.doubtful |= self._remoteness(attempt, start) > 0.6
                yield attempt

    def _remoteness(self, attempt: Attempt, start: np.ndarray) -> float:
        radius = max(self.source.radius * scale_of(start), attempt.pivot.lever)
        return remoteness(attempt.pose, start, radius)

    def _by_twins(self, starts: list[np.ndarray]) -> Iterator[Attempt]:
        for start in starts:
            yield from self._twin_finder().from_start(start)

    def _without_start(self) -> Iterator[Attempt]:
        scales = likely_scales(self.source, self.target, self.start, self.job)
        same_count = len(self.source.points) == len(self.target.points)
        for turn, coarseness in enumerate(_COARSENESS if self._has_surfaces else ()):
            for scale in scales[: (len(scales), 6, 2, 2)[turn]]:
                if finished := self._by_shapes(scale, coarseness):
                    best = self._settle_ties(finished)
                    # In a copy, single points can tell apart what the shape cannot.
                    if same_count and best.trusted and (best.symmetric or len(best.free)):
                        yield from self._from_guesses(scales[0], best)
                    yield best
            if self.best.trusted and (turn or self.best.score >= SURE):
                return
        if self._may_have_twins or same_count:
            yield from self._from_guesses(scales[0], self._untried)

    def _from_guesses(self, scale: float, rival: Attempt) -> Iterator[Attempt]:
        finder = self._twin_finder()
        guesses = allowed_poses(finder.guesses(scale), self.start, self.job)
        found = [finder.refine(pose) for pose in itertools.islice(guesses, _FINALISTS)]
        attempts = itertools.chain(
            [self._settle_ties(found)] if found else [], map(finder.refine, guesses)
        )
        return (attempt for attempt in attempts if attempt.merit > rival.merit + TIE)

    def _by_shapes(self, scale: float, coarseness: float) -> list[Attempt]:
        """Return the best few of the poses that matched shapes suggest, and are not yet known."""
        rough: list[Attempt] = []
        enough = 0
        for pose, support in rough_poses(self.source, self.target, scale, coarseness, self.job):
            for allowed in allowed_poses([pose], self.start, self.job) if support > enough else ():
                attempt = self.refiner.from_guess(allowed)
                if attempt.score >= SURE:  # a rival would have nearly as many matches
                    enough = max(enough, support // 4)
                if all(attempt.differs_from(other) for other in rough):
                    rough.append(attempt)
        rough.sort(key=lambda attempt: -attempt.score - 0.3 * attempt.extent)
        finished: list[Attempt] = []
        for attempt in rough[:_FINALISTS]:
            if finished and finished[0].sure and attempt.score < finished[0].score - 0.15:
                break
            if not attempt.differs_from(self.best) and self.best.trusted:
                finished.append(self.best)
            elif self._is_new(attempt):
                finished.append(self.refiner.finish(attempt))
        return finished

    def _settle_ties(self, attempts: list[Attempt]) -> Attempt:
        """Of poses that fit equally well, take the one nearest to the start, and say so."""
        best = max(attempts, key=lambda attempt: attempt.merit)
        tied = [a for a in attempts if a.merit > best.merit - TIE and a.differs_from(best)]
        if best.trusted and tied:
            best = min([best, *tied], key=lambda a: a.pairing.moved_by(self.start, a.pose))
            if len(best.pairing.searched) > 2 * len(best.pairing.asker) and best is not self.best:
                best.objection = _SEVERAL_PLACES
            else:
                best.symmetric = not len(best.free)
        return best

    def _is_new(self, attempt: Attempt) -> bool:
        """Tell whether ICP has led somewhere that was not judged before, and note it."""
        if any(attempt.pairing.moved_by(attempt.pose, other.pose) < 0.5 for other in self._seen):
            return False
        self._seen.append(Attempt(attempt.pose, attempt.pairing))
        return True

    def _twin_finder(self) -> TwinFinder:
        if self._twins is None:
            self._twins = TwinFinder(self.source, self.target, scale_of(self.start), self.job)
        return self._twins
