"""Normalised units after Hartley (1997), from quantiles, and the way back to the caller's."""

from operator import sub, truediv
from typing import NamedTuple

import numpy as np

from robustcv.geometry.models.model import Model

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
        dim = len(matrix) - 1
        centre, (source_unit, target_unit) = self.centre.tolist(), self.units
        into, out = np.zeros((dim + 1, dim + 1)), np.zeros((dim + 1, dim + 1))
        for axis in range(dim):
            into[axis, axis], into[axis, dim] = 1, -centre[axis]
            out[axis, axis], out[axis, dim] = target_unit, centre[dim + axis]
        into[dim, dim], out[dim, dim] = source_unit, 1
        result, last_row = out.dot(matrix).dot(into), matrix[dim].tolist()
        terms = max(map(abs, last_row)) * max(source_unit, *map(abs, centre[:dim]))
        if abs(corner := result.item(-1)) > _ZERO * terms or not any(last_row[:dim]):
            return result / corner
        return result / np.linalg.norm(result)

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
    count = sample.shape[1]
    usual, inner = (count + 12) // 20, count * 3 // 10  # 5% and 30% are left out at each end
    ends = sample.take((usual, -1 - usual, inner, -1 - inner, 0, -1), axis=1).T.tolist()
    sizes = _sizes(model.dim, *ends[:2])
    if min(sizes) <= _NOTHING:
        return [_from_box(model, raw.min(axis=0).tolist(), raw.max(axis=0).tolist())]
    found = [_from_box(model, *ends[:2])]
    for box in (ends[2:4], ends[4:]) if count > 8 else ():
        ratios = list(map(truediv, _sizes(model.dim, *box), sizes))
        if 0 < min(ratios) < _FAR_SMALLER or max(ratios) > _FAR_LARGER:
            found.append(_from_box(model, *box))
    return found


def is_suitable(spreads: list[float]) -> bool:
    """Return whether points of these normalised `spreads` need no units of their own."""
    return min(spreads) > _FAR_SMALLER and max(spreads) < _FAR_LARGER


def _sizes(dim: int, low: list[float], high: list[float]) -> tuple[float, float]:
    """Return the longest side of the source's box, and of the target's."""
    sides = list(map(sub, high, low))
    return max(sides[:dim]), max(sides[dim:])


def _from_box(model: Model, low: list[float], high: list[float]) -> Normalization:
    halves = [side / 2 if side > _NOTHING else 0.0 for side in map(sub, high, low)]
    source, target = sorted(halves[: model.dim]), sorted(halves[model.dim :])
    a, b = source[-1] or 1.0, target[-1] or 1.0
    units = (min(a, b), min(a, b)) if model.keeps_size else (a, b)
    aspects = max(source[-2] / a, _THINNEST), max(target[-2] / b, _THINNEST)
    centre = np.array([(start + end) / 2 for start, end in zip(low, high)])
    return Normalization(centre, units, (a / units[0], b / units[1]), aspects)
