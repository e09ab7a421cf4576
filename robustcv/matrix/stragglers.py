"""A second try for the rows and columns that a factorisation has left behind.

Rejecting outliers can settle a column on its wrong entries, if nearly half are wrong. With the
other factor known, its l1 regression is convex, and has no such trap.
"""

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.solver.column_steps import Systems, map_columns, sum_over_rows, tile_width
from robustcv.solver.columns import column_costs, solve_columns

_MOST_SHARE, _MOST_ANYWAY = 0.05, 10  # of the columns that are tried again


def refit_stragglers(fit: Alternation) -> bool:
    """Solve anew the columns, then the rows, that are mostly unfitted. Returns if any gained."""
    gained = False
    for side in 0, 1:
        systems, X = fit.systems(side), fit.factors[1 - side].T.copy()
        shares = _unfitted_shares(systems, X, fit.outlier_cut())
        worst = np.argsort(-shares, kind="stable")[
            : max(int(_MOST_SHARE * len(shares)), _MOST_ANYWAY)
        ]
        worst = worst[shares[worst] > 0.5]
        if len(worst) == 0:
            continue
        B = systems.B[:, worst]
        again = solve_columns(systems.A, B, max_iterations=200, tol=1e-12, rng=fit.rng)
        better = again.costs < column_costs(Systems(systems.A, B), X[:, worst])
        X[:, worst[better]] = again.x[:, better]
        fit.set_factors(*((X.T, systems.A.T) if side else (systems.A, X)))
        gained |= bool(better.any())
    return gained


def _unfitted_shares(systems: Systems, X: np.ndarray, cut: float) -> np.ndarray:
    n, k = systems.B.shape

    def shares(block: np.ndarray) -> np.ndarray:
        def counts(rows: slice) -> np.ndarray:
            R = np.abs(systems.residuals(X, rows, block))
            return np.array([(cut < R).sum(axis=0), (cut >= R).sum(axis=0)])

        above, below = sum_over_rows(counts, n)
        return above / np.maximum(above + below, 1)

    return map_columns(shares, np.arange(k), tile_width(n))
