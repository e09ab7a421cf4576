"""What the starting pose implies: other starts worth trying, and which poses are allowed."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.geometry.sim3 import (
    apply,
    inverse,
    nearest_rotation,
    rotation_vector,
    scale_of,
    shift_by,
)
from robustcv.registration.options import Problem

_SCALE_STEP, _SCALE_STEPS = 2**0.25, 7  # features match across half a step; up to 3.4 times in all
# Rounding a rotation's entries shears it as much as it scales it. So a scale is taken for 1 within
# this many times the shear, at least by float32's rounding, and at most by that of two places.
_SHEARS, _ROUNDED_SCALE = 3, (2e-7, 5e-3)
_LIKE_SIZES = (0.6, 1.7)  # ratios of radii, outside which the centres are not the same place
_SAME_SIZE, _OTHER_UNITS = 0.1, 3  # log ratios of scale: within ICP's basin; beyond any guess
# What ICP can usually undo.
_BASIN, _SCALE_BASIN = math.radians(45), math.log(1.25)
_MOST_TILT = 0.4  # radians between a rough pose and the nearest that the motion allows


def local_start(source: Scan, target: Scan, matrix: np.ndarray) -> np.ndarray:
    """Return `matrix` between the scans' local frames, as an exact similarity."""
    scale = math.sqrt((matrix[:3, :3] ** 2).sum() / 3)
    turn = nearest_rotation(matrix[:3, :3] / scale)
    # The source's middle stays where the matrix put it, however far it is from the origin.
    start = shift_by(apply(matrix, source.origin) - target.origin)
    shear = math.sqrt(((matrix[:3, :3] - scale * turn) ** 2).sum())
    rounding = min(max(_SHEARS * shear, _ROUNDED_SCALE[0]), _ROUNDED_SCALE[1])
    start[:3, :3] = (1.0 if abs(scale - 1) < rounding else scale) * turn
    return start


def centred_starts(problem: Problem) -> list[np.ndarray]:
    """Return the start with the scans' centres, and sizes, matched, where that changes much."""
    source, target, start, options, *_ = problem
    ratio = target.radius / (source.radius * scale_of(start))
    apart = math.hypot(*start[:3, 3]) > target.radius / 2
    centred = start.copy()
    centred[: 2 if options.motion == "planar" else 3, 3] = 0
    starts = [centred] if apart and _LIKE_SIZES[0] < ratio < _LIKE_SIZES[1] else []
    if options.scale and (apart or abs(ratio - 1) >= _SAME_SIZE):
        starts.append(centred * (ratio, ratio, ratio, 1))
    return starts


def likely_scales(problem: Problem) -> list[float]:
    """Return the source's scale, or guesses at it, the likeliest first."""
    given, ratio = scale_of(problem.start), problem.target.radius / problem.source.radius
    if not problem.options.scale:
        return [given]
    steps = sorted(range(-_SCALE_STEPS, _SCALE_STEPS + 1), key=abs)
    scales = [ratio * _SCALE_STEP**step for step in steps]
    plausible = _SAME_SIZE < abs(math.log(given / ratio)) < _OTHER_UNITS
    return [ratio, given, *scales[1:]] if plausible else scales


def remoteness(pose: np.ndarray, start: np.ndarray, radius: float) -> float:
    """Return a pose's distance from the start: 1 for a turn of 45 degrees, a shift of `radius`,
    or a quarter more or less in size.
    """
    turn = math.hypot(*rotation_vector(pose @ inverse(start)))
    growth = abs(math.log(scale_of(pose) / scale_of(start)))
    return max(turn / _BASIN, growth / _SCALE_BASIN, math.dist(pose[:3, 3], start[:3, 3]) / radius)


def allowed_poses(poses: Iterable[np.ndarray], problem: Problem) -> Iterator[np.ndarray]:
    """Yield each pose that is near one that the motion allows, as that one."""
    start, options = problem.start, problem.options
    for pose in poses:
        if options.motion == "free":
            yield pose
            continue
        change = pose @ inverse(start)
        yaw = math.atan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])
        cos, sin = (1.0, 0.0) if options.motion == "translation" else (math.cos(yaw), math.sin(yaw))
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        allowed = shift_by(pose[:3, 3])
        allowed[:3, :3] = (scale_of(change) if options.scale else 1) * turn @ start[:3, :3]
        if options.motion == "planar":
            allowed[2, 3] = start[2, 3]
        if math.hypot(*rotation_vector(allowed @ inverse(pose))) < _MOST_TILT:
            yield allowed
