"""A reweighted step in which all right-hand sides share one Hessian.

With orthonormal Q and weights that are unrelated to its rows, ``Q.T @ diag(w) @ Q`` is close to
a multiple of the identity. A step then needs two matrix products and no Gram matrices, which at
rank 40 is a tenth of the arithmetic.
"""

import numpy as np

from robustcv.jit import REORDER, kernel
from robustcv.solver.batched.steps import Systems, as_slice, map_columns, sum_over_rows, tile_width


def shared_step(
    systems: Systems,
    Q: np.ndarray,
    X: np.ndarray,
    units: np.ndarray,
    floors: np.ndarray,
    reject: bool,
) -> np.ndarray:
    """Fit the residuals of X, in terms of Q, an orthonormal basis of ``A / units[:, None]``.

    An entry's weight is 1 up to a residual of ``units[i] * floors[j]``. Beyond, it falls as the
    reciprocal of the residual, as for l1, or as the square of that if `reject`.
    """
    n, d = Q.shape
    # A step need not be exact, so all but the residuals is in single precision.
    basis = np.ascontiguousarray(Q.T, np.float32)
    leverages = np.einsum("ij,ij->j", basis, basis)
    inverse_units = 1 / units
    column_major = abs(systems.B.strides[0]) < abs(systems.B.strides[1])
    # Weights are at most 1, so any stride under 2 lowers the cost. Longer ones are safe while
    # no single row has much say.
    longest_stride = np.clip(0.5 / leverages.max(), 1.8, 8.0)

    def step_block(block: np.ndarray) -> np.ndarray:
        B, X_block = systems.B[:, as_slice(block)], np.ascontiguousarray(X[:, as_slice(block)])
        inverse_floors = 1 / floors[block]

        def gradient_and_trace(rows: slice) -> np.ndarray:
            A, scales = systems.A[rows], inverse_units[rows]
            if column_major:
                tile = weigh_tile(B[rows].T, X_block.T @ A.T, inverse_floors, scales, reject)
                pulls, weights = tile.transpose(0, 2, 1)
            else:
                pulls, weights = weigh_tile(B[rows], A @ X_block, scales, inverse_floors, reject)
            return np.vstack([basis[:, rows] @ pulls, leverages[rows] @ weights])

        total = sum_over_rows(gradient_and_trace, n)
        return total[:d] * (floors[block] / np.maximum(total[d] / d, 1 / longest_stride))

    return map_columns(step_block, np.arange(X.shape[1]), tile_width(n))


def weigh_tile(
    entries: np.ndarray, fitted: np.ndarray, down: np.ndarray, across: np.ndarray, reject: bool
) -> np.ndarray:
    """Return the weighted residuals, scaled by `down` and `across`, and their weights.

    Unless `reject`, the first are the scaled residuals clipped at 1. `fitted` is overwritten.
    """
    out = np.empty((2, *fitted.shape), np.float32)
    _pulls_and_weights(np.subtract(entries, fitted, out=fitted), down, across, reject, out)
    return out


@kernel(fastmath=REORDER)
def _pulls_and_weights(
    R: np.ndarray, down: np.ndarray, across: np.ndarray, reject: bool, out: np.ndarray
) -> None:
    zero, one, far = np.float32(0), np.float32(1), np.float32(1e9)  # 1 / far**2 is no denormal
    for i in range(R.shape[0]):
        row, scale, pulls, weights = R[i], down[i], out[0, i], out[1, i]
        for j in range(len(row)):
            scaled = np.float32(row[j] * scale * across[j])
            present = scaled == scaled
            size = abs(scaled)
            size = size if size < far else far
            weight = one / (size if size > one else one)
            weight = weight * weight if reject else weight
            weight = weight if present else zero
            weights[j] = weight
            pulls[j] = weight * size if scaled > zero else -weight * size
