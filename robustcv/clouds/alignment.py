"""The search for a pose to trust: from the start, and from anywhere if that fails."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.clouds.attempt import Attempt
from robustcv.clouds.coarse import rough_poses
from robustcv.clouds.freedom import rewind
from robustcv.clouds.job import Job
from robustcv.clouds.local import Refiner
from robustcv.clouds.poses import apply, inverse, rotation_vector, scale_of, shift_by
from robustcv.clouds.scan import Scan
from robustcv.clouds.twins import TwinFinder

_COARSENESS = (2.0, 1.4, 2.8, 1.0)  # of the voxel at which shapes are matched, in the order tried
_SCALE_STEP, _SCALE_STEPS = 2**0.25, 7
_FINALISTS = 3
_TIE = 0.03  # of merit
_TWIN_POINTS = 30_000  # above it, scans that show surfaces are not compared point by point


def align(source: Scan, target: Scan, start: np.ndarray, init: str, job: Job) -> Attempt:
    """Return the best attempt. `start` is a pose between the scans' local frames.

    `init` is "auto", "global", "local", or "nearby" for a start that is known to be close.
    """
    search = _Search(source, target, start, job)
    if init == "nearby":
        search.take(itertools.islice(search.near_start(), 2))
    elif init != "global":
        search.take(search.near_start())
    nearby = search.best
    if init in ("local", "nearby"):
        # A pose that only just passes may be the wrong one of two that fit, so look round.
        if init == "local" and nearby and nearby.trusted and not nearby.sure and not job.spent:
            search.take(search.from_shapes(scale_of(nearby.pose), _COARSENESS[0]))
            rival = search.best
            if rival and rival.differs_from(nearby) and rival.merit > nearby.merit + 2 * _TIE:
                nearby.objection = "another pose, far from the start, fits better"
        best = nearby
    else:
        if not (nearby and nearby.sure):
            search.take(search.anywhere())
        if init == "global" and not (search.best and search.best.trusted):
            search.take(search.near_start())  # plain shapes have nothing to match
        best = search.best
    assert best is not None
    if len(best.free) and best.trusted:
        _keep_start(best, start)
    return best


class _Search:
    """The attempts made on one pair of scans."""

    def __init__(self, source: Scan, target: Scan, start: np.ndarray, job: Job) -> None:
        self.source, self.target, self.start, self.job = source, target, start, job
        self.refiner = Refiner(source, target, job)
        self.best: Attempt | None = None
        self._twins: TwinFinder | None = None
        self._seen: list[Attempt] = []
        larger = max(source, target, key=lambda scan: len(scan.natural))
        smaller = source if larger is target else target
        # A few points may lie on the other scan's surface, but a volume of them cannot.
        self._surfaces = not larger.solid and (not smaller.solid or len(smaller.points) < 1000)
        few = max(len(source.points), len(target.points)) <= _TWIN_POINTS
        self._points = few or source.solid or target.solid

    def take(self, attempts: Iterable[Attempt]) -> None:
        """Keep the best of `attempts`, and stop at one that leaves no doubt."""
        for attempt in attempts:
            if self.best is None or attempt.merit > self.best.merit + 1e-6:
                self.best = attempt
            if attempt.sure or self.job.spent:
                return

    def near_start(self) -> Iterator[Attempt]:
        """Yield attempts from the start, and from it with the scans' centres and sizes matched."""
        starts = [self.start, *self._centred_starts()]
        for start in starts if self._surfaces else ():
            yield from self.refiner.from_start(start)
            if self.best and self.best.trusted:
                return
        for start in starts if self._points else ():
            yield from self._twin_finder().from_start(start)

    def anywhere(self) -> Iterator[Attempt]:
        """Yield attempts that owe nothing to the start."""
        scales = self._scales()
        for turn, coarseness in enumerate(_COARSENESS if self._surfaces else ()):
            for scale in scales if turn < 2 else scales[:2]:
                yield from self.from_shapes(scale, coarseness)
            if turn and self.best and self.best.trusted:
                return
        if self._points:
            finder = self._twin_finder()
            poses = self._allowed(finder.guesses(scales[0]))
            yield from (finder.refine(pose) for pose in poses)

    def from_shapes(self, scale: float, coarseness: float) -> Iterator[Attempt]:
        """Yield the best of the poses that matched shapes suggest, if there is any."""
        rough = []
        for pose in self._allowed(
            rough_poses(self.source, self.target, scale, coarseness, self.job)
        ):
            reach = 4 * self.refiner.grain(pose)
            attempt = self.refiner.approach(pose, reach)
            if all(attempt.differs_from(other) for other in (*self._seen, *rough)):
                rough.append(attempt)
        rough.sort(key=lambda attempt: -attempt.votes.score - 0.3 * attempt.extent)
        finished: list[Attempt] = []
        for attempt in rough[:_FINALISTS]:
            if finished and finished[0].sure and attempt.score < finished[0].score - 0.15:
                break
            self._seen.append(Attempt(attempt.pose, attempt.pairing))
            finished.append(self.refiner.finish(attempt))
        if finished:
            yield self._settle_ties(finished)

    def _settle_ties(self, attempts: list[Attempt]) -> Attempt:
        """Of poses that fit equally well, take the one nearest to the start, and say so."""
        best = max(attempts, key=lambda attempt: attempt.merit)
        tied = [a for a in attempts if a.merit > best.merit - _TIE and a.differs_from(best)]
        if not best.trusted or not tied:
            return best
        best = min([best, *tied], key=lambda a: a.pairing.moved_by(self.start, a.pose))
        if len(best.pairing.searched) > 2 * len(best.pairing.asker):
            best.objection = "the smaller scan fits the larger one in several places"
        else:
            best.symmetric = not len(best.free)
        return best

    def _twin_finder(self) -> TwinFinder:
        self._twins = self._twins or TwinFinder(
            self.source, self.target, scale_of(self.start), self.job
        )
        return self._twins

    def _scales(self) -> list[float]:
        """Return the source's scale, or guesses at it, the likeliest first."""
        if not self.job.scale:
            return [scale_of(self.start)]
        ratio = self.target.radius / self.source.radius
        steps = sorted(range(-_SCALE_STEPS, _SCALE_STEPS + 1), key=abs)
        scales = [ratio * _SCALE_STEP**step for step in steps]
        given = scale_of(self.start)
        return scales if abs(math.log(given / ratio)) > 3 else [scales[0], given, *scales[1:]]

    def _centred_starts(self) -> Iterator[np.ndarray]:
        """Yield the start with the centres laid on each other, if the sizes make that sensible."""
        ratio = self.target.radius / (self.source.radius * scale_of(self.start))
        apart = np.linalg.norm(self.start[:3, 3]) / self.target.radius
        centred = self.start.copy()
        centred[: 2 if self.job.motion == "planar" else 3, 3] = 0
        if apart > 0.5 and 0.6 < ratio < 1.7:
            yield centred
        if self.job.scale and (apart > 0.5 or not 0.9 < ratio < 1.1):
            yield centred * (ratio, ratio, ratio, 1)

    def _allowed(self, poses: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield each pose that is near one that the job's motion allows, as that pose."""
        motion = self.job.motion
        for pose in poses:
            if motion == "free":
                yield pose
                continue
            change = pose @ inverse(self.start)
            yaw = math.atan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])
            cos, sin = (1.0, 0.0) if motion == "translation" else (math.cos(yaw), math.sin(yaw))
            allowed = shift_by(pose[:3, 3])
            turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
            allowed[:3, :3] = (
                (scale_of(change) if self.job.scale else 1) * turn @ self.start[:3, :3]
            )
            if motion == "planar":
                allowed[2, 3] = self.start[2, 3]
            if np.linalg.norm(rotation_vector(allowed @ inverse(pose))) < 0.4:
                yield allowed


def _keep_start(attempt: Attempt, start: np.ndarray) -> None:
    """Undo whatever the pose has slid along its free motions."""
    pairing = attempt.pairing
    points = apply(inverse(attempt.pose), pairing.outline) if pairing.backwards else pairing.outline
    attempt.pose = rewind(attempt.pose, start, attempt.free, attempt.pivot, points)
