"""Matches made ready for the search: normalised, shuffled, thinned, and with local densities."""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from robustcv.geometry.inputs import Settings, require_enough
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Normalization
from robustcv.jit import kernel

_REPEAT_CELLS = 128.0  # for each half-width: matches that share a cell on both sides are repeats
# Whole pixels are told by this many targets, in a half-width of so many: fewer are a grid.
_PIXEL_PROBES, _LEAST_PIXELS = 6, 50
_CROWD = 3  # so many points in one cell may be luck, and do not raise its density


class Pairs(NamedTuple):
    """Matches in normalised units, where most coordinates lie between -1 and 1.

    The first `distinct` matches are in random order, so any run of them is a uniform sketch.
    Each of the rest repeats one of those, and so is no further evidence for a model.
    """

    points: np.ndarray  # (n, 2 dim): source, then target
    # (2 dim + 2, n): the transpose, then two rows of density. Density times r^2 is the chance
    # that a source (or target) point picked at random lies within r of this match's.
    columns: np.ndarray
    distinct: int
    scores: np.ndarray | None  # (distinct,)
    max_distance: float  # the caller's threshold in normalised units, or infinity
    pixel: float  # a pixel in normalised units if the targets are whole pixels, or 0

    def subset(self, kept: np.ndarray) -> "Pairs":
        """Return some of the distinct matches."""
        columns = self.columns.take(kept, axis=1)
        scores = None if self.scores is None else self.scores[kept]
        return Pairs(self.points[kept], columns, len(kept), scores, self.max_distance, self.pixel)


def prepare(
    model: Model,
    raw: np.ndarray,
    norm: Normalization,
    settings: Settings,
    rng: Random,
) -> Pairs:
    """Prepare finite matches: an (n, 2 dim) float64 array of source, then target coordinates."""
    n, dim = len(raw), model.dim
    points, columns = np.empty((n, 2 * dim)), np.empty((2 * dim + 2, n))
    order = np.empty(n, np.int64)
    table = np.zeros(1 << (2 * n + 1024).bit_length(), np.int32)
    distinct = _arrange(
        raw,
        rng.getrandbits(62),
        norm.centre,
        norm.units,
        norm.halves,
        table,
        order,
        points,
        columns,
    )
    _densities(columns, distinct, norm.halves, norm.aspects, table, np.empty(n, np.int64))
    if distinct < model.sample_size:  # matches this close are all there is to go by
        require_enough(model, len(np.unique(raw, axis=0)), "different ")
        distinct = n
    scores = None if settings.scores is None else settings.scores[order[:distinct]]
    unit, some = norm.units[1], raw[:: n // _PIXEL_PROBES + 1, dim:].ravel().tolist()
    whole = unit > _LEAST_PIXELS and all(map(float.is_integer, some))
    return Pairs(points, columns, distinct, scores, settings.threshold / unit, whole / unit)


@kernel
def _arrange(
    raw: np.ndarray,
    state: int,
    centre: np.ndarray,
    units: tuple[float, float],
    halves: tuple[float, float],
    table: np.ndarray,
    order: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
) -> int:
    """Normalise and shuffle the matches, put repeats last, and return how many are not."""
    n, width = raw.shape
    distinct, last, mask = 0, n, len(table) - 1
    cells = _REPEAT_CELLS / (units[0] * halves[0]), _REPEAT_CELLS / (units[1] * halves[1])
    for i in range(n):
        key = 0
        for j in range(width):
            cell = (raw[i, j] - centre[j]) * (cells[0] if 2 * j < width else cells[1])
            cell = 1e15 if cell > 1e15 else -1e15 if cell < -1e15 else cell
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
            state = state * 6364136223846793005 + 1442695040888963407  # Knuth's 64-bit generator
            place = ((state >> 33) & 0x7FFFFFFF) * (distinct + 1) >> 31
            order[distinct] = order[place]
            order[place] = i
            distinct += 1
    for j in range(width):
        middle, factor = centre[j], 1 / (units[0] if 2 * j < width else units[1])
        for i in range(n):
            points[i, j] = columns[j, i] = (raw[order[i], j] - middle) * factor
    return distinct


@kernel
def _densities(
    columns: np.ndarray,
    distinct: int,
    halves: tuple[float, float],
    aspects: tuple[float, float],
    table: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Fill the last two rows: pi times the highest density of points found on a few grids.

    Densities are by area even in 3-D. That is right for scans, which are surfaces, and errs on
    the safe side for points that fill a volume.
    """
    dim, n = len(columns) // 2 - 1, columns.shape[1]
    mask = len(table) - 1
    for side in range(2):
        density, half = columns[2 * dim + side], halves[side]
        x, y, z = columns[side * dim], columns[side * dim + 1], columns[side * dim + dim - 1]
        for i in range(n):
            square = x[i] * x[i] + y[i] * y[i]
            square = 0.5 * square if square > 2 * half * half else half * half
            density[i] = math.pi / (4 * square * aspects[side])
        for level in range(3):
            cells = (2 << 2 * level) / half
            for i in range(len(table)):
                table[i] = 0
            for i in range(n):
                key = i
                if abs(x[i]) + abs(y[i]) + abs(z[i]) < 1e12:  # beyond, a cell has no number
                    key = int(x[i] * cells + 1e6) * 7919 + int(y[i] * cells + 1e6) * 104729
                    key += int(z[i] * cells + 1e6) * 15485863
                slots[i] = (key * 0x2545F4914F6CDD1D >> 32) & mask
                table[slots[i]] += i < distinct
            for i in range(n):
                here = (table[slots[i]] - _CROWD) * (math.pi * cells * cells / distinct)
                density[i] = here if here > density[i] else density[i]
