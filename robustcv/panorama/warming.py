"""Compiling or loading the kernels of stitching ahead of their use."""

import functools

import numpy as np


@functools.cache
def load() -> None:
    """Start Numba, which takes longer than anything else in a small job."""
    from robustcv.panorama.mincut import exact_cut

    exact_cut(np.ones((2, 2), np.float32), np.zeros((2, 2), np.uint8))
