"""Every loss but l1 and quantiles, taken to its optimum on all rows.

As in the exact method, each round reads all rows and solves a model: the drawn rows under the
loss itself, plus a linear term that makes the model's gradient the exact one.
"""

import numpy as np

from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import SQUARE, Shape, evaluate
from robustcv.solver.optimum.exact import PINNED_LEVERAGE, Rounds
from robustcv.solver.optimum.newton import SmoothModel
from robustcv.solver.optimum.passes import Probes, Rates, RowPass
from robustcv.solver.rows.samples import Sample, Sizes
from robustcv.solver.rows.tiles import draw_key
from robustcv.solver.rows.whitening import WhitenedRows, whiten_rows

_EVEN = 0.15  # of a sample is drawn evenly, in case the leverages are wrong
_STALLED = 0.2  # of the last round's gain: a round that gains more converges too slowly


def descend_whole(
    sample: Sample, shape: Shape, group: int, x: np.ndarray, tol: float, trace: Trace
) -> Fit:
    """Solve a problem that is small enough to need no sampling."""
    for _ in range(8):  # again from fresh residuals, which the first solve may have blurred
        descent = SmoothModel(sample, shape, group, x).solve(_aim(shape, tol))
        x = descent.x
        costs = evaluate(shape, sample.residuals(x), group)[0]
        trace.add(x, float((sample.mass * costs).sum()))
        if descent.settled(_aim(shape, tol)):
            break
    return trace.fit(x, trace.costs[-1], descent.settled(tol))


def smooth_rounds(
    sample: Sample,
    side: int,
    shape: Shape,
    group: int,
    x: np.ndarray,
    sizes: Sizes,
    tol: float,
    max_rounds: int,
    rng: np.random.Generator,
    trace: Trace,
) -> Rounds:
    """Go from a uniform sample and a start near the optimum to the optimum."""
    size = sizes.usual
    best_x, best_cost, gain = x, np.inf, np.inf
    for _ in range(max_rounds):
        trace.add(x)
        row_pass = _plan(SmoothModel(sample, shape, group, x), side, size, sizes, rng)
        found = yield row_pass
        trace.costs[-1], sample = found.cost, found.sample
        if found.cost > best_cost * (1 + 1e-7):  # the sample misled: step back, and draw more
            x, size = best_x + 0.25 * (x - best_x), sizes.grown(size)
            continue
        best_x, best_cost = x, found.cost
        descent = SmoothModel(sample, row_pass.shape, group, x).solve(
            _aim(shape, tol), found.gradient
        )
        stalled = descent.gain > _STALLED * gain
        if descent.settled(tol if stalled else _aim(shape, tol)):
            # The step that is left changes the cost by less than the tolerance.
            trace.path[-1] = descent.x
            return trace.fit(descent.x, max(found.cost - max(descent.gain, 0.0), 0.0), True)
        size = sizes.grown(size) if stalled and len(trace.path) > 2 else size
        x, gain = descent.x, descent.gain
    return trace.fit(best_x, best_cost, False)


def _aim(shape: Shape, tol: float) -> float:
    """Least squares is held to the digits of x that a direct method gives, not only of the cost."""
    return 1e-2 * tol**2 if shape.code == SQUARE else 0.1 * tol


def _plan(
    model: SmoothModel, side: int, size: int, sizes: Sizes, rng: np.random.Generator
) -> RowPass:
    """Ask for about `size` rows, by their leverage in the reweighted system."""
    sample, whitened, group = model.sample, model.whitened, model.group
    assert isinstance(whitened, WhitenedRows)  # wide rows are never sampled
    rank = max(whitened.rank, 1)
    probes = Probes(sample, whitened, model.x, rng)
    rates = Rates(
        probes.unit, even=sizes.even(size, _EVEN), square=(1 - _EVEN) * size / (group * rank)
    )
    # A rare row counts even while the loss gives it no weight.
    plain = (
        2 * probes.exact
        if model.shape.code == SQUARE
        else whiten_rows(sample.rows, sample.mass).leverages()
    )
    pinned = sample.index[sample.weights * plain > PINNED_LEVERAGE]
    return RowPass(side, model.shape, group, probes.vectors, rates, 2 * size, draw_key(rng), pinned)
