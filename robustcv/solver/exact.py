"""The exact l1 and quantile method: a proved optimum in a few passes.

Each round surveys all rows at x, and solves the `Model` of what it drew. The survey draws the
rows whose residual may still change its sign. At first those are many, and each drawn row stands
for several; the model's optimum is then several times closer to the true one than x was. Once
they are few, all are drawn, and the model's optimum is the true one (Portnoy and Koenker, 1997).
The next survey proves it.
"""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from robustcv.solver.duals import balance
from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import Shape
from robustcv.solver.model import Model, Optimum
from robustcv.solver.panel import Panel, panel_of
from robustcv.solver.samples import Sample
from robustcv.solver.survey import Findings, Pulls, Survey, leverage_probes, measure_rows
from robustcv.solver.tiles import draw_key

# A method asks for passes by yielding them, so that several right-hand sides can share each.
Rounds: TypeAlias = Generator[Survey, Findings, Fit]

MAX_ROUNDS = 40
_FLOOR = 0.06  # of a sample, for each of three kinds of pull that ignore the residual
_PINNED_LEVERAGE = 0.03


def solve_whole(sample: Sample, shape: Shape, tol: float, trace: Trace) -> Fit:
    """Solve a problem that is small enough to need no survey."""
    model = Model(sample, shape)
    x = model.warm_start()
    optimum = model.solve(x, tol)
    if optimum is None:
        r = model.residuals(x)
        trace.add(x, float(np.maximum(model.lower * r, model.upper * r).sum()))
        return trace.fit(x, trace.costs[-1], False, 1.0)
    trace.add(optimum.x, optimum.cost)
    return trace.fit(optimum.x, optimum.cost, optimum.gap <= tol, optimum.gap)


def exact_rounds(
    sample: Sample,
    side: int,
    shape: Shape,
    sizes: tuple[int, int],
    tol: float,
    max_rounds: int,
    rng: np.random.Generator,
    trace: Trace,
) -> Rounds:
    """Go from a uniform sample to the optimum. `sizes` are the usual and the largest sample."""
    size, most = sizes
    model = Model(sample, shape)
    x = model.warm_start()
    optimum = model.solve(x, tol) or _stay(model, x)
    doubtful, setbacks = _doubtful_rows(model, optimum), 0
    best = (1.0, np.inf, x)
    for _ in range(max_rounds):
        x, whole_band = optimum.x, doubtful <= size
        trace.add(x)
        survey = _plan(model, optimum, side, doubtful, size, rng)
        found = yield survey
        trace.costs[-1] = found.cost
        model = Model(found.sample, shape)
        gap, settled = model.prove(found, x, survey.pulls.tie, tol)
        if settled or (gap <= tol and best[0] <= tol):
            return trace.fit(x, found.cost, True, gap)
        worse = found.cost > best[1] * (1 + 1e-12)
        best = min(best, (gap if gap <= tol else 1.0, found.cost, x), key=lambda entry: entry[:2])
        stepped = model.solve(x, tol, found.gradient)
        optimum = stepped or _stay(model, x)
        if stepped is None or worse:  # the sample misled: look wider, and at more rows
            doubtful, size = 4 * max(doubtful, size), min(2 * size, most)
        else:
            # A whole band that was not the last had missed rows, so each is wider than the last.
            doubtful = max(_doubtful_rows(model, optimum), 2 * doubtful if whole_band else 0)
            setbacks += whole_band or len(trace.path) > 6
            size = min(2 * size, most) if setbacks > 2 else size
    gap, cost, x = best
    return trace.fit(x, cost, gap <= tol, gap)


def _stay(model: Model, x: np.ndarray) -> Optimum:
    """Stand in for the optimum of a model that has none."""
    sample = model.sample
    untied = np.zeros(len(sample), np.bool_)
    return Optimum(
        x, model.residuals(x), sample.mass * sample.slope, untied, 0.0, np.inf, 1.0, False
    )


def _doubtful_rows(model: Model, optimum: Optimum) -> float:
    """Estimate how many rows lie within the error of the model's optimum.

    That error comes from the drawn rows that stand for several and changed their slope. Counted
    in rows, it does not depend on the distribution of the residuals.
    """
    sample, rank = model.sample, len(model.panel.basis)
    change = (optimum.slopes - sample.mass * sample.slope) / (model.upper - model.lower)
    variance = (sample.copies * (sample.copies - 1) * change**2)[~optimum.tied].sum()
    return max(5 * float(np.sqrt(rank * variance)), 10.0 * rank + 50)


def _plan(
    model: Model, optimum: Optimum, side: int, doubtful: float, size: int, rng: np.random.Generator
) -> Survey:
    """Ask for about `size` rows, most of them among the `doubtful` ones nearest to the fit."""
    sample, panel, tied = model.sample, model.panel, optimum.tied
    probes = leverage_probes(panel, rng)
    r, root, _ = measure_rows(sample, optimum.x, probes)
    copies, rank = sample.copies, len(panel.basis)
    many_ties = tied.sum() > rank
    ties = copies[tied].sum() if many_ties else 0.0
    # A band that is drawn whole has no second chance, so it takes a margin.
    doubtful = min(2 * doubtful, max(doubtful, size))
    free = np.flatnonzero(~tied & (root > 0))
    scores = np.abs(r[free]) / root[free]
    order = np.argsort(scores)
    within = np.cumsum(copies[free][order])
    doubtful = min(doubtful, within[-1]) if len(free) else 1.0
    reach = float(np.interp(0.75 * doubtful, np.append(0, within), np.append(0, scores[order])))
    floor, weighted = _FLOOR * size, sample.weights * root
    pulls = Pulls(
        even=floor / copies.sum(),
        root=floor / max((copies * weighted).sum(), 1e-300),
        square=floor / max(rank, 1),
        band=min(size / doubtful, 1.0) * (size / (size + min(ties, size)))
        if doubtful > size
        else 1.0,
        reach=reach,
        tied=min(size / max(ties, 1.0), 1.0),
        tie=optimum.tie,
    )
    slopes = _tie_slopes(model, optimum) if many_ties else np.zeros(len(optimum.x))
    # The rows on the fit carry the dual solution.
    pinned = pinned_rows(
        panel, sample, sample.weights**2, _lone_ties(sample, tied) if many_ties else tied
    )
    return Survey(
        side, model.shape, 1, optimum.x, probes, pulls, 3 * size, draw_key(rng), pinned, slopes
    )


def pinned_rows(
    panel: Panel, sample: Sample, weights: np.ndarray, also: np.ndarray | None = None
) -> np.ndarray:
    """Return the rows of such leverage that no sample may leave them to chance."""
    heavy = weights * panel.leverages() > _PINNED_LEVERAGE
    return sample.index[heavy if also is None else heavy | also]


def _lone_ties(sample: Sample, tied: np.ndarray) -> np.ndarray:
    """Mark the ties that hold a direction nearly alone, as where only a part of b has noise."""
    which, lone = np.flatnonzero(tied), np.zeros_like(tied)
    ties = panel_of(sample.rows[which], sample.copies[which])
    lone[which] = ties.leverages() > _PINNED_LEVERAGE
    return lone


def _tie_slopes(model: Model, optimum: Optimum) -> np.ndarray:
    """Extend the slopes of the drawn ties to all ties, as a clipped linear function of the row.

    With no noise most rows are tied, and no sample of them could balance the rest on its own.
    """
    which = np.flatnonzero(optimum.tied)
    ties, mass = model.panel.take(which), model.sample.mass[which]
    imbalance = -ties.total(optimum.slopes[which])
    bounds = model.lower[which], model.upper[which]
    enough = 1e-4 * float(np.linalg.norm(imbalance))
    return model.panel.step(balance(ties, 0 * mass, *bounds, imbalance, mass, enough).direction)
