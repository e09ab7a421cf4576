"""Giving back the slow changes of exposure.

One exposure for all photos is right at the seams, and too dark wherever the camera opened up for
the shade. So the whole picture is multiplied by a smooth gain: the least that leaves every photo
most of its brightness. It depends on the ray alone, so it makes no step at a seam, at the ends
of a circle or at a pole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera, centre
from robustcv.panorama.compositing.warp import Layer
from robustcv.panorama.photos import LUMA

_KEPT = 0.85  # of a photo's mean level: a smaller loss is not seen, and the picture stays even
_WIDTH = 0.55  # half-diagonals: the deviation of the Gaussian by which a photo's gain spreads
_NEIGHBOURS = 16  # the photos whose gains count on one photo
_ROUNDS = 6  # each makes up most of what the neighbours' lower gains took
_DEEP = 0.5  # log gain: shade this deep has a light of its own, so white balance is given back too
_SPOTS = 100  # of a photo, at which the gain is averaged
_COARSE = 8  # nodes between the places where the gain is computed


class Shade(NamedTuple):
    """A log gain at the middle of each photo, interpolated with Gaussian weights."""

    turning: bool
    middles: np.ndarray  # (photos, 3) rays
    width: float
    logs: np.ndarray  # (photos, 3)

    def at(self, rays: np.ndarray) -> np.ndarray:
        """Return each channel's gain at (n, 3) rays of one photo."""
        near, weights = self.weights(rays)
        return np.exp(np.einsum("np,pc->nc", weights, self.logs[near]))

    def on(self, layer: Layer) -> np.ndarray:
        """Return the (rows, columns, 3) float32 gain at a layer's nodes."""
        rows, columns = (
            (nodes[0] + np.arange(-_COARSE, len(nodes) + _COARSE, _COARSE) + (_COARSE - 1) / 2)
            * layer.grid.step
            for nodes in (layer.rows, layer.columns)
        )
        rays = layer.grid.canvas.rays(columns, rows)
        coarse = self.at(rays.reshape(-1, 3)).reshape(rays.shape).astype(np.float32)
        fine = cv2.resize(coarse, None, fx=_COARSE, fy=_COARSE)[_COARSE:, _COARSE:]
        return fine[: len(layer.rows), : len(layer.columns)]

    def weights(self, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the photos near some rays, and their shares in each."""
        places = _places(rays, self.turning)
        near = np.argsort(((self.middles - places.mean(0)) ** 2).sum(1))[:_NEIGHBOURS]
        squares = sum((places[:, k, None] - self.middles[near, k]) ** 2 for k in range(3))
        weights = np.exp((np.min(squares, 1, keepdims=True) - squares) / (2 * self.width**2))
        return near, weights / weights.sum(1, keepdims=True)


def fit_shade(
    cameras: Sequence[Camera], pixels: Sequence[np.ndarray], ratios: np.ndarray
) -> Shade | None:
    """Return the gain, or None if no photo needs one.

    `ratios` (n, 3) are the photos' corrected mean levels over their own, at some of their `pixels`.
    """
    bright = np.einsum("pc,c->p", ratios, LUMA)
    if bright.min() >= _KEPT:
        return None
    turning = cameras[0].focal is not None
    ends = _places(np.array([c.rays(np.array([centre(c.size), (0, 0)])) for c in cameras]), turning)
    radius = float(np.median(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)))
    shade = Shade(turning, ends[:, 0], _WIDTH * radius, np.zeros(ratios.shape))
    spots = (own[:: len(own) // _SPOTS + 1] for own in pixels)
    shares = [shade.weights(camera.rays(own)) for camera, own in zip(cameras, spots)]
    logs, as_shot = np.zeros(len(cameras)), np.maximum(-np.log(bright), 0)
    for _ in range(_ROUNDS):
        gains = [np.exp((weights * logs[near]).sum(1)).mean() for near, weights in shares]
        logs = np.clip(logs + np.log(_KEPT / (bright * gains)), 0, as_shot)
    tints = np.log(bright[:, None] / ratios) * min(logs.max() / _DEEP, 1)
    shade.logs[:] = logs[:, None] + tints
    return shade


def _places(rays: np.ndarray, turning: bool) -> np.ndarray:
    return rays / (np.linalg.norm(rays, axis=-1, keepdims=True) if turning else rays[..., 2:])
