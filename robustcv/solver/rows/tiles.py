"""Kernels that read a tile of A's rows where they lie: row-major, column-major or sparse.

Every pass over A is a loop over tiles small enough to stay in the cache, so that whatever the
pass does with a tile, A is read from memory once. Other kernels call these and never index A.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeGuard, Union

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike, DTypeLike

from robustcv.jit import LEAN, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

ROW_MAJOR, COLUMN_MAJOR, SPARSE = 0, 1, 2
_TILE_ROWS, _COLUMN_RUN = 256, 1024  # rows of a tile; a column-major matrix needs longer runs
# Bytes of a cache line, and entries of A that are asked for early. The processor's own prefetching
# falls behind a loop that does this much with each row, which costs a pass a fifth more.
_LINE, _AHEAD = 64, 1024


class Sparse(Protocol):
    def tocsr(self) -> "csr_matrix": ...


Matrix = Union[np.ndarray, "csr_matrix"]
MatrixLike = ArrayLike | Sparse


class Flat(NamedTuple):
    """A view of a matrix that has one Numba type for every layout."""

    values: np.ndarray  # 1-D, float32 or float64
    layout: int
    step: int  # between rows if row-major, between columns if column-major
    width: int
    indices: np.ndarray  # these two as in CSR
    indptr: np.ndarray


class _Flat32(Flat):
    """Numba 0.59 tells named tuples apart by their class, and not by their arrays' types."""


def frozen(array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return a contiguous read-only view, copying only if needed, so kernels see one type."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


NO_INDICES, NO_INDPTR = frozen([], np.int32), frozen([], np.int64)


def is_sparse(matrix: object) -> TypeGuard["csr_matrix"]:
    """Tell a SciPy sparse matrix, without importing SciPy."""
    return hasattr(matrix, "tocsr")


def flatten(matrix: Matrix) -> Flat:
    """View a 2-D array or a CSR matrix. Only an odd type or stride makes a copy."""
    count, width = matrix.shape
    dtype = np.dtype(np.float32 if matrix.dtype == np.float32 else np.float64)
    kind = _Flat32 if dtype == np.float32 else Flat
    if is_sparse(matrix):
        indices, indptr = frozen(matrix.indices, np.int32), frozen(matrix.indptr, np.int64)
        return kind(frozen(matrix.data, dtype), SPARSE, 0, width, indices, indptr)
    size = dtype.itemsize
    if matrix.dtype == dtype and matrix.flags.aligned and not matrix.flags.c_contiguous:
        down, across = matrix.strides
        for layout, near, far in (ROW_MAJOR, across, down), (COLUMN_MAJOR, down, across):
            if near == size and far > 0 and far % size == 0:
                length = ((count - 1) * down + (width - 1) * across) // size + 1
                values = as_strided(matrix, (length,), (size,), writeable=False)
                return kind(values, layout, far // size, width, NO_INDICES, NO_INDPTR)
    return kind(frozen(matrix, dtype).ravel(), ROW_MAJOR, width, width, NO_INDICES, NO_INDPTR)


def tile_rows(flat: Flat, group: int = 1) -> int:
    """Return the rows of one tile, in whole groups."""
    rows = _COLUMN_RUN if flat.layout == COLUMN_MAJOR else _TILE_ROWS
    return -(-rows // group) * group


@intrinsic
def _prefetch(typing: Any, values: Any, index: Any) -> tuple[Any, Any]:
    """Ask for ``values[index]`` to be brought into the cache. Beyond the array it does nothing."""

    def generate(context: Any, build: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, build, arguments[0]).data
        address, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, whole, whole, whole])
        hint = cgutils.get_or_insert_function(build.module, kind, "llvm.prefetch.p0")
        place = build.bitcast(build.gep(data, [arguments[1]]), address)
        build.call(hint, [place, whole(0), whole(2), whole(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return types.void(values, types.int64), generate


@kernel(**LEAN)
def multiply(A: Flat, first: int, x: np.ndarray, out: np.ndarray) -> None:
    """out[i] = A[first + i] @ x."""
    count = len(out)
    if A.layout == ROW_MAJOR:
        for i in range(count):
            row = A.values[(first + i) * A.step :]
            total = 0.0
            for j in range(A.width):
                total += row[j] * x[j]
            out[i] = total
    elif A.layout == COLUMN_MAJOR:
        for i in range(count):
            out[i] = 0.0
        for j in range(A.width):
            column, factor = A.values[j * A.step + first :], x[j]
            for i in range(count):
                out[i] += column[i] * factor
    else:
        for i in range(count):
            total = 0.0
            for at in range(A.indptr[first + i], A.indptr[first + i + 1]):
                total += A.values[at] * x[A.indices[at]]
            out[i] = total


@kernel(**LEAN)
def measure(A: Flat, first: int, count: int, vectors: np.ndarray, out: np.ndarray) -> None:
    """out[k, i] = A[first + i] @ vectors[k] for k < 3; out[3, i] = |A[first + i] * vectors[3]|²."""
    v0, v1, v2, v3 = vectors[0], vectors[1], vectors[2], vectors[3]
    out0, out1, out2, out3 = out[0], out[1], out[2], out[3]
    if A.layout == ROW_MAJOR:
        per_line = _LINE // A.values.itemsize
        ahead, lines = _AHEAD // A.width + 1, (A.width + per_line - 1) // per_line
        for i in range(0, count, 2):  # two rows share each load of the vectors
            k = min(i + 1, count - 1)
            upper, lower = np.uint64((first + i) * A.step), np.uint64((first + k) * A.step)
            for line in range(lines):
                _prefetch(A.values, (first + i + ahead) * A.step + per_line * line)
                _prefetch(A.values, (first + k + ahead) * A.step + per_line * line)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for j in range(np.uint64(A.width)):  # unsigned, as a slice for each row costs more
                a, c = A.values[upper + j], A.values[lower + j]
                s0, s1 = s0 + a * v0[j], s1 + a * v1[j]
                s2, s3 = s2 + a * v2[j], s3 + (a * v3[j]) ** 2
                t0, t1 = t0 + c * v0[j], t1 + c * v1[j]
                t2, t3 = t2 + c * v2[j], t3 + (c * v3[j]) ** 2
            out0[i], out1[i], out2[i], out3[i] = s0, s1, s2, s3
            out0[k], out1[k], out2[k], out3[k] = t0, t1, t2, t3
    elif A.layout == COLUMN_MAJOR:
        for i in range(count):
            out0[i] = out1[i] = out2[i] = out3[i] = 0.0
        for j in range(A.width):
            column = A.values[j * A.step + first :]
            s0, s1, s2, s3 = v0[j], v1[j], v2[j], v3[j]
            for i in range(count):
                a = column[i]
                out0[i] += a * s0
                out1[i] += a * s1
                out2[i] += a * s2
                out3[i] += (a * s3) ** 2
    else:
        for i in range(count):
            s0 = s1 = s2 = s3 = 0.0
            for at in range(A.indptr[first + i], A.indptr[first + i + 1]):
                a, j = A.values[at], A.indices[at]
                s0, s1 = s0 + a * v0[j], s1 + a * v1[j]
                s2, s3 = s2 + a * v2[j], s3 + (a * v3[j]) ** 2
            out0[i], out1[i], out2[i], out3[i] = s0, s1, s2, s3


@kernel(**LEAN)
def accumulate(A: Flat, first: int, factors: np.ndarray, out: np.ndarray) -> None:
    """out += sum_i factors[i] * A[first + i]."""
    count = len(factors)
    if A.layout == ROW_MAJOR:
        whole, step, at = count - count % 4, np.uint64(A.step), A.values
        for i in range(0, whole, 4):
            a = np.uint64((first + i) * A.step)
            b, c, e = a + step, a + step + step, a + step + step + step
            fa, fb, fc, fe = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
            for j in range(np.uint64(A.width)):
                out[j] += fa * at[a + j] + fb * at[b + j] + fc * at[c + j] + fe * at[e + j]
        for i in range(whole, count):
            add_row(A, first + i, factors[i], out)
    elif A.layout == COLUMN_MAJOR:
        for j in range(A.width):
            column = A.values[j * A.step + first :]
            total = 0.0
            for i in range(count):
                total += column[i] * factors[i]
            out[j] += total
    else:
        for i in range(count):
            add_row(A, first + i, factors[i], out)


@kernel(**LEAN)
def add_row(A: Flat, i: int, factor: float, out: np.ndarray) -> None:
    """out[:width] += factor * A[i]."""
    if A.layout == ROW_MAJOR:
        row = A.values[i * A.step :]
        for j in range(A.width):
            out[j] += factor * row[j]
    elif A.layout == COLUMN_MAJOR:
        for j in range(A.width):
            out[j] += factor * A.values[j * A.step + i]
    else:
        for at in range(A.indptr[i], A.indptr[i + 1]):
            out[A.indices[at]] += factor * A.values[at]


@kernel(**LEAN)
def scramble(key: int, index: int) -> np.uint64:
    """Random bits for a row: SplitMix64, so that no pass needs to store or order its draws."""
    bits = np.uint64(key) + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def draw_key(rng: np.random.Generator) -> int:
    """Draw a key for `scramble`."""
    return int(rng.integers(2**62))


def times(matrix: Matrix, x: np.ndarray) -> np.ndarray:
    """Return ``matrix @ x`` in float64, with no copy and the same bits on any thread count."""
    out = np.empty(matrix.shape[0])
    multiply(flatten(matrix), 0, frozen(x), out)
    return out
