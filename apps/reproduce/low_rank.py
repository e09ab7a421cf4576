"""Sketched IRLS, section 5.2: low-rank approximation beside robust PCA."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

import robustcv
from apps.benchmarks.matrix_baselines import robust_pca
from apps.benchmarks.matrix_data import flipped_signs, product_error
from apps.reproduce import plots
from apps.reproduce.baselines import randomized_robust_pca
from apps.reproduce.measuring import Curve, Recorder, ratio
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import AUTO, CANONICAL, IRLS, USUAL, Variant, both_modes

log = logging.getLogger(__name__)

# The paper's accuracy is 1e-5 in the Frobenius norm over m n. With its 10,000 x 10,000 entries of
# rank 40 from normal factors, that is this relative error.
ACCURACY = 1e-5 * 10_000 / math.sqrt(40)
_LARGEST_FULL_SVD = 2000  # rows; at 10,000 one iteration of robust PCA takes minutes


@dataclass(frozen=True)
class Case:
    size: int
    rank: int
    share: float  # of the signs, which are flipped
    sketch_size: int
    factors: str = "normal"
    goal: float = 1e-6  # the relative error at which a run stops
    patience: float = 1.0  # its time limit, in units of the setup's
    variants: tuple[Variant, ...] = USUAL

    @property
    def title(self) -> str:
        return f"{self.size:,}², rank {self.rank}, {self.share:.0%} flipped, {self.factors} factors"


@dataclass(frozen=True)
class Setup:
    cases: tuple[Case, ...]
    seconds: float


def _small_cases(size: int, rank: int) -> tuple[Case, ...]:
    """Both shares, sketched by the paper's 16% and 32%, for both ways to draw the factors."""
    return tuple(
        Case(size, rank, share, size * percent // 100, factors)
        for factors in ("normal", "uniform")
        for share, percent in ((0.1, 16), (0.4, 32))
    )


_PAPER = Case(10_000, 40, 0.1, 1600, goal=ACCURACY, patience=30)
_ONCE, _ITERATIVE = both_modes("uniform")
QUICK = Setup(_small_cases(600, 4), seconds=0.7)
FULL = Setup(
    (
        replace(_PAPER, variants=(IRLS, _ONCE, _ITERATIVE, AUTO)),
        replace(_PAPER, share=0.4, sketch_size=3200, variants=(_ONCE, AUTO)),
        *_small_cases(600, 4),
    ),
    seconds=2.5,
)


def run(setup: Setup) -> Outcome:
    for variant in USUAL:  # loads the kernels
        options = variant.options(30, max_iterations=2)
        robustcv.low_rank(flipped_signs(200, 2, 0.1)[0], 2, **options)
    robustcv.randomized_svd(np.eye(50), 2)
    curves = {case.title: _race(case, case.patience * setup.seconds) for case in setup.cases}
    figure, grid = plots.panels("Low rank in ℓ1, beside robust PCA (5.2)", len(curves), 2)
    for axes, (title, lines) in zip(grid, curves.items()):
        plots.draw_curves(axes, title, lines, "relative error", floor=1e-8)
    method = (
        f"Errors are relative, in the Frobenius norm. The paper's accuracy is {ACCURACY:.2g} of "
        "that. Robust PCA gets the best of three penalties, or at the paper's size the middle one."
    )
    tables = {title: _rows(lines) for title, lines in curves.items()}
    return Outcome(method, plots.add_legend(figure), tables, curves)


def low_rank_curve(
    problem: tuple[np.ndarray, ...], variant: Variant, sketch_size: int, goal: float, limit: float
) -> Curve:
    """Run `low_rank` on (M, U, V) until its relative error is `goal` or `limit` seconds are up."""
    M, U, V = problem
    record = Recorder(lambda *found: product_error(found, (U, V)), goal, limit)
    robustcv.low_rank(M, len(V), callback=record, **variant.options(sketch_size))
    return record.curve()


def _race(case: Case, limit: float) -> dict[str, Curve]:
    log.info(case.title)
    M, U, V = problem = flipped_signs(case.size, case.rank, case.share, factors=case.factors)
    curves = {
        variant.label: low_rank_curve(problem, variant, case.sketch_size, case.goal, limit)
        for variant in case.variants
    }
    small = case.size <= _LARGEST_FULL_SVD
    # At the paper's size these are its 0.1, 0.01 and 0.001.
    penalties = [factor / math.sqrt(case.size) for factor in ((10, 1, 0.1) if small else (1,))]
    curves["robust PCA, randomized"] = _best(
        Recorder(lambda *found: product_error(found, (U, V)), case.goal, limit).follow(
            randomized_robust_pca(M, penalty, 2 * case.rank)
        )
        for penalty in penalties
    )
    if small:
        clean = U @ V
        norm = np.linalg.norm(clean)
        curves["robust PCA"] = _best(
            Recorder(lambda L: float(np.linalg.norm(L - clean) / norm), case.goal, limit).follow(
                zip(robust_pca(M, penalty))
            )
            for penalty in penalties
        )
    return curves


def _best(curves: Iterator[Curve]) -> Curve:
    return min(curves, key=lambda curve: (curve.seconds_to(ACCURACY) or math.inf, curve.errors[-1]))


def _rows(curves: dict[str, Curve]) -> list[Row]:
    times = {label: curve.seconds_to(ACCURACY) for label, curve in curves.items()}
    return [
        {
            "method": label,
            "last error": curve.errors[-1],
            "seconds run": curve.seconds[-1],
            "seconds to the paper's accuracy": times[label],
            "speed-up": ratio(times.get(CANONICAL), times[label]),
        }
        for label, curve in curves.items()
    ]
