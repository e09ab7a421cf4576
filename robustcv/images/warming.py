"""Compiles or loads the matcher's kernels."""

import numpy as np

from robustcv.images.hamming import two_nearest, two_nearest_within


def warm() -> None:
    """Run a search of each kind."""
    descriptors, points = np.zeros((1300, 64), np.uint8), np.zeros((1300, 2))
    two_nearest(descriptors, descriptors)
    two_nearest(descriptors[:2], descriptors)
    two_nearest_within(descriptors, descriptors, points, points, 1.0)
