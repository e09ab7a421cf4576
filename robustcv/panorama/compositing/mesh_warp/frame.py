"""Two photos drawn side by side in grey, at one small size. All lengths are in these pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera, border, centre, inside
from robustcv.panorama.canvas import Canvas
from robustcv.panorama.mesh import WarpedCamera, unshift, with_mesh, without_mesh
from robustcv.panorama.photos import Photo

DIAGONAL = 640  # of a photo: a tear under a pixel here is left to the seam warp
_MAP_STEP = 4  # pixels between the places where a camera is evaluated
_STORED_CELL = 12  # of a camera's mesh: finer than the fitted one, whose nodes lie elsewhere
_DECIMALS = 2  # of a photo's pixel, in a camera's mesh
_MOST_PIXELS = 4 * DIAGONAL**2  # of a frame; a larger one is mostly stretched corners


class Frame(NamedTuple):
    """A canvas that holds just two photos, facing them so that no pole or end falls on them."""

    canvas: Canvas
    R_panorama_frame: np.ndarray

    def place(self, camera: Camera, pixels: np.ndarray) -> np.ndarray:
        """Return where (..., 2) pixels of a photo lie in the frame."""
        rays = np.einsum("ji,...j->...i", self.R_panorama_frame, camera.rays(pixels))
        return self.canvas.pixels(rays)

    def rays(self, points: np.ndarray) -> np.ndarray:
        """Return the panorama's rays at (..., 2) points of the frame."""
        return np.einsum("ij,...j->...i", self.R_panorama_frame, self._own_rays(points))

    def flattened(self, points: np.ndarray) -> np.ndarray:
        """Return points as a pinhole camera sees them, in which epipolar lines are straight."""
        rays = self._own_rays(points)
        return self.canvas.scale * rays[..., :2] / rays[..., 2:]

    def lattice(self, step: int) -> np.ndarray:
        """Return the middles of the blocks of `step` x `step` pixels that cover the frame."""
        sides = (np.arange(0, side, step) + (step - 1) / 2 for side in self.canvas.size)
        return np.dstack(np.meshgrid(*sides))

    def draw(self, photo: Photo, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """Return a photo in grey, and the mask of where it is."""
        width, height = self.canvas.size
        coarse = camera.pixels(self.rays(self.lattice(_MAP_STEP))).astype(np.float32)
        where = cv2.resize(coarse, None, fx=_MAP_STEP, fy=_MAP_STEP)[:height, :width]
        pixel = math.hypot(*photo.size) / DIAGONAL
        factor = max((f for f in photo.greys if f <= pixel), default=min(photo.greys))
        shrink = min(factor / pixel, 1)
        grey = cv2.resize(photo.greys[factor], None, None, shrink, shrink, cv2.INTER_AREA)
        places = (where + 0.5) * (shrink / factor) - 0.5
        mask = inside(where, photo.size, pixel)
        if photo.opaque is not None:
            mask &= cv2.remap(photo.opaque, where / photo.factor, None, cv2.INTER_NEAREST) > 0
        return cv2.remap(grey, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE), mask

    def warped(self, camera: Camera, shifts: np.ndarray, cell: float) -> WarpedCamera:
        """Return the camera that shows at each point u what `camera` shows at u + shifts(u)."""
        pixel = math.hypot(*camera.size) / DIAGONAL
        sides = (np.linspace(0, s - 1, 2 + int(s / pixel / _STORED_CELL)) for s in camera.size)
        nodes = np.dstack(np.meshgrid(*sides))
        points = unshift(shifts, (cell, cell), self.place(camera, nodes))
        mesh = without_mesh(camera).pixels(self.rays(points)) - nodes
        return with_mesh(camera, mesh.round(_DECIMALS))

    def _own_rays(self, points: np.ndarray) -> np.ndarray:
        u, v = ((points[..., k] + self.canvas.origin[k]) / self.canvas.scale for k in (0, 1))
        if self.canvas.projection == "plane":
            return np.stack([u, v, np.ones_like(u)], -1)
        return np.stack([np.sin(u) * np.cos(v), np.sin(v), np.cos(u) * np.cos(v)], -1)


def frame_around(cameras: Sequence[Camera], canvas: Canvas) -> Frame | None:
    """Return the frame of two photos of a panorama, or None if they reach too far for one."""
    frame = Frame(Canvas("plane", 1.0), np.eye(3))
    if canvas.projection != "plane":
        middles = np.array([camera.rays(centre(camera.size)) for camera in cameras])
        ahead = (middles / np.linalg.norm(middles, axis=1, keepdims=True)).sum(0)
        right = np.cross(cameras[0].matrix[:, 1], ahead)
        axes = np.column_stack([right, np.cross(ahead, right), ahead])
        frame = Frame(Canvas("sphere", 1.0), axes / np.linalg.norm(axes, axis=0))
    outlines = [frame.place(camera, border(camera.size)) for camera in cameras]
    area = sum(cv2.contourArea(outline.astype(np.float32)) for outline in outlines)
    wanted = sum(DIAGONAL**2 / (w / h + h / w) for w, h in (camera.size for camera in cameras))
    scale = math.sqrt(wanted / area)
    low, extent = scale * np.min(outlines, (0, 1)), scale * np.ptp(outlines, (0, 1))
    if not extent.prod() < _MOST_PIXELS:
        return None
    size = int(extent[0]) + 2, int(extent[1]) + 2
    return frame._replace(canvas=replace(frame.canvas, scale=scale, origin=tuple(low), size=size))
