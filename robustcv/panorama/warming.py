"""Compiling or loading the kernels of stitching ahead of their use."""

import cv2
import numpy as np

from robustcv.panorama.adjustment.reprojection import linearise
from robustcv.panorama.api import stitch_images
from robustcv.panorama.compositing.blending import spread
from robustcv.panorama.compositing.mincut import exact_cut
from robustcv.panorama.compositing.painting import Brush
from robustcv.panorama.matching.tracking import track_patches
from robustcv.solver.irls_step import fit_blocks, fit_rows


def warm() -> None:
    """Stitch two tiny pictures, in each depth."""
    halves = _halves()
    panorama = stitch_images(halves, crop=True)
    deep = [half.astype(np.uint16) << 8 for half in halves]
    panorama.compose(halves)
    stitch_images(deep, alignment=panorama).compose(deep)


def warm_tracking() -> None:
    """Use the kernels that verify a pair. Like those below, a first run compiles them ahead."""
    halves, point = _halves(), np.array([[150.0, 120.0]])
    track_patches(halves[0], halves[1], point, point, np.eye(2)[None], 1)


def warm_painting() -> None:
    """Use the kernels that paint 8-bit photos."""
    image, grid = np.zeros((4, 4, 3), np.uint8), np.zeros((2, 2, 3), np.float32)
    curves = np.ones((3, 256), np.float32)
    brush = Brush(image, None, curves, (1.0, 0.0), grid, grid, 4, [(0, 0)])
    brush.paint(image, np.zeros((4, 4), np.uint8))


def warm_seams() -> None:
    """Use the kernels that blend and cut seams."""
    spread((4, 4), (np.zeros(1, int),) * 2, np.ones((1, 4)), 2, 1)
    exact_cut(np.ones((2, 2), np.float32), np.zeros((2, 2), np.uint8))


def warm_fitting() -> None:
    """Use the solver's kernels, which refine a homography, and those of bundle adjustment."""
    fit_rows(np.eye(2), np.ones(2))
    ends, transfers = np.array([[0, 0]]), np.eye(3)[None]
    values, residuals = linearise(
        np.zeros((1, 4)), ends[:, 0], ends, transfers, transfers[None], np.ones((1, 2))
    )
    fit_blocks(values, np.arange(4)[None], residuals, np.ones(4))


def _halves() -> list[np.ndarray]:
    noise = np.random.default_rng(0).integers(0, 256, (24, 40), np.uint8)
    scene = cv2.resize(noise, (400, 240), interpolation=cv2.INTER_CUBIC)
    return [scene[:, :300], scene[:, 100:]]
