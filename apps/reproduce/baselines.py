"""The methods that only the papers compare with. Those of the benchmarks too are beside them."""

from collections.abc import Iterator

import numpy as np

import robustcv
from apps.benchmarks.matrix_baselines import l1_regressions, truncated_svd

_BLOCK_ENTRIES = 1 << 17


def ransac(A: np.ndarray, b: np.ndarray, sample_size: int, seed: int = 0) -> Iterator[np.ndarray]:
    """Yield the best x so far after each draw: least squares on a sample, scored on all rows."""
    rng = np.random.default_rng(seed)
    threshold = 0.01 * np.median(np.abs(b[:1000]))
    best, most = np.zeros(A.shape[1]), -1
    while True:
        rows = rng.integers(len(A), size=sample_size)
        x = np.linalg.lstsq(A[rows], b[rows], rcond=None)[0]
        support = int(np.count_nonzero(np.abs(A @ x - b) < threshold))
        if support > most:
            best, most = x, support
        yield best


def randomized_robust_pca(
    M: np.ndarray, penalty: float, most_rank: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the factors of robust PCA by inexact ALM, thresholding a randomized SVD.

    That is the idea of FRSVT (Oh et al., 2018). The rank of the SVD follows that of the last
    estimate, up to `most_rank`. The updates go by blocks of rows, to hold two arrays beside M.
    """
    largest = float(robustcv.randomized_svd(M, 1)[1][0])
    dual, mu = M / max(largest, max(M.max(), -M.min()) / penalty), 1.25 / largest
    U, V = np.zeros((len(M), 0)), np.zeros((0, M.shape[1]))
    X, last_mu, height = M.copy(), 0.0, max(1, _BLOCK_ENTRIES // M.shape[1])
    rank = most_rank
    for turn in range(60):
        for rows in (slice(start, start + height) for start in range(0, len(M), height)):
            L = U[rows] @ V
            if turn:  # X is M - E + dual / mu, so this adds mu times the misfit M - L - E
                dual[rows] = last_mu * (X[rows] - L)
            X[rows] = L + np.clip(M[rows] + dual[rows] / mu - L, -penalty / mu, penalty / mu)
        left, values, right = robustcv.randomized_svd(X, rank, seed=turn)
        kept = values > 1 / mu
        U, V = left[:, kept] * (values[kept] - 1 / mu), right[kept]
        rank = most_rank if kept.all() else min(len(V) + 10, most_rank)
        last_mu, mu = mu, min(1.5 * mu, 1.25e7 / largest)
        yield U, V


def cauchy_low_rank(M: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Return a fit of this rank by Cauchy sketches, after Song, Woodruff and Zhong (2017).

    Of the matrices ``M R X S M`` it takes the one that is best in least squares between two more
    sketches. One l1 regression on its columns follows, which can only help it.
    """
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=4).tolist())

    def sketch(n: int, size: int) -> np.ndarray:
        return robustcv.CauchySketch(n, min(size, n), seed=next(seeds)) @ np.eye(n)

    (m, n), small, large = M.shape, 2 * rank, 16 * rank
    S, R, T_left, T_right = sketch(m, small), sketch(n, small).T, sketch(m, large), sketch(n, large)
    columns = M @ R
    left, right = T_left @ columns, S @ M @ T_right.T
    onto_left, onto_right = np.linalg.pinv(left), np.linalg.pinv(right)
    projected = left @ onto_left @ (T_left @ M @ T_right.T) @ onto_right @ right
    middle = onto_left @ truncated_svd(projected, rank) @ onto_right
    basis = np.linalg.qr(columns @ np.linalg.svd(middle)[0][:, :rank])[0]
    return basis @ l1_regressions(basis, M)
