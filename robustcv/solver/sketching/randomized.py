"""Randomised linear algebra: leverage scores, the range finder and the SVD."""

import numpy as np

from robustcv.checks import one_of, whole_number
from robustcv.solver.rows.storage import Block, as_matrix, check_finite, rows_of, sum_parts
from robustcv.solver.rows.tiles import Matrix, MatrixLike, is_sparse
from robustcv.solver.rows.whitening import WhitenedRows
from robustcv.solver.sketching.operators import CountSketch
from robustcv.threads import serial_blas


def leverage_scores(A: MatrixLike, *, norm: str = "l2", seed: int = 0) -> np.ndarray:
    """Estimate how much each row of a tall matrix decides a fit, in two passes.

    Parameters
    ----------
    A : (n, d) array or sparse matrix
    norm : {"l2", "l1"}
        For "l2", the squared lengths of the rows of an orthonormal basis (Drineas et al., 2012).
        For "l1", the l1 norms of the rows of the basis that a sparse Cauchy transform conditions
        (Meng and Mahoney, 2013); those are only good to a factor that grows with d.

    Returns
    -------
    (n,) array that sums to the rank of A.
    """
    one_of(norm, "norm", ("l1", "l2"))
    A = as_matrix(A)
    return scaled_leverages(A, None, norm, np.random.default_rng(whole_number(seed, "seed")))


@serial_blas()
def scaled_leverages(
    A: Matrix, scales: np.ndarray | None, norm: str, rng: np.random.Generator
) -> np.ndarray:
    """`leverage_scores` of ``scales[:, None] * A``, which is never formed."""
    n, d = A.shape
    scales = np.ones(n) if scales is None else scales
    mixed = scales * rng.standard_cauchy(n) if norm == "l1" else scales
    # Two rows of high leverage that share a bucket hide a direction; a second sketch shows it.
    size = 25 * d + 500
    if n > 2 * size:
        sketches = [CountSketch(n, size, seed=int(key)) for key in rng.integers(2**62, size=2)]

        def both(block: Block) -> np.ndarray:
            factors = mixed[block.start :][: len(block)]
            return np.vstack([S._part(block.A, block.start, factors) for S in sketches])

        small = rows_of(A).reduce(both, sum_parts, 16 * size)
    else:
        small = (A.toarray() if is_sparse(A) else A) * mixed[:, None]
    if not np.isfinite(small).all():
        check_finite(A, "A")
    basis = WhitenedRows(small, np.ones(len(small))).basis
    rank = len(basis)
    if rank == 0:
        return np.zeros(n)
    if norm == "l2" and rank > 64:  # lengths survive a projection to a few dimensions
        basis = rng.standard_normal((64, rank)) @ basis

    def norms(block: Block) -> np.ndarray:
        rows = block.A @ basis.T
        return np.abs(rows).sum(axis=1) if norm == "l1" else np.einsum("ij,ij->i", rows, rows)

    scores = rows_of(A).reduce(norms, np.concatenate)
    scores *= scales if norm == "l1" else scales**2
    return scores * (rank / scores.sum())


@serial_blas()
def range_finder(
    A: MatrixLike, size: int, *, power_iterations: int = 2, seed: int = 0
) -> np.ndarray:
    """Return an orthonormal (n, size) basis Q such that ``Q @ Q.T @ A`` is close to A.

    The method of Halko, Martinsson and Tropp (2011). `A` is an (n, d) array or sparse matrix.
    Each power iteration costs two passes, and helps where the singular values fall slowly.
    """
    A = as_matrix(A)
    size = whole_number(size, "size", 1, min(A.shape))
    rng = np.random.default_rng(whole_number(seed, "seed"))
    sample = _tall_product(A, rng.standard_normal((A.shape[1], size)))
    if not np.isfinite(sample).all():
        check_finite(A, "A")
    for _ in range(whole_number(power_iterations, "power_iterations")):
        back = _wide_product(np.linalg.qr(sample)[0], A)
        sample = _tall_product(A, np.linalg.qr(back.T)[0])
    return np.linalg.qr(sample)[0]


@serial_blas()
def randomized_svd(
    A: MatrixLike, rank: int, *, oversampling: int = 10, power_iterations: int = 2, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading `rank` singular triplets as ``U, s, Vt``, like `numpy.linalg.svd`.

    `oversampling` more directions than `rank` are given to `range_finder`.
    """
    A = as_matrix(A)
    rank = whole_number(rank, "rank", 1, min(A.shape))
    size = min(rank + whole_number(oversampling, "oversampling"), min(A.shape))
    left = range_finder(A, size, power_iterations=power_iterations, seed=seed)
    U, values, Vt = np.linalg.svd(_wide_product(left, A), full_matrices=False)
    return left @ U[:, :rank], values[:rank], Vt[:rank]


def _like(A: Matrix, thin: np.ndarray) -> np.ndarray:
    """A float32 matrix has no more digits to give, and is five times as fast in its own type."""
    return thin.astype(np.float32) if A.dtype == np.float32 else thin


def _tall_product(A: Matrix, thin: np.ndarray) -> np.ndarray:
    """A @ thin."""
    factor = _like(A, thin)
    return rows_of(A).reduce(lambda block: block.A @ factor, np.concatenate).astype(np.float64)


def _wide_product(thin: np.ndarray, A: Matrix) -> np.ndarray:
    """thin.T @ A."""
    thin = _like(A, thin)

    def part(block: Block) -> np.ndarray:
        return (block.A.T @ thin[block.start :][: len(block)]).T.astype(np.float64)

    return rows_of(A).reduce(part, sum_parts, 16 * thin.shape[1])
