"""Points of one scan in space that the other's sensor saw as empty (Huber and Hebert, 2003).

A cloud does not say where its sensor stood. A scan faces it, though, so an eye is put on the mean
normal. That could be on either side, and the side that objects less to a pose is believed.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.clouds.spatial.surfels import NORMAL, POINT
from robustcv.geometry.sim3 import apply, inverse, scale_of
from robustcv.registration.icp.correspondences import Pairing

_EYE = 1.5  # RMS radii from the middle, about where a depth camera stands
_NORMALS, _ASKED, _SEEN = 200, 800, 8000  # points: to find the eyes; to ask; at most in an image
_PIXEL, _MARGIN = 1.5, 3.0  # spacings: a pixel at the typical range; how far in front is not on
_DEPTH = 2.5  # margins; further in front, a point is as likely to show that the eye is misplaced
_PIXELS_PER_RADIAN, _WIDTHS = 3.5, (16, 400)  # of the octahedral map's width; limits on it


class _View(NamedTuple):
    """The range image of a surface from one eye, in all directions."""

    eye: np.ndarray
    width: int
    ranges: np.ndarray


_views: WeakKeyDictionary[Surface, list[_View]] = WeakKeyDictionary()


def violations(pairing: Pairing, pose: np.ndarray) -> float:
    """Return the share that float in front of the other scan, of those on it or in front."""
    scale = scale_of(pose)
    margin = _MARGIN * max(scale * pairing.source.spacing, pairing.target.spacing)
    counts = _counts(pairing.source, pose, pairing.target, margin)
    counts += _counts(pairing.target, inverse(pose), pairing.source, margin / scale)
    return float(counts[0] / (counts[1] + 1))


def _counts(asked: Surface, pose: np.ndarray, seen: Surface, margin: float) -> np.ndarray:
    """Return how many points are in front, and how many are not hidden, for the kinder eye."""
    if seen not in _views:
        _views[seen] = _look_at(seen)
    points, counts = apply(pose, asked.points.take(asked.spread(_ASKED), axis=0)), []
    for eye, width, ranges in _views[seen]:
        pixels, distances = _project(points - eye, width)
        ahead = ranges[pixels] - distances
        ahead = ahead[ahead < _DEPTH * margin]
        counts.append((np.count_nonzero(ahead > margin), np.count_nonzero(ahead > -margin)))
    return np.array(min(counts, key=lambda count: count[0] / (count[1] + 1)))


def _look_at(surface: Surface) -> list[_View]:
    surfels = surface.surfels(surface.spread(_NORMALS))
    middle = surfels[:, POINT].mean(axis=0)
    arms, normals = middle - surfels[:, POINT], surfels[:, NORMAL]
    facing = np.copysign(1, np.einsum("ij,ij->i", arms, normals)) @ normals
    reach = _EYE * np.sqrt(np.vdot(arms, arms) / len(arms))
    points = surface.points.take(surface.spread(_SEEN), axis=0)
    pixel = _PIXEL * surface.spacing * np.sqrt(len(surface) / len(points))
    width = int(np.clip(_PIXELS_PER_RADIAN * reach / pixel, *_WIDTHS))
    views = []
    for side in (1, -1):
        eye = middle + side * reach * facing / (np.linalg.norm(facing) or 1)
        ranges = np.full(width * width, np.inf)
        np.minimum.at(ranges, *_project(points - eye, width))
        views.append(_View(eye, width, ranges))
    return views


def _project(rays: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each ray's pixel in an octahedral map, and its length."""
    x, y, z = rays.T
    total = abs(x) + abs(y) + abs(z) + 1e-300
    u, v, below = x / total, y / total, z < 0
    folded = (np.where(below, np.copysign(1 - abs(b), a), a) for a, b in ((u, v), (v, u)))
    row, column = (np.minimum((a + 1) * (width / 2), width - 1).astype(np.intp) for a in folded)
    return row * width + column, np.sqrt(x * x + y * y + z * z)
