"""Sparse rows with many unknowns, whose steps are solved by sparse normal equations."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from robustcv.solver.rows.normal import NormalEquations, Solver

_PROBES = (1, 8, 64, 512)  # random directions, of which fewer than all must turn out free
_PROJECTIONS = 3  # each keeps about half of a direction that is as weak as the factor's damping
_SURVIVES = 1e-4  # of a probe's length
_FREE = 1e-14  # what the rows may see of a free direction, when columns have length 1
_TAKES_PART = 1e-4  # of the largest share in a free direction; a smaller one would hold it weakly


class WideRows:
    """Rows that offer the steps of `WhitenedRows`, in the coordinates of x itself.

    Attributes
    ----------
    lengths : (d,) array
        The weighted lengths of the columns.
    sound : bool
        Whether each column is clearly dependent or clearly not. If so, those that depend on
        earlier ones are pinned at 0.
    """

    def __init__(self, rows: csr_matrix, weights: np.ndarray) -> None:
        self.equations, self.weights = NormalEquations(rows), weights
        self.rank = rows.shape[1]
        squares = rows.data**2 * weights.repeat(np.diff(rows.indptr))
        self.lengths = np.sqrt(np.bincount(rows.indices, squares, self.rank))
        self.plain: Solver = self.equations.factor(weights)  # solves under the given weights
        free = self._free_directions()
        self.sound = free is not None
        if free is not None and free.size:
            self.equations.pinned[_last_unknowns(free)] = True
            self.plain = self.equations.factor(weights)

    @cached_property
    def magnitudes(self) -> csr_matrix:
        """The absolute values of the rows, which bound the rounding error of a product."""
        rows = self.equations.rows
        return csr_matrix((np.abs(rows.data), rows.indices, rows.indptr), rows.shape, copy=True)

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.equations.rows @ z

    def total(self, factors: np.ndarray) -> np.ndarray:
        return self.equations.columns @ factors

    def solve(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.equations.factor(weights)(vector)

    def step(self, z: np.ndarray) -> np.ndarray:
        return z

    def gradient(self, row_sum: np.ndarray) -> np.ndarray:
        return row_sum

    def _free_directions(self) -> np.ndarray | None:
        """Return an orthonormal basis of what no row sees, for columns of length 1.

        It is what remains of random directions once all that the rows see is fitted and taken out.
        """
        rng, lengths = np.random.default_rng(0), self.lengths[:, None]
        scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        for count in _PROBES:
            probes = scales * rng.standard_normal((self.rank, count))
            for _ in range(_PROJECTIONS):
                probes -= self.plain(np.column_stack([self._normal(z) for z in probes.T]))
            basis, sizes, _ = np.linalg.svd(lengths * probes, full_matrices=False)
            basis = basis[:, sizes > _SURVIVES]
            for z in (scales * basis).T:
                z = z - self.plain(self._normal(z))
                if (
                    self.weights @ self.times(z) ** 2
                    > (_FREE * np.linalg.norm(z * self.lengths)) ** 2
                ):
                    return None
            if basis.shape[1] < count:
                return basis
        return basis[:, :0]  # too many to list; the factor's damping holds them

    def _normal(self, z: np.ndarray) -> np.ndarray:
        return self.total(self.weights * self.times(z))


def _last_unknowns(free: np.ndarray) -> list[int]:
    """Return the unknowns whose columns depend on earlier ones."""
    found = []
    for _ in range(free.shape[1]):
        shares = np.linalg.norm(free, axis=1)
        found.append(last := int(np.flatnonzero(shares > _TAKES_PART * shares.max())[-1]))
        along = free[last] / shares[last]
        free = free[:last] - np.outer(free[:last] @ along, along)
    return found
