"""Compiles or loads the kernels of `find_homography` and `find_transform`."""

import numpy as np

from robustcv.geometry.api import find_homography, find_transform


def warm() -> None:
    """Fit a few exact matches with each model that has a kernel of its own."""
    points = np.random.default_rng(0).random((48, 3))
    find_homography(points[:, :2], points[:, :2])
    find_homography(points[:5, :2], points[:5, :2])  # so few get the full test against chance
    find_transform(points, points)
    find_transform(points, points, model="affine")
