"""Compiles or loads the kernels of `find_homography` and `find_transform`."""

import numpy as np

from robustcv.geometry.estimate import find_homography, find_transform


def warm() -> None:
    """Fit a few exact matches with each model that has a kernel of its own."""
    points = np.random.default_rng(0).random((24, 3))
    find_homography(points[:, :2], points[:, :2])
    find_transform(points, points)
