"""Checks on the matrix that `low_rank` and `select_columns` take."""

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array
from robustcv.errors import InputError
from robustcv.solver.rows.storage import check_finite
from robustcv.solver.rows.tiles import is_sparse
from robustcv.threads import parallel_map, spans


def dense_matrix(M: ArrayLike) -> np.ndarray:
    """Return M as a 2-D array, uncopied where it is one. Masked entries become NaN."""
    if is_sparse(M) and hasattr(M, "toarray"):
        M = M.toarray()
    elif isinstance(M, np.ma.MaskedArray) and np.ma.is_masked(M):
        M = np.where(M.mask, np.nan, real_array(M.data, "M"))
    M = real_array(M, "M")
    if M.ndim != 2 or M.size == 0:
        raise InputError(f"M must be a matrix with at least one entry, got shape {M.shape}")
    return M


def count_present(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many entries of each row and of each column are not NaN. Refuses infinity."""
    m, n = M.shape
    in_rows = np.full(m, n)

    def holes_in_columns(span: tuple[int, int]) -> np.ndarray | int:
        block = M[slice(*span)]
        if np.isfinite(block).all():
            return 0
        missing = np.isnan(block)
        if np.isinf(block).any():
            check_finite(np.where(missing, 0, block), "M", span[0])
        in_rows[slice(*span)] -= missing.sum(axis=1)
        return missing.sum(axis=0)

    holes = sum(parallel_map(holes_in_columns, spans(m, max(32, (1 << 18) // n))))
    return in_rows, np.full(n, m) - holes
