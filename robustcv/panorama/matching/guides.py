"""Where the points of one photo are expected in another, and which of them to look for."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.images.features import Features
from robustcv.panorama.cameras import Camera, apply_homography, inside, local_linear
from robustcv.panorama.matching.tracking import SIDE, nearest_factor
from robustcv.panorama.photos import Photo

PROBES = 120  # patches spread over an overlap: more add time and no precision
SEARCH_RADIUS = 4  # pixels of a small copy, around the expected place
_CELL_SURPLUS, _SMALLEST_CELL = 1.3, 4  # cells are finer by this, as some are empty; copy pixels
_CURVED = 0.05  # a distortion that moves a corner by more than that radius


class Homography(NamedTuple):
    """The guide between two photos whose lenses keep lines straight."""

    matrix: np.ndarray

    def forward(self, points: np.ndarray) -> np.ndarray:
        return apply_homography(self.matrix, points)

    def backward(self, points: np.ndarray) -> np.ndarray:
        return apply_homography(np.linalg.inv(self.matrix), points)

    def linear(self, points: np.ndarray) -> np.ndarray:
        return local_linear(self.matrix, points)


class CameraPair(NamedTuple):
    """The guide between two photos whose lenses bend them."""

    first: Camera
    second: Camera

    def forward(self, points: np.ndarray) -> np.ndarray:
        return self.second.pixels(self.first.rays(points))

    def backward(self, points: np.ndarray) -> np.ndarray:
        return self.first.pixels(self.second.rays(points))

    def linear(self, points: np.ndarray) -> np.ndarray:
        steps = [self.forward(points + h) - self.forward(points - h) for h in np.eye(2) / 2]
        return np.stack(steps, axis=2)


Guide = Homography | CameraPair


def guide_between(first: Camera, second: Camera) -> Guide:
    """Return the simplest guide that two cameras allow."""
    if any(c.lens == "equidistant" or abs(c.distortion) > _CURVED for c in (first, second)):
        return CameraPair(first, second)
    return Homography(np.linalg.solve(second.matrix, first.matrix))


def probes(a: Photo, b: Photo, in_a: Features, in_b: Features, guide: Guide) -> np.ndarray:
    """Return a strong feature of either photo for each cell of a grid over the overlap."""
    points = np.concatenate([in_a.points, guide.backward(in_b.points)])
    points = points[_has_room(a, points, 2, in_a.pixel)]
    points = points[_has_room(b, guide.forward(points), SEARCH_RADIUS + 1, in_b.pixel)]
    if not len(points):
        return points
    side = math.sqrt(np.prod(np.ptp(points, axis=0) + 1) / PROBES) / _CELL_SURPLUS
    return points[first_in_cells(points, max(side, _SMALLEST_CELL * in_a.pixel))[:PROBES]]


def first_in_cells(points: np.ndarray, side: float) -> np.ndarray:
    """Return, in order, the position of the first point in each square of a grid."""
    cells = (points // side).astype(np.int64)
    return np.sort(np.unique(cells[:, 0] << 32 | cells[:, 1], return_index=True)[1])


def _has_room(photo: Photo, points: np.ndarray, spare: float, pixel: float) -> np.ndarray:
    keep = inside(points, photo.size, margin=(SIDE / 2 + spare) * nearest_factor(photo, pixel))
    if photo.opaque is not None:
        last = np.array(photo.opaque.shape[::-1]) - 1
        x, y = np.minimum(points[keep] // photo.factor, last).astype(int).T
        keep[keep] = photo.opaque[y, x] > 0
    return keep
