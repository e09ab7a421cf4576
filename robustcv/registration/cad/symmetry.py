"""The turns that nearly map a model onto itself, each of which gives a pose a rival.

Any such turn is about a principal axis of the surface: a half turn, or, where the other two
moments are equal as a gear's or a flange's are, any angle.
"""

import numpy as np

from robustcv.geometry.sim3 import Pivot, apply
from robustcv.registration.cad.faces import Faces

_ROUND = 0.15  # relative difference of two moments, below which the third axis may be a spindle
_ANGLES, _PROBES, _MOST_SPINS = 240, 48, 16  # tried in a full turn; points; the angles returned
_STRIDE = 53  # angles between the few spins that choose the points; a prime, to miss symmetries
_CAP = 3  # steps of the angle at one radius, beyond which a point counts no more against it


def near_symmetries(faces: Faces, points: np.ndarray) -> list[np.ndarray]:
    """Return turns of the model's frame worth trying on a scan's `points`, which lie on it."""
    centre, moments, axes = _principal_axes(faces)
    pivot = Pivot(centre, 1.0)

    def turn(axis: np.ndarray, angle: float) -> np.ndarray:
        return pivot.motion(np.r_[angle * axis, 0, 0, 0, 0])

    turns = [turn(axis, np.pi) for axis in axes]
    for spindle, (low, high) in (0, moments[1:]), (2, moments[:2]):
        if high - low < _ROUND * high:
            angles = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)
            spins = np.array([turn(axes[spindle], angle) for angle in angles])
            cap = _CAP * angles[1] * np.sqrt(low + high)
            probes = _telling(faces, points, spins, cap)
            turns += _best_spins(faces, np.stack([spins, spins @ turns[1]]), probes, cap)
    return turns


def _principal_axes(faces: Faces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the surface's centroid, its second moments in rising order, and their axes."""
    shares = faces.triangles.areas / faces.triangles.areas.sum()
    corners = faces.points[faces.triangles.corners]
    centre = shares @ corners.mean(axis=1)
    # The middles of a triangle's sides integrate a quadratic exactly.
    middles = ((corners + np.roll(corners, 1, axis=1)) / 2 - centre).reshape(-1, 3)
    moments, axes = np.linalg.eigh((middles.T * shares.repeat(3) / 3) @ middles)
    return centre, moments, axes.T


def _telling(faces: Faces, points: np.ndarray, spins: np.ndarray, cap: float) -> np.ndarray:
    """Return the points that some spin lifts off the faces, and those that are off them now."""
    now, *spun = (
        np.minimum(faces.nearest(apply(spin, points), cap)[0], cap) for spin in spins[::_STRIDE]
    )
    held, astray = np.argsort(now - np.max(spun, axis=0)), np.argsort(-now * (now < cap))
    return points[np.r_[held[: 3 * _PROBES : 3], astray[: _PROBES // 3]]]


def _best_spins(
    faces: Faces, spins: np.ndarray, probes: np.ndarray, cap: float
) -> list[np.ndarray]:
    """Return those of (2, angles) turns at which the probes' distance is least, locally."""
    moved = probes @ spins[..., :3, :3].swapaxes(-1, -2) + spins[..., None, :3, 3]
    distances = faces.nearest(moved.reshape(-1, 3), cap)[0].reshape(moved.shape[:3])
    costs = np.minimum(distances, cap).sum(axis=2)
    dips = (costs < np.roll(costs, 1, axis=1)) & (costs <= np.roll(costs, -1, axis=1))
    return list(spins[dips][np.argsort(costs[dips], kind="stable")[:_MOST_SPINS]])
