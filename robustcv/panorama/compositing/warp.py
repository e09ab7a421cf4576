"""The draft of a panorama: a coarse grid of nodes on the canvas, and each photo's part of it.

Exposure, seams and blending are all settled on this grid. Full-size pixels are touched once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera, centre, inside, radius
from robustcv.panorama.canvas import CIRCLE_MULTIPLE, Canvas
from robustcv.panorama.photos import Photo

_NODES_PER_PHOTO = 40_000  # enough to lead a seam round small things
_MARGIN = 2  # nodes around a photo


@dataclass(frozen=True)
class Grid:
    """A node at every `step` pixels of the canvas, from its first pixel."""

    canvas: Canvas
    step: int

    def wraps(self, axis: int) -> bool:
        """Whether the grid closes on itself along x (0) or y (1)."""
        return self.canvas.wraps and axis == self.canvas.vertical

    def count(self, axis: int) -> int:
        return -(-self.canvas.size[axis] // self.step) + (not self.wraps(axis))

    @property
    def shape(self) -> tuple[int, int]:
        return self.count(1), self.count(0)


class Layer(NamedTuple):
    """The box of nodes around one photo. On a full circle it may pass the edge of the grid."""

    grid: Grid
    size: tuple[int, int]  # of the photo
    columns: np.ndarray
    rows: np.ndarray
    where: np.ndarray  # (rows, columns, 2) float32: the photo's pixel at each node
    within: np.ndarray  # the nodes that are inside the photo's border
    covered: np.ndarray  # those of them that are not transparent

    @property
    def window(self) -> tuple[slice | np.ndarray, ...]:
        """The index of this box in an array of the grid's shape."""
        return tuple(
            slice(nodes[0], nodes[-1] + 1) if 0 <= nodes[0] <= nodes[-1] < count else nodes % count
            for nodes, count in zip((self.rows, self.columns), self.grid.shape)
        )

    def node_numbers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the grid's own numbers for some nodes of this box."""
        height, width = self.grid.shape
        return self.rows[rows] % height * width + self.columns[columns] % width

    def corners(self) -> list[tuple[int, int]]:
        """Return the canvas pixel of the first node, once for each time round a full circle."""
        grid, corner = self.grid, np.array([self.columns[0], self.rows[0]]) * self.grid.step
        turn = np.array([grid.canvas.size[axis] * grid.wraps(axis) for axis in (0, 1)])
        laps = (-1, 0, 1) if grid.canvas.wraps else (0,)
        return [(int(x), int(y)) for x, y in (corner + lap * turn for lap in laps)]


def choose_grid(canvas: Canvas, cameras: Sequence[Camera]) -> Grid:
    """Return the grid with about `_NODES_PER_PHOTO` on each photo that divides a full circle."""
    outlines = (canvas.outline(camera).astype(np.float32) for camera in cameras)
    area = float(np.median([cv2.contourArea(outline) for outline in outlines]))
    wanted = math.sqrt(max(area, 1) / _NODES_PER_PHOTO)
    turn = canvas.size[canvas.vertical] if canvas.wraps else 0
    steps = [step for step in range(3, CIRCLE_MULTIPLE + 1) if turn % step == 0] or [1]
    return Grid(canvas, min(steps, key=lambda step: abs(step - wanted)))


def make_layer(grid: Grid, camera: Camera, photo: Photo) -> Layer:
    """Find the photo's pixel at each node near it."""
    low, high = grid.canvas.bounds(camera)
    columns, rows = (_span(grid, axis, low[axis], high[axis]) for axis in (0, 1))
    where = camera.pixels(grid.canvas.rays(columns * grid.step, rows * grid.step))
    within = covered = inside(where, camera.size)
    if photo.opaque is not None:
        covered = within & (look_up(photo.opaque, photo.factor, where, cv2.INTER_NEAREST) > 0)
    return Layer(grid, camera.size, columns, rows, where, within, covered)


def look_up(
    reduced: np.ndarray, factor: int, where: np.ndarray, interpolation: int = cv2.INTER_LINEAR
) -> np.ndarray:
    """Sample a reduced copy at (rows, columns, 2) or (n, 2) full-size pixels."""
    if where.ndim == 2:
        padded = np.zeros((len(where) // 256 + 1, 256, 2), np.float32)  # remap has a longest row
        padded.reshape(-1, 2)[: len(where)] = where
        found = look_up(reduced, factor, padded, interpolation)
        return found.reshape(-1, *reduced.shape[2:])[: len(where)]
    places = where * np.float32(1 / factor) + np.float32(0.5 / factor - 0.5)
    return cv2.remap(reduced, places, None, interpolation, borderMode=cv2.BORDER_REPLICATE)


def coincident(numbers: np.ndarray) -> np.ndarray:
    """Return (n, 2) positions in `numbers` that hold the same node, each with the next such."""
    order = np.argsort(numbers, kind="stable")
    return np.stack([order[:-1], order[1:]], axis=1)[np.diff(numbers[order]) == 0]


def from_centre(where: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return (..., 2) float32 pixels as offsets from the middle, in half-diagonals."""
    offsets = (where.view(np.complex64) - np.complex64(complex(*centre(size)))).view(np.float32)
    return offsets * np.float32(1 / radius(size))  # as pairs, NumPy would broadcast far slower


def _span(grid: Grid, axis: int, low: float, high: float) -> np.ndarray:
    first, last = math.floor(low / grid.step) - _MARGIN, math.ceil(high / grid.step) + _MARGIN
    count = grid.count(axis)
    if not grid.wraps(axis):
        first = min(max(first, 0), count - 2)
        return np.arange(first, max(min(last, count - 1), first + 1) + 1)
    return np.arange(first, last + 1) if last - first < count else np.arange(count + 1)
