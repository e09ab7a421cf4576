"""Normalised units after Hartley (1997), from quantiles, and the way back to the caller's."""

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
        into, out = np.zeros((2, dim + 1, dim + 1))
        for axis, (source, target) in enumerate(zip(self.centre[:dim], self.centre[dim:])):
            into[axis, axis], into[axis, dim] = 1, -source
            out[axis, axis], out[axis, dim] = self.units[1], target
        into[dim, dim], out[dim, dim] = self.units[0], 1
        result = out.dot(matrix).dot(into)
        terms = max(map(abs, matrix[dim].tolist())) * max(map(abs, into[:, dim].tolist()))
        if abs(result[dim, dim]) > _ZERO * terms or not matrix[dim, :dim].any():
            return result / result[dim, dim]
        return result / np.linalg.norm(result)

    def resolution(self, model: Model) -> float:
        """Return the error that rounding may cause: of float32 input, or in a restored matrix."""
        offsets = self.centre.reshape(2, -1).tolist()
        source, target = (1 + max(map(abs, side)) / unit for side, unit in zip(offsets, self.units))
        return _FLOAT32 + _FLOAT64 * (source * target if model.projective else source + target)


def likely_normalizations(model: Model, raw: np.ndarray) -> list[Normalization]:
    """Return the normalization of the middle 90% of the rows of `raw`, then any others worth a try.

    Ordinary matches have only the one. Where many coordinates are wild (-9999 for "unknown"), the
    right matches lie in a much smaller box; where nearly all crowd together, in a much larger one.
    """
    sample = raw[:: len(raw) // _SAMPLE + 1].T.copy()
    sample.sort()
    count = sample.shape[1]
    usual, *others = (
        (sample[:, skip].tolist(), sample[:, -1 - skip].tolist())
        for skip in ((count + 12) // 20, count * 3 // 10, 0)  # 5%, 30% and none of each end
    )
    sizes = [side[-1] for side in _sides(*usual)]
    if not all(sizes):
        return [_from_box(model, raw.min(axis=0).tolist(), raw.max(axis=0).tolist())]
    found = [_from_box(model, *usual)]
    for box in others if count > 8 else ():
        ratios = [side[-1] / size for side, size in zip(_sides(*box), sizes)]
        if 0 < min(ratios) < _FAR_SMALLER or max(ratios) > _FAR_LARGER:
            found.append(_from_box(model, *box))
    return found


def is_suitable(spreads: list[float]) -> bool:
    """Return whether points of these normalised `spreads` need no units of their own."""
    return min(spreads) > _FAR_SMALLER and max(spreads) < _FAR_LARGER


def _sides(low: list[float], high: list[float]) -> tuple[list[float], list[float]]:
    """Return the half-widths of the source's box and of the target's, ascending."""
    widths = [(b - a) / 2 if b - a > _NOTHING else 0.0 for a, b in zip(low, high)]
    dim = len(low) // 2
    return sorted(widths[:dim]), sorted(widths[dim:])


def _from_box(model: Model, low: list[float], high: list[float]) -> Normalization:
    source, target = _sides(low, high)
    a, b = source[-1] or 1.0, target[-1] or 1.0
    units = (min(a, b), min(a, b)) if model.keeps_size else (a, b)
    return Normalization(
        centre=np.array([(a + b) / 2 for a, b in zip(low, high)]),
        units=units,
        halves=(a / units[0], b / units[1]),
        aspects=(max(source[-2] / a, _THINNEST), max(target[-2] / b, _THINNEST)),
    )
