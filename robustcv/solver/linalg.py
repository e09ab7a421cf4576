"""Small dense linear algebra on matrices stored column by column, as (d, m) arrays.

BLAS would do, but its sums change with its thread count, its idle threads spin on the cores
that the passes need, and at these sizes a call to it costs as much as the work.
"""

import numpy as np

from robustcv.jit import INNER, LEAN, kernel

# A column counts as a combination of the earlier ones if what is left of it is this small,
# relative to the terms that cancelled.
DEPENDENT = 2e-14
SINGULAR = 1e-14  # of a pivot in a Gram matrix of such columns, relative to its diagonal entry
_RUN = 512  # entries of each column that the product kernel keeps in the first-level cache


def workspace() -> np.ndarray:
    """Return the scratch array that `gram_into` takes."""
    return np.empty((3, _RUN))


def gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``(columns * weights) @ columns.T``, with the same bits for any thread count."""
    out = np.empty((len(columns), len(columns)))
    narrow_gram_into(np.ascontiguousarray(columns), np.ascontiguousarray(weights, np.float64), out)
    return out


@kernel(**LEAN)
def narrow_gram_into(columns: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`gram`, for other kernels.

    Up to 8 columns it is as fast as `gram_into`, which suits many columns but would add a second
    of compiling to a first stitch or registration.
    """
    d = len(out)
    for half in range((d + 1) // 2):  # two columns by two share their loads
        j, m = 2 * half, 2 * half + (2 * half + 1 < d)
        for other in range(half + 1):
            k, n = 2 * other, 2 * other + (2 * other + 1 < d)
            jk = jn = mk = mn = 0.0
            for i in range(len(weights)):
                a, b = weights[i] * columns[j, i], weights[i] * columns[m, i]
                jk, jn = jk + a * columns[k, i], jn + a * columns[n, i]
                mk, mn = mk + b * columns[k, i], mn + b * columns[n, i]
            out[j, k] = out[k, j] = jk
            out[j, n] = out[n, j] = jn
            out[m, k] = out[k, m] = mk
            out[m, n] = out[n, m] = mn


@kernel(**LEAN)
def gram_into(
    columns: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    scaled: np.ndarray,
    out: np.ndarray,
) -> None:
    """The lower triangle of the weighted Gram matrix of some rows, in register-sized blocks."""
    d = len(out)
    for j in range(d):
        for k in range(d):
            out[j, k] = 0.0
    for first in range(start, stop, _RUN):
        count, weight = min(_RUN, stop - first), weights[first:]
        for j in range(0, d, 3):
            for part in range(3):
                source, target = columns[min(j + part, d - 1), first:], scaled[part]
                for i in range(count):
                    target[i] = source[i] * weight[i]
            a, b, c = scaled[0], scaled[1], scaled[2]
            for k in range(0, min(j + 3, d), 4):
                p, q = columns[k, first:], columns[min(k + 1, d - 1), first:]
                r, s = columns[min(k + 2, d - 1), first:], columns[min(k + 3, d - 1), first:]
                ap = aq = ar = at = bp = bq = br = bt = cp = cq = cr = ct = 0.0
                for i in range(count):
                    u, v, w = a[i], b[i], c[i]
                    ap, bp, cp = ap + u * p[i], bp + v * p[i], cp + w * p[i]
                    aq, bq, cq = aq + u * q[i], bq + v * q[i], cq + w * q[i]
                    ar, br, cr = ar + u * r[i], br + v * r[i], cr + w * r[i]
                    at, bt, ct = at + u * s[i], bt + v * s[i], ct + w * s[i]
                sums = ap, aq, ar, at, bp, bq, br, bt, cp, cq, cr, ct
                for down in range(min(3, d - j)):
                    for across in range(min(4, d - k)):
                        out[j + down, k + across] += sums[4 * down + across]


@kernel(**LEAN)
def project(columns: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = columns @ vector."""
    last = len(columns) - 1
    for j in range(0, last + 1, 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, e = columns[j], columns[k], columns[m], columns[n]
        sa = sb = sc = se = 0.0
        for i in range(len(vector)):
            v = vector[i]
            sa, sb, sc, se = sa + a[i] * v, sb + b[i] * v, sc + c[i] * v, se + e[i] * v
        out[j], out[k], out[m], out[n] = sa, sb, sc, se


@kernel(**LEAN)
def combine(columns: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """out = factors @ columns."""
    whole = len(columns) - len(columns) % 4
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(0, whole, 4):
        a, b, c, e = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        fa, fb, fc, fe = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for i in range(len(out)):
            out[i] += fa * a[i] + fb * b[i] + fc * c[i] + fe * e[i]
    for j in range(whole, len(columns)):
        a, fa = columns[j], factors[j]
        for i in range(len(out)):
            out[i] += fa * a[i]


@kernel(**LEAN)
def cholesky(gram: np.ndarray, dependent: float) -> None:
    """Factor the lower triangle in place, with the diagonal inverted.

    A pivot that has shrunk to `dependent` times its size gets 0 there: that unknown stays put.
    """
    for j in range(len(gram)):
        for k in range(j + 1):
            total = 0.0
            for i in range(k):
                total += gram[j, i] * gram[k, i]
            rest = gram[j, k] - total
            if k < j:
                gram[j, k] = rest * gram[k, k]
            else:
                gram[j, j] = 1 / np.sqrt(rest) if rest > dependent * gram[j, j] else 0.0


@kernel(fastmath=False)  # sums in order: vectorised ones only take longer to compile
def substitute(factor: np.ndarray, vector: np.ndarray) -> None:
    """Solve, in place, with a factor from `cholesky`."""
    d = len(vector)
    for j in range(d):
        total = vector[j]
        for k in range(j):
            total -= factor[j, k] * vector[k]
        vector[j] = total * factor[j, j]
    for done in range(d):
        j = d - 1 - done
        total = vector[j]
        for k in range(j + 1, d):
            total -= factor[k, j] * vector[k]
        vector[j] = total * factor[j, j]


@kernel(**LEAN)
def orthonormalize(
    columns: np.ndarray,
    weights: np.ndarray,
    lengths: np.ndarray,
    mixes: np.ndarray,
    kept: np.ndarray,
    scaled: np.ndarray,
) -> None:
    """Modified Gram-Schmidt under the weighted inner product, in place.

    `lengths` gets each column's first length. Column j ends as ``mixes[j] @ the first columns``:
    of length 1 if `kept[j]`, and else only rounding error. `mixes` starts as the identity.
    """
    d, m = columns.shape
    for j in range(d):
        column, total = columns[j], 0.0
        for i in range(m):
            total += weights[i] * column[i] * column[i]
        lengths[j] = np.sqrt(total)
    for j in range(d):
        column, total, cancelled = columns[j], 0.0, 0.0
        for i in range(m):
            total += weights[i] * column[i] * column[i]
        for k in range(j + 1):
            cancelled += abs(mixes[j, k]) * lengths[k]
        kept[j] = np.sqrt(total) > DEPENDENT * cancelled
        if not kept[j]:
            continue
        factor = 1 / np.sqrt(total)
        for i in range(m):
            column[i] *= factor
            scaled[i] = weights[i] * column[i]
        for k in range(j + 1):
            mixes[j, k] *= factor
        for later in range(j + 1, d):
            other, total = columns[later], 0.0
            for i in range(m):
                total += scaled[i] * other[i]
            for i in range(m):
                other[i] -= total * column[i]
            for k in range(j + 1):
                mixes[later, k] -= total * mixes[j, k]


@kernel(**LEAN)
def transpose(rows: np.ndarray, columns: np.ndarray, start: int, stop: int) -> None:
    """columns = rows.T, a few rows at a time: three times as fast as NumPy's copy."""
    for first in range(start, stop, 32):
        part = rows[first : min(first + 32, stop)]
        for j in range(rows.shape[1]):
            target = columns[j, first:]
            for i in range(len(part)):
                target[i] = part[i, j]


@kernel(**LEAN)
def invert_factor(factor: np.ndarray, mixes: np.ndarray) -> None:
    """Turn the identity into the `mixes` of `orthonormalize`, from a factor of the Gram matrix."""
    for j in range(len(factor)):
        row = mixes[j]
        for k in range(j):
            share, other = factor[j, k], mixes[k]
            for i in range(k + 1 if share else 0):
                row[i] -= share * other[i]
        for i in range(j + 1 if factor[j, j] else 0):
            row[i] *= factor[j, j]


@kernel(**LEAN)
def add_sparse_gram(
    values: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the weighted Gram matrix of CSR rows."""
    for i in range(len(weights)):
        for a in range(indptr[i], indptr[i + 1]):
            scaled, target = weights[i] * values[a], out[indices[a]]
            for c in range(indptr[i], indptr[i + 1]):
                target[indices[c]] += scaled * values[c]


@kernel(**LEAN)
def mix_columns(columns: np.ndarray, mixes: np.ndarray, start: int, stop: int) -> None:
    """columns = mixes @ columns over some rows, in place, for lower triangular `mixes`."""
    for first in range(start, stop, _RUN):
        count = min(_RUN, stop - first)
        for j in range(len(columns) - 1, -1, -1):
            out, row = columns[j, first:], mixes[j]
            for i in range(count):
                out[i] *= row[j]
            for k in range(0, j, 4):
                a, b = columns[k, first:], columns[min(k + 1, j - 1), first:]
                c, e = columns[min(k + 2, j - 1), first:], columns[min(k + 3, j - 1), first:]
                fa, fb = row[k], row[k + 1] if k + 1 < j else 0.0
                fc, fe = row[k + 2] if k + 2 < j else 0.0, row[k + 3] if k + 3 < j else 0.0
                for i in range(count):
                    out[i] += fa * a[i] + fb * b[i] + fc * c[i] + fe * e[i]


@kernel(**INNER)
def project_sparse(
    values: np.ndarray, indices: np.ndarray, indptr: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    """out = rows.T @ vector, for CSR rows."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(vector)):
        for at in range(indptr[i], indptr[i + 1]):
            out[indices[at]] += vector[i] * values[at]


@kernel(**INNER)
def combine_sparse(
    values: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = rows @ factors, for CSR rows."""
    for i in range(len(out)):
        total = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += values[at] * factors[indices[at]]
        out[i] = total
