"""The three experiments of Kopsinis, Chouvardas and Theodoridis (2015), section VI."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import robustcv
from apps.benchmarks.systems import planted_system
from apps.reproduce import plots
from apps.reproduce.measuring import cpu_timed
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import DEFAULT

log = logging.getLogger(__name__)

DESIGNS = {"gaussian": "Gaussian A", "student-t": "Student-t A"}
_ITERATIONS, _EARLY = 50, 10
_SIGNAL_TO_NOISE = 30  # decibels
_LABELS = ("IRRLR", f"IRRLR, early ({_EARLY} iterations)", "sampled LAD", DEFAULT)
_ERROR = "‖x − true x‖"


@dataclass(frozen=True)
class Setup:
    """The paper's N, l and d. Its numbers of outliers, S, are shares of d here."""

    rows: int
    width: int
    sketch_size: int
    trials: int
    outliers: tuple[float, ...] = (1 / 6, 1 / 3, 2 / 3, 1, 4 / 3)
    sizes: tuple[float, ...] = (1 / 6, 1 / 3, 1 / 2, 2 / 3, 1, 5 / 3)

    def share(self, of_sketch: float) -> int:
        return round(of_sketch * self.sketch_size)


QUICK = Setup(2**15, 25, 750, trials=5)
FULL = Setup(2**17, 100, 3000, trials=2)


def noisy_system(setup: Setup, design: str, count: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return A, b, the true x, and the rows of the `count` outliers."""
    A, b, x = planted_system(design, setup.rows, setup.width, noise=0, outliers=0, seed=seed)
    rng = np.random.default_rng([seed, 1])
    wrong, largest = rng.choice(len(b), count, replace=False), np.abs(b).max()
    b += np.sqrt(np.mean(b * b) / 10 ** (_SIGNAL_TO_NOISE / 10)) * rng.standard_normal(len(b))
    b[wrong] += largest * rng.standard_normal(count)
    return A, b, x, wrong


def by_iterations(setup: Setup) -> Outcome:
    """The paper's figure 3: the outliers found and the error, after each iteration."""
    count, turns = setup.share(2 / 3), np.arange(_ITERATIONS + 1)
    trials = []
    for seed in range(setup.trials):
        A, b, x, wrong = noisy_system(setup, "gaussian", count, seed)
        fit = _irrlr(A, b, count, setup.sketch_size, seed)
        removed = np.isin(np.asarray(fit.removed), wrong)
        found = np.append(0, np.cumsum(removed))[turns * (count // 5)]
        default = np.linalg.norm(robustcv.solve(A, b).x - x)
        trials.append([found, np.linalg.norm(fit.path - x, axis=1), np.full(len(turns), default)])
    names = "outliers found", "IRRLR", DEFAULT
    means = np.mean(trials, axis=0).T.tolist()
    rows = [{"iteration": turn} | dict(zip(names, each)) for turn, each in enumerate(means)]
    figure, (left, right) = plots.panels("IRRLR, iteration by iteration", 2, 2)
    left.plot(turns, [row["outliers found"] for row in rows], **plots.style("IRRLR"))
    left.axhline(count, linestyle=":", color=plots.GREY, label="all outliers")
    plots.describe(left, "Outliers found", "iterations", "rows")
    plots.draw_columns(right, rows, "iteration", names[1:])
    plots.describe(right, "Error", "iterations", _ERROR, "y")
    method = f"{_method(setup)} Gaussian A, {count:,} outliers, sketch of {setup.sketch_size:,}."
    return Outcome(method, plots.add_legend(figure), {"By iteration": rows})


def by_outliers(setup: Setup) -> Outcome:
    """The left halves of its figures 1 and 2: beside sampled LAD, as the outliers grow."""
    points = [(setup.share(share), setup.sketch_size) for share in setup.outliers]
    return _sweep(setup, "outliers", points)


def by_sketch_size(setup: Setup) -> Outcome:
    """Their right halves: the same, as the sketch grows."""
    points = [(setup.share(1 / 3), setup.share(share)) for share in setup.sizes]
    return _sweep(setup, "sketch size", points)


def _sweep(setup: Setup, against: str, points: list[tuple[int, int]]) -> Outcome:
    _trial(Setup(4096, 4, 100, 1), "gaussian", 20, 100, 0)  # loads the kernels
    figure, grid = plots.panels("IRRLR beside leverage-sampled LAD", len(DESIGNS), 2)
    tables = {}
    for axes, (design, title) in zip(grid, DESIGNS.items()):
        log.info(title)
        tables[title] = [_row(setup, design, *point) for point in points]
        plots.draw_columns(axes, tables[title], against, _LABELS)
        plots.describe(axes, title, against, _ERROR, "y")
    return Outcome(_method(setup), plots.add_legend(figure), tables)


def _row(setup: Setup, design: str, count: int, size: int) -> Row:
    trials = [_trial(setup, design, count, size, seed) for seed in range(setup.trials)]
    means = {name: float(np.mean([trial[name] for trial in trials])) for name in trials[0]}
    return {"outliers": count, "sketch size": size, **means}


def _trial(setup: Setup, design: str, count: int, size: int, seed: int) -> dict[str, Any]:
    A, b, x, _ = noisy_system(setup, design, count, seed)
    jobs = {
        "IRRLR seconds": partial(_irrlr, A, b, count, size, seed),
        "LAD seconds": partial(robustcv.sampled_lad, A, b, sketch_size=size, seed=seed),
        "default seconds": partial(robustcv.solve, A, b),
    }
    seconds, (ours, lad, default) = zip(*map(cpu_timed, jobs.values()))
    errors = np.linalg.norm(np.array([ours.x, ours.path[_EARLY], lad.x, default.x]) - x, axis=1)
    return dict(zip([*_LABELS, *jobs], [*errors, *seconds]))


def _irrlr(A: np.ndarray, b: np.ndarray, count: int, size: int, seed: int) -> robustcv.Fit:
    return robustcv.solve(
        A,
        b,
        method="irrlr",
        sketch_size=size,
        removals=count // 5,
        max_iterations=_ITERATIONS,
        seed=seed,
    )


def _method(setup: Setup) -> str:
    return (
        f"{setup.rows:,} × {setup.width}, noise {_SIGNAL_TO_NOISE} dB below the signal. IRRLR "
        f"takes {_ITERATIONS} iterations, and each removes a fifth as many rows as there are "
        f"outliers. Errors are {_ERROR}, as means of {setup.trials} trials."
    )
