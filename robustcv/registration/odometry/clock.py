"""When each sweep and each of its points was taken, from whatever times there are."""

import math
import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array
from robustcv.clouds.cloud import Cloud
from robustcv.errors import InputError

# Without case or underscores: Velodyne; Ouster; Hesai, RoboSense and Livox; Livox; LAS; others.
_FIELDS = ("time", "t", "timestamp", "offsettime", "gpstime", "timestamps", "timeoffset", "times")
_LONGEST_SWEEP = 1.5  # seconds; a field's unit is the largest of s, ms, us and ns that fits in it
_SLOWEST_SWEEP = 60.0  # seconds; the caller's own times are taken as seconds up to this
_USUAL_GAP = 0.1  # seconds between sweeps, until their times say otherwise
_WHOLE_TURN = 0.01  # a field that runs from 0 to 1, to within this, is a share of the sweep


class Timing(NamedTuple):
    """A sweep's place in time. It is fitted as at its middle, where a wrong speed matters least."""

    time: float  # as the caller counts it
    middle: float  # seconds, on a clock that only goes forward
    lead: float  # seconds from the middle to `time`
    offsets: np.ndarray | None  # seconds from the middle to each point
    span: float  # seconds from the first point to the last


class Clock:
    """Reads the times of one sweep after another."""

    def __init__(self) -> None:
        self._time: float | None = None
        self._elapsed, self._gap = 0.0, _USUAL_GAP
        self._stamp: float | None = None  # the middle of the last sweep's point times

    def read(self, cloud: Cloud, time: float | None, point_times: ArrayLike | None) -> Timing:
        """Return the next sweep's timing. A time that does not advance counts as the usual gap."""
        if time is not None and not (isinstance(time, numbers.Real) and math.isfinite(time)):
            raise InputError(f"time must be a finite number of seconds; got {time!r}")
        time = None if time is None else float(time)
        stamps = _field(cloud) if point_times is None else _checked(point_times, len(cloud))
        first, last = _extent(stamps)
        offsets, lead, span = None, 0.0, last - first
        if stamps is not None and span > 0:
            stamp = (first + last) / 2
            near = time is not None and abs(time - stamp) < 2 * span < _SLOWEST_SWEEP
            in_seconds = near and point_times is not None
            unit = 1.0 if in_seconds else self._unit(first, last, time)
            offsets, stamp, span = (stamps - stamp) * unit, unit * stamp, unit * span
            np.clip(offsets, -span / 2, span / 2, out=offsets)
            # Offsets start again with each sweep, and a clock runs on.
            advanced = in_seconds if self._stamp is None else stamp - self._stamp > 0.75 * span
            self._stamp = stamp
            if not advanced and abs(stamp) < 2 * span:
                time, lead = self._next(span) if time is None else time, -stamp
            elif time is not None and abs(time - stamp) < span + _LONGEST_SWEEP:
                lead = time - stamp
            else:  # the sensor's own clock
                time, lead = stamp - span / 2 if time is None else time, -span / 2
        time = self._next(self._gap) if time is None else time
        if self._time is not None:
            self._gap = time - self._time if time > self._time else self._gap
            self._elapsed += self._gap
        self._time = time
        return Timing(time, self._elapsed - lead, lead, offsets, span)

    def _next(self, gap: float) -> float:
        return 0.0 if self._time is None else self._time + gap

    def _unit(self, first: float, last: float, time: float | None) -> float:
        """Return the seconds in one unit of a time field."""
        if abs(first) < _WHOLE_TURN and abs(last - 1) < _WHOLE_TURN:
            gap = 0.0 if time is None or self._time is None else time - self._time
            return min(gap, self._gap) if gap > 0 else self._gap
        return 1000.0 ** -max(math.ceil(math.log((last - first) / _LONGEST_SWEEP, 1000)), 0)


def _field(cloud: Cloud) -> np.ndarray | None:
    columns = {
        name.lower().removeprefix("scalar_").replace("_", ""): column
        for name, column in cloud.attributes.items()
        if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iuf"
    }
    return next((columns[name].astype(np.float64) for name in _FIELDS if name in columns), None)


def _checked(point_times: ArrayLike, count: int) -> np.ndarray:
    stamps = real_array(point_times, "point_times").astype(np.float64).reshape(-1)
    if len(stamps) != count:
        raise InputError(f"point_times has {len(stamps):,} values for {count:,} points")
    return stamps


def _extent(stamps: np.ndarray | None) -> tuple[float, float]:
    """Return the first and the last time. Drivers leave zero for that of a missing return."""
    if stamps is None or not len(stamps):
        return 0.0, 0.0
    first, last = float(stamps.min()), float(stamps.max())
    if math.isfinite(last - first) and first != 0:
        return first, last
    known = stamps[np.isfinite(stamps) & (stamps != 0)]
    if not len(known):
        return 0.0, 0.0
    first, last = float(known.min()), float(known.max())
    return (0.0 if 0 < first < last / 2 else first), last
