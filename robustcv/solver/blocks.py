"""Robust steps on rows that each touch a few of many unknowns, as in bundle adjustment."""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver.losses import cauchy_weight, evaluate_into
from robustcv.threads import serial_blas


def fit_blocks(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    penalty: np.ndarray,
    pull: np.ndarray,
    *,
    scale: float,
    steps: int = 1,
) -> np.ndarray:
    """Lower ``sum_i scale**2 * log(1 + |A_i x - b_i|**2 / scale**2) + x' penalty x - 2 pull' x``.

    Parameters
    ----------
    values : (n, g, k) array
        The non-zero entries of each item's g rows, which share one Euclidean residual.
    columns : (n, k) integer array
        The unknowns that those entries multiply. Entries of the same unknown add up.
    b : (n, g) array
    penalty, pull : (d, d) and (d,) arrays
        A quadratic prior. It must hold every direction that the rows leave free.
    scale : float
        The residual of half weight in the Cauchy loss. Infinity gives least squares.
    steps : int
        How many reweighted least-squares steps to take, from x = 0.
    """
    n, g, k = values.shape
    d = len(pull)
    if columns.shape != (n, k) or b.shape != (n, g) or penalty.shape != (d, d):
        raise ValueError(f"values {values.shape} do not fit the columns, b or the prior")
    if n and not 0 <= columns.min() <= columns.max() < d:
        raise ValueError(f"columns must lie from 0 to {d - 1}")
    values, b = np.ascontiguousarray(values, np.float64), np.ascontiguousarray(b, np.float64)
    columns = np.ascontiguousarray(columns, np.int64)
    x = np.zeros(d)
    with serial_blas():
        for _ in range(steps):
            gram, right = penalty.astype(np.float64, order="C"), pull.astype(np.float64)
            _add_normal_equations(
                values, columns, b, x, float(scale), np.zeros((k, k)), gram, right
            )
            x[:] = np.linalg.solve(gram, right)
    return x


@kernel(calls=[evaluate_into], **LEAN)
def _add_normal_equations(
    values: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    scale: float,
    block: np.ndarray,
    gram: np.ndarray,
    right: np.ndarray,
) -> None:
    """Sum each run of items with the same columns in `block`, and scatter it once."""
    n, g, k = values.shape
    for i in range(n):
        squared = 0.0
        for row in range(g):
            residual = b[i, row]
            for p in range(k):
                residual -= values[i, row, p] * x[columns[i, p]]
            squared += residual * residual
        weight = cauchy_weight(squared, scale)
        run_ends = i == n - 1
        for p in range(k):
            run_ends = run_ends or columns[i + 1, p] != columns[i, p]
            for row in range(g):
                entry = weight * values[i, row, p]
                right[columns[i, p]] += entry * b[i, row]
                for q in range(k):
                    block[p, q] += entry * values[i, row, q]
        if run_ends:
            for p in range(k):
                for q in range(k):
                    gram[columns[i, p], columns[i, q]] += block[p, q]
                    block[p, q] = 0.0
