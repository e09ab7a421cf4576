"""Linear systems with a planted answer, from the ordinary to the hard."""

import numpy as np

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
    """Return A, b and the planted x, for d >= 3."""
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
