"""The default method of `low_rank`: grow the rank, search on sketches, finish on all rows.

The search rejects large residuals outright and evens out the scales of rows and columns, which
finds the right basin in fewer steps, and among more outliers, than l1 weights do. The finish
minimises the l1 cost itself.
"""

import functools
import logging

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.matrix.starts import bridge_gaps, has_patterned_gaps, new_components
from robustcv.matrix.steps import Steps
from robustcv.matrix.unfitted import refit_unfitted
from robustcv.solver.batched.scales import draw_rows, whiten
from robustcv.solver.batched.steps import Systems, take_rows

log = logging.getLogger(__name__)

_SKETCH_PER_RANK, _LEAST_SKETCH, _SKETCH_SLACK = 8, 320, 10  # rows; rows; times `tol`
# Iwata et al. find one sketch faster where it has many rows for each unit of rank, and a
# different one in each iteration faster where it has few.
_ONCE_PER_RANK = 20
_TURNS = 3  # sketches that take turns: as good as ever new ones, without gathering their rows
_MANY_OUTLIERS = 0.2  # from this share on, the search can lose single rows and columns
_FEW_ENTRIES = 20  # for each unit of rank: a row this short can be lost to any share of outliers
_PATIENCE, _LOSING = 6, 3  # idle sweeps that end a search; one that raises the cost counts more
_QUICK, _GAINING, _WORSE = 0.9, 0.995, 1.02  # the typical residual after a sweep, over that before
_SLOW, _AT_REST, _CALMER = 0.3, 0.1, 0.7  # a sweep's change: in typical residuals; over the least


def fit_automatically(fit: Alternation, rank: int, sketch_size: int | None) -> bool:
    """Run `fit` from rank 0 up to `rank`, and return whether it converged."""
    patterned = has_patterned_gaps(fit.present)
    while fit.rank < rank:
        U, V = fit.factors[0], fit.factors[1].T
        wait = not (fit.exhausted or patterned)
        left, right = new_components(fit.M, U, V, rank - fit.rank, fit.rng, wait=wait)
        fit.set_factors(np.hstack([U, left]), np.vstack([V, right]))
        if patterned:
            bridge_gaps(fit)
        steps, final = Steps(fit), fit.rank == rank
        rested = not patterned and _search_on_sketches(fit, steps, sketch_size)
        if final or not rested:
            _search(fit, steps, final=final)
    done = fit.is_settled() and fit.is_exact()
    short = fit.present.mean() * min(fit.M.shape) < _FEW_ENTRIES * rank
    if not fit.exhausted and fit.outlier_share() > (0 if short else _MANY_OUTLIERS):
        done &= not refit_unfitted(fit)
    if done:
        return True
    return fit.descend(lambda smoothing: functools.partial(steps.l1, smoothing))


def choose_sketch(rows: int, rank: int, size: int | None) -> tuple[str, int]:
    """Return the mode and the sketch size for regressions of this many rows."""
    size = size or max(_SKETCH_PER_RANK * rank, _LEAST_SKETCH)
    if 2 * size > rows:
        return "irls", rows
    return "sketch-once" if size >= _ONCE_PER_RANK * rank else "sketch-iterative", size


def _search_on_sketches(fit: Alternation, steps: Steps, sketch_size: int | None) -> bool:
    """Search on samples of the rows while that is quick. Returns whether the fit came to rest."""
    plans = [choose_sketch(count, fit.rank, sketch_size) for count in fit.M.shape]
    log.debug("rank %d: %s on %d rows, %s on %d columns", fit.rank, *plans[0], *plans[1])
    if all(mode == "irls" for mode, _ in plans):
        return False
    samples: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def update(side: int, systems: Systems, X: np.ndarray) -> np.ndarray:
        mode, size = plans[side]
        if mode == "irls":
            return steps.search(side, systems, X)
        turns = 1 if mode == "sketch-once" else min(_TURNS, len(systems.A) // (2 * size))
        key = side, fit.iterations % turns
        if key not in samples:
            rows = draw_rows(whiten(systems.A)[0], size, fit.rng)
            samples[key] = rows, take_rows(systems.B, rows)
        return steps.search(side, systems, X, samples[key])

    while not fit.exhausted:
        (U, V_tall), before = fit.factors, fit.typical
        moved = fit.sweep(update).moved
        if fit.typical > _WORSE * before:  # a sample says too little about so faint a signal
            fit.set_factors(U, V_tall.T)
            break
        if fit.is_settled(_SKETCH_SLACK) or fit.typical >= _QUICK * before:
            return fit.is_settled(_SKETCH_SLACK) or moved < _SLOW * fit.typical
    return False


def _search(fit: Alternation, steps: Steps, *, final: bool) -> None:
    """Search on all rows until the fit rests; or, unless `final`, until it slows down."""
    least_typical, least_moved, idle = fit.typical, np.inf, 0
    while not fit.exhausted and idle < _PATIENCE:
        moved, gain = fit.sweep(steps.search)
        if fit.is_settled() or moved < (_AT_REST if final else _SLOW) * fit.typical:
            return
        if gain < 0 and fit.typical > _QUICK * least_typical and not fit.is_exact():
            # Where the spectrum only decays there are no outliers to find, and rejecting costs.
            idle += _LOSING
            continue
        idle += 1
        if fit.typical < (_GAINING if final else _QUICK) * least_typical and not fit.is_exact():
            least_typical, idle = fit.typical, 0
        if moved < _CALMER * least_moved:
            least_moved, idle = moved, 0
