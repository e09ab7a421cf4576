"""Conditioning for many right-hand sides: an orthonormal basis, and each column's residual size."""

import functools
from collections.abc import Callable

import numpy as np

from robustcv.solver.batched.steps import Systems, as_slice, map_columns, tile_width
from robustcv.solver.quantiles import nan_quantiles

# A residual is typical if this share of its column is smaller. Being under a half, it still
# belongs to the good entries when half of a column is wrong.
TYPICAL_SHARE = 0.35
_WEAK = 1e-10  # of the largest eigenvalue: below it the Gram matrix has lost too many digits
ROUNDING = 1e-13  # residuals below this share of a column's entries are rounding errors


def whiten(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and T with ``Q = A @ T`` an orthonormal basis of the columns of A."""
    gram = A.T @ A
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if values[0] > _WEAK * values[-1]:
        T = vectors / np.sqrt(values) / lengths[:, None]
    else:
        _, values, rows = np.linalg.svd(np.linalg.qr(A / lengths, mode="r"), full_matrices=False)
        kept = values > ROUNDING * values[0]
        T = rows[kept].T / values[kept] / lengths[:, None]
    return A @ T, T


def draw_rows(Q: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw distinct rows, in order, favouring those that are long in the orthonormal basis Q.

    Rare rows of high leverage are then likely to be in, and rows of zeros come last.
    """
    if size >= len(Q):
        return np.arange(len(Q))
    lengths = np.sqrt(np.einsum("ij,ij->i", Q, Q))
    keys = rng.exponential(size=len(Q)) / np.maximum(lengths, 1e-100)
    return np.sort(np.argpartition(keys, size)[:size])


def typical_sizes(R: np.ndarray, share: float = TYPICAL_SHARE) -> np.ndarray:
    """Return that quantile of the magnitudes in each column, skipping NaN; NaN if all are."""
    return nan_quantiles(np.abs(R.T, order="C"), share)


class ResidualProbe:
    """Measures each column's typical residual on a sample of the rows."""

    def __init__(
        self,
        systems: Systems,
        Q: np.ndarray,
        rng: np.random.Generator,
        *,
        size: int = 128,
        zeros: bool = True,
    ) -> None:
        """Q is an orthonormal basis of A. Entries of B that are zero count only if `zeros`."""
        n, d = Q.shape
        self._draw(systems, draw_rows(Q, size, rng), zeros)
        self.present = 1 - np.isnan(self._B).mean()  # the share of the entries that count
        if self.present < 0.8 and size < n:
            self._draw(systems, draw_rows(Q, int(size / max(self.present, size / n)), rng), zeros)
        # An l1 fit makes d residuals zero, which on a short system is a share to look past.
        self._share = min(TYPICAL_SHARE + 0.5 * d / max(self.present * n, 1.0), 0.9)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The median size of each column's entries that are not zero."""
        return self._by_column(lambda block: nonzero_medians(self._B[:, as_slice(block)]), 1.0)

    def _draw(self, systems: Systems, rows: np.ndarray, zeros: bool) -> None:
        sample = systems if len(rows) == len(systems.A) else systems.take(rows)
        ignored = np.False_ if zeros else sample.B == 0
        if sample.weights is not None:
            ignored = ignored | (sample.weights == 0)
        self._rows = rows
        self._B = np.where(ignored, np.float32("nan"), sample.B) if ignored.any() else sample.B

    def typical(self, A: np.ndarray, X: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """Return the typical ``|B - A @ X| / units[:, None]`` of each column."""
        sample = Systems(A[self._rows], self._B)

        def measure(block: np.ndarray) -> np.ndarray:
            R = sample.residuals(X, slice(None), block)
            if units is not None:
                R /= units[self._rows, None]
            return typical_sizes(R, self._share)

        return self._by_column(measure, 0.0)

    def _by_column(self, measure: Callable[[np.ndarray], np.ndarray], default: float) -> np.ndarray:
        n, k = self._B.shape
        return fill_unknown(map_columns(measure, np.arange(k), tile_width(n, 1 << 15)), default)


def nonzero_medians(R: np.ndarray) -> np.ndarray:
    """Return the median magnitude in each column, skipping zeros and NaN; NaN if all are."""
    return typical_sizes(np.where(R == 0, np.nan, R.astype(np.float64, copy=False)), 0.5)


def fill_unknown(sizes: np.ndarray, default: float) -> np.ndarray:
    """Give the columns that had no entry to measure the median size of the others, in place."""
    unknown = np.isnan(sizes)
    if unknown.any():
        sizes[unknown] = default if unknown.all() else np.median(sizes[~unknown])
    return sizes
