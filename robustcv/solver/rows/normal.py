"""Sparse normal equations whose weights change while their pattern stays.

Where the unknowns can be ordered into a narrow band (Cuthill and McKee, 1969), or the factor fills
in anyway, LAPACK's banded Cholesky solves them. Otherwise SuperLU does, in a minimum-degree order
and without pivoting, which makes it a sparse Cholesky.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from robustcv.jit import LEAN, kernel

Solver = Callable[[np.ndarray], np.ndarray]

# Of each diagonal entry. It damps the directions that the rows leave free, and grows if rounding
# still leaves a pivot that is not positive.
_SHIFT, _SHIFT_GROWTH = 2e-15, 30
_LONGEST_ROW = 20_000  # entries; the products of such a row would take tens of gigabytes
_PINNED = 1e60  # times its diagonal entry: an unknown that must not move
# What SuperLU costs, in multiplications of the banded factorisation: for each entry of the matrix,
# and for each multiplication of its own.
_PER_ENTRY, _PER_PRODUCT = 3000, 10


class NormalEquations:
    """``rows.T @ diag(weights) @ rows + penalty``. Use it inside `serial_blas`.

    Attributes
    ----------
    rows, columns : CSR matrices
        The rows, and their transpose.
    pinned : (d,) bool array
        Unknowns that every solution leaves at 0.
    """

    def __init__(self, rows: sparse.csr_matrix, penalty: sparse.csr_matrix | None = None) -> None:
        self.rows, self.columns = rows, rows.T.tocsr()
        d = rows.shape[1]
        if np.diff(rows.indptr).max(initial=0) > _LONGEST_ROW and d > _LONGEST_ROW:
            raise MemoryError("a dense row fills the normal equations")
        self.pinned = np.zeros(d, bool)
        pattern = _marks(self.columns) @ _marks(rows) + sparse.identity(d, bool, "csr")
        self._pattern = pattern = pattern if penalty is None else pattern + _marks(penalty)
        self._down, self._across = np.repeat(np.arange(d), np.diff(pattern.indptr)), pattern.indices
        self._diagonal = np.flatnonzero(self._down == self._across)
        self._arrays = _arrays(rows), _arrays(self.columns), _arrays(pattern)[1:]
        self._penalty = _arrays(sparse.csr_matrix((d, d)) if penalty is None else penalty)
        self._choose_order()

    def factor(self, weights: np.ndarray) -> Solver:
        """Return a function that solves the equations, for a vector or for each column."""
        values = np.empty(len(self._across))
        _sum_products(*self._arrays, self._penalty, weights, np.zeros(len(self.pinned)), values)
        diagonal = values[self._diagonal]
        diagonal = np.where(diagonal > 0, diagonal, 1.0) * np.where(self.pinned, _PINNED, 1.0)
        shift, ordered = _SHIFT, None
        while ordered is None:
            if shift > 1:
                raise np.linalg.LinAlgError("the normal equations are not positive definite")
            values[self._diagonal] = diagonal * (1 + shift)
            ordered = self._general(values) if self._width is None else self._banded(values)
            shift *= _SHIFT_GROWTH

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = ordered(rhs[self._order])[self._place]
            x[self.pinned] = 0.0
            return x

        return solve

    def _choose_order(self) -> None:
        d, cheap = len(self.pinned), _PER_ENTRY * len(self._across)
        place = np.arange(d)
        width = self._band_width(place)
        if d * width**2 > cheap:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            other = np.argsort(reverse_cuthill_mckee(self._pattern, symmetric_mode=True))
            if (narrower := self._band_width(other)) < width:
                place, width = other, narrower
        self._width: int | None = width
        products = d * width**2 - 2 * width**3 // 3
        if products > cheap:
            dominant = np.where(self._down == self._across, float(d), -1.0)
            trial = _superlu(dominant, self._across, self._pattern.indptr, "MMD_AT_PLUS_A")
            if products > cheap + _PER_PRODUCT * (np.diff(trial.L.indptr) ** 2.0).sum():
                place, self._width = trial.perm_c.astype(np.intp), None
        self._place, self._order = place, np.argsort(place)
        down, across = place[self._down], place[self._across]
        if self._width is None:
            self._entries = np.argsort(down * d + across)
            starts = np.append(0, np.cumsum(np.bincount(down)))
            self._slots, self._starts = (
                across[self._entries].astype(np.intc),
                starts.astype(np.intc),
            )
        else:
            self._entries = np.flatnonzero(down >= across)
            self._slots = (across * width + down)[self._entries]

    def _band_width(self, place: np.ndarray) -> int:
        return int((place[self._down] - place[self._across]).max())

    def _banded(self, values: np.ndarray) -> Solver | None:
        band = np.zeros((len(self.pinned), (self._width or 0) + 1))
        band.ravel()[self._slots] = values[self._entries]
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed else lambda rhs: lapack.dpbtrs(factor, rhs, lower=1)[0]

    def _general(self, values: np.ndarray) -> Solver | None:
        try:
            return _superlu(values[self._entries], self._slots, self._starts, "NATURAL").solve
        except RuntimeError:  # a pivot of exactly zero
            return None


def _superlu(
    values: np.ndarray, indices: np.ndarray, starts: np.ndarray, order: str
) -> "sparse.linalg.SuperLU":
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_matrix((values, indices, starts), (len(starts) - 1,) * 2, copy=True)
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, order, diag_pivot_thresh=0, relax=1, panel_size=4, options=options)


def _marks(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return True for each stored entry: products of the values could cancel."""
    marks = np.ones(len(matrix.data), bool)
    return sparse.csr_matrix((marks, matrix.indices, matrix.indptr), matrix.shape)


def _arrays(matrix: sparse.csr_matrix) -> tuple[np.ndarray, ...]:
    """Return the arrays in one set of types. Unsigned indices need no test for being negative."""
    values = np.require(matrix.data, np.float64, ["C", "W"])
    return values, matrix.indices.astype(np.uint32), matrix.indptr.astype(np.uint64)


@kernel(**LEAN)
def _sum_products(
    rows: tuple[np.ndarray, ...],
    columns: tuple[np.ndarray, ...],
    pattern: tuple[np.ndarray, ...],
    penalty: tuple[np.ndarray, ...],
    weights: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill in the entries of `pattern`, a row at a time (Gustavson, 1978)."""
    values, indices, starts = rows
    for j in range(len(sums)):
        for entry in range(columns[2][j], columns[2][j + 1]):
            i = np.int64(columns[1][entry])
            scaled = weights[i] * columns[0][entry]
            for at in range(starts[i], starts[i + 1]):
                sums[indices[at]] += scaled * values[at]
        for at in range(penalty[2][j], penalty[2][j + 1]):
            sums[penalty[1][at]] += penalty[0][at]
        for at in range(pattern[1][j], pattern[1][j + 1]):
            out[at] = sums[pattern[0][at]]
            sums[pattern[0][at]] = 0.0
