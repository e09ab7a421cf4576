"""The state of an alternating fit of ``M ≈ U @ V``, and the tests that stop it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from robustcv.solver.batched.scales import TYPICAL_SHARE
from robustcv.solver.batched.steps import Systems

Callback: TypeAlias = Callable[[np.ndarray, np.ndarray], object]
# Takes a side, its systems and their current solution, and returns the change to that solution.
Update: TypeAlias = Callable[[int, Systems, np.ndarray], np.ndarray]

_WATCHED_ENTRIES = 1 << 15  # a sample on which progress is measured
_LEAST_SMOOTHING, _LEAST_GAIN = 0.02, 1e-3  # typical residuals; the second is a mean fall in cost
_SLOWEST_RATE, _LEAST_REMAINING = 0.9, 0.1  # of a sweep's change: the next one's; all still to come
_EXACT_UNIT, _CAP = 1e-2, 1e9  # of an entry; typical residuals whose rounding would drown a gain
_CUT, _EXACT_CUT = 10, 100  # an outlier is beyond so many typical residuals, and so many `tol`


class Sweep(NamedTuple):
    """What one update of both factors did."""

    moved: float  # the root mean square change of U @ V
    gain: float  # the mean fall of the absolute residuals, in typical residuals


class Alternation:
    """Both factors, as tall arrays. Side 0 regresses M on U, and side 1 regresses M.T on V.T."""

    def __init__(
        self,
        M: np.ndarray,
        tol: float,
        max_iterations: int,
        callback: Callback | None,
        rng: np.random.Generator,
    ) -> None:
        self.M, self.rng = M, rng
        self.factors = [np.zeros((count, 0)) for count in M.shape]
        self.iterations = 0
        self._moved, self._remaining = 0.0, np.inf
        self._tol, self._max_iterations, self._callback = tol, max_iterations, callback
        self._watched = _watched_block(M.shape, rng)
        self._entries = M[np.ix_(*self._watched)]
        self.present = ~np.isnan(self._entries)  # among the watched entries
        self._nonzero = self._entries[self.present] != 0
        self.zero_share = 1 - float(self._nonzero.mean()) if len(self._nonzero) else 0.0
        self._watch()
        self.typical_entry = self.typical

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def exhausted(self) -> bool:
        """Whether the iteration cap or the callback has ended the fit."""
        return self.iterations >= self._max_iterations

    def systems(self, side: int) -> Systems:
        return Systems(self.factors[side], self.M.T if side else self.M)

    def set_factors(self, U: np.ndarray, V: np.ndarray) -> None:
        self.factors = [U, np.ascontiguousarray(V.T)]
        self._moved, self._remaining = 0.0, np.inf
        self._watch()

    def sweep(self, update: Update, sides: tuple[int, int] = (0, 1)) -> Sweep:
        """Update one factor and then the other."""
        moved = 0.0
        for side in sides:
            change = update(side, self.systems(side), self.factors[1 - side].T).T
            self.factors[1 - side] = self.factors[1 - side] + change
            moved += _product_rms(self.factors[side], change)
        # The changes still to come, if they keep shrinking at this rate.
        rate, self._moved = min(moved / self._moved, _SLOWEST_RATE) if self._moved else 0.5, moved
        self._remaining = moved * max(rate / (1 - rate), _LEAST_REMAINING)
        self.iterations += 1
        if self._callback is not None and self._callback(self.factors[0], self.factors[1].T):
            self._max_iterations = self.iterations
        before = self._residuals
        self._watch()
        # Once most entries are exact, a gain has to matter beside the entries themselves.
        unit = max(self.typical, _EXACT_UNIT * self.typical_entry if self.is_exact() else 0.0)
        if unit == 0:
            return Sweep(moved, 0.0)
        cap = _CAP * unit
        fall = np.minimum(before, cap) - np.minimum(self._residuals, cap)
        return Sweep(moved, float(fall.mean()) / unit)

    def is_settled(self, slack: float = 1.0) -> bool:
        """Return whether further sweeps would change the fit by less than ``slack * tol``."""
        return self._remaining <= slack * self._tol * self._size

    def is_exact(self) -> bool:
        """Return whether most entries are matched as closely as `tol` asks."""
        return self.typical <= self._tol * self._size

    def outlier_cut(self) -> float:
        """Return the residual above which an entry is not fitted."""
        return max(_CUT * self.typical, _EXACT_CUT * self._tol * self._size)

    def outlier_share(self) -> float:
        return float(np.mean(self._residuals > self.outlier_cut())) if self.typical_entry else 0.0

    def descend(self, update: Callable[[float], Update], sides: tuple[int, int] = (0, 1)) -> bool:
        """Sweep with ``update(smoothing)`` until the l1 cost stops falling. Returns if it did.

        The smoothing, in typical residuals, shrinks whenever it is what holds the cost up.
        """
        for level in itertools.count():
            smoothing = 0.5**level
            if smoothing < _LEAST_SMOOTHING:
                break
            while True:
                if self.exhausted:
                    return False
                gain = self.sweep(update(smoothing), sides).gain
                if self.is_settled():
                    return True
                if gain < _LEAST_GAIN:
                    break
        return True

    def _watch(self) -> None:
        """Measure the watched entries' residuals. Zeros are too easily fitted to be `typical`."""
        (rows, columns), (U, V_tall) = self._watched, self.factors
        fitted = U[rows] @ V_tall[columns].T
        self._size = float(np.sqrt(np.mean(fitted * fitted)))
        self._residuals = np.abs(self._entries - fitted)[self.present]
        telling = self._residuals[self._nonzero]
        place = int(TYPICAL_SHARE * len(telling))
        self.typical = float(np.partition(telling, place)[place]) if len(telling) else 0.0


def _watched_block(shape: tuple[int, ...], rng: np.random.Generator) -> list[np.ndarray]:
    """Draw the rows and the columns on which progress is measured."""
    short = min(*shape, int(_WATCHED_ENTRIES**0.5))
    sizes = (min(count, _WATCHED_ENTRIES // short) for count in shape)
    return [np.sort(rng.choice(count, size, replace=False)) for count, size in zip(shape, sizes)]


def _product_rms(left: np.ndarray, right: np.ndarray) -> float:
    """Return the root mean square of ``left @ right.T`` without forming it."""
    squares = np.vdot(left.T @ left, right.T @ right)
    return float(np.sqrt(max(squares, 0.0) / (len(left) * len(right))))
