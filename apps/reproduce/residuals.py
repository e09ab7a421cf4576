"""Sketched IRLS, section 5.1: error against time for each sketch and mode, beside RANSAC."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

import robustcv
from apps.benchmarks.systems import planted_system
from apps.reproduce import plots
from apps.reproduce.baselines import ransac
from apps.reproduce.measuring import Curve, Recorder, fit_curve, mean_curve, ratio
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import AUTO, CANONICAL, IRLS, Variant, both_modes

log = logging.getLogger(__name__)

SOLVED = 1e-6
FAST = (IRLS, *both_modes("uniform", "leverage", "countsketch", "srht"), AUTO)
# A Cauchy sketch keeps l1 norms, so it has no place in the least-squares step of an iteration.
EVERY = (*FAST, *both_modes("gaussian", "sparse-sign"), Variant("sketch-once", "cauchy"))
_MOST_ITERATIONS = {"srht": 8, "gaussian": 8, "sparse-sign": 8}  # if sketched in each: slow


@dataclass(frozen=True)
class Case:
    """One reading of the paper's data, which leaves open what is flipped and when rows move."""

    flipped: str  # "b", which is the same as whole rows of A, or single entries of "A"
    share: float
    bias: str = ""  # 1,000 is added to 0.1% of the rows "before" or "after" b is computed
    dense: bool = False  # with the dense sketches, which cost too much for all the rows

    @property
    def solvable(self) -> bool:
        """Whether most rows are right. With entries of A flipped, hardly any row is."""
        return self.flipped == "b" and self.share < 0.5

    @property
    def title(self) -> str:
        more = f", biased {self.bias} b" if self.bias else ", few rows" * self.dense
        return f"{self.share:.0%} of {self.flipped} flipped{more}"


CASES = (
    *(Case("b", 0.2), Case("b", 0.6), Case("b", 0.2, "after"), Case("b", 0.2, "before")),
    *(Case("A", 0.2), Case("A", 0.6), Case("A", 0.2, "after"), Case("b", 0.2, dense=True)),
)


@dataclass(frozen=True)
class Setup:
    rows: int
    width: int
    sketch_size: int
    few_rows: int
    trials: int
    seconds: float  # of RANSAC, for each sample size
    iterations: int = 25
    cases: tuple[Case, ...] = CASES


QUICK = Setup(100_000, 20, 1000, few_rows=5000, trials=3, seconds=0.1)
FULL = Setup(1_000_000, 40, 10_000, few_rows=10_000, trials=2, seconds=0.6)


def corrupted_system(case: Case, n: int, d: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return A, b and the true x. There is no noise."""
    kind, in_b = "biased" if case.bias == "before" else "uniform", case.flipped == "b"
    A, b, x = planted_system(kind, n, d, noise=0, outliers=case.share * in_b, seed=seed)
    rng = np.random.default_rng([seed, 1])
    if not in_b:
        A *= 1 - 2 * (rng.random(A.shape, np.float32) < case.share).view(np.int8)
    if case.bias == "after":
        A[rng.choice(n, max(n // 1000, 1), replace=False)] += 1e3
    return A, b, x


def run(setup: Setup) -> Outcome:
    A, b, _ = corrupted_system(CASES[0], 3000, 4, 0)
    for variant in EVERY:  # loads the kernels
        robustcv.solve(A, b, **variant.options(100, max_iterations=2))
    tables, curves = {}, {}
    for case in setup.cases:
        log.info(case.title)
        trials = [_race(setup, case, seed) for seed in range(setup.trials if case.solvable else 1)]
        runs = {label: [trial[label] for trial in trials] for label in trials[0]}
        curves[case.title] = {label: mean_curve(each) for label, each in runs.items()}
        tables[case.title] = _rows(runs)
    shape = f"{setup.rows:,} × {setup.width}"
    figure, grid = plots.panels(f"Residual minimisation, {shape} (5.1)", len(curves), 4)
    for axes, (title, lines) in zip(grid, curves.items()):
        plots.draw_curves(axes, title, lines, "‖x − true x‖ / d", floor=1e-12)
    method = (
        f"{shape}, sketched to {setup.sketch_size:,} rows; few rows are {setup.few_rows:,}, "
        f"sketched to 20 d. The error is ‖x − true x‖ / d. Means of {setup.trials} trials (one "
        f"where most rows are wrong) of at most {setup.iterations} iterations "
        "(8 with a new SRHT or dense sketch in each). RANSAC "
        f"is the best of samples of d + 1, 10 d and 100 d rows, after {setup.seconds:g} s each."
    )
    return Outcome(method, plots.add_legend(figure), tables, curves)


def _race(setup: Setup, case: Case, seed: int) -> dict[str, Curve]:
    d = setup.width
    n, size = (setup.few_rows, 20 * d) if case.dense else (setup.rows, setup.sketch_size)
    A, b, truth = corrupted_system(case, n, d, seed)

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x - truth)) / d

    curves = {}
    for variant in EVERY if case.dense else FAST:
        limits = _MOST_ITERATIONS if variant.method == "sketch-iterative" else {}
        options = variant.options(size, max_iterations=limits.get(variant.sketch, setup.iterations))
        job = partial(robustcv.solve, A, b, seed=seed, **options)
        curves[variant.label] = fit_curve(job, error)
    attempts = (
        Recorder(error, SOLVED, setup.seconds).follow(zip(ransac(A, b, count, seed)))
        for count in (d + 1, 10 * d, 100 * d)
    )
    return curves | {"RANSAC": min(attempts, key=lambda curve: curve.errors[-1])}


def _rows(runs: dict[str, list[Curve]]) -> list[Row]:
    times = {label: mean_curve(each).seconds_to(SOLVED) for label, each in runs.items()}
    return [
        {
            "method": label,
            "error": float(np.mean([curve.errors[-1] for curve in each])),
            "deviation": float(np.std([curve.errors[-1] for curve in each])),
            "seconds run": float(np.mean([curve.seconds[-1] for curve in each])),
            "seconds to 1e-6": times[label],
            "speed-up": ratio(times[CANONICAL], times[label]),
        }
        for label, each in runs.items()
    ]
