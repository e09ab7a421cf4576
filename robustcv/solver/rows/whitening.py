"""A few thousand rows in coordinates that make their columns orthonormal.

Small problems are solved in these coordinates, so the scales of the columns and the condition
of A do not reach their normal equations. A step z there is the step ``z @ basis`` in x.
"""

from typing import Any

import numpy as np

from robustcv.solver import linalg as dense
from robustcv.solver.rows.storage import row_range, sum_parts
from robustcv.solver.rows.tiles import NO_INDICES, NO_INDPTR, Matrix, frozen, is_sparse
from robustcv.threads import parallel_map, spans

WELL_POSED = 1e5  # the condition up to which a Gram matrix keeps enough digits
_GRAM_DEPENDENT = 1e-11  # of its diagonal entry: a pivot this small is rounding error
_NARROW, _SPARSE_SHARE = 32, 1 / 8  # columns, and the share of the entries that are not zero
_THREADED_WORK = 1_500_000  # products in each task of a Gram matrix


class WhitenedRows:
    """Dense rows, orthonormal under the given row weights.

    Attributes
    ----------
    columns : (rank, m) array
    basis : (rank, d) array
    whitening : (rank, d) array
        Maps a row to one whose squared length is its leverage.
    null : (d - rank, d) array
        Directions of x that none of the rows sees.
    lengths : (d,) array
        The weighted lengths of the columns as they were given.
    """

    def __init__(self, rows: np.ndarray, weights: np.ndarray) -> None:
        count, width = rows.shape
        self.columns: Any = np.empty((width, count))
        self.scratch = dense.workspace()
        rows, tasks = frozen(rows), self._tasks()
        parallel_map(lambda span: dense.transpose(rows, self.columns, *span), tasks)
        # Cholesky is three times as fast as Gram-Schmidt, but only for columns far from dependent.
        if sound := len(tasks) > 1:
            self.lengths, mixes, kept = _gram_schmidt_mixes(self.gram(weights))
            sound = bool(kept.all() and (_cancelled(mixes, self.lengths) <= WELL_POSED).all())
        if sound:
            parallel_map(lambda span: dense.mix_columns(self.columns, mixes, *span), tasks)
        else:
            self.lengths, mixes, kept = np.empty(width), np.eye(width), np.empty(width, np.bool_)
            dense.orthonormalize(self.columns, weights, self.lengths, mixes, kept, np.empty(count))
        self.basis, self.null = mixes, mixes[:0]
        if not all(kept.tolist()):
            self.basis, self.null, self.columns = mixes[kept], mixes[~kept], self.columns[kept]
        self.whitening = self.basis

    @property
    def well_posed(self) -> bool:
        """Whether every column is far from depending on the others."""
        return not len(self.null) and max((abs(self.basis) @ self.lengths).tolist()) <= WELL_POSED

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def small(self) -> bool:
        """Whether one thread should do all the work."""
        return len(self._tasks()) == 1

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, indices and index pointers, for kernels. Dense rows have only values."""
        return self.columns, NO_INDICES, NO_INDPTR

    def null_scales(self) -> np.ndarray:
        """The size of the terms that cancel when the rows are multiplied by each null direction."""
        return _cancelled(self.null, self.lengths)

    def times(self, z: np.ndarray) -> np.ndarray:
        """How far the step z moves the prediction of each row."""
        out = np.empty(self.columns.shape[1])
        dense.combine(self.columns, z, out)
        return out

    def total(self, factors: np.ndarray) -> np.ndarray:
        """The sum of the rows, each times its factor."""
        out = np.empty(len(self.basis))
        dense.project(self.columns, factors, out)
        return out

    def solve(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Solve, in place, with the weighted Gram matrix."""
        factor = self.gram(weights)
        dense.cholesky(factor, dense.SINGULAR)
        dense.substitute(factor, vector)
        return vector

    def step(self, z: np.ndarray) -> np.ndarray:
        """The step z as a step in x."""
        out = np.empty(len(self.lengths))
        dense.combine(self.basis, z, out)
        return out

    def gradient(self, row_sum: np.ndarray) -> np.ndarray:
        """A sum of rows as they were given, in whitened coordinates."""
        out = np.empty(len(self.basis))
        dense.project(self.basis, row_sum, out)
        return out

    def take(self, which: np.ndarray) -> "WhitenedRows":
        """Some of the rows, in the same coordinates."""
        part = object.__new__(type(self))
        part.__dict__.update(self.__dict__, columns=self._some(which))
        return part

    def leverages(self) -> np.ndarray:
        """The leverage of each row, if it had the weight 1."""
        return np.einsum("ji,ji->i", self.columns, self.columns)

    def _some(self, which: np.ndarray) -> Matrix:
        return self.columns.take(which, axis=1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The weighted Gram matrix. Only its lower triangle is meant."""

        def part(span: tuple[int, int]) -> np.ndarray:
            out = np.empty((len(self.columns),) * 2)
            dense.gram_into(self.columns, weights, *span, dense.workspace(), out)
            return out

        tasks = self._tasks()
        return part(tasks[0]) if len(tasks) == 1 else sum_parts(parallel_map(part, tasks))

    def _tasks(self) -> list[tuple[int, int]]:
        rank, count = self.columns.shape
        pairs = min(rank * rank * count // (4 * _THREADED_WORK), 8)
        return spans(count, -(-count // (2 * pairs))) if pairs else [(0, count)]


class ScaledSparseRows(WhitenedRows):
    """Sparse rows that stay sparse: their columns are only scaled, and dependent ones dropped.

    That is enough where `sound`: where each column is clearly dependent or clearly not.
    Here `columns` is an (m, rank) CSR matrix.
    """

    def __init__(self, rows: Matrix, weights: np.ndarray) -> None:
        from scipy.sparse import diags

        width = rows.shape[1]
        self.columns = rows.astype(np.float64)
        self.scratch = dense.workspace()
        self.lengths, mixes, kept = _gram_schmidt_mixes(self.gram(weights))
        self.whitening, self.null = mixes[kept], mixes[~kept]
        left = np.sqrt(np.einsum("i,ij->j", weights, (self.columns @ self.null.T) ** 2))
        self.sound = bool(
            (left <= 1e-12 * self.null_scales()).all()
            and (_cancelled(self.whitening, self.lengths) < WELL_POSED).all()
        )
        scales = np.divide(1, self.lengths, out=np.zeros(width), where=kept)
        self.basis = np.diag(scales)[kept]
        self._given, self.columns = rows, (self.columns @ diags(scales)).tocsr()[:, kept]

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.columns @ z

    def total(self, factors: np.ndarray) -> np.ndarray:
        return self.columns.T @ factors

    def leverages(self) -> np.ndarray:
        ranges = spans(self._given.shape[0], 4096)
        whitening = np.ascontiguousarray(self.whitening.T)
        return np.concatenate(
            [((row_range(self._given, *span) @ whitening) ** 2).sum(axis=1) for span in ranges]
        )

    def _some(self, which: np.ndarray) -> Matrix:
        return self.columns[which]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        values, indices, indptr = self.arrays()
        out = np.zeros((self.columns.shape[1],) * 2)
        dense.add_sparse_gram(values[0], indices, indptr, weights, out)
        return out

    @property
    def small(self) -> bool:
        return False

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self.columns
        return rows.data[None], frozen(rows.indices, np.int32), frozen(rows.indptr, np.int64)


def _gram_schmidt_mixes(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `lengths`, `mixes` and `kept` of `dense.orthonormalize`, from a Gram matrix."""
    lengths, mixes = np.sqrt(np.diagonal(gram)), np.eye(len(gram))
    dense.cholesky(gram, _GRAM_DEPENDENT)
    dense.invert_factor(gram, mixes)
    return lengths, mixes, np.diagonal(gram) > 0


def _cancelled(mixes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.einsum("kj,j->k", np.abs(mixes), lengths)


def stays_sparse(rows: Matrix) -> bool:
    """Tell whether sparse rows are wide and empty enough to be faster than a dense copy."""
    return rows.shape[1] > _NARROW and rows.size < _SPARSE_SHARE * rows.shape[0] * rows.shape[1]


def whiten_rows(rows: Matrix, weights: np.ndarray) -> WhitenedRows:
    """Return these rows in the coordinates that suit them."""
    if not is_sparse(rows):
        return WhitenedRows(rows, weights)
    if stays_sparse(rows):
        whitened = ScaledSparseRows(rows, weights)
        if whitened.sound:
            return whitened
    return WhitenedRows(rows.toarray(), weights)


def least_squares(rows: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Solve a small dense weighted least-squares problem."""
    weights = np.ones(len(b)) if weights is None else weights
    whitened = WhitenedRows(rows, weights)
    z = whitened.total(weights * b)
    return whitened.step(z + whitened.total(weights * (b - whitened.times(z))))
