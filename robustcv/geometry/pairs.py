"""Matches made ready for the search: normalised, shuffled, thinned, and with local densities."""

import math
from dataclasses import dataclass

import numpy as np

from robustcv.errors import InputError
from robustcv.geometry.model import Model
from robustcv.jit import kernel

_REPEAT_CELLS = 128.0  # for each half-width: matches that share a cell on both sides are repeats
_CROWD = 3  # so many points in one cell may be luck, and do not raise its density


@dataclass(frozen=True, eq=False)
class Pairs:
    """Matches in normalised units, where most coordinates lie between -1 and 1.

    The first `distinct` matches are in random order, so any run of them is a uniform sketch.
    Each of the rest repeats one of those, and so is no further evidence for a model.
    """

    points: np.ndarray  # (n, 2 dim): source, then target
    # (2 dim + 2, n): the transpose, then two rows of crowding. Crowding times r^2 is the chance
    # that a source (or target) point picked at random lies within r of this match's.
    columns: np.ndarray
    distinct: int
    order: np.ndarray  # (n,) each match's position in the caller's arrays
    centre: np.ndarray  # (2 dim,) in the caller's units
    units: tuple[float, float]  # the caller's lengths for 1 in the source and the target

    def restore(self, matrix: np.ndarray) -> np.ndarray:
        """Return what a `matrix` between normalised points is in the caller's units."""
        dim = len(matrix) - 1
        into, out = np.eye(dim + 1), np.eye(dim + 1) * self.units[1]
        into[:dim, dim], into[dim, dim] = -self.centre[:dim], self.units[0]
        out[:dim, dim], out[dim, dim] = self.centre[dim:], 1
        result = out.dot(matrix).dot(into)
        if abs(result[dim, dim]) > 1e-12 * np.abs(matrix[dim]).dot(np.abs(into[:, dim])):
            return result / result[dim, dim]
        return result / np.linalg.norm(result)

    def resolution(self, model: Model) -> float:
        """Return the error that rounding may cause: of float32 input, or in a restored matrix."""
        offsets = np.abs(self.centre).reshape(2, -1).tolist()
        source, target = (1 + max(side) / unit for side, unit in zip(offsets, self.units))
        return 2e-6 + 2e-15 * (source * target if model.projective else source + target)

    def subset(self, kept: np.ndarray) -> "Pairs":
        """Return some of the distinct matches."""
        columns = np.ascontiguousarray(self.columns[:, kept])
        return Pairs(
            self.points[kept], columns, len(kept), self.order[kept], self.centre, self.units
        )


def prepare(raw: np.ndarray, model: Model, rng: np.random.Generator) -> Pairs:
    """Prepare finite matches: an (n, 2 dim) float64 array of source, then target coordinates."""
    _require_enough(model, len(raw), "")
    n, dim = len(raw), model.dim
    centre, widths = _middle_box(raw)
    sides = sorted(widths[:dim]), sorted(widths[dim:])
    units = sides[0][-1] or 1.0, sides[1][-1] or 1.0
    if model.keeps_size:
        units = (min(units),) * 2
    # For each side: 1 / unit, its half-width in that unit, and its box's width over its length.
    frames = np.array(
        [
            (1 / unit, (side[-1] or unit) / unit, max(side[-2] / (side[-1] or 1.0), 1e-3))
            for unit, side in zip(units, sides)
        ]
    )
    points, columns = np.empty((n, 2 * dim)), np.empty((2 * dim + 2, n))
    order = np.empty(n, np.int64)
    table = np.zeros(1 << (4 * n + 64).bit_length(), np.int32)
    distinct = _arrange(raw, rng.random(n), centre, frames, table, order, points, columns)
    _crowding(columns, distinct, frames, table, np.empty(n, np.int64))
    if distinct < model.sample_size:  # matches this close are all there is to go by
        _require_enough(model, len(np.unique(raw, axis=0)), "different ")
        distinct = n
    return Pairs(points, columns, distinct, order, centre, units)


def _require_enough(model: Model, count: int, kind: str) -> None:
    if count < model.sample_size:
        raise InputError(
            f"too few points: {model.name} needs at least {model.sample_size} {kind}matches, "
            f"got {count}"
        )


def _middle_box(raw: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Return the centre and half-widths of a box that a few wild coordinates do not stretch."""
    sample = np.sort(raw[:: len(raw) // 128 + 1], axis=0)
    skip = (len(sample) + 12) // 20
    low, high = sample[skip], sample[-1 - skip]
    widths, dim = (high - low).tolist(), raw.shape[1] // 2
    if not (max(widths[:dim]) and max(widths[dim:])):
        low, high = raw.min(axis=0), raw.max(axis=0)
        widths = (high - low).tolist()
    return (low + high) / 2, [width / 2 for width in widths]


@kernel
def _arrange(
    raw: np.ndarray,
    chance: np.ndarray,
    centre: np.ndarray,
    frames: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
) -> int:
    """Normalise and shuffle the matches, put repeats last, and return how many are not."""
    n, width = raw.shape
    distinct, last, mask = 0, n, len(table) - 1
    cells = _REPEAT_CELLS * frames[0, 0] / frames[0, 1], _REPEAT_CELLS * frames[1, 0] / frames[1, 1]
    for i in range(n):
        key = 0
        for j in range(width):
            cell = (raw[i, j] - centre[j]) * (cells[0] if 2 * j < width else cells[1])
            key = (key + int(cell + 1e9)) * 0x2545F4914F6CDD1D
            key ^= key >> 29
        slot, mark = (key >> 32) & mask, (key & 0x3FFFFFFF) + 1
        while table[slot] != 0 and table[slot] != mark:
            slot = (slot + 1) & mask
        if table[slot] == mark:
            last -= 1
            order[last] = i
        else:
            table[slot] = mark
            place = int(chance[i] * (distinct + 1))
            order[distinct] = order[place]
            order[place] = i
            distinct += 1
    for j in range(width):
        middle, factor = centre[j], frames[0, 0] if 2 * j < width else frames[1, 0]
        for i in range(n):
            points[i, j] = columns[j, i] = (raw[order[i], j] - middle) * factor
    return distinct


@kernel
def _crowding(
    columns: np.ndarray, distinct: int, frames: np.ndarray, table: np.ndarray, slots: np.ndarray
) -> None:
    """Fill the last two rows: pi times the highest density of points found on a few grids.

    Densities are by area even in 3-D. That is right for scans, which are surfaces, and errs on
    the safe side for points that fill a volume.
    """
    dim, n = len(columns) // 2 - 1, columns.shape[1]
    mask = len(table) - 1
    for side in range(2):
        crowding, half = columns[2 * dim + side], frames[side, 1]
        x, y, z = columns[side * dim], columns[side * dim + 1], columns[side * dim + dim - 1]
        for i in range(n):
            reach = x[i] * x[i] + y[i] * y[i]
            reach = 0.5 * reach if reach > 2 * half * half else half * half
            crowding[i] = math.pi / (4 * reach * frames[side, 2])
        for level in range(3):
            cells = (2 << 2 * level) / half
            for i in range(len(table)):
                table[i] = 0
            for i in range(n):
                key = int(x[i] * cells + 1e6) * 7919 + int(y[i] * cells + 1e6) * 104729
                key += int(z[i] * cells + 1e6) * 15485863
                slots[i] = (key * 0x2545F4914F6CDD1D >> 32) & mask
                table[slots[i]] += i < distinct
            for i in range(n):
                here = (table[slots[i]] - _CROWD) * (math.pi * cells * cells / distinct)
                crowding[i] = here if here > crowding[i] else crowding[i]
