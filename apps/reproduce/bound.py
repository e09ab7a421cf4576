"""Sketched IRLS, section 4.3: measured cost ratios beside the expected bound.

The bound on a sketched cost over the canonical one is ``c (1 + epsilon) / eta``. Here epsilon is
what the sketch adds to the least-squares residual, eta is the l1 optimum over the l1 cost of least
squares, and c is the ratio of a residual's l1 and l2 norms: sqrt(n) at worst, and by the paper's
argument 2 / (pi - 2) on average.
"""

import math
from dataclasses import dataclass

import numpy as np

import robustcv
from apps.benchmarks.systems import planted_system
from apps.reproduce import plots
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import DEFAULT, both_modes

EXPECTED = 2 / (math.pi - 2)
_SKETCHED = both_modes("uniform", "countsketch")
_ITERATIONS = 30


@dataclass(frozen=True)
class Setup:
    rows: int
    width: int
    trials: int
    multiples: tuple[int, ...] = (2, 5, 20, 100)  # of the width, in a sketch


QUICK = Setup(100_000, 20, trials=3)
FULL = Setup(1_000_000, 40, trials=2)


def run(setup: Setup) -> Outcome:
    costs = _cost_rows(setup)
    norms = [_norm_row(n, setup.width) for n in (setup.rows // 100, setup.rows // 10, setup.rows)]
    figure, (left, right) = plots.panels("Cost ratios and their bound (4.3)", 2, 2)
    plots.draw_columns(left, costs, "sketch size", [*(each.label for each in _SKETCHED), DEFAULT])
    sizes, bounds = ([row[name] for row in costs] for name in ("sketch size", "expected bound"))
    left.plot(sizes, bounds, ":", color=plots.VERMILION, label="expected bound")
    plots.describe(left, "The worst trial", "rows of the sketch", "cost / canonical cost", "x")
    plots.draw_columns(right, norms, "n", ["a residual"])
    lengths = [row["n"] for row in norms]
    right.plot(lengths, np.sqrt(lengths), ":", color=plots.INDIGO, label="worst case, √n")
    right.axhline(EXPECTED, linestyle=":", color=plots.VERMILION)
    plots.describe(right, "The bound's factor", "n", "ℓ1 norm / ℓ2 norm", "xy")
    method = (
        f"{setup.rows:,} × {setup.width}, uniform data with noise and 20% of b flipped. Each l1 "
        f"cost is over that of canonical IRLS, after {_ITERATIONS} iterations at most, in the "
        f"worst of {setup.trials} trials. The bounds take the smallest epsilon that was measured."
    )
    tables = {"Cost ratios": costs, "The l1 norm over the l2 norm": norms}
    return Outcome(method, plots.add_legend(figure), tables)


def _cost_rows(setup: Setup) -> list[Row]:
    A, b, _ = planted_system("uniform", setup.rows, setup.width)
    canonical = robustcv.solve(A, b, method="irls", max_iterations=_ITERATIONS).cost
    default = robustcv.solve(A, b).cost
    residual = b - A @ robustcv.solve(A, b, loss="l2").x
    eta, seeds = canonical / float(np.abs(residual).sum()), range(setup.trials)
    rows = []
    for size in (multiple * setup.width for multiple in setup.multiples):
        row: Row = {"sketch size": size}
        for variant in _SKETCHED:
            options = variant.options(size, max_iterations=_ITERATIONS)
            worst = max(robustcv.solve(A, b, seed=seed, **options).cost for seed in seeds)
            row[variant.label] = worst / canonical
        sketched = min(
            np.linalg.norm(b - A @ fit.x)
            for sketch in ("uniform", "countsketch")
            for seed in seeds
            for fit in [robustcv.sketched_lstsq(A, b, sketch=sketch, sketch_size=size, seed=seed)]
        )
        factor = float(sketched / np.linalg.norm(residual)) / eta
        bounds = {"expected bound": EXPECTED * factor, "worst case": setup.rows**0.5 * factor}
        rows.append(row | {DEFAULT: default / canonical, "eta": eta} | bounds)
    return rows


def _norm_row(n: int, width: int) -> Row:
    """Compare a true residual with the paper's model of one, whose polar angles are uniform."""
    A, b, _ = planted_system("uniform", n, width)
    residual = b - A @ robustcv.solve(A, b, loss="l2").x
    # Each further coordinate is about half the last, so those after the hundredth add nothing.
    angles = np.random.default_rng(n).uniform(0, np.pi, (4000, min(n, 100)))
    modelled = np.abs(np.cumprod(np.sin(angles), axis=1) / np.tan(angles)).sum(axis=1)
    return {
        "n": n,
        "the paper's model": float(modelled.mean()),
        "a residual": float(np.abs(residual).sum() / np.linalg.norm(residual)),
        "worst case": math.sqrt(n),
    }
