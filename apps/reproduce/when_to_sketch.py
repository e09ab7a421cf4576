"""Sketched IRLS, section 5.3: which mode is faster, for each rank and sketch size."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import robustcv
from apps.benchmarks.matrix_data import flipped_signs
from apps.reproduce import plots
from apps.reproduce.low_rank import ACCURACY, low_rank_curve
from apps.reproduce.measuring import ratio
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import AUTO, DEFAULT, both_modes

log = logging.getLogger(__name__)

_MODES = both_modes("uniform")
_LOG_RATIO, _LEAD = "ln(once / iterative)", "speed-up of the default"


@dataclass(frozen=True)
class Setup:
    size: int
    ranks: tuple[int, ...]
    seconds: float  # of one run. A rank ends once both modes have used a third of them
    multiples: tuple[int, ...] = (5, 10, 20, 40, 80)


QUICK = Setup(1500, (2, 4, 8, 16), seconds=3)
FULL = Setup(10_000, (10, 20, 40, 80), seconds=18)


def run(setup: Setup) -> Outcome:
    for variant in (*_MODES, AUTO):  # loads the kernels
        robustcv.low_rank(flipped_signs(200, 2, 0.1)[0], 2, **variant.options(30))
    rows = [row for rank in setup.ranks for row in _measure_rank(setup, rank)]
    figure, (left, right) = plots.panels(f"When to sketch, at {setup.size:,}² (5.3)", 2, 2)
    _draw_map(left, setup, rows, _LOG_RATIO, cmap="RdBu_r", vmin=-1, vmax=1)
    left.set_title("ln(t once / t iterative)\nblue: once is faster; red: iterative is", fontsize=10)
    _draw_map(right, setup, rows, _LEAD, cmap="Greens", vmin=0)
    right.set_title(f"{DEFAULT}:\ntimes as fast as the faster mode", fontsize=10)
    method = (
        f"CPU seconds to a relative error of {ACCURACY:.2g}, the paper's accuracy, with uniform "
        f"sampling and 10% of the signs flipped. A dash is a run that had not got there after "
        f"{setup.seconds:g} s, or had stopped short. Larger sketches are left out once both modes "
        "have run for a third of that."
    )
    return Outcome(method, figure, {"Time to the paper's accuracy": rows})


def _measure_rank(setup: Setup, rank: int) -> list[Row]:
    log.info("rank %d", rank)
    problem = flipped_signs(setup.size, rank, 0.1)
    default = low_rank_curve(problem, AUTO, 0, ACCURACY, setup.seconds).seconds_to(ACCURACY)
    rows = []
    for multiple in setup.multiples:
        curves = [
            low_rank_curve(problem, mode, multiple * rank, ACCURACY, setup.seconds)
            for mode in _MODES
        ]
        once, iterative = (curve.seconds_to(ACCURACY) for curve in curves)
        quotient, best = ratio(once, iterative), min(filter(None, (once, iterative)), default=None)
        rows.append(
            {
                "rank": rank,
                "sketch size": multiple * rank,
                "once": once,
                "iterative": iterative,
                _LOG_RATIO: math.log(quotient) if quotient else None,
                DEFAULT: default,
                _LEAD: ratio(best, default),
            }
        )
        if min(curve.seconds[-1] for curve in curves) > setup.seconds / 3:
            break
    return rows


def _draw_map(axes: Axes, setup: Setup, rows: list[Row], column: str, **colors: Any) -> None:
    values = np.full((len(setup.ranks), len(setup.multiples)), np.nan)
    words = np.full(values.shape, "not\nrun", object)
    for row in rows:
        multiple = row["sketch size"] // row["rank"]
        place = setup.ranks.index(row["rank"]), setup.multiples.index(multiple)
        if row[column] is not None:
            values[place], words[place] = row[column], f"{row[column]:.2f}"
        else:
            arrived = [mode for mode in ("once", "iterative") if row[mode]]
            words[place] = f"only\n{arrived[0]}" if len(arrived) == 1 else "-"
    axes.imshow(values, origin="lower", aspect="auto", alpha=0.6, **colors)
    for (y, x), word in np.ndenumerate(words):
        axes.text(x, y, word, ha="center", va="center", fontsize=9)
    axes.set_xticks(range(len(setup.multiples)), [f"{each}×" for each in setup.multiples])
    axes.set_yticks(range(len(setup.ranks)), [str(rank) for rank in setup.ranks])
    axes.set(xlabel="sketch size, in ranks", ylabel="rank")
