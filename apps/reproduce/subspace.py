"""Clarkson and Woodruff's robust subspaces: cost against sample size, time against non-zeros.

Their slides prove bounds and report no experiment, so these two put the bounds to the test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import robustcv
from apps.benchmarks.matrix_baselines import subspace_distances, subspace_irls, svd_subspace
from apps.benchmarks.matrix_data import near_subspace, sparse_points
from apps.reproduce import plots
from apps.reproduce.measuring import cpu_timed
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import DEFAULT

_LABELS = "SVD", "full IRLS", "sampled", DEFAULT
_OUTLIERS = 0.3


@dataclass(frozen=True)
class Setup:
    count: int  # of the dense points
    width: int
    dim: int
    samples: tuple[int, ...]
    sparse_counts: tuple[int, ...]
    trials: int
    sparse_width: int = 1000
    per_row: int = 20  # non-zeros


QUICK = Setup(50_000, 50, 5, (30, 100, 300, 1000, 3000, 10_000), (12_500, 50_000, 200_000), 5)
FULL = Setup(
    200_000, 100, 10, (30, 100, 300, 1000, 3000, 10_000), (15_625, 62_500, 250_000, 1_000_000), 5
)


def run(setup: Setup) -> Outcome:
    costs = _cost_rows(setup)
    _sparse_fits(setup, 4000)  # loads the kernels
    times, sparse_costs = zip(*(_sparse_fits(setup, count) for count in setup.sparse_counts))
    figure, (left, right) = plots.panels("Robust subspaces: the sum of distances", 2, 2)
    plots.draw_columns(left, costs, "sample size", _LABELS)
    plots.describe(left, "Dense points", "points in the sample", "cost / cost of full IRLS", "x")
    plots.draw_columns(right, times, "non-zeros", _LABELS)
    plots.describe(right, "Sparse points", "non-zeros", "CPU seconds", "xy")
    method = (
        f"Subspaces of {setup.dim} dimensions. The dense points are {setup.count:,} × "
        f"{setup.width} with {_OUTLIERS:.0%} outliers, and a sampled cost is the median of "
        f"{setup.trials} trials. The sparse points have {setup.per_row} non-zeros in "
        f"{setup.sparse_width:,} columns. Costs are sums of distances, over that of full IRLS."
    )
    tables = {
        "Cost against sample size": costs,
        "Seconds against non-zeros": list(times),
        "Cost against non-zeros": list(sparse_costs),
    }
    return Outcome(method, plots.add_legend(figure), tables)


def _cost_rows(setup: Setup) -> list[Row]:
    points = near_subspace(setup.count, setup.width, setup.dim, _OUTLIERS)[0]
    fit = partial(robustcv.fit_subspace, points, setup.dim)
    *_, basis = subspace_irls(points, setup.dim, tol=1e-7)
    full = float(subspace_distances(points, basis).sum())
    svd = float(subspace_distances(points, svd_subspace(points, setup.dim)).sum())
    default, rows = fit().cost, []
    for size in setup.samples:
        costs = [fit(method="sampled", sketch_size=size, seed=k).cost for k in range(setup.trials)]
        ratios = np.array([svd, full, np.median(costs), default]) / full
        row = {"sample size": size, **dict(zip(_LABELS, ratios.tolist()))}
        rows.append(row | {"worst sampled trial": max(costs) / full})
    return rows


def _sparse_fits(setup: Setup, count: int) -> tuple[Row, Row]:
    """Return each method's seconds, and its cost over that of full IRLS."""
    points = sparse_points(count, setup.sparse_width, setup.dim, setup.per_row)
    squares = np.asarray(points.multiply(points).sum(axis=1)).ravel()
    fit = partial(robustcv.fit_subspace, points, setup.dim)
    jobs: list[Callable[[], Any]] = [
        lambda: svds(points, setup.dim, v0=np.ones(min(points.shape)))[2],
        lambda: fit(method="irls", tol=1e-4).basis,
        lambda: fit(method="sampled").basis,
        lambda: fit().basis,
    ]
    seconds, bases = zip(*map(cpu_timed, jobs))
    costs = np.array([subspace_distances(points, basis, squares).sum() for basis in bases])
    start, ratios = {"non-zeros": int(points.nnz)}, (costs / costs[1]).tolist()
    return start | dict(zip(_LABELS, seconds)), start | dict(zip(_LABELS, ratios))
