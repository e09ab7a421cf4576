"""Loss functions: what a residual costs."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
from numba.extending import register_jitable

from robustcv.checks import one_of, positive_number
from robustcv.errors import InputError
from robustcv.jit import LEAN, kernel

LINEAR, SQUARE, POWER, HUBER, PSEUDO_HUBER, CAUCHY, TUKEY = range(7)
Squares = TypeVar("Squares", float, np.ndarray)


class Shape(NamedTuple):
    """A loss as the kernels see it."""

    code: int
    parameter: float = 0.0  # p or the scale
    lower: float = -1.0  # the slopes of a LINEAR loss, left and right of zero
    upper: float = 1.0
    smoothing: float = 0.0  # LINEAR and POWER losses take sqrt(r² + smoothing²) for |r|


@dataclass(frozen=True)
class Lp:
    """``|r| ** p`` for 1 <= p <= 2. ``"l1"`` is ``Lp(1)`` and ``"l2"`` is ``Lp(2)``."""

    p: float

    def __post_init__(self) -> None:
        if not isinstance(self.p, numbers.Real) or not 1 <= self.p <= 2:
            raise InputError(f"p must be from 1 to 2; got {self.p!r}")

    def _shape(self) -> Shape:
        return Shape(LINEAR if self.p == 1 else SQUARE if self.p == 2 else POWER, float(self.p))


@dataclass(frozen=True)
class Quantile:
    """``q * r`` above the fit and ``(q - 1) * r`` below it, for ``r = b - A @ x``."""

    q: float

    def __post_init__(self) -> None:
        if not isinstance(self.q, numbers.Real) or not 0 < self.q < 1:
            raise InputError(f"the quantile must be between 0 and 1; got {self.q!r}")

    def _shape(self) -> Shape:
        return Shape(LINEAR, 1.0, float(self.q) - 1, float(self.q))


@dataclass(frozen=True)
class ScaledLoss:
    """A loss that is ``r² / 2`` near zero and changes its course at about `delta`.

    `delta` is in the units of b. None finds it from the data: a robust estimate of the noise's
    standard deviation, times the constant that gives 95% efficiency on Gaussian noise.
    """

    delta: float | None = None
    _CODE: ClassVar[int]
    _TUNING: ClassVar[float]

    def __post_init__(self) -> None:
        if self.delta is not None:
            positive_number(self.delta, "delta")

    def _shape(self) -> Shape:
        return Shape(self._CODE, float(self.delta or math.nan))


class Huber(ScaledLoss):
    """``r² / 2`` up to `delta`, and ``delta * (|r| - delta / 2)`` beyond. Convex."""

    _CODE, _TUNING = HUBER, 1.345


class PseudoHuber(ScaledLoss):
    """``delta² * (sqrt(1 + (r / delta)²) - 1)``. Convex and smooth."""

    _CODE, _TUNING = PSEUDO_HUBER, 1.287


class Cauchy(ScaledLoss):
    """``delta² / 2 * log(1 + (r / delta)²)``. Not convex."""

    _CODE, _TUNING = CAUCHY, 2.385


class Tukey(ScaledLoss):
    """The biweight ``delta² / 6 * (1 - (1 - (r / delta)²)³)``, flat beyond `delta`. Not convex."""

    _CODE, _TUNING = TUKEY, 4.685


Loss = Lp | Quantile | ScaledLoss
L1 = Lp(1)
NAMED: dict[str, Loss] = {
    "l1": L1,
    "l2": Lp(2),
    "huber": Huber(),
    "pseudo-huber": PseudoHuber(),
    "cauchy": Cauchy(),
    "tukey": Tukey(),
}


def as_loss(loss: str | Loss) -> Loss:
    """Return the loss that a name or an object stands for."""
    return loss if isinstance(loss, Loss) else NAMED[one_of(loss, "loss", NAMED)]


def scaled_to_noise(loss: ScaledLoss, deviation: float) -> Loss:
    """Set `delta` for noise of this standard deviation. With no noise at all, l1 is the limit."""
    return replace(loss, delta=loss._TUNING * deviation) if deviation > 0 else L1


# The IRLS weights of squared residuals: of arrays in Python, and of numbers in a kernel. A kernel
# of another file lists `evaluate_into` in its `calls`, so that its cache follows this file.


@register_jitable
def l1_weight(squares: Squares, floor: float) -> Squares:
    """Return ``1 / max(|r|, floor)``, which is also Huber's weight over its `delta`."""
    return 1 / np.sqrt(np.maximum(squares, floor * floor))


@register_jitable
def cauchy_weight(squares: Squares, scale: float) -> Squares:
    """Return ``1 / (1 + (r / scale)²)``."""
    return 1 / (1 + squares * (1 / (scale * scale)))


@register_jitable
def tukey_weight(squares: Squares, scale: float) -> Squares:
    """Return ``(1 - (r / scale)²)²``, and 0 beyond `scale`."""
    room = np.maximum(1 - squares * (1 / (scale * scale)), 0.0)
    return room * room


def evaluate(shape: Shape, residuals: np.ndarray, group: int = 1) -> np.ndarray:
    """Return the rows (cost, weight, curvature), with one entry for each residual.

    The loss's slope is ``weight * residual``. The rows of a group share its Euclidean residual,
    its weight and its mean curvature, and split its cost.
    """
    out = np.empty((3, len(residuals)))
    evaluate_into(shape, np.ascontiguousarray(residuals, np.float64), group, out)
    return out


@kernel(**LEAN)
def evaluate_into(shape: Shape, residuals: np.ndarray, group: int, out: np.ndarray) -> None:
    """`evaluate`, for other kernels."""
    code, delta, floor = shape.code, shape.parameter, shape.smoothing**2
    for first in range(0, len(residuals), group):
        square = 0.0
        for i in range(first, first + group):
            square += residuals[i] ** 2
        if code == SQUARE:
            cost, weight, bend = square, 2.0, 1.0
        elif code in (LINEAR, POWER):
            smooth = max(square + floor, 1e-300)
            if code == LINEAR:
                side = shape.upper if residuals[first] > 0 else -shape.lower
                cost = side * np.sqrt(smooth)
            else:
                cost = smooth ** (0.5 * delta)
            weight, bend = delta * cost / smooth, 1 - (2 - delta) * square / smooth
            cost = cost if square + floor else 0.0 * square
        elif code == HUBER:
            size = np.sqrt(square)
            inner = min(size, delta)
            cost, weight = inner * (size - 0.5 * inner), delta * l1_weight(square, delta)
            bend = 1.0 if size <= delta else 0.0
        elif code == PSEUDO_HUBER:
            root = np.sqrt(1 + square / delta**2)
            cost, weight, bend = square / (root + 1), 1 / root, 1 / root**2
        elif code == CAUCHY:
            ratio = square / delta**2
            cost, weight = 0.5 * delta**2 * np.log1p(ratio), cauchy_weight(square, delta)
            bend = (1 - ratio) * weight
        else:
            ratio = min(square / delta**2, 1.0)
            cost = delta**2 * ratio * (3 + ratio * (ratio - 3)) / 6
            weight = tukey_weight(square, delta)
            bend = (1 - 5 * ratio) / (1 - ratio) if ratio < 1 else 0.0
        for i in range(first, first + group):
            out[0, i], out[1, i] = cost / group, weight
            out[2, i] = weight * (group - 1 + bend) / group
