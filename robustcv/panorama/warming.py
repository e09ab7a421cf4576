"""Compiling or loading the kernels of stitching ahead of their use."""

import cv2
import numpy as np

from robustcv.panorama.alignment import Alignment
from robustcv.panorama.api import stitch_images
from robustcv.panorama.cameras import Camera
from robustcv.panorama.canvas import Canvas
from robustcv.panorama.matching.tracking import track_patches


def warm() -> None:
    """Stitch two tiny pictures, in each depth."""
    halves = _halves()
    panorama = stitch_images(halves, crop=True)
    deep = [half.astype(np.uint16) << 8 for half in halves]
    panorama.compose(halves)
    stitch_images(deep, alignment=panorama).compose(deep)


def warm_late() -> None:
    """Use only the kernels that a stitch needs after matching, in the order that it needs them."""
    halves, point = _halves(), np.array([[150.0, 120.0]])
    track_patches(halves[0], halves[1], point, point, np.eye(2)[None], 1)
    shifts = (np.array([[1.0, 0, x], [0, 1, 0], [0, 0, 1]]) for x in (0, 100))
    cameras = tuple(Camera((300, 240), shift, 0.0, None) for shift in shifts)
    canvas = Canvas("plane", 1.0, (0.0, 0.0), (400, 240), False, False)
    stitch_images(halves, alignment=Alignment(2, (0, 1), "affine", cameras, canvas).fields())


def _halves() -> list[np.ndarray]:
    noise = np.random.default_rng(0).integers(0, 256, (24, 40), np.uint8)
    scene = cv2.resize(noise, (400, 240), interpolation=cv2.INTER_CUBIC)
    return [scene[:, :300], scene[:, 100:]]
