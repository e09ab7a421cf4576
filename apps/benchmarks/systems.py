"""Linear systems with a planted answer, from the ordinary to the hard."""

import numpy as np
from scipy import sparse

SparseSystem = tuple[sparse.csr_matrix, np.ndarray]

# What sets each apart from "gaussian": normal A, noise of 0.1, and 20% of the signs of b flipped.
KINDS = {
    "gaussian": "normal A",
    "uniform": "A uniform in [0, 10], as in the sketched IRLS paper",
    "biased": "the same with 1,000 added to 0.1% of the rows",
    "student-t": "A from Student's t with 2 degrees of freedom",
    "dummies": "dummy columns with 5 non-zeros each",
    "sorted": "rows sorted by b",
    "ties": "integer A, x and noise",
    "no noise": "outliers, but no noise",
    "duplicates": "a repeated column, and one that is the sum of two",
    "scaled": "columns scaled from 1e-8 to 1e8",
    "ill-conditioned": "condition number 1e10",
    "huge outliers": "outliers of 1e12",
    "zero": "b = 0",
}


def planted_system(
    kind: str, n: int, d: int, *, noise: float = 0.1, outliers: float = 0.2, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A, b and the planted x. "duplicates" needs d >= 3."""
    if kind not in KINDS:
        raise ValueError(f"no system is named {kind!r}")
    rng = np.random.default_rng(seed)
    x: np.ndarray
    A, x, errors = _design(kind, n, d, rng), rng.standard_normal(d), noise * rng.standard_normal(n)
    if kind == "ties":
        x, errors = rng.integers(-3, 4, d) * 1.0, rng.choice([-1.0, 0, 0, 1], n)
    elif kind == "scaled":
        scales = np.logspace(-8, 8, d)
        A *= scales
        x /= scales
    elif kind == "zero":
        x = 0 * x
    b = A @ x + (0 if kind in ("no noise", "zero") else errors)
    wrong = rng.random(n) < outliers
    b[wrong] = rng.choice([-1e12, 1e12], wrong.sum()) if kind == "huge outliers" else -b[wrong]
    if kind == "sorted":
        order = np.argsort(b)
        A, b = A[order], b[order]
    return A, b, x


def _design(kind: str, n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    if kind in ("uniform", "biased"):
        A = rng.uniform(0, 10, (n, d))
        if kind == "biased":
            A[rng.choice(n, max(n // 1000, 1), replace=False)] += 1e3
        return A
    if kind == "student-t":
        return rng.standard_t(2, (n, d))
    if kind == "ties":
        return rng.integers(-3, 4, (n, d)) * 1.0
    A = rng.standard_normal((n, d))
    if kind == "dummies":
        for column in range(min(5, d // 2)):
            A[:, column] = 0
            A[rng.choice(n, min(5, n), replace=False), column] = 1
    elif kind == "duplicates":
        A[:, 1], A[:, -1] = A[:, 0], A[:, 0] + A[:, -2]
    elif kind == "ill-conditioned":
        A = A @ (np.logspace(0, -10, d)[:, None] * np.linalg.qr(rng.standard_normal((d, d)))[0])
    return A


def trend_filter(d: int, smoothing: float = 10.0, seed: int = 0) -> SparseSystem:
    """A noisy curve, and rows that weigh its second differences by `smoothing`."""
    rng = np.random.default_rng(seed)
    bends = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(d - 2, d))
    curve = 3 * np.sin(np.arange(d) / 100) + rng.standard_t(3, d)
    return sparse.vstack([sparse.identity(d), smoothing * bends], "csr"), np.r_[
        curve, np.zeros(d - 2)
    ]


def ring_graph(d: int, anchored: bool = True, seed: int = 0) -> SparseSystem:
    """Noisy differences between each node of a ring and its next three, and one node's value."""
    rng = np.random.default_rng(seed)
    nodes = sparse.identity(d, format="csr")
    rows = [nodes[(np.arange(d) + step) % d] - nodes for step in (1, 2, 3)]
    A = sparse.vstack(rows + [nodes[0]] * anchored, "csr")
    return A, A @ rng.standard_normal(d) + 0.1 * rng.standard_t(2, A.shape[0])


def fixed_effects(groups: int, each: int, seed: int = 0) -> SparseSystem:
    """Three normal columns, and one dummy column for each group of rows."""
    rng = np.random.default_rng(seed)
    dummies = sparse.kron(sparse.identity(groups), np.ones((each, 1)))
    A = sparse.hstack([sparse.csr_matrix(rng.normal(size=(groups * each, 3))), dummies], "csr")
    return A, A @ rng.normal(size=groups + 3) + rng.standard_t(3, groups * each)
