"""Odometry from the sweeps of a LiDAR, a depth camera or a 2-D laser."""

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import one_of, positive_number
from robustcv.clouds.cloud import Cloud, as_pose
from robustcv.clouds.files import CloudLike, as_cloud
from robustcv.errors import InputError
from robustcv.geometry.sim3 import IDENTITY, Pivot, nearest_rotation, rotation_vector
from robustcv.registration.odometry.clock import Clock, Timing
from robustcv.registration.odometry.fitting import Fit
from robustcv.registration.odometry.locating import Locator
from robustcv.registration.odometry.maps import WorkingMap
from robustcv.registration.odometry.sweep import grain_of
from robustcv.registration.odometry.track import Track
from robustcv.registration.options import Budget, Options
from robustcv.registration.result import about_origin
from robustcv.registration.target import Target, as_scan
from robustcv.threads import serial_blas

_TRIAL = 5  # sweeps that must fit a new map before it replaces the one that they do not fit
_LOST = 3  # sweeps in a row that do not fit
_NOT_RIGID = 0.05  # of a guess's entries, far above what rounding leaves
_NOWHERE = Pivot(np.zeros(3), 1.0)


@dataclass(frozen=True, eq=False)
class OdometryStep:
    """Where the sensor was at one sweep. Twists are as in `Registration`, in the map's frame.

    Attributes
    ----------
    matrix : (4, 4) array
        Takes the sweep, as at `time`, into the first sweep's frame, or into the saved map's.
    time : float
        In seconds: the one given, or else the one assumed.
    information : (6, 6) array
        The inverse covariance of a twist, for this sweep on the map. It leaves out the map's drift.
    unconstrained : (k, 6) array
        Twists that the scene leaves free. Along them the pose is the prediction.
    free_motions : tuple of str
        Those twists in words, such as ``"shift along x"``.
    overlap : float
        The share of the sweep that lies on the map.
    doubtful : bool
        The sweep did not fit the map, so the pose rests on the prediction; or it fitted poorly,
        and `max_time` left no room to check that.
    """

    matrix: np.ndarray
    time: float
    information: np.ndarray
    unconstrained: np.ndarray
    free_motions: tuple[str, ...]
    overlap: float
    doubtful: bool

    def line(self, format: str = "kitti") -> str:
        """Return the pose as a line of a trajectory file.

        "kitti" is the top three rows of `matrix`. "tum" is the time, the position, and the
        quaternion (x, y, z, w).
        """
        if one_of(format, "format", ("kitti", "tum")) == "kitti":
            return " ".join(f"{value + 0.0:.12e}" for value in self.matrix[:3].ravel())
        turn = rotation_vector(self.matrix)
        half = math.hypot(*turn) / 2
        values = *self.matrix[:3, 3], *(turn * np.sinc(half / math.pi) / 2), math.cos(half)
        return " ".join([f"{self.time:.6f}", *(f"{value + 0.0:.9f}" for value in values)])

    def __repr__(self) -> str:
        parts = ["position=({:.4g}, {:.4g}, {:.4g})".format(*self.matrix[:3, 3])]
        parts += [f"{len(self.free_motions)} free motions"] if self.free_motions else []
        return f"OdometryStep({', '.join(parts + ['doubtful'] * self.doubtful)})"


class Odometry:
    """Follows a moving sensor from sweep to sweep. Every length is taken from the data.

    Parameters
    ----------
    motion : {"free", "planar", "upright", "translation"}
        How a pose may differ from its prediction, as for `register_clouds`.
    map : path, array, Cloud, Target or Open3D cloud, optional
        A saved map to localise in. Poses are then in its frame, and it is not changed.
    max_time : float, optional
        Seconds for each sweep, after which no further step is started. A search of the whole
        saved map then goes on in the background, and the steps are doubtful meanwhile.
    """

    def __init__(
        self,
        *,
        motion: str = "free",
        map: CloudLike | Target | None = None,
        max_time: float | None = None,
    ) -> None:
        self._options, self._clock = Options(motion=motion), Clock()
        self._max_time = math.inf if max_time is None else positive_number(max_time, "max_time")
        self._locator = None if map is None else Locator(as_scan(Target(map), "map"))
        self._track: Track | None = None
        self._trial: Track | None = None  # on a new map, while sweeps do not fit the old one
        self._poses = np.empty((64, 4, 4))
        self._count = 0
        self._last = IDENTITY

    @property
    def poses(self) -> np.ndarray:
        """The `matrix` of every step so far, as a read-only (n, 4, 4) array."""
        poses = self._poses[: self._count]
        poses.flags.writeable = False
        return poses

    def __len__(self) -> int:
        return self._count

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Odometry({self._count:,} sweeps)"

    def map(self) -> Cloud:
        """Return the sweeps that fitted, merged and thinned; or the saved map, if one was given."""
        if self._locator is not None:
            return Cloud(self._locator.map.scan().points)
        if self._track is None:
            return Cloud(np.empty((0, 3)))
        assert isinstance(self._track.map, WorkingMap)
        return Cloud(self._track.map.record.points())

    @serial_blas()
    def add(
        self,
        sweep: CloudLike,
        *,
        time: float | None = None,
        point_times: ArrayLike | None = None,
        guess: ArrayLike | None = None,
    ) -> OdometryStep:
        """Find where the sensor was at the next sweep. A poor or empty one raises no error.

        Parameters
        ----------
        sweep : path, array, Cloud or Open3D cloud
            In the sensor's frame. An (n, 2) array is a 2-D laser's.
        time : float, optional
            In seconds. By default it is that of the first point, or the sweeps are evenly spaced.
        point_times : (n,) array, optional
            On the same clock. They undo the motion during the sweep. By default the cloud's own
            time field is used, if it has one.
        guess : (4, 4) array, optional
            The motion since the last sweep, from wheels or an IMU: it takes this sweep into the
            last one's frame. With a saved map, the first sweep's guess is its pose in that map.

        Raises
        ------
        InputError
            If an argument is of the wrong kind or shape. The odometry is then as it was.
        """
        budget = Budget(perf_counter() + self._max_time)
        is_empty = isinstance(sweep, list | tuple | np.ndarray) and not len(sweep)
        cloud = Cloud(np.empty((0, 3))) if is_empty else as_cloud(sweep, "sweep")
        motion = None if guess is None else _rigid(guess)
        timing = self._clock.read(cloud, time, point_times)
        if not self._count and self._locator is None:
            motion = None
        guessed = None if motion is None else self._last @ motion
        with np.errstate(over="ignore", invalid="ignore"):
            pose, fit, doubtful = self._place(cloud.points, timing, guessed, budget)
        self._last = pose
        if self._count == len(self._poses):
            self._poses = np.concatenate([self._poses, np.empty_like(self._poses)])
        self._poses[self._count] = pose
        self._count += 1
        if fit is None:
            free = self._options.basis()[: 6 * doubtful]
            fit = Fit(pose, _NOWHERE, free, np.zeros((7, 7)), float(not doubtful), 0.0, False)
        information, twists, names = about_origin(fit.information, fit.unconstrained, fit.pivot)
        return OdometryStep(
            pose.copy(), timing.time, information, twists, names, float(fit.overlap), doubtful
        )

    def _place(
        self, points: np.ndarray, timing: Timing, guessed: np.ndarray | None, budget: Budget
    ) -> tuple[np.ndarray, Fit | None, bool]:
        """Return the pose as at the sweep's time, its fit, and whether it is doubtful."""
        track, trial = self._track, self._trial
        shared = track is not None and trial is not None
        share = Budget((perf_counter() + budget.deadline) / 2) if shared else budget
        if track is not None and (fit := track.follow(points, timing, guessed, share)):
            self._trial = None
            if self._locator is not None:
                self._locator.reset()
            return track.reported, fit, track.hurried
        latest = trial or track
        if trial is not None and (fit := trial.follow(points, timing, guessed, budget)):
            pose = trial.reported
            if track is not None and self._locator is None and trial.hits >= _TRIAL:
                trial.take_over(track)
                self._track, self._trial = trial, None
        else:
            pose = self._last if latest is None else latest.coast(timing.middle + timing.lead)
            pose, fit = pose if guessed is None else guessed, None
            # Under a time limit, the work of finding the way again waits until the track is lost.
            if track is not None and budget.spent and track.misses < _LOST:
                return pose, None, True
            if (grain := grain_of(points)) is None:
                return pose, None, True
            new = Track(WorkingMap(), grain, pose, timing, self._options, latest)
            new.begin(points)
            if track is None and self._locator is None:
                self._track = new
                return pose, None, self._count > 0
            self._trial = new
        hinted = guessed is not None and not self._count
        return self._locate(points, timing, pose, hinted, budget) or (pose, fit, True)

    def _locate(
        self, points: np.ndarray, timing: Timing, pose: np.ndarray, hinted: bool, budget: Budget
    ) -> tuple[np.ndarray, Fit, bool] | None:
        """Seek the sweep in the saved map, if there is one, and follow it from there."""
        locator, trial = self._locator, self._trial
        if locator is None or trial is None:
            return None
        if (start := locator.locate(points, trial.grain, pose, hinted, budget)) is None:
            return None
        found = Track(locator.map, trial.grain, start, timing, self._options, trial)
        if not (placed := found.settle(points, budget)):
            return None
        self._track, self._trial = found, None
        locator.reset()
        return found.reported, placed, False


def _rigid(guess: ArrayLike) -> np.ndarray:
    motion = as_pose(guess, "guess")
    turn = nearest_rotation(motion[:3, :3])
    if abs(turn - motion[:3, :3]).max() > _NOT_RIGID:
        raise InputError("guess must be a rotation and a shift, with no scale or reflection")
    motion[:3, :3] = turn
    return motion
