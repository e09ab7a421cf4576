"""Motion at a constant velocity: predicting a pose, and undoing the motion during a sweep.

A velocity is a twist per second, (rx, ry, rz, tx, ty, tz), in the sensor's own frame.
"""

import math

import numpy as np

from robustcv.geometry.sim3 import Pivot, rotation_vector
from robustcv.jit import LEAN, kernel

_SENSOR = Pivot(np.zeros(3), 1.0)


def exp(twist: np.ndarray) -> np.ndarray:
    """Return the screw motion of a twist."""
    return _SENSOR.motion(np.array([*twist.tolist(), 0.0]))


def log(pose: np.ndarray) -> np.ndarray:
    """Return the twist whose screw motion is a rigid pose."""
    (x, y, z), (u, v, w) = rotation_vector(pose).tolist(), pose[:3, 3].tolist()
    half = math.hypot(x, y, z) / 2
    second = (1 - half / math.tan(half)) / (4 * half * half) if half > 1e-4 else 1 / 12
    i, j, k = y * w - z * v, z * u - x * w, x * v - y * u
    twice = y * k - z * j, z * i - x * k, x * j - y * i
    shift = (a - b / 2 + second * c for a, b, c in zip((u, v, w), (i, j, k), twice))
    return np.array([x, y, z, *shift])


def deskew(points: np.ndarray, offsets: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return points that were taken `offsets` seconds after an instant, as seen at that instant.

    A missing return, at (0, 0, 0), stays there.
    """
    flat, moved = np.ascontiguousarray(points, np.float64).reshape(-1), np.empty((len(points), 3))
    flat.flags.writeable = False
    _deskew(flat, offsets, velocity, moved.reshape(-1))
    return moved


@kernel(**LEAN)
def _deskew(flat: np.ndarray, offsets: np.ndarray, velocity: np.ndarray, out: np.ndarray) -> None:
    a, b, c, u, v, w = velocity[0], velocity[1], velocity[2], velocity[3], velocity[4], velocity[5]
    rate = a * a + b * b + c * c
    for i in range(len(offsets)):
        x, y, z = flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]
        t = 0.0 if (x == 0) & (y == 0) & (z == 0) else offsets[i]
        # The series of the exponential, good to 1e-5 for a turn of half a radian.
        angle = rate * t * t
        second = t * t * (1 / 2 - angle * (1 / 24 - angle / 720))
        third = t * t * t * (1 / 6 - angle / 120)
        p, q, r = b * z - c * y + u, c * x - a * z + v, a * y - b * x + w
        d, e, f = b * r - c * q, c * p - a * r, a * q - b * p
        out[3 * i] = x + t * p + second * d + third * (b * f - c * e)
        out[3 * i + 1] = y + t * q + second * e + third * (c * d - a * f)
        out[3 * i + 2] = z + t * r + second * f + third * (a * e - b * d)
