"""The one pass over full-size pixels: warp, tone and mix a photo into the canvas.

Runs of pixels go through short loops, each of which vectorises. OpenCV's bicubic ``remap`` alone
takes over twice as long as the whole pass.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from robustcv.jit import REORDER, kernel

_BITS = 6
_PHASES = 1 << _BITS  # positions between two pixels
_RUN = 192  # pixels of a row that pass through each stage together, within the first-level cache
_FUSE = ("contract",)
_NO_ALPHA = np.zeros((0, 0), np.uint8)


def _tap_table() -> np.ndarray:
    """Weights of four pixels, thrice each, for positions from the first to the fourth.

    Between the middle two this is Keys's cubic. The rest serves a photo's edge, and is linear.
    """
    position = np.arange(3 * _PHASES + 1)[:, None] / _PHASES
    t, a = np.abs(position - np.arange(4)), -0.6
    cubic = np.where(t <= 1, ((a + 2) * t - a - 3) * t * t + 1, a * (((t - 5) * t + 8) * t - 4))
    taps = np.where((position >= 1) & (position <= 2), cubic, np.maximum(1 - t, 0))
    return np.ascontiguousarray(taps.repeat(3, axis=1), np.float32).reshape(-1)


_TAPS = _tap_table()


def paint(
    colour: np.ndarray,
    alpha: np.ndarray | None,
    curves: np.ndarray,
    nodes: np.ndarray,
    gains: np.ndarray,
    corner: tuple[int, int],
    step: int,
    rows: tuple[int, int],
    image: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Mix a photo into `rows` of `image`, adding its weight, out of 255, to `filled`.

    Parameters
    ----------
    colour : (h, w, 3) array of the type of `image`, at least 4 x 4
    alpha : (h, w) uint8 array, or None
    curves : (3, levels) float32 array
        The tone of each level of each channel.
    nodes, gains : (m, n, 3) float32 arrays
        Every `step` pixels from the canvas pixel `corner`: the photo's x and y and its weight,
        and the factor for each channel.
    """
    levels = np.iinfo(image.dtype).max + 1
    if min(colour.shape[:2]) < 4 or colour.shape[2] != 3 or colour.dtype != image.dtype:
        raise ValueError(f"cannot paint {colour.shape} {colour.dtype} on {image.dtype}")
    if curves.shape != (3, levels) or nodes.shape != gains.shape:
        raise ValueError("the curves or the gains do not fit")
    mask = _NO_ALPHA if alpha is None else alpha
    length = max(_RUN // step, 1) * step
    scratch = np.zeros((20, length), np.float32), np.empty((7, length), np.int32)
    _paint(colour, mask, curves, _TAPS, nodes, gains, *corner, step, *rows, *scratch, image, filled)


@intrinsic
def _bicubic(
    typing: Any,
    colour: Any,
    x: Any,
    y: Any,
    taps: Any,
    phase_x: Any,
    phase_y: Any,
    out: Any,
    i: Any,
) -> tuple[Any, Any]:
    """Weigh the 4 x 4 pixels from (x, y), and store B, G, R and a spare from ``out[3 * i]``.

    The twelve values of each row of the block are read as two overlapping vectors of eight.
    """

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        pixels, table, levels = (
            context.make_array(signature.args[k])(context, build, arguments[k]) for k in (0, 3, 6)
        )
        single, whole, index = ir.FloatType(), ir.IntType(32), arguments[1].type
        eight, level = ir.VectorType(single, 8), context.get_data_type(colour.dtype)

        def place(array: Any, offset: Any, more: int, element: Any, lanes: int) -> Any:
            pointer = build.gep(array.data, [build.add(offset, index(more))])
            return build.bitcast(pointer, ir.VectorType(element, lanes).as_pointer())

        def pick(values: Any, lanes: list[int]) -> Any:
            return build.shuffle_vector(values, values, ir.VectorType(whole, len(lanes))(lanes))

        def total(terms: list[Any]) -> Any:
            return build.fadd(*(build.fadd(*terms[k::2], flags=_FUSE) for k in (0, 1)))

        stride = build.mul(build.extract_value(pixels.shape, 1), index(3))
        offset = build.add(build.mul(arguments[2], stride), build.mul(arguments[1], index(3)))
        across, down = (build.mul(phase, index(12)) for phase in arguments[4:6])
        halves: tuple[list[Any], list[Any]] = ([], [])
        for row in range(4):
            tap = pick(build.load(place(table, down, 3 * row, single, 1)), [0] * 8)
            for terms, start in zip(halves, (0, 4)):
                values = build.load(place(pixels, offset, start, level, 8), align=1)
                terms.append(build.fmul(build.uitofp(values, eight), tap, flags=_FUSE))
            offset = build.add(offset, stride)
        left, right = (
            build.fmul(total(terms), build.load(place(table, across, start, single, 8), align=4))
            for terms, start in zip(halves, (0, 4))
        )
        mixed = total(
            [
                pick(v, [k, k + 1, k + 2, k + 2])
                for v, k in ((left, 0), (left, 3), (right, 2), (right, 5))
            ]
        )
        build.store(mixed, place(levels, build.mul(arguments[7], index(3)), 0, single, 4), align=4)
        return context.get_dummy_value()

    number = types.int64
    return types.void(colour, number, number, taps, number, number, out, number), generate


@kernel(_nrt=False)
def _paint(
    colour: np.ndarray,
    alpha: np.ndarray,
    curves: np.ndarray,
    taps: np.ndarray,
    nodes: np.ndarray,
    gains: np.ndarray,
    left: int,
    top: int,
    step: int,
    start: int,
    stop: int,
    reals: np.ndarray,
    places: np.ndarray,
    image: np.ndarray,
    filled: np.ndarray,
) -> None:
    fields, tones, shares = reals[:12], reals[12:15], reals[15]
    mixed, levels = reals[16:].reshape(-1), places[4:].reshape(-1).view(np.uint32)
    cells, canvas = reals.shape[1] // step, image.reshape(len(image), -1)
    for band in range(max((start - top) // step, 0), min(-((top - stop) // step), len(nodes) - 1)):
        cell = max(-left // step, 0)
        end = min(-((left - filled.shape[1]) // step), nodes.shape[1] - 1)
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
            _spread(nodes, gains, band, first, cell, step, fields)
            low, high = left + first * step, min(left + cell * step, filled.shape[1])
            for row in range(max(top + band * step, start), min(top + (band + 1) * step, stop)):
                down = np.float32((row - top - band * step) / step)
                _locate(fields, down, colour, alpha, places, shares, filled[row, low:high])
                _sample(colour, curves, taps, places, high - low, mixed, levels, tones)
                _mix(
                    fields,
                    down,
                    tones,
                    shares,
                    curves.shape[1] - 1,
                    canvas[row, 3 * low : 3 * high],
                )


@kernel(fastmath=REORDER, _nrt=False)
def _spread(
    nodes: np.ndarray,
    gains: np.ndarray,
    band: int,
    first: int,
    end: int,
    step: int,
    out: np.ndarray,
) -> None:
    """Interpolate six fields along the top of a run of cells, and their change to its bottom."""
    part = np.float32(1 / step)
    for field in range(6):
        grid, c = (nodes, field) if field < 3 else (gains, field - 3)
        at = np.uint64(0)
        for cell in range(first, end):
            value, change = grid[band, cell, c], grid[band + 1, cell, c] - grid[band, cell, c]
            slope = (grid[band, cell + 1, c] - value) * part
            twist = (grid[band + 1, cell + 1, c] - grid[band, cell + 1, c] - change) * part
            for _ in range(step):
                out[field, at], out[field + 6, at] = value, change
                value += slope
                change += twist
                at += np.uint64(1)


@kernel(fastmath=True, _nrt=False)
def _locate(
    fields: np.ndarray,
    down: float,
    colour: np.ndarray,
    alpha: np.ndarray,
    places: np.ndarray,
    shares: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Find each pixel's 4 x 4 block of the photo, its phases there, and its share of the mix."""
    zero, half, phases = np.float32(0), np.float32(0.5), np.float32(_PHASES)
    last_x, last_y = np.float32(colour.shape[1] - 1), np.float32(colour.shape[0] - 1)
    for i in range(len(filled)):
        x, y = fields[0, i] + down * fields[6, i], fields[1, i] + down * fields[7, i]
        near_x, near_y = min(max(x, zero), last_x), min(max(y, zero), last_y)
        weight = max(fields[2, i] + down * fields[8, i], zero) * np.float32(254) + np.float32(1)
        shares[i] = weight if max(abs(x - near_x), abs(y - near_y)) <= half else zero
        places[2, i] = np.int32(near_x * phases + half)
        places[3, i] = np.int32(near_y * phases + half)
    if alpha.size:
        for i in range(len(filled)):
            if not alpha[places[3, i] >> _BITS, places[2, i] >> _BITS]:
                shares[i] = zero
    for axis in range(2):
        last_block = np.int32(colour.shape[1 - axis] - 4)
        blocks, fine = places[axis], places[axis + 2]
        for i in range(len(filled)):
            block = min(max(np.int32((fine[i] >> _BITS) - 1), np.int32(0)), last_block)
            blocks[i] = block
            fine[i] -= block << _BITS
    for i in range(len(filled)):
        total = shares[i] + np.float32(filled[i])
        filled[i] = np.int32(min(total, np.float32(255)))
        shares[i] /= max(total, half)


@kernel(fastmath=True, _nrt=False)
def _sample(
    colour: np.ndarray,
    curves: np.ndarray,
    taps: np.ndarray,
    places: np.ndarray,
    count: int,
    mixed: np.ndarray,
    levels: np.ndarray,
    tones: np.ndarray,
) -> None:
    for i in range(count):
        _bicubic(colour, places[0, i], places[1, i], taps, places[2, i], places[3, i], mixed, i)
    top = np.float32(curves.shape[1] - 1)
    for k in range(3 * count):
        levels[k] = np.int32(min(max(mixed[k] + np.float32(0.5), np.float32(0)), top))
    for i in range(count):
        for c in range(3):
            tones[c, i] = curves[c, levels[3 * i + c]]


@kernel(fastmath=True, _nrt=False)
def _mix(
    fields: np.ndarray,
    down: float,
    tones: np.ndarray,
    shares: np.ndarray,
    brightest: int,
    pixels: np.ndarray,
) -> None:
    count, limit, half = len(pixels) // 3, np.float32(brightest), np.float32(0.5)
    for c in range(3):
        for i in range(count):
            tones[c, i] = min(tones[c, i] * (fields[3 + c, i] + down * fields[9 + c, i]), limit)
    for i in range(count):
        for c in range(3):
            old = np.float32(pixels[3 * i + c])
            pixels[3 * i + c] = np.int32(old + shares[i] * (tones[c, i] - old) + half)
