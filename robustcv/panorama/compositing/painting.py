"""The one pass over full-size pixels: warp, tone and mix a photo into the canvas.

Runs of pixels go through short loops, each of which vectorises. OpenCV's bicubic ``remap`` alone
takes about twice as long as the whole pass. Outer loops take their counts from the arrays: with a
constant, LLVM would copy the loop inside and compile each copy.
"""

from dataclasses import dataclass

import numpy as np

from robustcv.jit import INNER, kernel
from robustcv.panorama.compositing.bicubic import FAST, PHASE_BITS, TAPS, sample_row

_RUN = 192  # pixels of a row that pass through each loop together, within the first-level cache
_NO_ALPHA = np.zeros((0, 0), np.uint8)


@dataclass(frozen=True, eq=False)
class Brush:
    """One photo, ready to be painted. Its grids have a node every `step` pixels of the canvas."""

    colour: np.ndarray  # (h, w, 3) uint8 or uint16, at least 4 x 4
    alpha: np.ndarray | None  # (h, w) uint8
    curves: np.ndarray  # (3, levels) float32: each channel's factor, by the largest's level
    shoulder: tuple[float, float]  # the knee and the bend, as `ease` takes them
    nodes: np.ndarray  # (m, n, 3) float32: the photo's x and y, and its weight from 0 to 1
    gains: np.ndarray  # (m, n, 3) float32: the factor for each channel
    step: int
    corners: list[tuple[int, int]]  # the canvas pixel of the first node, for each copy to paint

    def __post_init__(self) -> None:
        fits = (
            min(self.colour.shape[:2]) >= 4
            and self.colour.shape[2] == 3
            and (self.alpha is None or self.alpha.shape == self.colour.shape[:2])
            and self.curves.shape == (3, 256**self.colour.itemsize)
            and self.nodes.shape == self.gains.shape
            and all(left % self.step == 0 for left, _ in self.corners)
        )
        if not fits:
            raise ValueError("the arrays of a brush do not fit each other")

    def paint(self, image: np.ndarray, filled: np.ndarray, top: int = 0) -> None:
        """Mix the photo into the canvas's rows from `top`, adding its weight to `filled`."""
        length = max(_RUN // self.step, 1) * self.step
        reals, places = np.zeros((20, length), np.float32), np.empty((4, length), np.int32)
        scratch = reals, places, reals[16:].reshape(-1), np.empty(3 * length, np.uint32)
        photo = self.colour, _NO_ALPHA if self.alpha is None else self.alpha, self.curves
        grids = np.ascontiguousarray(self.nodes), np.ascontiguousarray(self.gains)
        canvas = image.reshape(len(image), -1), filled
        shoulder = np.array([*self.shoulder, self.curves.shape[1] - 1], np.float32)
        for x, y in self.corners:
            _paint(photo, shoulder, TAPS, grids, (x, y - top), self.step, scratch, canvas)


@kernel(calls=[sample_row])
def _paint(
    photo: tuple[np.ndarray, ...],
    shoulder: np.ndarray,
    taps: np.ndarray,
    grids: tuple[np.ndarray, ...],
    corner: tuple[int, int],
    step: int,
    scratch: tuple[np.ndarray, ...],
    canvas: tuple[np.ndarray, ...],
) -> None:
    (colour, alpha, curves), nodes, (image, filled) = photo, grids[0], canvas
    (left, top), (reals, places, mixed, levels) = corner, scratch
    fields, tones, shares = reals[:12], reals[12:15], reals[15]
    cells, (height, width) = reals.shape[1] // step, filled.shape
    for band in range(max(-top // step, 0), min(-((top - height) // step), len(nodes) - 1)):
        cell, end = max(-left // step, 0), min(-((left - width) // step), nodes.shape[1] - 1)
        while cell < end:
            first = cell
            while cell < min(end, first + cells) and (
                nodes[band, cell, 2] + nodes[band, cell + 1, 2] > 0
                or nodes[band + 1, cell, 2] + nodes[band + 1, cell + 1, 2] > 0
            ):
                cell += 1
            if cell == first:
                cell += 1
                continue
            for k in range(len(grids)):
                _spread(grids[k], band, first, cell, step, fields[6 * k :])
            low, high = left + first * step, min(left + cell * step, width)
            for row in range(max(top + band * step, 0), min(top + (band + 1) * step, height)):
                down = np.float32((row - top - band * step) / step)
                _locate(fields, down, colour, alpha, places, shares, filled[row, low:high])
                sample_row(colour, curves, taps, places, high - low, mixed, levels, tones)
                _mix(fields[6:], down, tones, shares, shoulder, image[row, 3 * low : 3 * high])


@kernel(**INNER)
def _spread(grid: np.ndarray, band: int, first: int, end: int, step: int, out: np.ndarray) -> None:
    """Interpolate three fields along the top of a run of cells, and their change to its bottom."""
    part = np.float32(1 / step)
    for field in range(grid.shape[2]):
        upper, lower = grid[band, first : end + 1, field], grid[band + 1, first : end + 1, field]
        at = np.uint64(0)
        for cell in range(end - first):
            value, change = upper[cell], lower[cell] - upper[cell]
            slope = (upper[cell + 1] - value) * part
            twist = (lower[cell + 1] - upper[cell + 1] - change) * part
            for _ in range(step):
                out[field, at], out[field + 3, at] = value, change
                value += slope
                change += twist
                at += np.uint64(1)


@kernel(**FAST)
def _locate(
    fields: np.ndarray,
    down: float,
    colour: np.ndarray,
    alpha: np.ndarray,
    places: np.ndarray,
    shares: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Find each pixel's 4 x 4 block of the photo, its place there, and its share of the mix."""
    zero, half, phases = np.float32(0), np.float32(0.5), np.float32(1 << PHASE_BITS)
    last_x, last_y = np.float32(colour.shape[1] - 1), np.float32(colour.shape[0] - 1)
    for i in range(len(filled)):
        x, y = fields[0, i] + down * fields[3, i], fields[1, i] + down * fields[4, i]
        near_x, near_y = min(max(x, zero), last_x), min(max(y, zero), last_y)
        weight = max(fields[2, i] + down * fields[5, i], zero) * np.float32(254) + np.float32(1)
        shares[i] = weight if max(abs(x - near_x), abs(y - near_y)) <= half else zero
        places[2, i] = np.int32(near_x * phases + half)
        places[3, i] = np.int32(near_y * phases + half)
    for axis in range(len(places) // 2):
        last_block, last = np.int32(colour.shape[1 - axis] - 4), np.int32(3 << PHASE_BITS)
        blocks, fine = places[axis], places[axis + 2]
        for i in range(len(filled)):  # clamped as integers, so not even a NaN reads outside
            block = min(max(np.int32((fine[i] >> PHASE_BITS) - 1), np.int32(0)), last_block)
            blocks[i] = block
            fine[i] = min(max(np.int32(fine[i] - (block << PHASE_BITS)), np.int32(0)), last)
    if alpha.size:
        for i in range(len(filled)):
            column = places[0, i] + (places[2, i] >> PHASE_BITS)
            if not alpha[places[1, i] + (places[3, i] >> PHASE_BITS), column]:
                shares[i] = zero
    for i in range(len(filled)):
        total = shares[i] + np.float32(filled[i])
        filled[i] = np.int32(min(total, np.float32(255)))
        shares[i] /= max(total, half)


@kernel(**FAST)
def _mix(
    gains: np.ndarray,
    down: float,
    tones: np.ndarray,
    shares: np.ndarray,
    shoulder: np.ndarray,
    pixels: np.ndarray,
) -> None:
    count, knee, bend, limit = len(pixels) // 3, shoulder[0], shoulder[1], shoulder[2]
    for c in range(len(tones)):
        for i in range(count):
            tones[c, i] *= gains[c, i] + down * gains[3 + c, i]
    for i in range(count):
        slope, grey = ease(tones, i, knee, bend, limit)
        for c in range(3):
            old = np.float32(pixels[3 * i + c])
            mixed = old + shares[i] * (slope * tones[c, i] + grey - old)
            pixels[3 * i + c] = np.int32(mixed + np.float32(0.5))


@kernel(**FAST)
def ease(
    tones: np.ndarray, i: int, knee: float, bend: float, limit: float
) -> tuple[np.float32, np.float32]:
    """Return the slope and offset that take pixel `i` of `tones` over the shoulder, up to `limit`.

    The pixel keeps its hue, and pales as much as it is dimmed, as on film.
    """
    top = max(max(tones[0, i], tones[1, i]), max(tones[2, i], knee))
    easing = np.float32(1) + bend * (top - knee)
    factor = min(knee * easing + top - knee, limit * easing) / (top * easing)
    return factor * factor, top * (factor - factor * factor)
