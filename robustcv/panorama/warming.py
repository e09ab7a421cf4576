"""Compiling or loading the kernels of stitching ahead of their use."""

import cv2
import numpy as np

from robustcv.panorama.api import stitch_images


def warm() -> None:
    """Stitch two tiny pictures, in each depth."""
    halves = _halves()
    panorama = stitch_images(halves, crop=True)
    deep = [half.astype(np.uint16) << 8 for half in halves]
    panorama.compose(halves)
    stitch_images(deep, alignment=panorama).compose(deep)


def _halves() -> list[np.ndarray]:
    noise = np.random.default_rng(0).integers(0, 256, (24, 40), np.uint8)
    scene = cv2.resize(noise, (400, 240), interpolation=cv2.INTER_CUBIC)
    return [scene[:, :300], scene[:, 100:]]
