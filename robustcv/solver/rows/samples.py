"""Weighted samples of rows, drawn so that any split into blocks gives the same sample.

Each row has a `rate` and a `uniform` number from its index. It is in the sample if
``uniform < level * rate``, so its chance is ``min(1, level * rate)``. To keep a sample within a
cap, the level is lowered (priority sampling: Duffield, Lund and Thorup, 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robustcv.errors import InputError
from robustcv.jit import LEAN, kernel
from robustcv.solver.rows.storage import NO_WEIGHT, TOO_LARGE, Block, Rows
from robustcv.solver.rows.tiles import (
    Flat,
    Matrix,
    draw_key,
    flatten,
    frozen,
    is_sparse,
    multiply,
    scramble,
)

if TYPE_CHECKING:
    from robustcv.solver.rows.wide import WideRows

_LARGEST = 1e120  # entry, and the inverse of the smallest column, that is safe to square
_CERTAIN = 2.0**200  # a rate that leaves it to the cap alone which rows are drawn
_SURPLUS = 1.1  # times the rows that are wanted, so that chance seldom leaves fewer
_ALIKE = 0.1  # of the largest weight: if all are above it, a uniform sample does as well
_PER_ROW = ("rows", "b", "weights", "index", "rate", "priority", "slope")


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of a system, in their order there."""

    rows: Matrix  # (m, d)
    b: np.ndarray  # (m,), or (m, k) before a right-hand side is chosen
    weights: np.ndarray  # the caller's
    index: np.ndarray
    rate: np.ndarray
    priority: np.ndarray  # uniform / rate
    slope: np.ndarray  # of the loss at each row, as the pass that drew it counted it
    level: float = 1.0
    wide: "WideRows | None" = None  # the same rows, if they are to be factored sparsely

    def __len__(self) -> int:
        return len(self.index)

    @property
    def whole(self) -> bool:
        """Whether a first draw took every row that has any weight."""
        return self.level == 1 and len(self) > 0 and bool((self.rate >= 1).all())

    @cached_property
    def copies(self) -> np.ndarray:
        """How many rows of the system each one stands for."""
        return 1 / np.minimum(self.level * self.rate, 1)

    @cached_property
    def mass(self) -> np.ndarray:
        """The weight of each row in an unbiased estimate of the cost."""
        return self.copies * self.weights

    @cached_property
    def flat(self) -> Flat:
        return flatten(self.rows)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(len(self))
        multiply(self.flat, 0, frozen(x), out)
        return np.subtract(self.b, out, out=out)

    def side(self, column: int) -> "Sample":
        """Choose a right-hand side."""
        b, drawn = np.ascontiguousarray(self.b[:, column]), (self.rate, self.priority, self.slope)
        return Sample(self.rows, b, self.weights, self.index, *drawn, self.level, self.wide)

    def where(self, keep: np.ndarray, level: float) -> "Sample":
        which = np.flatnonzero(keep)
        return replace(self, level=level, **{name: getattr(self, name)[which] for name in _PER_ROW})


class Sizes(NamedTuple):
    """The rows of a usual sample, of the largest that is allowed, and of the system."""

    usual: int
    most: int
    rows: int

    def grown(self, size: int) -> int:
        return min(2 * size, self.most)

    def even(self, size: int, share: float) -> float:
        """The rate that spends a share of a sample evenly; at full size, it draws every row."""
        return 1.0 if size >= self.rows else share * size / self.rows


def gather(
    block: Block,
    local: np.ndarray,
    rate: np.ndarray,
    priority: np.ndarray,
    slope: np.ndarray,
    cap: int,
) -> Sample:
    """Copy these rows of a block, or the `cap` first by priority, into a sample."""
    level = _level(priority, cap)
    if level < 1:
        keep = priority < level
        local, rate, priority, slope = local[keep], rate[keep], priority[keep], slope[keep]
    weights = np.ones(len(local)) if block.weights is None else block.weights[local]
    rows, b, weights = (
        part.astype(np.float64, copy=False) for part in (block.A[local], block.b[local], weights)
    )
    return Sample(rows, b, weights, local + block.start, rate, priority, slope, level)


def everything(block: Block) -> Sample:
    """Take a whole block as a sample."""
    zeros = np.zeros(len(block))
    ones = zeros + 1
    weights = ones if block.weights is None else block.weights.astype(np.float64, copy=False)
    rows, b = block.A.astype(np.float64, copy=False), block.b.astype(np.float64, copy=False)
    sample = Sample(rows, b, weights, np.arange(len(ones)), ones, zeros, zeros)
    check_sample(sample, block)
    return sample


def join(parts: Sequence[Sample], cap: int) -> Sample:
    """Merge the samples of consecutive blocks, keeping at most about `cap` rows."""
    if len(parts) == 1:
        return parts[0]
    priority = np.concatenate([part.priority for part in parts])
    level = min(_level(priority, cap), *(part.level for part in parts))
    if level < 1:
        parts = [part.where(part.priority < level, level) for part in parts]
    stacked: dict[str, Any] = {
        name: _stack([getattr(part, name) for part in parts]) for name in _PER_ROW
    }
    return replace(parts[0], **stacked, level=level)


def _stack(parts: list[Matrix]) -> Matrix:
    if not any(is_sparse(part) for part in parts):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_matrix(part) for part in parts], format="csr")


def _level(priority: np.ndarray, cap: int) -> float:
    # The floor keeps the rows of infinite rate, whose priority is 0.
    return max(float(np.partition(priority, cap)[cap]), 1e-300) if len(priority) > cap else 1.0


@dataclass(frozen=True)
class _Draw:
    rate: float  # of rows that have no weights
    cap: int
    key: int
    group: int
    by_weight: bool

    def __call__(self, block: Block) -> Sample:
        numbers, rate = np.empty(len(block)), np.broadcast_to(self.rate, len(block))
        _fill_uniform(self.key, block.start, self.group, numbers)
        if (weights := block.weights) is not None:
            if not ((weights >= 0) & (weights < np.inf)).all():
                block.check_values()
            wanted = np.maximum(_CERTAIN * weights.astype(float), 1) if self.by_weight else _CERTAIN
            rate = (weights > 0) * wanted
        local = np.flatnonzero(numbers < rate)
        rate = rate[local]
        sample = gather(block, local, rate, numbers[local] / rate, 0 * rate, self.cap)
        check_sample(sample, block, whole=False)
        return sample

    def merge(self, parts: Sequence[Sample]) -> Sample:
        return join(parts, self.cap)


def uniform_sample(rows: Rows, size: int, rng: np.random.Generator) -> Sample:
    """Draw about `size` of the rows that have any weight, all equally likely."""
    return _draw(rows, size, rng, by_weight=False)


def weighted_sample(rows: Rows, size: int, rng: np.random.Generator) -> Sample:
    """Draw about `size` rows, with chances that follow their weights: a few may carry the fit."""
    return _draw(rows, size, rng, by_weight=True)


def _draw(rows: Rows, size: int, rng: np.random.Generator, by_weight: bool) -> Sample:
    group = rows.group
    if rows.in_memory and rows.count is not None and _alike(rows.block.weights, by_weight):
        items = rows.count // group  # this takes no pass
        chosen = np.sort(
            rng.choice(items, min(max(size // group, 1), items), replace=False, shuffle=False)
        )
        local = (chosen[:, None] * group + np.arange(group)).ravel()
        rate = np.full(len(local), len(chosen) / items)
        sample = gather(rows.block, local, rate, 0 * rate, 0 * rate, len(local))
        check_sample(sample, rows.block)
        return sample
    share = _CERTAIN if rows.count is None else min(1.0, _SURPLUS * size / rows.count)
    draw = _Draw(share, max(size, group), draw_key(rng), group, by_weight)
    sample = rows.reduce(draw, draw.merge)
    if len(sample):
        return sample
    if share < _CERTAIN:  # chance left a tiny sample empty, or no row has any weight
        draw = replace(draw, rate=_CERTAIN)
        if len(sample := rows.reduce(draw, draw.merge)):
            return sample
    raise InputError(NO_WEIGHT)


def _alike(weights: np.ndarray | None, by_weight: bool) -> bool:
    return weights is None or weights.min() > by_weight * _ALIKE * weights.max()


def check_sample(sample: Sample, block: Block, *, whole: bool = True) -> None:
    """If the sample holds a bad value, name the first in its block, which may be all rows."""
    sizes = _column_squares(sample.rows).tolist() + _column_squares(sample.b).tolist()
    if block.weights is not None and not ((sample.weights >= 0) & (sample.weights < np.inf)).all():
        block.check_values()
    if not sum(sizes) < _LARGEST**2:
        block.check_values()
        raise InputError(TOO_LARGE)
    # Squares of 1e-200 are zero, as are those of a dummy column that the sample missed.
    if not whole or min(sizes) >= _LARGEST**-2:
        return
    for matrix, drawn in (block.A, sample.rows), (block.b, sample.b):
        for column in np.flatnonzero(_column_squares(drawn) < _LARGEST**-2):
            if abs(drawn[:, [column]]).max() > 0 and abs(matrix[:, [column]]).max() < 1 / _LARGEST:
                raise InputError("a column of A or b is too small to square in float64; rescale it")


def _column_squares(matrix: Matrix) -> np.ndarray:
    if is_sparse(matrix):
        with np.errstate(over="ignore"):
            return np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])
    out = np.zeros(matrix.shape[1])
    _add_column_squares(frozen(matrix), out)
    return out


@kernel(**LEAN)
def _add_column_squares(matrix: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(matrix), 256):
        part = matrix[first : first + 256]
        for j in range(len(out)):
            total = 0.0
            for i in range(len(part)):
                total += part[i, j] * part[i, j]
            out[j] += total


@kernel(calls=[scramble], **LEAN)
def uniform(key: int, item: int) -> float:
    """A uniform number in (0, 1) for a row or a group."""
    return (np.int64(scramble(key, item) >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


@kernel(calls=[scramble], **LEAN)
def _fill_uniform(key: int, start: int, group: int, out: np.ndarray) -> None:
    item = start // group
    for first in range(0, len(out), group):
        value = uniform(key, item)
        item += 1
        for i in range(first, first + group):
            out[i] = value
