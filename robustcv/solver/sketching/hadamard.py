"""The fast Walsh-Hadamard transform behind the SRHT.

Entry (i, j) of the Hadamard matrix is -1 to the number of bits that i and j share. It therefore
splits into a transform of an aligned run of rows, and one sign for that run. Only a run is ever
copied, and the rows that are not kept are never computed.
"""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver.rows.tiles import Flat, Matrix, add_row, flatten, scramble


def _run_length(kept: np.ndarray) -> int:
    """About a quarter of the kept rows: it balances the transform against adding it to them."""
    return 1 << max(4, len(kept).bit_length() - 2)


def add_hadamard_rows(
    M: Matrix, start: int, scales: np.ndarray, key: int, kept: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the share of M's rows, which begin at `start`, in the `kept` rows."""
    run = np.empty((_run_length(kept), M.shape[1]))
    _add_runs(flatten(M), start, scales, key, kept, run.ravel(), out)


def hadamard_adjoint(vector: np.ndarray, key: int, kept: np.ndarray, n: int) -> np.ndarray:
    """Apply the transposed sketch to one vector."""
    full = np.zeros(1 << (max(n, len(kept)) - 1).bit_length())
    full[kept] = vector / np.sqrt(len(kept))
    _transform(full, 1)
    _flip_signs(full[:n], key)
    return full[:n]


def hadamard_columns(rows: np.ndarray, key: int, kept: np.ndarray) -> np.ndarray:
    """Return the columns of the sketch that multiply these rows."""
    out = np.empty((len(kept), len(rows)))
    _fill_columns(np.ascontiguousarray(rows, np.int64), key, kept, out)
    return out


@kernel(**LEAN)
def _transform(values: np.ndarray, width: int) -> None:
    """Transform, in place, the rows of a flat row-major matrix; their number is a power of 2."""
    half = width
    while half < len(values):
        for first in range(0, len(values), 2 * half):
            upper, lower = values[first:], values[first + half :]
            for i in range(half):
                upper[i], lower[i] = upper[i] + lower[i], upper[i] - lower[i]
        half *= 2


@kernel(**LEAN)
def _entry(i: int, j: int) -> float:
    bits = i & j
    for shift in (32, 16, 8, 4, 2, 1):
        bits ^= bits >> shift
    return 1.0 - 2.0 * (bits & 1)


@kernel(calls=[scramble], **LEAN)
def _sign(key: int, row: int) -> float:
    return 1.0 if scramble(key, row) & np.uint64(1) else -1.0


@kernel(calls=[scramble], **LEAN)
def _flip_signs(values: np.ndarray, key: int) -> None:
    for i in range(len(values)):
        values[i] *= _sign(key, i)


@kernel(calls=[scramble], **LEAN)
def _fill_columns(rows: np.ndarray, key: int, kept: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(kept)):
        for j in range(len(rows)):
            out[i, j] = _entry(kept[i], rows[j]) * _sign(key, rows[j]) / np.sqrt(len(kept))


@kernel(calls=[add_row], **LEAN)
def _add_runs(
    A: Flat,
    start: int,
    scales: np.ndarray,
    key: int,
    kept: np.ndarray,
    run: np.ndarray,
    out: np.ndarray,
) -> None:
    width, stop = A.width, start + len(scales)
    length = len(run) // width
    for first in range(start - start % length, stop, length):
        for i in range(len(run)):
            run[i] = 0.0
        for row in range(max(first, start), min(first + length, stop)):
            factor = _sign(key, row) * scales[row - start]
            add_row(A, row - start, factor, run[(row - first) * width :])
        _transform(run, width)
        for i in range(len(kept)):
            factor = _entry(kept[i], first) / np.sqrt(len(kept))
            source = run[(kept[i] & (length - 1)) * width :]
            for j in range(width):
                out[i, j] += factor * source[j]
