"""The proof of an optimum without a last pass.

A step moves a residual by at most its own length times the row's (Cauchy and Schwarz). So if a pass
kept every row that so short a step could bring to the fit, no other row changes its sign, and the
cost and gradient after the step follow from the kept rows alone. Those that were not drawn for the
model are the *fringe*: they are only checked.
"""

from dataclasses import replace

import numpy as np

from robustcv.solver.optimum.passes import PassResult, Rates, RowPass
from robustcv.solver.optimum.reduced import Model, Optimum
from robustcv.solver.rows.tiles import is_sparse

_STEP = 0.35  # of a band's reach: the last step along each whitened axis is mostly about 0.24
_SAFE = 0.99  # of the fringe's width: the longest step, which leaves room for rounding


def fringe_width(model: Model, rates: Rates, band_rows: float, most_rows: float) -> float:
    """Return a width that the next step should stay within, or 0 if too many rows lie in it."""
    whitened = model.whitened
    if is_sparse(model.sample.rows) or not whitened.lengths.all():
        return 0.0
    stretch = _STEP * float(np.sqrt(np.square(whitened.whitening * whitened.lengths).sum()))
    few = stretch * band_rows <= most_rows * np.sqrt(rates.unit)
    return max(stretch * rates.reach, 2 * rates.tie) if few else 0.0


def carry_over(
    model: Model, row_pass: RowPass, found: PassResult, optimum: Optimum
) -> PassResult | None:
    """Return what a pass would find at the `optimum` of the `model` of `found`, if known."""
    sample, shape, x = found.sample, model.shape, optimum.x
    if found.fringe is None or sample.level < 1:
        return None
    start, *_, scales = row_pass.vectors
    if not np.sqrt(np.square((x - start) / scales).sum()) < _SAFE * row_pass.rates.fringe:
        return None
    for part in found.fringe:
        if (np.where(part.residuals(x) > 0, shape.upper, shape.lower) != part.slope).any():
            return None
    r = sample.residuals(x)
    tied, slope = (
        np.abs(r) <= optimum.tie * model.lengths,
        np.where(r > 0, shape.upper, shape.lower),
    )
    tie_excess = float((sample.weights * slope * r)[tied].sum())
    slope[tied] = 0
    change = sample.weights * (slope - sample.slope)
    gain = (found.gradient * (x - start)).sum() - (change * r).sum() + found.tie_excess - tie_excess
    if not gain < found.cost / 2:  # the difference would lose digits
        return None
    gradient = found.gradient + np.einsum("i,ij->j", change, sample.rows)
    tie_length = float((sample.weights * model.lengths)[tied].sum())
    moved = replace(sample, slope=slope)
    return PassResult(found.cost - gain, gradient, tie_excess, tie_length, moved)
