"""Compiles or loads the kernels of the matrix methods."""

import numpy as np

from robustcv.matrix.consensus import agreed_values
from robustcv.matrix.factorization import low_rank
from robustcv.matrix.subspace import fit_subspace


def warm() -> None:
    """Run a tiny job of each kind."""
    M = np.random.default_rng(0).standard_normal((600, 12))
    low_rank(M, 1, max_iterations=1)
    low_rank(M, 1, method="sketch-iterative", sketch="countsketch", max_iterations=1)
    for dtype in np.float64, np.float32:
        fit_subspace(np.tile(M, (4, 1)).astype(dtype), 1, sketch_size=300, max_iterations=1)
    agreed_values(np.zeros((2, 3, 4)), 1.0)
