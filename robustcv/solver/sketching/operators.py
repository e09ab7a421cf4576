"""Sketching operators: random (size, n) matrices S that are applied without being formed.

Column i of S depends only on the seed and on i, so blocks of rows can be sketched anywhere and
their results added. All but `CauchySketch` keep squared lengths on average.
"""

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array, whole_number
from robustcv.errors import InputError
from robustcv.jit import LEAN, kernel
from robustcv.solver.rows.storage import (
    as_matrix,
    check_finite,
    row_range,
    rows_of,
    sum_parts,
)
from robustcv.solver.rows.tiles import (
    Flat,
    Matrix,
    MatrixLike,
    add_row,
    draw_key,
    flatten,
    frozen,
    is_sparse,
    scramble,
)
from robustcv.solver.sketching.hadamard import add_hadamard_rows, hadamard_adjoint
from robustcv.threads import serial_blas


class Sketch:
    """A random (size, n) matrix. ``S @ M`` takes a vector, an array or a sparse matrix of n rows.

    The product is a dense float64 array, and the same `S` can be applied again to other input.
    """

    def __init__(self, n: int, size: int, *, seed: int = 0) -> None:
        self.shape = (whole_number(size, "size", 1), whole_number(n, "n", 1))
        self._key = draw_key(np.random.default_rng(whole_number(seed, "seed")))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.shape[1]}, size={self.shape[0]})"

    def __matmul__(self, M: MatrixLike) -> np.ndarray:
        if not is_sparse(M) and (vector := real_array(M, "M")).ndim == 1:
            return (self @ vector[:, None])[:, 0]
        M = as_matrix(M, "M")
        size, n = self.shape
        if M.shape[0] != n:
            raise InputError(f"the sketch is for {n} rows, and M has {M.shape[0]}")
        rows = rows_of(M)
        product = rows.reduce(lambda block: self._part(block.A, block.start), sum_parts, 16 * size)
        if not np.isfinite(product).all():
            check_finite(M, "M")
        return product

    def _part(self, M: Matrix, start: int, scales: np.ndarray | None = None) -> np.ndarray:
        """Return ``S[:, start : start + len(M)] @ (scales[:, None] * M)``."""
        out = np.zeros((self.shape[0], M.shape[1]))
        self._add(M, start, frozen(np.ones(M.shape[0]) if scales is None else scales), out)
        return out

    def _add(self, M: Matrix, start: int, scales: np.ndarray, out: np.ndarray) -> None:
        raise TypeError("Sketch is a base class; use one of its kinds")


class RowSampling(Sketch):
    """Keeps the `rows`, each times its factor. `weights` is how many rows each stands for."""

    rows: np.ndarray
    weights: np.ndarray

    def _add(self, M: Matrix, start: int, scales: np.ndarray, out: np.ndarray) -> None:
        low, high = np.searchsorted(self.rows, [start, start + M.shape[0]])
        local = self.rows[low:high] - start
        chosen = M[local].toarray() if is_sparse(M) else M[local]
        out[low:high] = chosen * (np.sqrt(self.weights[low:high]) * scales[local])[:, None]


class UniformSampling(RowSampling):
    """Keeps `size` rows, all equally likely, none twice unless there are fewer than that."""

    def __init__(self, n: int, size: int, *, seed: int = 0) -> None:
        super().__init__(n, size, seed=seed)
        rng = np.random.default_rng(self._key)
        self.rows = np.sort(rng.choice(n, size, replace=size > n, shuffle=False))
        self.weights = np.full(size, n / size)


class LeverageSampling(RowSampling):
    """Draws `size` rows, with replacement, in proportion to `scores` from `leverage_scores`."""

    def __init__(self, scores: ArrayLike, size: int, *, seed: int = 0) -> None:
        scores = real_array(scores, "scores").astype(np.float64)
        if scores.ndim != 1 or not (scores >= 0).all() or not 0 < scores.sum() < np.inf:
            raise InputError("scores must be one finite number for each row, >= 0 and not all 0")
        super().__init__(len(scores), size, seed=seed)
        chances = scores / scores.sum()
        self.rows = np.sort(np.random.default_rng(self._key).choice(len(scores), size, p=chances))
        self.weights = 1 / (size * chances[self.rows])


class CountSketch(Sketch):
    """Adds each row, with a random sign, to one random row of the result. One pass, O(nnz)."""

    def _add(self, M: Matrix, start: int, scales: np.ndarray, out: np.ndarray) -> None:
        _add_to_buckets(flatten(M), start, scales, self._key, out)


class HadamardSketch(Sketch):
    """The subsampled randomised Hadamard transform (SRHT), for any n. O(n d log size)."""

    def __init__(self, n: int, size: int, *, seed: int = 0) -> None:
        super().__init__(n, size, seed=seed)
        order = 1 << (max(n, size) - 1).bit_length()  # M is taken as padded with zero rows
        self._kept = np.random.default_rng(self._key).choice(order, size, replace=False)

    def _add(self, M: Matrix, start: int, scales: np.ndarray, out: np.ndarray) -> None:
        add_hadamard_rows(M, start, scales, self._key, self._kept, out)

    def _adjoint(self, vector: np.ndarray) -> np.ndarray:
        """Return ``S.T @ vector``."""
        return hadamard_adjoint(vector, self._key, self._kept, self.shape[1])


class _DenseSketch(Sketch):
    """Independent entries, drawn for one run of columns at a time. O(size * nnz)."""

    _RUN = 256

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        raise TypeError("_DenseSketch is a base class; use one of its kinds")

    @serial_blas()
    def _add(self, M: Matrix, start: int, scales: np.ndarray, out: np.ndarray) -> None:
        stop = start + M.shape[0]
        for run in range(start // self._RUN, -(-stop // self._RUN)):
            first = run * self._RUN
            low, high = max(first, start), min(first + self._RUN, stop)
            entries = self._draw(np.random.default_rng([self._key, run]), (len(out), self._RUN))
            entries, scale = (
                entries[:, low - first : high - first],
                scales[low - start : high - start],
            )
            rows = row_range(M, low - start, high - start)
            out += (rows.T @ (entries * scale).T).T


class GaussianSketch(_DenseSketch):
    """Independent normal entries: the best embedding for its size, and the slowest."""

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return rng.standard_normal(shape) / np.sqrt(shape[0])


class SparseSignSketch(_DenseSketch):
    """Achlioptas's entries: +1 and -1 with chance 1/6 each, and otherwise 0."""

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        values = np.sqrt(3 / shape[0]) * np.array([1.0, -1, 0, 0, 0, 0])
        return values[rng.integers(6, size=shape, dtype=np.uint8)]


class CauchySketch(_DenseSketch):
    """Independent Cauchy entries: the median of ``|S @ v|`` is the l1 norm of v over `size`."""

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return np.tan(np.pi * (rng.random(shape) - 0.5)) / shape[0]


OBLIVIOUS: dict[str, type[Sketch]] = {
    "uniform": UniformSampling,
    "countsketch": CountSketch,
    "srht": HadamardSketch,
    "gaussian": GaussianSketch,
    "sparse-sign": SparseSignSketch,
    "cauchy": CauchySketch,
}


@kernel(calls=[scramble], **LEAN)
def signed_bucket(key: int, index: int, size: int) -> tuple[float, int]:
    """The sign and the bucket that CountSketch gives a row."""
    bits = scramble(key, index)
    bucket = np.int64(((bits >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32))
    return 1.0 - 2.0 * np.int64(bits & np.uint64(1)), bucket  # type: ignore[return-value]


@kernel(calls=[add_row], **LEAN)
def _add_to_buckets(A: Flat, start: int, scales: np.ndarray, key: int, out: np.ndarray) -> None:
    for i in range(len(scales)):
        sign, bucket = signed_bucket(key, start + i, len(out))
        add_row(A, i, sign * scales[i], out[bucket])
