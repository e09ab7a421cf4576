"""Tiny jobs that load every kernel of the solver."""

import numpy as np

from robustcv.solver.api import solve
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.rows.whitening import ScaledSparseRows, WhitenedRows


def warm() -> None:
    from scipy import sparse

    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((600, 3)), rng.standard_normal(600)
    fit_rows(A.T, b)
    solve(A, b)
    solve(sparse.vstack([sparse.identity(200)] * 3), b)
    for matrix in A, A.astype(np.float32):
        for loss in "l1", "huber":
            solve(matrix, b, loss=loss, sketch_size=100)
        for sketch in "countsketch", "srht", "leverage":
            solve(matrix, b, method="sketch-iterative", sketch=sketch, max_iterations=2)
        solve(matrix, b, loss="l2", method="sketch-once", sketch="countsketch")
        solve(matrix, matrix[:, 0], method="irrlr", max_iterations=1)
    solve(lambda: [(A, b)])
    WhitenedRows(rng.standard_normal((4000, 40)), np.ones(4000))
    ScaledSparseRows(sparse.csr_matrix(A), np.ones(len(A)))
