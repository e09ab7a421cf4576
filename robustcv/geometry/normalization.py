"""Normalised units after Hartley (1997), from quantiles, and the way back to the caller's."""

from typing import NamedTuple

import numpy as np

from robustcv.geometry.models.model import Model
from robustcv.jit import kernel

_SAMPLE = 128  # matches that place the boxes
_FAR_SMALLER, _FAR_LARGER = 0.02, 20.0  # times a box: points so spread need units of their own
_THINNEST, _NOTHING = 1e-3, 1e-60  # the least aspect of a box, and the least width that is one
_FLOAT32, _FLOAT64, _ZERO = 2e-6, 2e-15, 1e-12  # relative: rounding in each type, and a zero h33


class Normalization(NamedTuple):
    """A box around the source points and one around the targets. Each pair is in that order."""

    centre: np.ndarray  # (2 dim,)
    units: tuple[float, float]  # the caller's lengths for a normalised 1
    halves: tuple[float, float]  # each box's half-width, normalised: 1 unless a unit is shared
    aspects: tuple[float, float]  # each box's second-longest side over its longest

    def normalise(self, raw: np.ndarray) -> np.ndarray:
        """Return rows of source, then target coordinates in normalised units."""
        points, dim = np.empty_like(raw), len(self.centre) // 2
        for axis, middle in enumerate(self.centre):  # by columns: NumPy is slow on short rows
            np.divide(raw[:, axis] - middle, self.units[axis // dim], out=points[:, axis])
        return points

    def restore(self, matrix: np.ndarray) -> np.ndarray:
        """Return what a `matrix` between normalised points is in the caller's units."""
        result = np.empty_like(matrix)
        usable = _restore(matrix, self.centre, *self.units, result)
        return result / (result.item(-1) if usable else np.linalg.norm(result))

    def resolution(self, model: Model) -> float:
        """Return the error that rounding may cause: of float32 input, or in a restored matrix."""
        offsets = [abs(middle) for middle in self.centre.tolist()]
        source = 1 + max(offsets[: model.dim]) / self.units[0]
        target = 1 + max(offsets[model.dim :]) / self.units[1]
        return _FLOAT32 + _FLOAT64 * (source * target if model.projective else source + target)


def likely_normalizations(model: Model, raw: np.ndarray) -> list[Normalization]:
    """Return the normalization of the middle 90% of the rows of `raw`, then any others worth a try.

    Ordinary matches have only the one. Where many coordinates are wild (-9999 for "unknown"), the
    right matches lie in a much smaller box; where nearly all crowd together, in a much larger one.
    """
    sample = raw[:: len(raw) // _SAMPLE + 1].T.copy()
    sample.sort()
    count, centre = sample.shape[1], np.empty(len(sample))
    usual = _box(sample, (count + 12) // 20, centre)  # 5% are left out at each end
    if not min(usual[:2]):
        whole = np.stack([raw.min(axis=0), raw.max(axis=0)], axis=1)
        return [_from_box(model, centre, *_box(whole, 0, centre))]
    found = [_from_box(model, centre.copy(), *usual)]
    for left_out in (count * 3 // 10, 0) if count > 8 else ():
        box = _box(sample, left_out, centre)
        ratios = box[0] / usual[0], box[1] / usual[1]
        if 0 < min(ratios) < _FAR_SMALLER or max(ratios) > _FAR_LARGER:
            found.append(_from_box(model, centre.copy(), *box))
    return found


def is_suitable(spreads: list[float]) -> bool:
    """Return whether points of these normalised `spreads` need no units of their own."""
    return min(spreads) > _FAR_SMALLER and max(spreads) < _FAR_LARGER


def _from_box(
    model: Model, centre: np.ndarray, a: float, b: float, a_across: float, b_across: float
) -> Normalization:
    a, b = a or 1.0, b or 1.0
    units = (min(a, b), min(a, b)) if model.keeps_size else (a, b)
    aspects = max(a_across / a, _THINNEST), max(b_across / b, _THINNEST)
    return Normalization(centre, units, (a / units[0], b / units[1]), aspects)


@kernel
def _box(ordered: np.ndarray, left_out: int, centre: np.ndarray) -> tuple[float, ...]:
    """Fill in the `centre` of rows of sorted coordinates, less some at each end.

    Returns half the longest side of the source's box and of the target's, then the second longest.
    """
    a = b = a_across = b_across = 0.0
    for axis in range(len(ordered)):
        low, high = ordered[axis, left_out], ordered[axis, -1 - left_out]
        centre[axis], half = (low + high) / 2, (high - low) / 2 if high - low > _NOTHING else 0.0
        if 2 * axis < len(ordered):
            a, a_across = max(a, half), max(a_across, min(a, half))
        else:
            b, b_across = max(b, half), max(b_across, min(b, half))
    return a, b, a_across, b_across


@kernel
def _restore(
    m: np.ndarray, centre: np.ndarray, source_unit: float, target_unit: float, result: np.ndarray
) -> bool:
    """Fill in the unscaled `result`. Return whether its last entry is more than rounding error."""
    dim, tilt, offset = len(m) - 1, 0.0, source_unit
    for i in range(dim + 1):
        scale, shift = (target_unit, centre[dim + i]) if i < dim else (0.0, 1.0)
        last = source_unit * (scale * m[i, dim] + shift * m[dim, dim])
        for j in range(dim):
            result[i, j] = entry = scale * m[i, j] + shift * m[dim, j]
            last -= entry * centre[j]
            tilt, offset = max(tilt, abs(m[dim, j])), max(offset, abs(centre[j]))
        result[i, dim] = last
    return tilt == 0 or abs(result[dim, dim]) > _ZERO * max(tilt, abs(m[dim, dim])) * offset
