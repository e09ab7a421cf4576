"""Bit-sliced arithmetic: one vector operation works on one bit of 256 descriptors at once.

A *plane* holds the same bit of each descriptor in a tile. Adding up the planes where a query has
ones gives the ones that it shares with each descriptor, at under five operations a plane: a third
of what counting them pair by pair costs. The code is plain LLVM, for any processor.
"""

from collections.abc import Iterator

import numba
import numpy as np
from llvmlite import ir
from numba.core import base, cgutils, typing
from numba.core.types import Array, Integer
from numba.extending import intrinsic

_Two = tuple[ir.Value, ir.Value]
LANES = 4  # 64-bit words in a plane
CHOSEN, _RUN = 256, 64  # planes added up in all, and in each turn of a loop: more compile slowly
BIAS_PLANE, BIAS_BITS = 512, 9  # each descriptor's sum starts from the number in these planes


def count_ones(word: np.uint64) -> int:
    """Return how many bits of a uint64 are set."""
    return int(word).bit_count()


def screen(tile: np.ndarray, chosen: np.ndarray, least: int, passed: np.ndarray) -> None:
    """Set in `passed` the bit of at least each descriptor whose sum reaches `least`.

    `tile` is flat uint64, and `chosen` holds the uint16 positions in it of `CHOSEN` planes.
    Uncompiled, this passes everything.
    """
    passed[:] = ~np.uint64(0)


@intrinsic
def _count_ones(_: object, word: Integer) -> tuple:
    return numba.int64(numba.uint64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@intrinsic
def _screen(_: object, tile: Array, chosen: Array, least: Integer, passed: Array) -> tuple:
    return numba.void(tile, chosen, numba.int64, passed), _generate_screen


def _generate_screen(
    context: base.BaseContext, builder: ir.IRBuilder, signature: typing.Signature, arguments: list
) -> ir.Value:
    tile, chosen, passed = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data
        for i in (0, 1, 3)
    )
    word = ir.IntType(64)
    vector = ir.VectorType(word, LANES)

    def plane(position: ir.Value) -> ir.Value:
        return builder.load(
            builder.bitcast(builder.gep(tile, [position]), vector.as_pointer()), align=8
        )

    # The binary digits of each descriptor's sum, lowest first, start from its bias.
    bias = [plane(word((BIAS_PLANE + k) * LANES)) for k in range(BIAS_BITS)]
    slots = [cgutils.alloca_once_value(builder, digit) for digit in (*bias, vector(None))]
    with cgutils.for_range_slice(builder, word(0), word(CHOSEN), word(_RUN)) as (start, _):
        run = builder.gep(chosen, [start])
        positions = (builder.load(builder.gep(run, [word(i)])) for i in range(_RUN))
        planes = (plane(builder.zext(position, word)) for position in positions)
        digits = _add_planes(builder, [builder.load(slot) for slot in slots], planes)
        for digit, slot in zip(digits, slots):
            builder.store(digit, slot)

    # The sum reaches `least` if adding the complement of that, and one, overflows.
    carry = vector([-1] * LANES)
    for k, digit in enumerate(map(builder.load, slots)):
        bit = builder.sub(builder.and_(builder.lshr(arguments[2], word(k)), word(1)), word(1))
        single = builder.insert_element(vector(None), bit, word(0))
        spread = builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))
        carry = _full_adder(builder, digit, spread, carry)[1]
    builder.store(carry, builder.bitcast(passed, vector.as_pointer()), align=8)
    return context.get_dummy_value()


def _add_planes(
    builder: ir.IRBuilder, digits: list[ir.Value], planes: Iterator[ir.Value]
) -> list[ir.Value]:
    """Emit the carry-save addition of a power of two of `planes` to `digits`.

    digits[k] has weight 2^k, and so have the two planes that wait for two more in spare[k]. Two
    planes a and b travel as (a, a ^ b).
    """
    spare: dict[int, _Two] = {}
    for first in planes:
        pair, k = (first, builder.xor(first, next(planes))), 0
        while k in spare:
            digits[k], pair = _add_four(builder, digits[k], spare.pop(k), pair)
            k += 1
        spare[k] = pair
    first, either = spare.pop(k)
    digits[k], carry = _full_adder(builder, first, builder.xor(first, either), digits[k])
    for higher, digit in enumerate(digits[k + 1 :], k + 1):
        digits[higher], carry = builder.xor(digit, carry), builder.and_(digit, carry)
    return digits


def _add_four(
    builder: ir.IRBuilder, digit: ir.Value, one: _Two, other: _Two
) -> tuple[ir.Value, _Two]:
    """Emit two full adders in eight operations, giving the new digit and a pair of carries."""
    middle = builder.xor(one[1], digit)
    first = builder.or_(one[1], builder.xor(one[0], digit))  # the first carry ^ middle
    second = builder.and_(builder.not_(other[1]), builder.xor(other[0], middle))  # the second's
    return builder.xor(middle, other[1]), (builder.xor(first, middle), builder.xor(first, second))


def _full_adder(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> _Two:
    """Emit the sum and the carry of three planes."""
    either = builder.xor(a, b)
    return builder.xor(either, c), builder.or_(builder.and_(a, b), builder.and_(either, c))


if not numba.config.DISABLE_JIT:
    count_ones, screen = _count_ones, _screen
