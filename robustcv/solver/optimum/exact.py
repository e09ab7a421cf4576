"""The exact l1 and quantile method: a proved optimum in a few passes.

Each round reads all rows at x, and solves the `Model` of what it drew. That pass draws the
rows whose residual may still change its sign. At first those are many, and each drawn row stands
for several; the model's optimum is then several times closer to the true one than x was. Once
they are few, all are drawn, and the model's optimum is the true one (Portnoy and Koenker, 1997).
The next pass proves it, unless the fringe of that band already does.
"""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import Loss, Shape
from robustcv.solver.optimum.duals import balance
from robustcv.solver.optimum.fringe import carry_over, fringe_width
from robustcv.solver.optimum.passes import FRINGE_CAPS, PassResult, Probes, Rates, RowPass
from robustcv.solver.optimum.reduced import Model, Optimum
from robustcv.solver.rows.samples import Sample, Sizes
from robustcv.solver.rows.tiles import draw_key
from robustcv.solver.rows.whitening import whiten_rows

# A method asks for passes by yielding them, so that several right-hand sides can share each.
Rounds: TypeAlias = Generator[RowPass, PassResult, Fit]

MAX_ROUNDS = 40
_USUAL_ROUNDS = 6  # each later one counts as a setback
_ROUGH_ROUNDS = 2  # whose models err so much that solving them to the last digit gains nothing
_DOUBT = 5  # standard errors of a model's optimum, within which a residual may change its sign
_MARGIN = 2.2  # times the doubtful rows: a band that is drawn whole has no second chance
_WHOLE = 1.25  # samples: so many doubtful rows are all drawn
_FLOOR = 0.06  # of a sample, for each of three kinds of rate that ignore the residual
_CAP = 4  # samples: the most that a pass may draw
_FRINGE_SHARE = 0.1  # of all rows: copying more of them costs as much as a pass
PINNED_LEVERAGE = 0.03  # no sample leaves a row above it to chance


def solve_whole(sample: Sample, loss: Loss, tol: float, trace: Trace) -> Fit:
    """Solve a problem that is small enough to need no sampling."""
    model = Model(sample, loss._shape())
    x = model.warm_start()
    optimum = model.solve(x, tol)
    if optimum is None:
        r = sample.residuals(x)
        trace.add(x, float(np.maximum(model.lower * r, model.upper * r).sum()))
        return trace.fit(x, trace.costs[-1], False, 1.0, loss=loss)
    trace.add(optimum.x, optimum.cost)
    return trace.fit(optimum.x, optimum.cost, optimum.gap <= tol, optimum.gap, loss=loss)


def exact_rounds(
    sample: Sample,
    side: int,
    shape: Shape,
    sizes: Sizes,
    tol: float,
    max_rounds: int,
    rng: np.random.Generator,
    trace: Trace,
) -> Rounds:
    """Go from a uniform sample to the optimum."""
    size = sizes.usual
    model = Model(sample, shape)
    x = model.warm_start()
    optimum = model.solve(x, tol, rough=True) or model.unproved(x, 0 * sample.b)
    doubtful, setbacks = _doubtful_rows(model, optimum), 0
    best = (1.0, np.inf, x)
    for _ in range(max_rounds):
        x, whole_band = optimum.x, doubtful <= _WHOLE * size
        trace.add(x)
        row_pass = _plan(model, optimum, side, doubtful, size, sizes, rng)
        found = yield row_pass
        trace.costs[-1] = found.cost
        model = Model(found.sample, shape)
        gap, settled = model.prove(found, x, row_pass.rates.tie, tol)
        if settled or (gap <= tol and best[0] <= tol):
            return trace.fit(x, found.cost, True, gap)
        worse = found.cost > best[1] * (1 + 1e-12)
        best = min(best, (gap if gap <= tol else 1.0, found.cost, x), key=lambda entry: entry[:2])
        rough = len(trace.path) <= _ROUGH_ROUNDS and not whole_band and not optimum.tied.any()
        stepped = model.solve(x, tol, None if size >= sizes.rows else found.gradient, rough)
        if stepped and (carried := carry_over(model, row_pass, found, stepped)):
            gap, settled = model.prove(carried, stepped.x, stepped.tie, tol)
            if settled:
                trace.add(stepped.x, carried.cost)
                return trace.fit(stepped.x, carried.cost, True, gap)
        optimum = stepped or model.unproved(x, found.sample.mass * found.sample.slope)
        if stepped is None or worse:  # the sample misled: look wider, and at more rows
            doubtful, size = 4 * max(doubtful, size), sizes.grown(size)
        else:
            # A whole band that was not the last had missed rows, so the next is wider.
            setbacks += whole_band or len(trace.path) > _USUAL_ROUNDS
            least = size * min(2**setbacks / 8, 1) if setbacks else 0
            doubtful = max(_doubtful_rows(model, optimum), least)
            size = sizes.grown(size) if setbacks > 2 else size
    gap, cost, x = best
    return trace.fit(x, cost, gap <= tol, gap)


def _doubtful_rows(model: Model, optimum: Optimum) -> float:
    """Estimate how many rows lie within the error of the model's optimum.

    That error comes from the drawn rows that stand for several and changed their slope. Counted
    in rows, it does not depend on the distribution of the residuals.
    """
    sample, rank = model.sample, len(model.whitened.basis)
    change = (optimum.slopes - sample.mass * sample.slope) / (model.upper - model.lower)
    change[optimum.tied] = 0
    lengths, changed = sample.weights * model.lengths, sample.copies * np.abs(change)
    usual = (changed * lengths).sum() / max(changed.sum(), 1e-300)
    variance = (sample.copies * (sample.copies - 1) * (change * lengths) ** 2).sum()
    return max(_DOUBT * float(np.sqrt(rank * variance) / max(usual, 1e-300)), 10.0 * rank + 50)


def _plan(
    model: Model,
    optimum: Optimum,
    side: int,
    doubtful: float,
    size: int,
    sizes: Sizes,
    rng: np.random.Generator,
) -> RowPass:
    """Ask for about `size` rows, most of them among the `doubtful` ones nearest to the fit."""
    sample, whitened, tied = model.sample, model.whitened, optimum.tied
    probes = Probes(sample, whitened, optimum.x, rng)
    r, root = probes.residuals, probes.roots
    copies, rank = sample.copies, len(whitened.basis)
    many_ties = tied.sum() > rank
    ties = copies[tied].sum() if many_ties else 0.0
    whole, free = doubtful <= _WHOLE * size, ~tied & (root > 0)
    reach, near = _band(
        np.abs(r[free]) / root[free], copies[free], doubtful * (_MARGIN if whole else 1)
    )
    share = size**2 / (size + min(ties, size))  # ties get as many rows as the band
    floor, weighted = _FLOOR * size, sample.weights * root
    rates = Rates(
        unit=probes.unit,
        even=sizes.even(size, _FLOOR),
        root=_per(floor, copies * weighted),
        square=floor / max(rank, 1),
        band=1.0 if whole else _per(0.5 * share, near),
        band_root=0.0 if whole else _per(0.5 * share, near * weighted[free]),
        reach=reach,
        tied=min(size / max(ties, 1.0), 1.0),
        tie=optimum.tie,
    )
    if whole and not many_ties and sizes.most == sizes.rows:  # elsewhere memory is what counts
        most = min(FRINGE_CAPS * _CAP * size, _FRINGE_SHARE * sizes.rows)
        rates = rates._replace(fringe=fringe_width(model, rates, _MARGIN * doubtful, most))
    slopes = _tie_slopes(model, optimum) if many_ties else np.zeros(len(optimum.x))
    # The rows on the fit carry the dual solution.
    heavy = sample.weights**2 * probes.exact > PINNED_LEVERAGE
    pinned = sample.index[heavy | (_lone_ties(sample, tied) if many_ties else tied)]
    return RowPass(
        side, model.shape, 1, probes.vectors, rates, _CAP * size, draw_key(rng), pinned, slopes
    )


def _per(rows: float, measures: np.ndarray) -> float:
    """The rate for each unit of a measure that draws so many rows."""
    return rows / total if (total := float(measures.sum())) > 1e-100 else 0.0


def _band(scores: np.ndarray, copies: np.ndarray, count: float) -> tuple[float, np.ndarray]:
    """Return the reach of a band of about `count` rows, and how many each row stands for in it."""
    order = np.argsort(scores)
    within = np.append(0, np.cumsum(copies[order]))
    reach = float(np.interp(0.75 * count, within, np.append(0, scores[order])))
    while True:
        near = copies * (reach / np.maximum(scores, max(reach, 1e-300))) ** 4
        if near.sum() <= 1.5 * count or reach < 1e-290:
            return reach, near
        reach *= 0.7  # with integer data it may have landed on a crowd of equal residuals


def _lone_ties(sample: Sample, tied: np.ndarray) -> np.ndarray:
    """Mark the ties that hold a direction nearly alone, as where only a part of b has noise."""
    which, lone = np.flatnonzero(tied), np.zeros_like(tied)
    ties = whiten_rows(sample.rows[which], sample.copies[which])
    lone[which] = ties.leverages() > PINNED_LEVERAGE
    return lone


def _tie_slopes(model: Model, optimum: Optimum) -> np.ndarray:
    """Extend the slopes of the drawn ties to all ties, as a clipped linear function of the row.

    With no noise most rows are tied, and no sample of them could balance the rest on its own.
    """
    which = np.flatnonzero(optimum.tied)
    ties, mass = model.whitened.take(which), model.sample.mass[which]
    imbalance = -ties.total(optimum.slopes[which])
    bounds = model.lower[which], model.upper[which]
    enough = 1e-4 * float(np.linalg.norm(imbalance))
    return model.whitened.step(balance(ties, 0 * mass, *bounds, imbalance, mass, enough).direction)
