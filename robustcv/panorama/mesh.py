"""A camera whose photo is first bent by a bilinear mesh, to take up parallax."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from robustcv.panorama.cameras import Camera

STEEPEST = 0.8  # pixels of shift per pixel; at 1 a mesh folds, and cannot be inverted
_SETTLED = 0.01  # pixels: the last step of an inversion
_MOST_STEPS = 60  # enough for that at the steepest


@dataclass(frozen=True, eq=False, repr=False)
class WarpedCamera(Camera):
    """A `Camera` that moves each pixel by `mesh` before anything else.

    Attributes
    ----------
    mesh : (rows, columns, 2) array
        The (x, y) shifts of nodes that are evenly spaced from the photo's first pixel to its last.
    """

    mesh: np.ndarray = field(kw_only=True)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        pixels = np.asarray(pixels, np.float64)
        return super().rays(pixels + interpolate(self.mesh, self._cell, pixels))

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        return unshift(self.mesh, self._cell, super().pixels(rays))

    @property
    def steepness(self) -> float:
        """The greatest change of the shift over one pixel, in any direction."""
        across = np.diff(self.mesh, axis=1)[:-1] / self._cell[0]
        down = np.diff(self.mesh, axis=0)[:, :-1] / self._cell[1]
        (a, c), (b, d) = np.moveaxis(across, -1, 0), np.moveaxis(down, -1, 0)
        return float((np.hypot(a + d, b - c) + np.hypot(a - d, b + c)).max() / 2)

    @property
    def _cell(self) -> tuple[float, float]:
        rows, columns = self.mesh.shape[:2]
        return max(self.size[0] - 1, 1) / (columns - 1), max(self.size[1] - 1, 1) / (rows - 1)


def with_mesh(camera: Camera, mesh: np.ndarray) -> WarpedCamera:
    """Return the same camera with this mesh."""
    return WarpedCamera(**_global_part(camera), mesh=mesh)


def without_mesh(camera: Camera) -> Camera:
    """Return a camera's global model."""
    return Camera(**_global_part(camera))


def _global_part(camera: Camera) -> dict[str, Any]:
    return {each.name: getattr(camera, each.name) for each in fields(Camera)}


def corners(
    shape: tuple[int, ...], cell: tuple[float, float], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the bilinear weights, each (4, ...), of the nodes around points."""
    x, y = (np.clip(points[..., k] / cell[k], 0, shape[1 - k] - 1) for k in (0, 1))
    left, top = (np.fmin(np.floor(at), side - 2) for at, side in zip((x, y), shape[1::-1]))
    x, y, first = x - left, y - top, (top * shape[1] + left).astype(np.intp)
    nodes = np.add.outer((0, 1, shape[1], shape[1] + 1), first)
    return nodes, np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])


def interpolate(mesh: np.ndarray, cell: tuple[float, float], points: np.ndarray) -> np.ndarray:
    """Return the shifts at (..., 2) points. Beyond the mesh they are those of its border."""
    nodes, weights = corners(mesh.shape, cell, points)
    planes = (mesh[..., k].astype(weights.dtype).ravel() for k in (0, 1))
    return np.stack([(plane.take(nodes) * weights).sum(0) for plane in planes], -1)


def unshift(mesh: np.ndarray, cell: tuple[float, float], moved: np.ndarray) -> np.ndarray:
    """Return the points that the mesh takes to `moved`, by fixed-point iteration."""
    goals = moved.reshape(-1, 2)
    points, active = goals.copy(), np.arange(len(goals))
    for _ in range(_MOST_STEPS):
        old = points.take(active, 0)
        new = goals.take(active, 0) - interpolate(mesh, cell, old)
        points[active], steps = new, np.abs(new - old)
        active = active[steps[:, 0] + steps[:, 1] > _SETTLED]
        if not len(active):
            break
    return points.reshape(moved.shape)
