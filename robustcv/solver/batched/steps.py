"""One weighted least-squares step for many right-hand sides, each with its own weights.

Column j needs the Gram matrix ``A.T @ diag(W[:, j]) @ A``. Its entries are sums over the rows of
``A[i, a] * A[i, b] * W[i, j]``, so one matrix product gives those of all columns at once. The
work goes tile by tile, and nothing of the size of B is ever held.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.threads import parallel_map, spans

# Takes a tile of residuals, its rows and its columns, and returns a new array of weights.
Reweight: TypeAlias = Callable[[np.ndarray, slice, np.ndarray], np.ndarray]

TILE_ROWS = 512
_TILE_ENTRIES = 1 << 17
_TASK_ROWS = 16_384
_SKETCH_ENTRIES = 1 << 20  # of the sketches that one task holds at a time
_RIDGE = 1e-14  # keeps the step short along directions that a column's rows leave free


@dataclass(frozen=True, eq=False)
class Systems:
    """The regressions of every column of B on A."""

    A: np.ndarray  # (n, d) float64
    B: np.ndarray  # (n, k), of any real type and strides; NaN is a missing entry
    weights: np.ndarray | None = None  # (n, k), which may be a broadcast view

    def take(self, rows: slice | np.ndarray) -> "Systems":
        """Return the same regressions on some of the rows."""
        weights = None if self.weights is None else self.weights[rows]
        return Systems(self.A[rows], take_rows(self.B, rows), weights)

    def residuals(self, X: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
        """Return a tile of ``B - A @ X``."""
        among = as_slice(columns)
        fitted = self.A[rows] @ X[:, among]
        return np.subtract(self.B[rows, among], fitted, out=fitted)

    def weigh(
        self, X: np.ndarray, rows: slice, columns: np.ndarray, reweight: Reweight
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a tile of residuals and their weights, both zero where an entry is missing."""
        R = self.residuals(X, rows, columns)
        missing = np.isnan(R)
        R[missing] = 0.0
        W = reweight(R, rows, columns)
        W[missing] = 0.0
        if self.weights is not None:
            W *= self.weights[rows, as_slice(columns)]
        return R, W


def take_rows(B: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """Return ``B[rows]``, reading a column-major B in the order that it lies in memory."""
    if isinstance(rows, np.ndarray) and B.flags.f_contiguous:
        taken = np.empty((B.shape[1], len(rows)), B.dtype)

        def gather(span: tuple[int, int]) -> None:
            B.T[slice(*span)].take(rows, axis=1, out=taken[slice(*span)], mode="clip")

        parallel_map(gather, spans(len(taken), max(_TILE_ENTRIES // max(len(rows), 1), 1)))
        return taken.T
    return B[rows]


def as_slice(columns: np.ndarray) -> slice | np.ndarray:
    """Return increasing `columns` as a slice if they have no gaps, which saves a copy."""
    unbroken = columns[-1] - columns[0] == len(columns) - 1
    return slice(columns[0], columns[-1] + 1) if unbroken else columns


def tile_width(n: int, entries: int = _TILE_ENTRIES) -> int:
    """Return how many columns of n rows make tiles of about this many entries."""
    return min(max(entries // min(n, TILE_ROWS), 1), 2048)


def map_columns(
    function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray, width: int
) -> np.ndarray:
    """Apply `function` to blocks of `columns` on the pool, and join the results' last axes."""
    blocks = [columns[start:stop] for start, stop in spans(len(columns), width)]
    return np.concatenate(parallel_map(function, blocks), axis=-1)


def sum_over_rows(function: Callable[[slice], np.ndarray], n: int) -> np.ndarray:
    """Return the sum of `function` over tiles of n rows, added up in a fixed order."""

    def task(span: tuple[int, int]) -> np.ndarray:
        first, *rest = (slice(at, at + TILE_ROWS) for at in range(*span, TILE_ROWS))
        total = function(first)
        for rows in rest:
            total += function(rows)
        return total

    return functools.reduce(np.add, parallel_map(task, spans(n, _TASK_ROWS)))


def reweighted_step(
    systems: Systems, Q: np.ndarray, X: np.ndarray, columns: np.ndarray, reweight: Reweight
) -> np.ndarray:
    """Fit the residuals of ``X[:, columns]`` by weighted least squares.

    The result is in terms of Q, a well-conditioned basis of the columns of A.
    """
    n, d = Q.shape

    def solve_block(block: np.ndarray) -> np.ndarray:
        def equations(rows: slice) -> np.ndarray:
            return _normal_equations(Q[rows], *systems.weigh(X, rows, block, reweight))

        return _solve_packed(sum_over_rows(equations, n), d)

    width = min(tile_width(n), max(32, 4 * _TILE_ENTRIES // d**2))
    return map_columns(solve_block, columns, width)


def countsketch_step(
    systems: Systems,
    Q: np.ndarray,
    X: np.ndarray,
    columns: np.ndarray,
    reweight: Reweight,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Like `reweighted_step`, on one CountSketch of each column's weighted rows."""
    n, d = Q.shape
    buckets, signs = rng.integers(size, size=(n,)), rng.choice([-1.0, 1.0], size=n)
    lower, upper = np.tril_indices(d + 1)

    def solve_block(block: np.ndarray) -> np.ndarray:
        sketches = np.zeros((len(block), size, d + 1))
        for rows in (slice(*span) for span in spans(n, TILE_ROWS)):
            R, W = systems.weigh(X, rows, block, reweight)
            scales = np.ascontiguousarray(np.sqrt(W) * signs[rows, None])
            _add_to_buckets(np.ascontiguousarray(Q[rows]), R, scales, buckets[rows], sketches)
        grams = sketches.transpose(0, 2, 1) @ sketches
        return _solve_packed(grams[:, lower[:-1], upper[:-1]].T, d)

    width = min(tile_width(n), max(1, _SKETCH_ENTRIES // (size * (d + 1))))
    return map_columns(solve_block, columns, width)


def _normal_equations(A: np.ndarray, R: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Return for each column its Gram matrix's lower triangle, row by row, then its gradient."""
    (n, d), k = A.shape, W.shape[1]
    equations = np.empty((d * (d + 3) // 2, k))
    np.matmul(A.T, W * R, out=equations[-d:])
    if k < 6:  # too few columns to repay forming the products
        lower = np.tri(d, dtype=bool)
        for j in range(k):
            equations[:-d, j] = ((A.T * W[:, j]) @ A)[lower]
    else:
        # A few rows of the triangle at a time, so that the products stay in the cache.
        transposed = np.array(A.T, order="C")
        for start, stop in spans(d, max(1, 512 // d)):
            first, last = start * (start + 1) // 2, stop * (stop + 1) // 2
            products = np.empty((last - first, n))
            _multiply_pairs(transposed, start, stop, products)
            np.matmul(products, W, out=equations[first:last])
    return equations


def _solve_packed(equations: np.ndarray, d: int) -> np.ndarray:
    """Solve the `equations` of `_normal_equations`, which are overwritten. Returns (d, k)."""
    equations = np.ascontiguousarray(equations)
    diagonal = np.arange(d) * (np.arange(d) + 3) // 2
    ridge = _RIDGE * equations[diagonal].sum(axis=0)
    equations[diagonal] += ridge
    _cholesky_solve(equations, d, 0.1 * ridge)
    return equations[-d:]


@kernel
def _multiply_pairs(transposed: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    pair = 0
    for a in range(start, stop):
        for b in range(a + 1):
            for i in range(transposed.shape[1]):
                out[pair, i] = transposed[a, i] * transposed[b, i]
            pair += 1


@kernel(**LEAN)
def _add_to_buckets(
    A: np.ndarray, R: np.ndarray, scales: np.ndarray, buckets: np.ndarray, out: np.ndarray
) -> None:
    n, d = A.shape
    for j in range(len(out)):
        for i in range(n):
            bucket, scale = out[j, buckets[i]], scales[i, j]
            for a in range(d):
                bucket[a] += scale * A[i, a]
            bucket[d] += scale * R[i, j]


@kernel(**LEAN)
def _cholesky_solve(L: np.ndarray, d: int, least_pivots: np.ndarray) -> None:
    """Factor and solve in place. The inner loops run across the systems, so they vectorise.

    The gradient is row d of the triangle, so factoring also does the forward substitution.
    The diagonal holds reciprocals, and zero for a direction that depends on earlier ones.
    """
    k = L.shape[1]
    for a in range(d + 1):
        row_a = a * (a + 1) // 2
        for b in range(min(a + 1, d)):
            row_b = b * (b + 1) // 2
            entry, pivot = L[row_a + b], L[row_b + b]
            for c in range(b):
                left, right = L[row_a + c], L[row_b + c]
                for j in range(k):
                    entry[j] -= left[j] * right[j]
            if b < a:
                for j in range(k):
                    entry[j] *= pivot[j]
            else:
                for j in range(k):
                    entry[j] = 1.0 / np.sqrt(entry[j]) if entry[j] > least_pivots[j] else 0.0
    last = d * (d + 1) // 2
    for a in range(d - 1, -1, -1):
        row_a = a * (a + 1) // 2
        solved, pivot = L[last + a], L[row_a + a]
        for j in range(k):
            solved[j] *= pivot[j]
        for b in range(a):
            entry, factor = L[last + b], L[row_a + b]
            for j in range(k):
                entry[j] -= factor[j] * solved[j]
