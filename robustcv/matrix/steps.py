"""The reweighted steps of the default method of `low_rank`, for either side of the product.

Large steps share one Hessian: with orthonormal Q and weights unrelated to its rows,
``Q.T @ diag(w) @ Q`` is close to a multiple of the identity. A step then needs two matrix products
and no Gram matrices, which at rank 40 is a tenth of the arithmetic.
"""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.matrix.alternation import Alternation
from robustcv.solver.batched.scales import ROUNDING, ResidualProbe, whiten
from robustcv.solver.batched.steps import (
    Systems,
    as_slice,
    map_columns,
    reweighted_step,
    sum_over_rows,
    tile_width,
)

_CHEAP, WEIGHING = 2e7, 40  # operations: of a step with a Hessian for each column; of a weight
_MANY_ZEROS, _FULL, _ROWS_PER_RANK = 0.1, 0.6, 6  # shares of entries, and rows, for one Hessian
_STALE = 0.9  # once the typical residual has fallen to this share, the columns' are measured again
_PROBE_ROWS, _SKETCH_PROBE_ROWS = 128, 32  # that give a column's typical residual
_CUT, _CUT_POWER, _WIDEST_CUT, _LEAST_UNIT = 0.9, 0.6, 8.0, 0.5  # typical residuals, but the power
# Weights are at most 1, so any stride under 2 is safe, and longer ones while no row has much say.
_STRIDES = 1.8, 8.0


class Steps:
    """Takes steps, and remembers the scales of the rows and the columns between them."""

    def __init__(self, fit: Alternation) -> None:
        self._fit = fit
        self._probes = [
            ResidualProbe(fit.systems(side), whiten(fit.factors[side])[0], fit.rng)
            for side in (0, 1)
        ]
        self._units = [np.ones(count) for count in fit.M.shape]
        # Each column's typical residual costs as much as a step, so the l1 steps keep it a while.
        self._typical, self._measured_at = list(self._units[::-1]), [np.inf, np.inf]
        # Where many entries are zero, a residual is often small or large with nothing between,
        # and a good entry that is not yet fitted looks like an outlier.
        self._patchy = fit.zero_share > _MANY_ZEROS

    def search(
        self,
        side: int,
        systems: Systems,
        X: np.ndarray,
        sample: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Take a step that rejects outliers, on all rows or on a `sample` (rows, their entries)."""
        units, sizes = self._units[side], self._probes[side].sizes
        if sample is not None:
            systems, units = Systems(systems.A[sample[0]], sample[1]), units[sample[0]]
        basis = whiten(systems.A / units[:, None])
        rows = _PROBE_ROWS if sample is None else _SKETCH_PROBE_ROWS
        probe = ResidualProbe(systems, basis[0], self._fit.rng, size=rows, zeros=not self._patchy)
        typical = np.maximum(probe.typical(systems.A, X, units), ROUNDING * sizes)
        # These columns are the other side's rows. One that fits well gets at most a few votes.
        self._units[1 - side] = np.maximum(typical / np.median(typical), _LEAST_UNIT)
        if self._patchy:
            return self._step(side, systems, basis, X, units, typical, reject=False)
        # A narrow cut parts the good entries from the bad while their residuals are alike. Once
        # they are apart, a wide one converges faster.
        widths = np.clip(_CUT * (sizes / typical) ** _CUT_POWER, 1.0, _WIDEST_CUT)
        return self._step(side, systems, basis, X, units, widths * typical, reject=True)

    def l1(self, smoothing: float, side: int, systems: Systems, X: np.ndarray) -> np.ndarray:
        """Take a step that lowers the l1 cost, smoothed at this many typical residuals."""
        probe, units = self._probes[side], np.ones(len(systems.A))
        if not self._fit.typical > _STALE * self._measured_at[side]:
            self._typical[side] = probe.typical(systems.A, X)
            self._measured_at[side] = self._fit.typical
        floors = np.maximum(smoothing * self._typical[side], ROUNDING * probe.sizes)
        return self._step(side, systems, whiten(systems.A), X, units, floors, reject=False)

    def _step(
        self,
        side: int,
        systems: Systems,
        basis: tuple[np.ndarray, np.ndarray],
        X: np.ndarray,
        units: np.ndarray,
        floors: np.ndarray,
        *,
        reject: bool,
    ) -> np.ndarray:
        """Return the change to X under the weights of `shared_step`."""
        Q, from_basis = basis
        (n, d), k, present = Q.shape, X.shape[1], self._probes[side].present
        if d == 0:
            return np.zeros_like(X)
        # One Hessian misleads when the columns have few rows, or holes in many places.
        alike = present > _FULL and present * n >= _ROWS_PER_RANK * d and not self._patchy
        if alike and n * k * (d * d + WEIGHING) > _CHEAP:
            return from_basis @ shared_step(systems, Q, X, units, floors, reject)

        def weights(R: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
            W = np.abs(R) / units[rows, None]
            np.divide(floors[columns], np.maximum(W, floors[columns], out=W), out=W)
            return (W * W if reject else W) / units[rows, None] ** 2

        return from_basis @ reweighted_step(systems, Q * units[:, None], X, np.arange(k), weights)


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
    longest_stride = np.clip(0.5 / leverages.max(), *_STRIDES)

    def step_block(block: np.ndarray) -> np.ndarray:
        B, X_block = systems.B[:, as_slice(block)], np.ascontiguousarray(X[:, as_slice(block)])
        inverse_floors = 1 / floors[block]

        def gradient_and_trace(rows: slice) -> np.ndarray:
            A, scales = systems.A[rows], inverse_units[rows]
            if column_major:
                tile = weigh_tile(B[rows].T, X_block.T @ A.T, inverse_floors, scales, reject)
                tile = tile.transpose(0, 2, 1)
            else:
                tile = weigh_tile(B[rows], A @ X_block, scales, inverse_floors, reject)
            return np.vstack([basis[:, rows] @ tile[0], leverages[rows] @ tile[1]])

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
    _gradients_and_weights(np.subtract(entries, fitted, out=fitted), down, across, reject, out)
    return out


@kernel(**LEAN)
def _gradients_and_weights(
    R: np.ndarray, down: np.ndarray, across: np.ndarray, reject: bool, out: np.ndarray
) -> None:
    zero, one, far = np.float32(0), np.float32(1), np.float32(1e9)  # 1 / far**2 is no denormal
    for i in range(R.shape[0]):
        row, scale, gradients, weights = R[i], down[i], out[0, i], out[1, i]
        for j in range(len(row)):
            scaled = np.float32(row[j] * scale * across[j])
            present = scaled == scaled
            size = abs(scaled)
            size = size if size < far else far
            weight = one / (size if size > one else one)
            weight = weight * weight if reject else weight
            weight = weight if present else zero
            weights[j] = weight
            gradients[j] = weight * size if scaled > zero else -weight * size
