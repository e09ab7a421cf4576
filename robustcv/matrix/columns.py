"""Column subset selection under the entrywise l1 norm.

Algorithm 1 of Song, Woodruff and Zhong, "Average Case Column Subset Selection for Entrywise
l1-Norm Loss" (2019).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import whole_number
from robustcv.errors import InputError
from robustcv.matrix.inputs import count_present, dense_matrix
from robustcv.solver.batched.irls import solve_columns
from robustcv.threads import serial_blas

_PER_RANK, _SPARE, _ONE_IN = 4, 10, 20  # columns: see the defaults of `select_columns`
_TRIALS = 3  # samples tried in each round of the general selection
_ROUGH: dict[str, Any] = {"tol": 1e-3, "max_iterations": 6}  # enough to rank the columns
_FINE: dict[str, Any] = {"tol": 1e-5, "max_iterations": 20}
_COVERED = 1e-9  # a column is spanned if this share of its l1 norm is left


@dataclass(frozen=True, eq=False, repr=False)
class ColumnSubset:
    """Columns of M that stand for all: ``M ≈ M[:, columns] @ coefficients``."""

    columns: np.ndarray  # (c,) positions, in increasing order
    coefficients: np.ndarray  # (c, n)
    cost: float  # the sum of |M - M[:, columns] @ coefficients|

    def __repr__(self) -> str:
        chosen, of = self.coefficients.shape
        return f"ColumnSubset({chosen} of {of} columns, cost={self.cost:.6g})"


def select_columns(
    M: ArrayLike,
    k: int,
    *,
    sample_size: int | None = None,
    costliest: int | None = None,
    seed: int = 0,
) -> ColumnSubset:
    """Choose columns of M whose span fits it, in the l1 sense, about as well as rank k can.

    It takes more than `k` columns to average their own noise away. A uniform sample explains most
    columns; of those that it explains worst, a subset is added; then every column is fitted.

    Parameters
    ----------
    M : (m, n) array of finite numbers
    k : int
        The rank of M without its noise, from 1 to ``min(m, n)``.
    sample_size : int, optional
        The columns of the uniform sample. The default is ``4 k + 10``, up to half of m or n.
    costliest : int, optional
        How many of the worst explained columns the rest are chosen from. The default is a
        twentieth of n, and at least k. Of them, ``2 k`` are taken for each halving.
    seed : int

    Returns
    -------
    ColumnSubset
        `columns`, `coefficients` and `cost`.
    """
    M = dense_matrix(M)
    m, n = M.shape
    k = whole_number(k, "k", 1, min(m, n))
    if sample_size is None:
        sample_size = max(k, min(_PER_RANK * k + _SPARE, n // 2, m // 2))
    sample_size = whole_number(sample_size, "sample_size", 1, n)
    costliest = max(k, math.ceil(n / _ONE_IN)) if costliest is None else costliest
    costliest = whole_number(costliest, "costliest", 0, n)
    rng = np.random.default_rng(whole_number(seed, "seed"))
    if count_present(M)[0].sum() < M.size:
        raise InputError("M has missing entries (NaN); low_rank takes those, and fills them in")
    with serial_blas():
        sample = rng.choice(n, sample_size, replace=False)
        rough = solve_columns(M[:, sample], M, rng=rng, **_ROUGH)
        worst = _uncovered(M, np.arange(n), rough.costs, sample)[:costliest]
        added = _select_in_general(M, worst, k, rng)
        columns = np.concatenate([sample, added])
        start = np.vstack([rough.x, np.zeros((len(added), n))])
        start[:, columns] = np.eye(len(columns))
        fit = solve_columns(M[:, columns], M, start=start, rng=rng, **_FINE)
    fit.x[:, columns], fit.costs[columns] = np.eye(len(columns)), 0.0
    order = np.argsort(columns)
    return ColumnSubset(columns[order], fit.x[order], float(fit.costs.sum()))


def _select_in_general(
    M: np.ndarray, left: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Choose O(k log n) of the columns `left`, with no assumption on them.

    After Chierichetti et al. (2017): 2k random columns fit half of the others well, so take such
    a sample, set that half aside, and go on with the rest.
    """
    chosen = []
    while len(left) > 2 * k:
        trials = []
        for _ in range(_TRIALS):
            sample = rng.choice(left, 2 * k, replace=False)
            costs = solve_columns(M[:, sample], M[:, left], rng=rng, **_ROUGH).costs
            rest = _uncovered(M, left, costs, sample)[: (len(left) - 2 * k) // 2]
            trials.append((costs[~np.isin(left, rest)].sum(), sample, rest))
        _, sample, left = min(trials, key=lambda trial: trial[0])
        chosen.append(sample)
    return np.concatenate([*chosen, left])


def _uncovered(
    M: np.ndarray, columns: np.ndarray, costs: np.ndarray, sample: np.ndarray
) -> np.ndarray:
    """Return the `columns` that the `sample` does not span, the costliest first."""
    sizes = np.array([np.abs(M[:, column], dtype=np.float64).sum() for column in columns])
    open_ = (costs > _COVERED * sizes) & ~np.isin(columns, sample)
    return columns[open_][np.argsort(-costs[open_], kind="stable")]
