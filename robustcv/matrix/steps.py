"""The reweighted steps of the default method of `low_rank`, for either side of the product."""

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.matrix.shared_step import shared_step
from robustcv.solver.batched.scales import ROUNDING, ResidualProbe, whiten
from robustcv.solver.batched.steps import Systems, reweighted_step

_CHEAP = 2e7  # operations of a step, up to which every column gets a Hessian of its own
_MANY_ZEROS = 0.1
_PROBE_ROWS, _SKETCH_PROBE_ROWS = 128, 32


class Steps:
    """Takes steps, and remembers the scales of the rows and the columns between them."""

    def __init__(self, fit: Alternation) -> None:
        self._fit = fit
        self._probes = [
            ResidualProbe(fit.systems(side), whiten(fit.factors[side])[0], fit.rng)
            for side in (0, 1)
        ]
        self._units = [np.ones(count) for count in fit.M.shape]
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
        self._units[1 - side] = np.maximum(typical / np.median(typical), 0.5)
        if self._patchy:
            return self._step(side, systems, basis, X, units, typical, reject=False)
        # A narrow cut parts the good entries from the bad while their residuals are alike. Once
        # they are apart, a wide one converges faster.
        widths = np.clip(0.9 * (sizes / typical) ** 0.6, 1.0, 8.0)
        return self._step(side, systems, basis, X, units, widths * typical, reject=True)

    def l1(self, smoothing: float, side: int, systems: Systems, X: np.ndarray) -> np.ndarray:
        """Take a step that lowers the l1 cost, smoothed at this many typical residuals."""
        probe, units = self._probes[side], np.ones(len(systems.A))
        floors = np.maximum(smoothing * probe.typical(systems.A, X), ROUNDING * probe.sizes)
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
        alike = present > 0.6 and present * n >= 6 * d and not self._patchy
        if alike and n * k * (d * d + 40) > _CHEAP:
            return from_basis @ shared_step(systems, Q, X, units, floors, reject)

        def weights(R: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
            W = np.abs(R) / units[rows, None]
            np.divide(floors[columns], np.maximum(W, floors[columns], out=W), out=W)
            return (W * W if reject else W) / units[rows, None] ** 2

        return from_basis @ reweighted_step(systems, Q * units[:, None], X, np.arange(k), weights)
