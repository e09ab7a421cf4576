"""Telling a column that depends on the others from one that float64 only cannot tell from them."""

import logging
from dataclasses import replace

import numpy as np

from robustcv.solver.fit import Fit
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.tiles import Matrix, is_sparse, times
from robustcv.solver.rows.whitening import ScaledSparseRows, WhitenedRows, whiten_rows

log = logging.getLogger(__name__)

# Of the terms that cancel. Rounding leaves about a third of this of a true combination.
_LEFT_OVER = float(np.finfo(np.float64).eps)
_LIGHT = 1e-9  # of the heaviest row: lighter ones cannot change the cost
_TAKES_PART = 1e-3  # of the largest term of a combination


def disclose_lost_columns(fits: list[Fit], sample: Sample) -> list[Fit]:
    """Name columns that got 0 although they may matter, and withdraw the claim of an optimum."""
    unused = np.all([fit.x == 0 for fit in fits], axis=0)
    if not unused.any() or not any(fit.cost for fit in fits):
        return fits
    counted = 1.0 * (sample.mass > _LIGHT * sample.mass.max())
    whitened = whiten_rows(sample.rows, counted)
    if isinstance(whitened, ScaledSparseRows):  # these are used only where the rank is clear
        return fits
    lost = [
        column
        for direction in whitened.null
        if unused[column := int(np.flatnonzero(direction)[-1])]
        and _in_doubt(sample.rows, counted, whitened, direction, column)
    ]
    if not lost:
        return fits
    log.warning(
        "column %s of A is too close to a combination of the earlier ones for float64, and got 0; "
        "the fit may be far from the optimum. Centre the variables before taking their powers",
        ", ".join(map(str, lost)),
    )
    return [replace(fit, gap=None, converged=False) if fit.cost else fit for fit in fits]


def _in_doubt(
    rows: Matrix, counted: np.ndarray, whitened: WhitenedRows, direction: np.ndarray, column: int
) -> bool:
    terms, left = np.abs(direction) * whitened.lengths, times(rows, direction)
    left -= whitened.times(whitened.total(counted * left))
    if np.sqrt((counted * left**2).sum()) > _LEFT_OVER * terms.sum():
        return True
    # Powers of a variable far from zero are each nearly a multiple of the others, so what sets the
    # last one apart may lie below rounding.
    *others, last = np.flatnonzero(terms >= _TAKES_PART * terms.max())
    if last != column or len(others) < 2 or not terms.any():
        return False
    rows = rows[:, others]
    return not WhitenedRows(rows.toarray() if is_sparse(rows) else rows, counted).well_posed
