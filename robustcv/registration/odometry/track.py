"""A sensor followed through one map: predict, fit, search if the fit is poor, and map."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

import numpy as np

from robustcv.geometry.sim3 import inverse, shift_by
from robustcv.registration.coarse.features import match_features
from robustcv.registration.coarse.starts import local_start
from robustcv.registration.odometry.clock import Timing
from robustcv.registration.odometry.fitting import Fit, Fitter
from robustcv.registration.odometry.maps import SavedMap, WorkingMap
from robustcv.registration.odometry.motion import exp, log
from robustcv.registration.odometry.sweep import Grain, Sweep, grain_of, reach_of, scan_of
from robustcv.registration.options import Budget, Options, Problem

_STEADY = 10  # steps whose mean velocity is coasted on
_USUAL = 0.75  # of the recent support; a fit with less is worth a second opinion
# The support of a pose that is kept: at least; if ICP found it twice; if features found it too.
_LEAST_SUPPORT, _FAIR, _SLIGHT = 0.2, 0.55, 0.1
# A pose that was not foreseen also needs this mean of overlap and support, or else to contradict
# little of the map. On real runs, mirrored and foreign sweeps reached 0.53 and 0.77.
_WELL_COVERED, _CONSISTENT = 0.55, 0.78
_SAME_POSE, _FORESEEN = 0.5, 0.5  # spacings: between two fits; from the prediction, to skip ICP
_BETTER = 1.15  # times the support, which a pose farther from the prediction must have
_FIRST_SLACK = 0.3  # of the typical range: how far the sensor may have gone at an unknown speed
_GUESSES, _COARSENESS = 3, 2.0  # poses from matched features; their voxel over the sweep's
_SEARCH_COST = 4  # fits that take about as long as matching features, which cannot be cut short
_KEY_STEP, _KEY_OVERLAP = 2.0, 0.8  # voxels moved, or the overlap, from which a sweep is mapped
_RESKEW = 0.1  # voxels that a better velocity must move the points for a second fit
_SHORTEST_GAP, _BURST = 1e-6, 0.5  # seconds; of the usual gap, below which a stamp is not believed
_REGRAIN = 1.4  # the change of the typical range at which the voxel is chosen anew


class Track:
    """The state of the sensor as at the middle of the last sweep that fitted."""

    def __init__(
        self,
        map: WorkingMap | SavedMap,
        grain: Grain,
        pose: np.ndarray,
        timing: Timing,
        options: Options,
        before: "Track | None",
    ) -> None:
        """`pose` is as at the sweep's time. The velocity is that of the track `before`, if any."""
        self.map, self.grain, self._timing = map, grain, timing
        self.steps: deque[tuple[np.ndarray, float]] = deque(maxlen=_STEADY)  # twists and seconds
        self.steps += before.steps if before else ()
        self.pose = pose @ exp(-timing.lead * self.velocity)
        self.misses = self.hits = 0
        self.hurried = False  # the last fit was poor, and no time was left to look for a better
        level = grain.upright and options.motion != "translation"
        self._options = replace(options, motion="planar") if level else options
        self._support, self._free, self._foreseen = 1.0, 0, False
        self._plain, self._errors = True, np.zeros(3)  # the recent errors of `_foresee`
        self._key: tuple[Sweep, np.ndarray] | None = None  # the last keyframe, and its pose

    @property
    def velocity(self) -> np.ndarray:
        """That of the last step."""
        return self.steps[-1][0] / self.steps[-1][1] if self.steps else np.zeros(6)

    @property
    def reported(self) -> np.ndarray:
        """The pose as at the sweep's time."""
        lead = self._timing.lead
        return self.pose @ exp(lead * self.velocity) if lead else self.pose

    def coast(self, time: float) -> np.ndarray:
        """Return the pose at `time`, at the mean velocity of the last few steps."""
        return self.pose @ exp(self._foresee(time - self._timing.middle)[1])

    def begin(self, raw: np.ndarray) -> None:
        """Start the map with the track's first sweep."""
        self._remember(Sweep(raw, self._timing, self.velocity, self.grain), self.pose, True)

    def settle(self, raw: np.ndarray, budget: Budget) -> Fit | None:
        """Fit the track's first sweep on a map that is there already."""
        sweep = Sweep(raw, self._timing, self.velocity, self.grain)
        fit = Fitter(sweep, self.map, self._options, budget).fit(self.pose, self.pose)
        if fit is None or fit.support < _LEAST_SUPPORT:
            return None
        self.pose = fit.T_world_sensor
        self._remember(sweep, self.pose, False)
        return fit

    def follow(
        self, raw: np.ndarray, timing: Timing, guessed: np.ndarray | None, budget: Budget
    ) -> Fit | None:
        """Fit the next sweep and move on to it. None means that it fits nowhere.

        `guessed` is a pose from another sensor, as at the sweep's time.
        """
        shortest = self._shortest_gap(timing)
        gap = max(timing.middle - self._timing.middle, shortest)
        velocity, known = self.velocity, bool(self.steps) or guessed is not None
        if guessed is None:
            steps = self._foresee(gap)
            # After a sweep that was missed, only the time tells how far the sensor has gone.
            step = steps[self._errors[: 2 if self.misses else 3].argmin()]
            start, coasting = self.pose @ exp(step), self.pose @ exp(steps[1])
        else:
            seconds = max(gap + timing.lead - self._timing.lead, shortest)
            velocity = log(inverse(self.reported) @ guessed) / seconds
            start = coasting = guessed @ exp(-timing.lead * velocity)
            self._begin_again(velocity)
        sweep = Sweep(raw, timing, velocity, self.grain)
        if sweep.surface is None:
            return None
        fit = self._best_fit(sweep, start, coasting, known, budget)
        if fit is None:
            self.misses += 1
            return None
        step = self._twist_to(fit.T_world_sensor)
        if self._skew(sweep, step / gap, fit) > _RESKEW * self.grain.voxel and not budget.spent:
            if not known:
                self._begin_again(step / gap)
                fit = fit._replace(T_world_sensor=self.pose @ exp(step))
                coasting = fit.T_world_sensor
            again = Sweep(raw, timing, step / gap, self.grain)
            fitter = Fitter(again, self.map, self._options, budget, self._plain)
            better = fitter.polish(fit.T_world_sensor, coasting) or fitter.fit(
                fit.T_world_sensor, coasting
            )
            if better is not None and _BETTER * better.support > fit.support:
                sweep, fit = again, better
        self._accept(sweep, fit, gap)
        return fit

    def take_over(self, lost: "Track") -> None:
        """Keep what another track has mapped."""
        assert isinstance(self.map, WorkingMap) and isinstance(lost.map, WorkingMap)
        lost.map.record.extend(self.map.record)
        self.map.record = lost.map.record

    def _shortest_gap(self, timing: Timing) -> float:
        """Stamps may come in bursts, which would feign a speed that smears the sweep."""
        if not timing.span or not self.steps:
            return max(timing.span, _SHORTEST_GAP)
        return max(timing.span, _BURST * statistics.median(gap for _, gap in self.steps))

    def _foresee(self, gap: float) -> np.ndarray:
        """Return the next step at the last velocity, at the mean one, and if the times are off."""
        if not self.steps:
            return np.zeros((3, 6))
        (twists, gaps), (last, seconds) = zip(*self.steps), self.steps[-1]
        return np.array([last * (gap / seconds), np.add.reduce(twists) * (gap / sum(gaps)), last])

    def _twist_to(self, pose: np.ndarray) -> np.ndarray:
        return log(inverse(self.pose) @ pose)

    def _best_fit(
        self, sweep: Sweep, start: np.ndarray, coasting: np.ndarray, known: bool, budget: Budget
    ) -> Fit | None:
        """Try ever dearer starts, until one fits as well as recent sweeps did, or two agree."""
        self.hurried = False
        fitter = Fitter(sweep, self.map, self._options, budget, self._plain)
        slack = _FIRST_SLACK * self.grain.reach
        best = fitter.polish(start, coasting) if self._foreseen and not self.misses else None
        if not self._is_usual(best):
            best = fitter.fit(start, coasting, 0.0 if known and not self.misses else slack)
        others = self._other_starts(sweep, start, budget)
        while not budget.spent and not self._is_usual(best):
            if (other := next(others, None)) is None:
                break
            pose, is_rough = other
            fit = fitter.fit(pose, coasting, is_rough * slack)
            if fit is None or (fit.plain and not is_rough):  # a floor fits a ceiling too
                continue
            if best is None or fit.merit > _BETTER * best.merit:
                best = fit
                continue
            same = fitter.apart(fit.T_world_sensor, best.T_world_sensor) < _SAME_POSE
            held = len(best.unconstrained) <= self._free and best.coverage > _WELL_COVERED
            if same and held and best.support > (_FAIR if is_rough else _SLIGHT):
                self._foreseen = False
                return best
        if best is None or best.support < _LEAST_SUPPORT:
            return None
        self.hurried |= budget.spent and not self._is_usual(best)
        self._foreseen = fitter.apart(start, best.T_world_sensor) < _FORESEEN
        likely = self._foreseen or best.coverage > _WELL_COVERED
        return best if likely or fitter.consistency(best) > _CONSISTENT else None

    def _is_usual(self, fit: Fit | None) -> bool:
        """A wrong pose has less support, or has lost the few surfaces that held a motion."""
        if fit is None or len(fit.unconstrained) > self._free:
            return False
        return fit.support >= _USUAL * self._support

    def _other_starts(
        self, sweep: Sweep, start: np.ndarray, budget: Budget
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield poses, and whether each may be far off."""
        began = perf_counter()
        yield self.pose, True
        now = perf_counter()
        if now + _SEARCH_COST * (now - began) > budget.deadline:
            self.hurried = True
            return
        if self.misses & (self.misses - 1) or self._key is None:  # ever more rarely while lost
            return
        source, target = scan_of(sweep.points), scan_of(self._key[0].points)
        if source is None or target is None or source.volumetric:
            return
        T_world_key = self._key[1]
        local = local_start(source, target, inverse(T_world_key) @ start)
        problem = Problem(source, target, local, self._options, budget, np.random.default_rng(0))
        matches = match_features(problem, 1.0, _COARSENESS)
        for pose in itertools.islice(matches.proposals(), _GUESSES) if matches else ():
            yield T_world_key @ shift_by(target.origin) @ pose @ shift_by(-source.origin), False

    def _skew(self, sweep: Sweep, velocity: np.ndarray, fit: Fit) -> float:
        """Return about how far another velocity would move the sweep's first and last points."""
        change = (velocity - sweep.velocity).tolist()
        speed = math.hypot(*change[:3]) * fit.pivot.lever + math.hypot(*change[3:])
        return speed * sweep.timing.span / 2

    def _begin_again(self, velocity: np.ndarray) -> None:
        """Undo the motion during the first sweep, now that it is known."""
        if not self.steps and self._key is not None and self._timing.offsets is not None:
            first, pose = self._key
            if isinstance(self.map, WorkingMap):  # its frame is the sensor's at the sweep's time
                self.map = WorkingMap()
                self.pose = pose @ exp(first.timing.lead * (first.velocity - velocity))
            self._remember(Sweep(first.raw, first.timing, velocity, self.grain), self.pose, True)

    def _accept(self, sweep: Sweep, fit: Fit, gap: float) -> None:
        pose = fit.T_world_sensor
        step, weights = self._twist_to(pose), np.array(3 * [self.grain.reach**2] + 3 * [1.0])
        errors = np.sqrt((self._foresee(gap) - step) ** 2 @ weights)
        self._errors += (errors - self._errors) / _STEADY
        self.steps.append((step, gap))
        pose[:3, :3] = 1.5 * (turn := pose[:3, :3]) - 0.5 * turn @ turn.T @ turn  # undoes rounding
        self.pose, self._timing = pose, sweep.timing
        self.misses, self.hits, self._free = 0, self.hits + 1, len(fit.unconstrained)
        self._plain = fit.plain
        self._support += (fit.support - self._support) / min(self.hits, 4)
        assert self._key is not None
        change = (pose - self._key[1])[:3] * np.array([*3 * [self.grain.reach / 3**0.5], 1])
        moved = math.hypot(*change.ravel().tolist()) / self.grain.voxel  # RMS, at that range
        if moved > _KEY_STEP or fit.overlap < _KEY_OVERLAP:
            if not 1 / _REGRAIN < reach_of(sweep.raw) / self.grain.reach < _REGRAIN:
                grain = grain_of(sweep.raw)
                if grain is not None and grain.upright == self.grain.upright:
                    self.grain = grain
                    sweep = Sweep(sweep.raw, sweep.timing, sweep.velocity, grain)
            self._remember(sweep, pose, fit.plain)

    def _remember(self, sweep: Sweep, pose: np.ndarray, plain: bool) -> None:
        if isinstance(self.map, WorkingMap):
            self.map.add(sweep, pose, plain and not self.grain.upright)
        self._key = sweep.detached(), pose
