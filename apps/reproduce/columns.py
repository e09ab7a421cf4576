"""Song, Woodruff and Zhong (2019), section 3: cost ratio against rank, in heavy-tailed noise."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import robustcv
from apps.benchmarks.matrix_baselines import truncated_svd, uniform_columns
from apps.benchmarks.matrix_data import stable_noise
from apps.reproduce import plots
from apps.reproduce.baselines import cauchy_low_rank
from apps.reproduce.matrix_file import read_matrix
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import DEFAULT

log = logging.getLogger(__name__)

NOISES = "1.1-stable noise", "1.1th root of Cauchy noise"
_LABELS = "SVD", "Cauchy sketch", "uniform columns", "median heuristic", "Algorithm 1", DEFAULT


@dataclass(frozen=True, eq=False)
class Setup:
    size: int  # of the synthetic matrix
    ranks: tuple[int, ...]
    trials: int  # of each random method, whose best is kept
    matrix: np.ndarray | None = None  # to take the place of the synthetic one
    name: str = "synthetic"


QUICK = Setup(250, (1, 2, 3, 5, 10), trials=3)
FULL = Setup(500, (1, 2, 3, 5, 10), trials=3)


def with_file(setup: Setup, path: Path) -> Setup:
    """Return the setup for a user's matrix, with the ranks that it can bear."""
    matrix = read_matrix(path)
    if not matrix.any():
        raise robustcv.InputError(f"{path}: every entry is 0, so there is nothing to approximate")
    matrix = matrix / np.abs(matrix).max()  # ratios have no units, and squares must not overflow
    most = min(min(matrix.shape) - 1, int(np.linalg.matrix_rank(matrix)))
    ranks = tuple(rank for rank in setup.ranks if rank <= most)
    return replace(setup, ranks=ranks, matrix=matrix, name=path.name)


def run(setup: Setup) -> Outcome:
    rng, given = np.random.default_rng(0), setup.matrix
    if given is None:
        given = rng.integers(10, size=(setup.size, setup.size)).astype(float)
    title = f"{setup.name}, {len(given):,} × {given.shape[1]:,}"
    figure, grid = plots.panels(f"Cost against rank: {title}", len(NOISES), 2)
    tables: dict[str, list[Row]] = {kind: [] for kind in NOISES}
    for rank in setup.ranks:
        log.info("rank %d", rank)
        clean = truncated_svd(given, rank)
        for kind, rows in tables.items():
            noise = draw_noise(kind, clean.shape, rng) * np.abs(clean).mean() / 20
            rows.append(_row(clean + noise, rank, float(np.abs(noise).sum()), setup.trials))
    for axes, (kind, rows) in zip(grid, tables.items()):
        plots.draw_columns(axes, rows, "rank", _LABELS)
        plots.describe(axes, kind, "rank", "ℓ1 cost / ℓ1 norm of the noise")
        axes.set_xticks(setup.ranks)
    method = (
        f"The matrix ({title}) is cut to each rank by an SVD, and noise is added. The figures are "
        f"the l1 cost over that of the noise: the best of {setup.trials} trials, but one run of "
        "the default and of Algorithm 1, which uses more columns than the rank."
    )
    return Outcome(method, plots.add_legend(figure), tables)


def draw_noise(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw either noise. Their moments are finite only below the power 1.1."""
    if kind == NOISES[0]:
        return stable_noise(shape, 1.1, rng)
    cauchy = rng.standard_cauchy(shape)
    return np.sign(cauchy) * np.abs(cauchy) ** (1 / 1.1)


def _row(M: np.ndarray, rank: int, noise: float, trials: int) -> Row:
    def cost(fitted: np.ndarray) -> float:
        return float(np.abs(fitted - M).sum())

    seeds, subset = range(trials), robustcv.select_columns(M, rank)
    costs = (
        cost(truncated_svd(M, rank)),
        min(cost(cauchy_low_rank(M, rank, seed)) for seed in seeds),
        min(cost(uniform_columns(M, rank, seed)) for seed in seeds),
        min(robustcv.low_rank(M, rank, method="median", seed=seed).cost for seed in seeds),
        subset.cost,
        robustcv.low_rank(M, rank).cost,
    )
    ratios = {label: each / noise for label, each in zip(_LABELS, costs)}
    return {"rank": rank, **ratios, "columns of Algorithm 1": len(subset.columns)}
