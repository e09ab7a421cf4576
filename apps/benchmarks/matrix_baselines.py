"""The methods that the matrix benchmarks and the paper reproductions compare with, in NumPy.

The iterative ones are generators of their estimates, so that the caller keeps the clock and
decides when to stop.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

Estimate = TypeVar("Estimate")


def trace(
    estimates: Iterator[Estimate], error: Callable[[Estimate], float], goal: float, seconds: float
) -> list[tuple[float, float]]:
    """Return (time, error) after each iteration, until the `goal` is met or the `seconds` are up.

    Measuring the error is not timed.
    """
    points, used, start = [], 0.0, time.perf_counter()
    for estimate in estimates:
        used += time.perf_counter() - start
        points.append((used, error(estimate)))
        if points[-1][1] <= goal or used >= seconds:
            break
        start = time.perf_counter()
    return points


def robust_pca(M: np.ndarray, penalty: float | None = None) -> Iterator[np.ndarray]:
    """Yield the low-rank parts of robust PCA by the inexact ALM of Lin, Chen and Ma (2010).

    Each iteration takes one SVD, by way of the smaller Gram matrix while that is accurate enough,
    since that is faster.
    """
    penalty = penalty or 1 / np.sqrt(max(M.shape))
    largest = _spectral_norm(M)
    dual, mu = M / max(largest, np.abs(M).max() / penalty), 1.25 / largest
    L, most_mu = np.zeros_like(M), 1e7 * mu
    for _ in range(200):
        shifted = M + dual / mu
        rest = shifted - L
        E = rest - np.clip(rest, -penalty / mu, penalty / mu)
        L = _shrink_singular_values(shifted - E, 1 / mu, by_gram=largest * mu < 1e6)
        misfit = M - L - E
        dual += mu * misfit
        mu = min(1.5 * mu, most_mu)
        yield L
        if np.linalg.norm(misfit) < 1e-7 * np.linalg.norm(M):
            return


def _spectral_norm(M: np.ndarray) -> float:
    v = np.random.default_rng(0).standard_normal(M.shape[1])
    for _ in range(30):
        v = M.T @ (M @ (v / np.linalg.norm(v)))
    return float(np.sqrt(np.linalg.norm(v)))


def _shrink_singular_values(X: np.ndarray, amount: float, by_gram: bool) -> np.ndarray:
    if len(X) < X.shape[1]:
        return _shrink_singular_values(X.T, amount, by_gram).T
    if by_gram:
        squares, vectors = np.linalg.eigh(X.T @ X)
        values, rows = np.sqrt(np.maximum(squares, 0)), vectors.T
    else:
        values, rows = np.linalg.svd(X, full_matrices=False)[1:]
    kept = values > amount
    return (X @ rows[kept].T * (1 - amount / values[kept])) @ rows[kept]


def alternating_irls(
    M: np.ndarray, rank: int, seed: int = 0, *, from_svd: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield U and V of plain alternating IRLS from a random V or the SVD, a Hessian to a column.

    All Hessians come from one matrix product, each regression takes one step, and the weights
    stop growing at the median residual: the fastest choices that we found for it.
    """
    V = np.random.default_rng(seed).standard_normal((rank, M.shape[1]))
    U, transposed = np.zeros((len(M), rank)), np.ascontiguousarray(M.T)
    if from_svd:
        V = np.linalg.eigh(M.T @ M)[1][:, -rank:].T
        U = M @ V.T
    while True:
        U = _irls_step(V.T, transposed, U.T).T
        V = _irls_step(U, M, V)
        yield U, V


def _irls_step(A: np.ndarray, B: np.ndarray, X: np.ndarray) -> np.ndarray:
    d = A.shape[1]
    R = B - A @ X
    W = np.abs(R)
    floors = np.median(W[:: max(1, len(W) // 128)], axis=0) + 1e-300
    np.divide(floors, np.maximum(W, floors, out=W), out=W)
    first, second = np.triu_indices(d)
    places = np.empty((d, d), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    grams = (W.T @ (A[:, first] * A[:, second])).take(places, axis=1)
    R *= W
    return X + np.linalg.solve(grams, (R.T @ A)[..., None])[..., 0].T


def l1_regressions(A: np.ndarray, B: np.ndarray, steps: int = 30) -> np.ndarray:
    """Return the X that lowers the sum of ``|A @ X - B|``, by IRLS."""
    X = np.zeros((A.shape[1], B.shape[1]))
    first, second = (index.ravel() for index in np.indices((A.shape[1],) * 2))
    products = A[:, first] * A[:, second]
    for step in range(steps):
        R = np.abs(B - A @ X)
        W = 1 / np.maximum(R, 0.7**step * np.median(R) + 1e-10 * np.median(np.abs(B)) + 1e-300)
        grams = (W.T @ products).reshape(-1, A.shape[1], A.shape[1])
        X = np.linalg.solve(grams, ((W * B).T @ A)[..., None])[..., 0].T
    return X


def truncated_svd(M: np.ndarray, rank: int) -> np.ndarray:
    """Return the best approximation of this rank in the least-squares sense."""
    U, values, Vt = np.linalg.svd(M, full_matrices=False)
    return U[:, :rank] * values[:rank] @ Vt[:rank]


def uniform_columns(M: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Return the l1 fit of M by `count` random columns (Chierichetti et al., 2017)."""
    A = M[:, np.random.default_rng(seed).choice(M.shape[1], count, replace=False)]
    return A @ l1_regressions(A, M)


def svd_subspace(points: np.ndarray, dim: int) -> np.ndarray:
    """Return the (dim, d) basis of the linear subspace with the least sum of squared distances."""
    return np.linalg.eigh(points.T @ points)[1][:, ::-1][:, :dim].T


def subspace_irls(points: np.ndarray, dim: int, tol: float = 1e-4) -> Iterator[np.ndarray]:
    """Yield the bases of full IRLS for the sum of distances, until it falls by less than `tol`."""
    squares = np.einsum("ij,ij->i", points, points)
    basis, cost = svd_subspace(points, dim), np.inf
    while True:
        yield basis
        distances = subspace_distances(points, basis, squares)
        if distances.sum() >= (1 - tol) * cost:
            return
        cost = distances.sum()
        roots = np.maximum(distances, 1e-8 * cost / len(points)) ** -0.5
        scatter = np.zeros((points.shape[1],) * 2)
        for start in range(0, len(points), 8192):
            block = points[start : start + 8192] * roots[start : start + 8192, None]
            scatter += block.T @ block
        basis = np.linalg.eigh(scatter)[1][:, ::-1][:, :dim].T


def subspace_distances(points: Any, basis: np.ndarray, squares: Any = None) -> np.ndarray:
    """Return each point's distance from a linear subspace. `squares` are its squared lengths."""
    squares = np.einsum("ij,ij->i", points, points) if squares is None else squares
    inside = points @ basis.T
    return np.sqrt(np.maximum(squares - np.einsum("ij,ij->i", inside, inside), 0))
