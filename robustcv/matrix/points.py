"""Passes over a dense or sparse set of points, which is never centred or densified as a whole."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from robustcv.solver.rows.storage import row_range
from robustcv.solver.rows.tiles import is_sparse
from robustcv.threads import parallel_map, spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Rows: TypeAlias = "np.ndarray | csr_array"
_BLOCK_ENTRIES = 1 << 17  # stay in the cache
_SPARSE_BLOCKS = 8  # few, since each returns sums as wide as the points
# Pythagoras loses digits on a point this near the subspace, in squared share of its length.
_NEAR = 1e-8


class Plane(NamedTuple):
    """An affine subspace. A linear one has its centre at zero."""

    center: np.ndarray  # (d,)
    basis: np.ndarray  # (dim, d), orthonormal rows


class Points:
    """The rows of an array or of a CSR matrix."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.sparse = rows, is_sparse(rows)
        self.count, self.width = rows.shape
        self.entries = rows.size  # those stored, if sparse
        blocks = -(-self.entries // _BLOCK_ENTRIES) or 1
        size = -(-self.count // (min(blocks, _SPARSE_BLOCKS) if self.sparse else blocks))
        self._blocks = [
            (slice(*span), row_range(rows, *span)) for span in spans(self.count, max(size, 1))
        ]

    def take(self, which: np.ndarray) -> "Points":
        return Points(self.rows[which])

    def dense(self, which: np.ndarray) -> np.ndarray:
        """Return a few points as a float64 array."""
        rows = self.rows[which]
        return np.asarray(rows.toarray() if self.sparse else rows, np.float64)

    def measure(self, plane: Plane, axes: np.ndarray | None = None) -> np.ndarray:
        """Return two rows: each point's distance from `plane`, and its length within it.

        The length is that of its coordinates in the basis, times the matrix `axes` if given.
        """

        def part(_: slice, block: Rows) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):  # the caller refuses such points
                off, inside = (_sparse_parts if self.sparse else _dense_parts)(block, plane)
                return np.sqrt([off, _squares(inside if axes is None else inside @ axes)])

        return np.concatenate(self._map(part), axis=1)

    def mean(self, weights: np.ndarray) -> np.ndarray:
        return self._sum(lambda rows, block: block.T @ weights[rows]) / weights.sum()

    def scatter(self, weights: np.ndarray, center: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return ``basis @ C @ basis.T``, for C the weighted scatter matrix about `center`."""

        def part(rows: slice, block: Rows) -> np.ndarray:
            inside = _project(block, center, basis)
            return (inside.T * weights[rows]) @ inside

        return self._sum(part)

    def spread(self, weights: np.ndarray, center: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return ``basis @ C``."""

        def part(rows: slice, block: Rows) -> np.ndarray:
            gradients = _project(block, center, basis) * weights[rows, None]
            if not self.sparse:
                return gradients.T @ _centred(block, center)
            return (block.T @ gradients).T - np.outer(gradients.sum(axis=0), center)

        return self._sum(part)

    def _map(self, part: Callable[[slice, Rows], np.ndarray]) -> list[np.ndarray]:
        return parallel_map(lambda block: part(*block), self._blocks)

    def _sum(self, part: Callable[[slice, Rows], np.ndarray]) -> np.ndarray:
        return functools.reduce(np.add, self._map(part))


def _dense_parts(block: np.ndarray, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared distances from `plane`, and the coordinates within it."""
    block = _centred(block, plane.center)
    lengths, inside = _squares(block), block @ plane.basis.T
    off = lengths - _squares(inside)
    if len(near := np.flatnonzero(off < _NEAR * lengths)):
        off[near] = _squares(block[near] - inside[near] @ plane.basis)
    return off, inside


def _sparse_parts(block: "csr_array", plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    squared = type(block)((block.data**2, block.indices, block.indptr), block.shape)
    lengths, inside = squared @ np.ones(block.shape[1]), _project(block, *plane)
    if plane.center.any():
        lengths += plane.center @ plane.center - 2 * (block @ plane.center)
    return np.maximum(lengths - _squares(inside), 0), inside


def _centred(block: np.ndarray, center: np.ndarray) -> np.ndarray:
    return block - center if center.any() else block.astype(np.float64, copy=False)


def _project(block: Rows, center: np.ndarray, basis: np.ndarray) -> np.ndarray:
    if is_sparse(block):
        return block @ basis.T - basis @ center
    return _centred(block, center) @ basis.T


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
