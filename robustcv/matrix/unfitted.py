"""A second try for the rows and columns that a factorisation has left behind.

Rejecting outliers can settle a column on its wrong entries, if many are wrong. With the other
factor known, its l1 regression is convex, and has no such trap. Where even that is overwhelmed,
random samples of the entries seek a solution that most of them agree on.
"""

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.matrix.steps import WEIGHING
from robustcv.solver.batched.irls import column_costs, solve_columns
from robustcv.solver.batched.scales import typical_sizes, whiten
from robustcv.solver.batched.steps import (
    Reweight,
    Systems,
    map_columns,
    reweighted_step,
    sum_over_rows,
    tile_width,
)

_MOST_SHARE, _MOST_ANYWAY = 0.05, 10  # of the columns that are tried again
_STARTS, _STEPS, _LEAST_FLOOR = 16, 25, 1e-3  # random fits; IRLS steps of each; of the outlier cut
_L1_STEPS, _TOL = 200, 1e-12  # the convex regression runs to its end
_DEARER = 1.3  # a majority that costs more than this times the l1 fit is only the easy entries
_MOST_WORK = 1e8  # operations of one step on all starts


def refit_unfitted(fit: Alternation) -> bool:
    """Solve anew the columns, then the rows, that are mostly unfitted. Returns if any gained."""
    gained = False
    for side in 0, 1:
        systems, X, cut = fit.systems(side), fit.factors[1 - side].T.copy(), fit.outlier_cut()
        shares = _unfitted_shares(systems, X, cut)
        most = max(int(_MOST_SHARE * len(shares)), _MOST_ANYWAY)
        worst = np.argsort(-shares, kind="stable")[:most]
        worst = worst[shares[worst] > 0.5]
        if len(worst) == 0:
            continue
        few = Systems(systems.A, systems.B[:, worst])
        again = solve_columns(few.A, few.B, max_iterations=_L1_STEPS, tol=_TOL, rng=fit.rng)
        better = again.costs < column_costs(few, X[:, worst])
        X[:, worst[better]] = again.x[:, better]
        lost = worst[_unfitted_shares(few, X[:, worst], cut) > 0.5]
        lost = lost[: int(_MOST_WORK / (_STARTS * len(few.A) * (fit.rank**2 + WEIGHING)))]
        if len(lost) and cut > 0:
            few = Systems(few.A, systems.B[:, lost])
            found, agreed = _seek_majorities(few, cut, fit.rng)
            agreed &= column_costs(few, found) < _DEARER * column_costs(few, X[:, lost])
            X[:, lost[agreed]] = found[:, agreed]
            gained |= bool(agreed.any())
        fit.set_factors(*((X.T, systems.A.T) if side else (systems.A, X)))
        gained |= bool(better.any())
    return gained


def _seek_majorities(
    systems: Systems, cut: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's best of several fits, and whether most entries are within `cut` of it.

    Each fit starts from a few random entries, and then rejects the larger residuals.
    """
    d, k = systems.A.shape[1], systems.B.shape[1]
    tries, every = Systems(systems.A, np.tile(systems.B, _STARTS)), np.arange(k * _STARTS)
    (Q, from_basis), X = whiten(systems.A), np.zeros((d, len(every)))
    if Q.shape[1] == 0:
        return X[:, :k], np.zeros(k, bool)
    draws = np.where(np.isnan(tries.B), np.inf, rng.random(tries.B.shape))
    W = (draws <= np.partition(draws, d - 1, axis=0)[d - 1]) + 1e-9
    for _ in range(_STEPS):
        X += from_basis @ reweighted_step(tries, Q, X, every, _fixed(W))
        R = tries.residuals(X, slice(None), every)
        floors = np.maximum(typical_sizes(R, 0.5) / 2, _LEAST_FLOOR * cut)
        W = (floors / np.maximum(np.abs(R), floors)) ** 3
    fitted = np.count_nonzero(np.abs(R) <= cut, axis=0).reshape(_STARTS, k)
    present = np.count_nonzero(~np.isnan(systems.B), axis=0)
    # Any d entries can be fitted, so a majority must be well beyond that.
    agreed = fitted.max(axis=0) > np.maximum(present / 2, 2 * d)
    return X[:, fitted.argmax(axis=0) * k + np.arange(k)], agreed


def _fixed(W: np.ndarray) -> Reweight:
    return lambda _, rows, columns: W[rows, columns]


def _unfitted_shares(systems: Systems, X: np.ndarray, cut: float) -> np.ndarray:
    n, k = systems.B.shape

    def shares(block: np.ndarray) -> np.ndarray:
        def counts(rows: slice) -> np.ndarray:
            R = np.abs(systems.residuals(X, rows, block))
            return np.array([(cut < R).sum(axis=0), (cut >= R).sum(axis=0)])

        above, below = sum_over_rows(counts, n)
        return above / np.maximum(above + below, 1)

    return map_columns(shares, np.arange(k), tile_width(n))
