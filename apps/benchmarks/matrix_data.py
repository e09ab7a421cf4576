"""The synthetic matrices and point sets of the papers on low rank, columns and subspaces."""

from typing import Any

import numpy as np

from apps.benchmarks.matrix_baselines import truncated_svd


def flipped_signs(
    size: int, rank: int, share: float, *, factors: str = "normal", seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return M, U and V, where M is ``U @ V`` with this share of its signs flipped.

    Iwata et al. (2020) do not say how their factors were drawn: "normal", or "uniform" on [0, 1).
    """
    rng = np.random.default_rng(seed)
    draw = rng.standard_normal if factors == "normal" else rng.random
    U, V = draw((size, rank)), draw((rank, size))
    M = U @ V
    for row in M:
        row[rng.random(size) < share] *= -1
    return M, U, V


def product_error(found: tuple[np.ndarray, ...], truth: tuple[np.ndarray, ...]) -> float:
    """Return the relative Frobenius distance of two products ``U @ V``, without forming them."""
    left = np.linalg.qr(np.hstack([found[0], truth[0]]), mode="r")
    difference = left @ np.vstack([found[1], -truth[1]])
    whole = np.linalg.qr(truth[0], mode="r") @ truth[1]
    return float(np.linalg.norm(difference) / np.linalg.norm(whole))


def stable_noise(shape: tuple[int, ...], alpha: float, rng: np.random.Generator) -> np.ndarray:
    """Draw symmetric alpha-stable numbers, by the method of Chambers, Mallows and Stuck."""
    angle, wait = rng.uniform(-np.pi / 2, np.pi / 2, shape), rng.exponential(size=shape)
    stretch = (np.cos((1 - alpha) * angle) / wait) ** ((1 - alpha) / alpha)
    return np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha) * stretch


def heavy_tailed(size: int, rank: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the low-rank part and the 1.1-stable noise of Song, Woodruff and Zhong (2019)."""
    rng = np.random.default_rng(seed)
    clean = truncated_svd(rng.integers(10, size=(size, size)).astype(float), rank)
    return clean, stable_noise(clean.shape, 1.1, rng) * np.abs(clean).mean() / 20


def near_subspace(
    count: int, width: int, dim: int, outliers: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return points near a random subspace, with outliers off it, and the subspace's basis.

    The outliers have a subspace of their own, about as strong, so least squares goes wrong.
    """
    rng = np.random.default_rng(seed)
    basis, decoy = (np.linalg.qr(rng.standard_normal((width, dim)))[0].T for _ in range(2))
    points = np.empty((count, width))
    for start in range(0, count, 10_000):
        block = points[start : start + 10_000]
        wrong = rng.random(len(block)) < outliers
        inside = rng.standard_normal((len(block), dim))
        block[:] = inside @ basis + 0.05 * (rng.random(block.shape) - 0.5)
        block[wrong] = 2 * inside[wrong] @ decoy + rng.random((wrong.sum(), width)) - 0.5
    return points, basis


def sparse_points(count: int, width: int, dim: int, per_row: int, seed: int = 0) -> Any:
    """Return CSR points, each a multiple of one of `dim` sparse vectors, or for 20% an outlier."""
    from scipy.sparse import csr_matrix

    rng = np.random.default_rng(seed)
    band = width // per_row  # each point has one entry in each band of columns
    kinds, wrong = rng.integers(dim, size=count), rng.random(count) < 0.2
    columns = rng.integers(band, size=(dim, per_row))[kinds]
    columns[wrong] = rng.integers(band, size=(wrong.sum(), per_row))
    columns += band * np.arange(per_row)
    values = rng.standard_normal((dim, per_row))[kinds] * rng.standard_normal((count, 1))
    values += 0.02 * rng.standard_normal(values.shape)
    starts = per_row * np.arange(count + 1)
    return csr_matrix((values.ravel(), columns.ravel(), starts), (count, width))
