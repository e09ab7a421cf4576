"""Groups of matches that one pose could explain, from matches that are mostly wrong.

Two matches are compatible if they keep their distance and their angles. Right matches are all
compatible with each other, so they share many compatible neighbours, and wrong ones share few
(the second-order measure of Chen et al., SC2-PCR, 2022).
"""

from collections.abc import Iterator

import numpy as np

from robustcv.jit import LEAN, kernel

_GROUP = 30  # matches, about as many as a right pose has at low overlap
_PRIOR, _CORE = 10.0, 0.6  # matches added to a seed's count; of the strongest ties, to stay in
_ANGLE_SLACK = np.float32(0.3)  # in the cosine


def compatible_groups(
    source: np.ndarray, target: np.ndarray, slack: float, stretch: float, explained: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield groups of matches, the most promising first.

    Row i of `source` and of `target` is one match: a point and its normal. A distance d may
    change by ``slack + stretch * d``. Matches that the caller marks in `explained` meanwhile take
    no more part, or one strong pose would draw in every later group.
    """
    n = len(source)
    columns = np.hstack([source[:, :6], target[:, :6]]).T.copy()
    columns[:3] /= slack
    columns[6:9] /= slack
    compatible = np.zeros((n, -(-n // 64) * 64), np.uint8)
    _compare(columns.astype(np.float32), np.float32(stretch), compatible)
    bits = np.packbits(compatible, axis=1).view(np.uint64)
    shared = np.zeros((n, n), np.int16)
    _count_shared(compatible, bits, shared)
    totals, counted = shared.sum(axis=1, dtype=np.int32), np.zeros(n, bool)
    sizes = (compatible.sum(axis=1, dtype=np.int16) + _PRIOR) ** 0.5
    while True:
        totals -= shared[explained & ~counted].sum(axis=0, dtype=np.int32)
        counted = explained.copy()
        seed = np.where(explained, -1, totals / sizes).argmax()
        partners = shared[seed] * ~explained
        group = np.argsort(-partners, kind="stable")[: 2 * _GROUP]
        group = group[partners[group] > 0]
        if len(group) < 3:
            return
        among = compatible[np.ix_(group, group)].astype(np.int64)
        ties = among @ (among @ among.sum(axis=1))
        group = np.append(group[ties >= _CORE * ties.max()], seed)
        explained[group] = True
        yield group


@kernel(**LEAN)
def _compare(columns: np.ndarray, stretch: float, compatible: np.ndarray) -> None:
    x, y, z, nx, ny, nz = columns[0], columns[1], columns[2], columns[3], columns[4], columns[5]
    u, v, w, mx, my, mz = columns[6], columns[7], columns[8], columns[9], columns[10], columns[11]
    one = np.float32(1)
    for i in range(len(x)):
        xi, yi, zi, nxi, nyi, nzi = x[i], y[i], z[i], nx[i], ny[i], nz[i]
        ui, vi, wi, mxi, myi, mzi = u[i], v[i], w[i], mx[i], my[i], mz[i]
        row = compatible[i]
        for j in range(len(x)):
            dx, dy, dz, du, dv, dw = (
                x[j] - xi,
                y[j] - yi,
                z[j] - zi,
                u[j] - ui,
                v[j] - vi,
                w[j] - wi,
            )
            here, there = np.sqrt(dx * dx + dy * dy + dz * dz), np.sqrt(du * du + dv * dv + dw * dw)
            turn = abs(nxi * nx[j] + nyi * ny[j] + nzi * nz[j]) - abs(
                mxi * mx[j] + myi * my[j] + mzi * mz[j]
            )
            first = abs(nxi * dx + nyi * dy + nzi * dz) - abs(mxi * du + myi * dv + mzi * dw)
            second = abs(nx[j] * dx + ny[j] * dy + nz[j] * dz) - abs(
                mx[j] * du + my[j] * dv + mz[j] * dw
            )
            row[j] = (
                (abs(here - there) < one + stretch * here)
                & (min(here, there) > one + one)
                & (abs(turn) < _ANGLE_SLACK)
                & (max(abs(first), abs(second)) < _ANGLE_SLACK * here)
            )


@kernel
def _count_shared(compatible: np.ndarray, bits: np.ndarray, shared: np.ndarray) -> None:
    for i in range(len(bits)):
        for j in range(i):
            if compatible[i, j]:
                total = np.uint64(0)
                for k in range(bits.shape[1]):  # LLVM turns this into a population count
                    word = bits[i, k] & bits[j, k]
                    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
                    pairs = np.uint64(0x3333333333333333)
                    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
                    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
                    total += (word * np.uint64(0x0101010101010101)) >> np.uint64(56)
                shared[i, j] = shared[j, i] = total
