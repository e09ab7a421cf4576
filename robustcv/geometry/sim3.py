"""Poses as 4x4 similarity matrices, and the small motions that change them.

A twist is (rx, ry, rz, tx, ty, tz, s): a rotation vector, a shift, and the logarithm of a scale.
"""

import math
from typing import NamedTuple

import numpy as np

# The entries of a twist that each kind of motion may change.
MOTIONS = {
    "free": (0, 1, 2, 3, 4, 5),
    "planar": (2, 3, 4),
    "upright": (2, 3, 4, 5),
    "translation": (3, 4, 5),
}
SCALE = 6
IDENTITY, AXES = np.eye(4), np.eye(7)  # no motion; the twists that each have one entry
# The seven 3x4 matrices whose exponentials are those twists' motions, one above the other.
_GENERATORS = np.vstack(
    [np.c_[np.cross(np.eye(3), t[:3]) + t[SCALE] * np.eye(3), t[3:SCALE]] for t in AXES]
)


class Pivot(NamedTuple):
    """Where twists act. Their turn and scale are given as the distance moved at `lever`."""

    centre: np.ndarray
    lever: float

    def motion(self, twist: np.ndarray) -> np.ndarray:
        """Return the matrix of a twist: a screw, so that a turn about any axis keeps that axis."""
        x, y, z, u, v, w, growth = twist.tolist()
        x, y, z = x / self.lever, y / self.lever, z / self.lever
        scale, angle = math.exp(growth / self.lever), math.hypot(x, y, z)
        a, b, c = 1.0, 0.5, 1 / 6
        if angle > 1e-5:
            a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
            c = (1 - a) / angle**2
        # Rodrigues' formula, and the shift v + b (turn x v) + c (turn x (turn x v)), in floats.
        xx, yy, zz, xy, xz, yz = b * x * x, b * y * y, b * z * z, b * x * y, b * x * z, b * y * z
        turn = (
            (1 - yy - zz, xy - a * z, xz + a * y),
            (xy + a * z, 1 - xx - zz, yz - a * x),
            (xz - a * y, yz + a * x, 1 - xx - yy),
        )
        i, j, k = y * w - z * v, z * u - x * w, x * v - y * u
        shift = (
            u + b * i + c * (y * k - z * j),
            v + b * j + c * (z * i - x * k),
            w + b * k + c * (x * j - y * i),
        )
        p, q, r = centre = self.centre.tolist()
        entries: list[float] = []
        for (d, e, f), place, moved in zip(turn, centre, shift):
            d, e, f = scale * d, scale * e, scale * f
            entries += d, e, f, place - (d * p + e * q + f * r) + moved
        return np.array([*entries, 0.0, 0.0, 0.0, 1.0]).reshape(4, 4)

    def star(self, levers: float = 1.0) -> np.ndarray:
        """Return six points round the centre, on the axes."""
        return self.centre + levers * self.lever * np.vstack([np.eye(3), -np.eye(3)])

    def velocities(self, points: np.ndarray) -> np.ndarray:
        """Return how each entry of a twist moves each point, as (7, 3, n)."""
        arms = np.ones((4, len(points)))
        np.divide((points - self.centre).T, self.lever, out=arms[:3])
        return _GENERATORS.dot(arms).reshape(7, 3, -1)


def apply(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``pose @ points``, for one point or (n, 3)."""
    return points @ pose[:3, :3].T + pose[:3, 3]


def scale_of(pose: np.ndarray) -> float:
    """Return the factor by which a similarity enlarges."""
    return math.hypot(pose.item(0), pose.item(1), pose.item(2))


def inverse(pose: np.ndarray) -> np.ndarray:
    """Return the inverse of a similarity."""
    (a, b, c, x), (d, e, f, y), (g, h, k, z), _ = pose.tolist()
    per, entries = 1 / (a * a + b * b + c * c), []
    for u, v, w in (a, d, g), (b, e, h), (c, f, k):
        entries += [per * u, per * v, per * w, -per * (u * x + v * y + w * z)]
    return np.array([*entries, 0.0, 0.0, 0.0, 1.0]).reshape(4, 4)


def nearest_rotation(linear: np.ndarray) -> np.ndarray:
    """Return the proper rotation nearest to a square matrix (Kabsch, 1976)."""
    left, _, right = np.linalg.svd(linear)
    if np.linalg.det(left @ right) < 0:
        left[:, -1] *= -1
    return left @ right


def shift_by(offset: np.ndarray) -> np.ndarray:
    """Return the pose that adds `offset`."""
    pose = IDENTITY.copy()
    pose[:3, 3] = offset
    return pose


def rotation_vector(pose: np.ndarray) -> np.ndarray:
    """Return the axis of a similarity's rotation times its angle in radians."""
    turn = pose[:3, :3] / scale_of(pose)
    (a, b, c), (d, e, f), (g, h, k) = turn.tolist()
    sines = np.array([(h - f) / 2, (c - g) / 2, (d - b) / 2])
    sine, cosine = math.hypot(h - f, c - g, d - b) / 2, (a + e + k - 1) / 2
    angle = math.atan2(sine, cosine)
    if cosine > -0.9:
        return sines * (angle / sine if sine else 1.0)
    outer = (turn + turn.T) / 2 - cosine * np.eye(3)  # near a half turn the sines lose the axis
    axis = outer[np.argmax(np.diag(outer))]
    return axis * math.copysign(angle / math.hypot(*axis), axis @ sines)


def separation(a: np.ndarray, b: np.ndarray, points: np.ndarray) -> float:
    """Return the RMS distance between where two poses put the points."""
    gaps = apply(a - b, points).ravel()
    return math.sqrt(gaps.dot(gaps) / len(points))
