"""A few thousand rows in coordinates that make their columns orthonormal.

Small problems are solved in these coordinates, so the scales of the columns and the condition
of A do not reach their normal equations. A step z there is the step ``z @ basis`` in x.
"""

from typing import Any

import numpy as np

from robustcv.solver import dense
from robustcv.solver.storage import row_range
from robustcv.solver.tiles import frozen, is_sparse
from robustcv.threads import parallel_map, spans

_SINGULAR = 1e-14  # of a pivot, relative to its diagonal entry
_THREADED_WORK = 2_500_000  # products in each task of a Gram matrix


class Panel:
    """Dense rows, orthonormal under the given row weights.

    Attributes
    ----------
    columns : (rank, m) array
    basis : (rank, d) array
    null : (d - rank, d) array
        Directions of x that none of the rows sees.
    lengths : (d,) array
        The weighted lengths of the columns as they were given.
    """

    basis: np.ndarray
    null: np.ndarray
    lengths: np.ndarray

    def __init__(self, rows: np.ndarray, weights: np.ndarray) -> None:
        count, width = rows.shape
        columns = np.empty((width, count))
        dense.transpose(frozen(rows), columns)
        self.lengths, mixes, kept = np.empty(width), np.eye(width), np.empty(width, np.bool_)
        dense.orthonormalize(columns, weights, self.lengths, mixes, kept, np.empty(count))
        whole = kept.all()
        self.basis, self.null = (mixes, mixes[:0]) if whole else (mixes[kept], mixes[~kept])
        self.columns: Any = columns if whole else columns[kept]
        self._scratch = dense.workspace()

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

    def factor(self, weights: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the weighted Gram matrix, for `dense.substitute`."""
        gram = self._gram(weights)
        dense.cholesky(gram, _SINGULAR)
        return gram

    def solve(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Solve, in place, with the weighted Gram matrix."""
        dense.substitute(self.factor(weights), vector)
        return vector

    def step(self, z: np.ndarray) -> np.ndarray:
        """The step z as a step in x."""
        out = np.empty(len(self.lengths))
        dense.combine(self.basis, z, out)
        return out

    def gradient(self, row_sum: np.ndarray) -> np.ndarray:
        """A sum of rows as they were given, in the panel's coordinates."""
        out = np.empty(len(self.basis))
        dense.project(self.basis, row_sum, out)
        return out

    def take(self, which: np.ndarray) -> "Panel":
        """Some of the rows, in the same coordinates."""
        part = object.__new__(type(self))
        part.__dict__.update(self.__dict__, columns=self._some(which))
        return part

    def whitening(self) -> np.ndarray:
        """The (rank, d) matrix that maps a row to one whose squared length is its leverage."""
        return self.basis

    def leverages(self) -> np.ndarray:
        """The leverage of each row, if it had the weight 1."""
        return np.einsum("ji,ji->i", self.columns, self.columns)

    def _some(self, which: np.ndarray) -> Any:
        return self.columns.take(which, axis=1)

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        columns = self.columns
        rank, count = columns.shape

        def part(span: tuple[int, int], scratch: np.ndarray | None = None) -> np.ndarray:
            out = np.empty((rank, rank))
            scratch = dense.workspace() if scratch is None else scratch
            dense.gram_into(columns, weights, *span, scratch, out)
            return out

        tasks = min(rank * rank * count // (2 * _THREADED_WORK), 16)
        if tasks < 2:
            return part((0, count), self._scratch)
        first, *others = parallel_map(part, spans(count, -(-count // (tasks - tasks % 2))))
        return sum(others, first)


class SparsePanel(Panel):
    """Sparse rows that stay sparse: their columns are only scaled, and dependent ones dropped.

    That is enough where `sound`: where each column is clearly dependent or clearly not.
    Here `columns` is an (m, rank) CSR matrix.
    """

    def __init__(self, rows: Any, weights: np.ndarray) -> None:
        from scipy.sparse import diags

        width = rows.shape[1]
        self.columns = rows.astype(np.float64)
        gram = self._gram(weights)
        self.lengths = np.sqrt(np.diagonal(gram))
        dense.cholesky(gram, 1e-11)
        kept = np.diagonal(gram) > 0
        # Inverting the factor row by row repeats Gram-Schmidt on the unit vectors.
        mixes = np.eye(width)
        dense.invert_factor(gram, mixes)
        self._whitening, self.null = mixes[kept], mixes[~kept]
        left = np.sqrt(np.einsum("i,ij->j", weights, (self.columns @ self.null.T) ** 2))
        cancelled = np.einsum("kj,j->k", np.abs(mixes), self.lengths)
        self.sound = bool(
            (left <= 1e-12 * cancelled[~kept]).all() and (cancelled[kept] < 1e5).all()
        )
        scales = np.divide(1, self.lengths, out=np.zeros(width), where=kept)
        self.basis = np.diag(scales)[kept]
        self._given, self.columns = rows, (self.columns @ diags(scales)).tocsr()[:, kept]

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.columns @ z

    def total(self, factors: np.ndarray) -> np.ndarray:
        return self.columns.T @ factors

    def whitening(self) -> np.ndarray:
        return self._whitening

    def leverages(self) -> np.ndarray:
        ranges = spans(self._given.shape[0], 4096)
        whitening = np.ascontiguousarray(self._whitening.T)
        return np.concatenate(
            [((row_range(self._given, *span) @ whitening) ** 2).sum(axis=1) for span in ranges]
        )

    def _some(self, which: np.ndarray) -> Any:
        return self.columns[which]

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        rows = self.columns
        out = np.zeros((rows.shape[1], rows.shape[1]))
        indices, indptr = frozen(rows.indices, np.int32), frozen(rows.indptr, np.int64)
        dense.add_sparse_gram(frozen(rows.data), indices, indptr, weights, out)
        return out


def panel_of(rows: Any, weights: np.ndarray) -> Panel:
    """Return the panel that suits these rows."""
    if not is_sparse(rows):
        return Panel(rows, weights)
    if rows.shape[1] > 32 and 8 * rows.nnz < rows.shape[0] * rows.shape[1]:
        panel = SparsePanel(rows, weights)
        if panel.sound:
            return panel
    return Panel(rows.toarray(), weights)


def least_squares(rows: np.ndarray, b: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Solve a small dense weighted least-squares problem."""
    weights = np.ones(len(b)) if weights is None else weights
    panel = Panel(rows, weights)
    z = panel.total(weights * b)
    return panel.step(z + panel.total(weights * (b - panel.times(z))))
