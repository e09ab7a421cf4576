"""Cubic convolution (Keys, 1981) of a row of BGR values, in vector instructions.

Numba vectorises across pixels, which here would gather every value by itself. The intrinsic
below works across the channels and taps of one pixel, which lie side by side in memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from robustcv.jit import INNER, kernel

PHASE_BITS = 6  # a position is kept to 1/64 of a pixel
_SHARPNESS = -0.6  # Keys's a: between his -0.5, which is soft, and OpenCV's -0.75, which rings
_SINGLE, _WHOLE, _INDEX = ir.FloatType(), ir.IntType(32), ir.IntType(64)
FAST: dict[str, Any] = INNER | {"fastmath": True}  # for painting's inner kernels
_FUSE = ("contract",)


def _tap_table() -> np.ndarray:
    """Return the weights of four pixels, thrice each, at positions from the first to the fourth.

    Between the middle two this is Keys's cubic. The rest serves a photo's edge, and is linear.
    """
    position = np.arange((3 << PHASE_BITS) + 1)[:, None] / (1 << PHASE_BITS)
    t, a = np.abs(position - np.arange(4)), _SHARPNESS
    cubic = np.where(t <= 1, ((a + 2) * t - a - 3) * t * t + 1, a * (((t - 5) * t + 8) * t - 4))
    taps = np.where((position >= 1) & (position <= 2), cubic, np.maximum(1 - t, 0))
    return np.ascontiguousarray(taps.repeat(3, axis=1), np.float32).reshape(-1)


TAPS = _tap_table()


@kernel(**FAST)
def sample_row(
    colour: np.ndarray,
    curves: np.ndarray,
    taps: np.ndarray,
    places: np.ndarray,
    count: int,
    mixed: np.ndarray,
    levels: np.ndarray,
    tones: np.ndarray,
) -> None:
    """Fill `tones` (3, count) with interpolated levels, times `curves` at each pixel's largest.

    The rows of `places` hold the x and y of blocks of 4 x 4 pixels, which must lie inside
    `colour`, and then the x and y within each block. `mixed` and `levels` are scratch.
    """
    for i in range(count):
        _bicubic(colour, places[0, i], places[1, i], places[2, i], places[3, i], taps, mixed, i)
    top = np.float32(curves.shape[1] - 1)
    for k in range(3 * count):
        levels[k] = np.int32(min(max(mixed[k] + np.float32(0.5), np.float32(0)), top))
    for i in range(count):
        largest = max(max(levels[3 * i], levels[3 * i + 1]), levels[3 * i + 2])
        for c in range(3):
            tones[c, i] = curves[c, largest] * np.float32(np.int32(levels[3 * i + c]))


@intrinsic
def _bicubic(
    typing: Any, colour: Any, x: Any, y: Any, across: Any, down: Any, taps: Any, out: Any, i: Any
) -> tuple[Any, Any]:
    """Weigh a 4 x 4 block, and store B, G, R and a spare value from ``out[3 * i]`` on.

    The twelve values of each row are read as two vectors of eight, which overlap.
    """

    def generate(context: Any, build: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        image, table, result = (
            context.make_array(signature.args[k])(context, build, arguments[k]) for k in (0, 5, 6)
        )
        level, singles = context.get_data_type(colour.dtype), ir.VectorType(_SINGLE, 8)

        def vector_at(array: Any, at: ir.Value, more: int, kind: ir.Type, lanes: int) -> ir.Value:
            first = build.gep(array.data, [build.add(at, _INDEX(more))])
            return build.bitcast(first, ir.VectorType(kind, lanes).as_pointer())

        def pick(values: ir.Value, lanes: list[int]) -> ir.Value:
            return build.shuffle_vector(values, values, ir.VectorType(_WHOLE, len(lanes))(lanes))

        def sum_of_four(terms: list[ir.Value]) -> ir.Value:
            return build.fadd(*(build.fadd(*terms[k::2], flags=_FUSE) for k in (0, 1)))

        stride = build.mul(build.extract_value(image.shape, 1), _INDEX(3))
        corner = build.add(build.mul(arguments[2], stride), build.mul(arguments[1], _INDEX(3)))
        across, down = (build.mul(phase, _INDEX(12)) for phase in arguments[3:5])
        pixels = []
        for start, firsts in ((0, (0, 3)), (4, (2, 5))):
            terms = []
            for row in range(4):
                offset = build.add(corner, build.mul(stride, _INDEX(row)))
                values = build.load(vector_at(image, offset, start, level, 8), align=1)
                tap = pick(build.load(vector_at(table, down, 3 * row, _SINGLE, 1)), [0] * 8)
                terms.append(build.fmul(build.uitofp(values, singles), tap, flags=_FUSE))
            column_taps = build.load(vector_at(table, across, start, _SINGLE, 8), align=4)
            weighed = build.fmul(sum_of_four(terms), column_taps)
            pixels += [pick(weighed, [k, k + 1, k + 2, k + 2]) for k in firsts]
        target = vector_at(result, build.mul(arguments[7], _INDEX(3)), 0, _SINGLE, 4)
        build.store(sum_of_four(pixels), target, align=4)
        return context.get_dummy_value()

    return types.void(colour, *[types.int64] * 4, taps, out, types.int64), generate
