"""What the starting pose implies: other starts worth trying, and which poses are allowed."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.geometry.sim3 import apply, inverse, rotation_vector, scale_of, shift_by
from robustcv.registration.options import Job

_SCALE_STEP, _SCALE_STEPS = 2**0.25, 7
_MOST_TILT = 0.4  # radians between a rough pose and the nearest that the motion allows


def local_start(source: Scan, target: Scan, matrix: np.ndarray) -> np.ndarray:
    """Return `matrix` between the scans' local frames, as an exact similarity."""
    turn = matrix[:3, :3]
    scale = math.sqrt((turn * turn).sum() / 3)
    turn = turn / scale
    for _ in range(4):  # Newton's method for the nearest rotation
        turn = 1.5 * turn - 0.5 * turn @ turn.T @ turn
    # The source's middle stays where the matrix put it, however far it is from the origin.
    start = shift_by(apply(matrix, source.origin) - target.origin)
    start[:3, :3] = (1.0 if abs(scale - 1) < 5e-3 else scale) * turn
    return start


def centred_starts(source: Scan, target: Scan, start: np.ndarray, job: Job) -> list[np.ndarray]:
    """Return the start with the scans' centres, and sizes, matched, where that changes much."""
    ratio = target.radius / (source.radius * scale_of(start))
    apart = math.hypot(*start[:3, 3]) > 0.5 * target.radius
    centred = start.copy()
    centred[: 2 if job.motion == "planar" else 3, 3] = 0
    starts = [centred] if apart and 0.6 < ratio < 1.7 else []
    if job.scale and (apart or not 0.9 < ratio < 1.1):
        starts.append(centred * (ratio, ratio, ratio, 1))
    return starts


def likely_scales(source: Scan, target: Scan, start: np.ndarray, job: Job) -> list[float]:
    """Return the source's scale, or guesses at it, the likeliest first."""
    given, ratio = scale_of(start), target.radius / source.radius
    if not job.scale:
        return [given]
    steps = sorted(range(-_SCALE_STEPS, _SCALE_STEPS + 1), key=abs)
    scales = [ratio * _SCALE_STEP**step for step in steps]
    return scales if not 0.1 < abs(math.log(given / ratio)) < 3 else [ratio, given, *scales[1:]]


def remoteness(pose: np.ndarray, start: np.ndarray, radius: float) -> float:
    """Return a pose's distance from the start: 1 for a 45 degree turn or a shift of `radius`."""
    turn = math.hypot(*rotation_vector(pose @ inverse(start)))
    return max(turn / math.radians(45), math.dist(pose[:3, 3], start[:3, 3]) / radius)


def allowed_poses(poses: Iterable[np.ndarray], start: np.ndarray, job: Job) -> Iterator[np.ndarray]:
    """Yield each pose that is near one that the job's motion allows, as that one."""
    for pose in poses:
        if job.motion == "free":
            yield pose
            continue
        change = pose @ inverse(start)
        yaw = math.atan2(change[1, 0] - change[0, 1], change[0, 0] + change[1, 1])
        cos, sin = (1.0, 0.0) if job.motion == "translation" else (math.cos(yaw), math.sin(yaw))
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        allowed = shift_by(pose[:3, 3])
        allowed[:3, :3] = (scale_of(change) if job.scale else 1) * turn @ start[:3, :3]
        if job.motion == "planar":
            allowed[2, 3] = start[2, 3]
        if math.hypot(*rotation_vector(allowed @ inverse(pose))) < _MOST_TILT:
            yield allowed
