"""Where the rows are: in memory, in a mapped file, or behind a source of blocks.

Every method sees the rows only through `Rows.reduce`: one pass that maps each block to
something small, and merges those in order.
"""

import mmap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array
from robustcv.errors import InputError
from robustcv.solver.rows.tiles import Matrix, MatrixLike, frozen, is_sparse
from robustcv.threads import parallel_map, spans

Part = TypeVar("Part")

NO_WEIGHT = "every weight is zero"
TOO_LARGE = "A or b has entries too large to square in float64; rescale them"

BLOCK_ENTRIES = 2_000_000  # of A in one task of the pool
BLOCK_ROWS = 131_072
WAVE = 32  # tasks between merges: it bounds the memory of partial results


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows of a system."""

    A: Matrix  # (m, d)
    b: np.ndarray  # (m, k)
    weights: np.ndarray | None  # (m,)
    start: int = 0  # the number of its first row in the whole system

    def __len__(self) -> int:
        return len(self.b)

    def vectors(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a column of b and the weights, as kernels take them. No weights are empty."""
        return frozen(self.b[:, side]), frozen([] if self.weights is None else self.weights)

    def part(self, start: int, stop: int) -> "Block":
        """View some of the rows."""
        if (start, stop) == (0, len(self)):
            return self
        weights = None if self.weights is None else self.weights[start:stop]
        return Block(
            row_range(self.A, start, stop), self.b[start:stop], weights, self.start + start
        )

    def check_values(self) -> None:
        """Raise for the first entry that is not finite, or weight that is negative."""
        for name, values in ("A", self.A), ("b", self.b), ("weights", self.weights):
            if values is not None:
                check_finite(values, name, self.start)
        if self.weights is not None and (self.weights < 0).any():
            row = int(np.argmax(self.weights < 0))
            raise InputError(f"weights[{self.start + row}] is negative: {self.weights[row]}")


def row_range(matrix: Matrix, start: int, stop: int) -> Matrix:
    """View rows of an array or of a CSR matrix, whose own slicing would copy them."""
    if not is_sparse(matrix):
        return matrix[start:stop]
    low, high = matrix.indptr[start], matrix.indptr[stop]
    view = type(matrix)((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    view.data, view.indices = matrix.data[low:high], matrix.indices[low:high]
    view.indptr = matrix.indptr[start : stop + 1] - low
    return view


def check_finite(values: Matrix, name: str, start: int = 0) -> None:
    """Name the first NaN or infinity of an array or sparse matrix whose first row is `start`."""
    stored = values.data if is_sparse(values) else values
    if np.isfinite(stored).all():
        return
    at = int(np.argmin(np.isfinite(stored)))
    if is_sparse(values):
        place = [np.searchsorted(values.indptr, at, "right") - 1, values.indices[at]]
    else:
        place = list(np.unravel_index(at, values.shape))
    place[0] += start
    if name == "b" and values.shape[1:] == (1,):
        place.pop()
    where = ", ".join(str(int(i)) for i in place)
    raise InputError(f"{name}[{where}] is {stored.flat[at]}; every entry must be finite")


def as_matrix(A: MatrixLike, name: str = "A") -> Matrix:
    """Return a 2-D array as it is, or a sparse matrix as CSR."""
    matrix: Matrix = A if is_sparse(A) else real_array(A, name)
    if matrix.dtype.kind != "f":  # a sparse matrix has not been checked yet
        real_array(np.empty(0, matrix.dtype), name)
    if len(shape := matrix.shape) != 2 or shape[1] == 0:
        raise InputError(f"{name} must be a matrix with at least one column, got shape {shape}")
    return matrix.tocsr() if is_sparse(matrix) else matrix


def check_shapes(A: Matrix, b: np.ndarray, weights: np.ndarray | None) -> None:
    """Refuse a b or weights that do not have one row for each row of A."""
    count = A.shape[0]
    if b.ndim not in (1, 2) or b.shape[0] != count or 0 in b.shape[1:]:
        raise InputError(f"b must have shape ({count},) or ({count}, k) to fit A, got {b.shape}")
    if weights is not None and weights.shape != (count,):
        raise InputError(f"weights must have shape ({count},) to fit A, got {weights.shape}")


def as_block(
    A: MatrixLike, b: MatrixLike, weights: ArrayLike | None = None, start: int = 0
) -> Block:
    """Check the types and shapes of a system. Its values are checked as passes read them."""
    A, b = as_matrix(A), real_array(b.toarray() if is_sparse(b) else b, "b")
    weights = None if weights is None else real_array(weights, "weights")
    check_shapes(A, b, weights)
    return Block(A, b[:, None] if b.ndim == 1 else b, weights, start)


def pieces(block: Block, group: int, least: int = 0) -> list[tuple[int, int]]:
    """Split a block into tasks of whole groups and at least `least` rows."""
    count, width = block.A.shape
    per_row = max(1, block.A.nnz // max(count, 1)) if is_sparse(block.A) else width
    size = max(min(BLOCK_ENTRIES // per_row, BLOCK_ROWS), least, 1)
    return spans(count, -(-size // group) * group)


class Rows:
    """A system in memory."""

    in_memory = True
    one_side = True  # b was given as a vector
    weight_unit = 1.0  # what the weights were divided by

    def __init__(self, block: Block, group: int = 1) -> None:
        self.block, self.group = block, group
        self.count: int | None = len(block)  # a source's is known after its first pass
        self.width: int = block.A.shape[1]
        self.sides: int = block.b.shape[1]
        self.passes = 0

    def reduce(
        self, job: Callable[[Block], Part], merge: Callable[[Sequence[Part]], Part], least: int = 0
    ) -> Part:
        """Make one pass. `least` is a floor on the rows of a task, for jobs with large results."""
        self.passes += 1
        held: list[Part] = []
        for block in self._blocks():
            tasks = [block.part(*span) for span in pieces(block, self.group, least)]
            for first, last in spans(len(tasks), WAVE):
                held = [merge(held + parallel_map(partial(self._run, job), tasks[first:last]))]
            del block, tasks  # before a source makes the next
        return held[0]

    def _blocks(self) -> Iterator[Block]:
        yield self.block

    def _run(self, job: Callable[[Block], Part], block: Block) -> Part:
        return job(block)


class MappedRows(Rows):
    """A system in memory-mapped files, whose pages are given back as soon as they are read."""

    in_memory = False

    def __init__(self, block: Block, group: int, maps: Sequence[np.memmap]) -> None:
        super().__init__(block, group)
        # Dropping the pages of a copy-on-write map would drop its changes.
        self._maps = [m._mmap for m in maps if m.mode != "c"]  # type: ignore[attr-defined]

    def _run(self, job: Callable[[Block], Part], block: Block) -> Part:
        part = job(block)
        for mapped in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
            base = np.frombuffer(mapped, np.uint8).ctypes.data
            for array in block.A, block.b, block.weights:
                if isinstance(array, np.ndarray) and 0 <= array.ctypes.data - base < len(mapped):
                    ends = np.multiply(np.subtract(array.shape, 1), array.strides)
                    low = array.ctypes.data - base + int(ends[ends < 0].sum())
                    length = int(np.abs(ends).sum()) + array.itemsize + low % mmap.PAGESIZE
                    mapped.madvise(mmap.MADV_DONTNEED, low - low % mmap.PAGESIZE, length)
        return part


class SourceRows(Rows):
    """A system that a function, or something that can be iterated again, gives block by block."""

    in_memory = False

    def __init__(self, source: object, group: int) -> None:
        if isinstance(source, Iterator):
            raise InputError(
                "a source of blocks is read several times, and an iterator only once; "
                "pass the function that makes it"
            )
        self._source = source
        self._opened: Iterator[Any] | None = self._open()
        self._first = next(self._opened, None)
        if self._first is None:
            raise InputError("the source gave no blocks")
        first = self._checked(self._first, 0, 0)
        self.one_side = np.ndim(self._first[1]) == 1
        self.group, self.count, self.passes = group, None, 0
        self.width, self.sides = first.A.shape[1], first.b.shape[1]

    def _open(self) -> Iterator[Any]:
        blocks = self._source() if callable(self._source) else self._source
        if not isinstance(blocks, Iterable) or hasattr(blocks, "shape"):
            raise InputError("b is missing; only a source of (A, b) blocks goes without it")
        return iter(blocks)

    @staticmethod
    def _checked(item: object, number: int, start: int) -> Block:
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise InputError(f"block {number} of the source is not (A, b) or (A, b, weights)")
        try:
            return as_block(item[0], item[1], item[2] if len(item) == 3 else None, start)
        except InputError as error:
            raise InputError(f"block {number} of the source: {error}") from None

    def _items(self) -> Iterator[Any]:
        opened, self._opened = self._opened, None
        if opened is not None:  # the first pass goes on from the block that gave the shape
            held, self._first = [self._first], None
            yield held.pop()
        yield from self._open() if opened is None else opened

    def _blocks(self) -> Iterator[Block]:
        start, number = 0, -1
        for item in self._items():  # enumerate would hold on to the last block
            number += 1
            block = self._checked(item, number, start)
            if (block.A.shape[1], block.b.shape[1]) != (self.width, self.sides):
                raise InputError(f"block {number} of the source has other columns than the first")
            if len(block) % self.group:
                raise InputError(f"block {number} of the source splits a group of rows")
            check_groups(block, self.group)
            start += len(block)
            yield block
            del block, item
        if self.count not in (None, start):
            raise InputError(f"the source gave {self.count:,} rows, and then {start:,}")
        check_count(start, self.width, self.group)
        self.count = start


def rows_of(M: Matrix) -> Rows:
    """Return the rows of a matrix alone, to make passes over."""
    return Rows(Block(M, np.empty((M.shape[0], 0)), None))


def check_count(count: int, width: int, group: int) -> None:
    """Refuse fewer rows than unknowns, and a last group that is not whole."""
    if count < width:
        raise InputError(f"too few rows: A has {count} for {width} unknowns")
    if count % group:
        raise InputError(f"A has {count} rows, which is not a multiple of group_size {group}")


def check_groups(block: Block, group: int) -> None:
    """Refuse weights that differ within a group."""
    if group > 1 and block.weights is not None:
        grouped = block.weights.reshape(-1, group)
        if (grouped != grouped[:, :1]).any():
            block.check_values()
            raise InputError("the rows of a group must have the same weight")


def sum_parts(parts: Sequence[Any]) -> Any:
    """The merge of jobs whose results add up."""
    return sum(parts[1:], parts[0])
