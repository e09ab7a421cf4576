"""The solver's entry for vision front-ends: a few IRLS steps in one compiled call.

A front-end relinearises and calls again many times, on a few thousand rows with a handful of
columns, so here the overhead of a call counts and the last digits of the optimum do not.
"""

import numpy as np

from robustcv.jit import REORDER, kernel
from robustcv.solver.options import AUTOMATIC, SolverOptions

_LOSS_CODES = {"l2": 0, "l1": 1, "cauchy": 2, "tukey": 3}


def fit_rows(
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    loss: str = "l1",
    scale: float = 1e-9,
    steps: int = 8,
    from_zero: bool = True,
    options: SolverOptions = AUTOMATIC,
) -> np.ndarray:
    """Return the x that lowers ``sum_i weights[i] * loss(|A_i x - b_i|)``. Input must be finite.

    Parameters
    ----------
    columns : (d, n) or (d, g, n) float64 array
        The transpose of A, so that loops over the n items vectorise. With g, each item has g
        rows (its coordinates) that share one Euclidean residual.
    b : (n,) or (g, n) float64 array
    weights : (n,) float64 array, optional
    loss : {"l1", "l2", "cauchy", "tukey"}
    scale : float
        For "l1", the residual below which weights stop growing. For "cauchy" the residual of
        half weight, and for "tukey" that of zero weight.
    steps : int
        The most reweighted least-squares steps to take.
    from_zero : bool
        Take the first weights from the residuals at x = 0, as suits an update to a model.
        Otherwise start from least squares.
    options : SolverOptions
        Unless all are automatic, an "l1" or "l2" fit goes to `solve` with them. The other losses
        polish a model that is already close, and always take the compiled steps.

    A direction that the rows leave free gets no motion.
    """
    d, n = columns.shape[0], columns.shape[-1]
    group = columns.shape[1] if columns.ndim == 3 else 1
    if b.shape != columns.shape[1:] or (weights is not None and weights.shape != (n,)):
        raise ValueError(f"columns {columns.shape} do not fit b {b.shape} and the weights")
    if not options.automatic and loss in ("l1", "l2") and n * group >= d:
        from robustcv.solver.api import solve

        fit = solve(
            columns.T.reshape(n * group, d),
            b.T.reshape(n * group),
            loss=loss,
            weights=None if weights is None else np.repeat(weights, group),
            group_size=1 if options.method in ("exact", "irrlr") else group,
            **options.keywords,
        )
        return fit.x
    x = np.zeros(d)
    _reweighted_steps(
        np.ascontiguousarray(columns, np.float64).reshape(d, group * n),
        np.ascontiguousarray(b, np.float64).reshape(group * n),
        np.ones(n) if weights is None else np.ascontiguousarray(weights, np.float64),
        _LOSS_CODES[loss],
        float(scale),
        1 if loss == "l2" else int(steps),
        bool(from_zero),
        x,
        np.empty((3, group * n)),
        np.empty((d + 2, d)),
    )
    return x


@kernel(fastmath=REORDER)
def _reweighted_steps(
    columns: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray,
    loss: int,
    scale: float,
    steps: int,
    from_zero: bool,
    x: np.ndarray,
    long: np.ndarray,
    short: np.ndarray,
) -> None:
    d, rows = columns.shape
    n = len(weights)
    residual, weight, scaled = long[0], long[1], long[2]
    gram, step, diagonal = short[:d], short[d], short[d + 1]
    for i in range(rows):
        residual[i] = b[i]
    for turn in range(steps):
        for i in range(n):
            weight[i] = residual[i] * residual[i]
        for start in range(n, rows, max(n, 1)):
            part = residual[start : start + n]
            for i in range(n):
                weight[i] += part[i] * part[i]
        if loss == 0 or (turn == 0 and not from_zero):
            for i in range(n):
                weight[i] = weights[i]
        elif loss == 1:
            for i in range(n):
                weight[i] = weights[i] / np.sqrt(max(weight[i], scale * scale))
        elif loss == 2:
            for i in range(n):
                weight[i] = weights[i] / (scale * scale + weight[i])
        else:
            for i in range(n):
                room = max(1.0 - weight[i] * (1.0 / (scale * scale)), 0.0)
                weight[i] = weights[i] * room * room
        for start in range(n, rows, max(n, 1)):
            part = weight[start : start + n]
            for i in range(n):
                part[i] = weight[i]

        for j in range(d):
            total = 0.0
            for i in range(rows):
                scaled[i] = weight[i] * columns[j, i]
                total += scaled[i] * residual[i]
            step[j] = total
            for k in range(j + 1):
                total = 0.0
                for i in range(rows):
                    total += scaled[i] * columns[k, i]
                gram[j, k] = total
            diagonal[j] = gram[j, j]

        # Cholesky in place, with the forward substitution. A column that depends on earlier
        # ones gets an infinite pivot, and so no motion.
        for j in range(d):
            for k in range(j + 1):
                total = gram[j, k]
                for m in range(k):
                    total -= gram[j, m] * gram[k, m]
                if k < j:
                    gram[j, k] = total / gram[k, k]
                    step[j] -= gram[j, k] * step[k]
                else:
                    gram[j, j] = np.sqrt(total) if total > 1e-14 * diagonal[j] else np.inf
            step[j] /= gram[j, j]
        moved, size = 0.0, 0.0
        for j in range(d - 1, -1, -1):
            for k in range(j + 1, d):
                step[j] -= gram[k, j] * step[k]
            step[j] /= gram[j, j]
            x[j] += step[j]
            moved += step[j] * step[j] * diagonal[j]
            size += x[j] * x[j] * diagonal[j]
        if turn == steps - 1 or (moved <= 1e-20 * size and (turn > 0 or from_zero)):
            break
        for j in range(d):
            change = step[j]
            for i in range(rows):
                residual[i] -= change * columns[j, i]
