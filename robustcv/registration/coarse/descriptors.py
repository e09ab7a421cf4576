"""Descriptors of local shape, and their matching.

Like FPFH (Rusu et al., 2009) they are histograms of the angles between a point, its neighbours and
their normals. Unlike it they keep a histogram for each distance, and need no sign on the normals,
which a cloud with no viewpoint cannot supply.
"""

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.jit import INNER, LEAN, kernel
from robustcv.registration.options import Budget
from robustcv.threads import parallel_map, spans

_SHELLS = 4
_RISE_BINS, _ANGLE_BINS = 9, 5
_BINS = _RISE_BINS + 3 * _ANGLE_BINS
_NEIGHBOURS = 400  # at most, which only a volume of points reaches
# Rows of one task, and products: they stay in the cache, and take a millisecond or two.
_BLOCK, _FIT_BLOCK, _PRODUCTS = 256, 2048, 300_000
_FEWEST_ROWS = 16  # of a product, below which reading the other side takes longer than the sums
_LENGTH, _PRIOR = 200, 4  # of a full shell's part of a row; counts that fade a nearly empty one
_VOTE = 64  # parts into which a vote is split between two bins; a bin's sum fits 15 bits
_NEAREST, _INNER = 0.1, 0.2  # radii: nearer directions are noise; where the first shell is full


def describe(surface: Surface, indices: np.ndarray, radius: float, budget: Budget) -> np.ndarray:
    """Return a float32 row for each of these points.

    Its entries are small whole numbers, so products of rows are exact in any order of summing.
    """

    def fit_block(span: tuple[int, int]) -> np.ndarray:
        budget.check()
        return surface.surfels(np.arange(*span))

    surfels = np.concatenate(parallel_map(fit_block, spans(len(surface), _FIT_BLOCK)))

    def describe_block(span: tuple[int, int]) -> np.ndarray:
        budget.check()
        own = surfels.take(indices[span[0] : span[1]], axis=0)
        neighbours = surface.within(own, radius, _NEIGHBOURS)
        votes = np.zeros((len(own), _SHELLS * _BINS), np.int32)
        around = np.empty((6, _NEIGHBOURS), np.float32)
        ballots = np.empty((8, _NEIGHBOURS), np.int32)
        _histograms(own, surfels, neighbours, 1 / radius, around, ballots, votes)
        counts = (votes & 0xFFFF).astype(np.float32)
        counts[:, 1:] += votes[:, :-1] >> 16
        counts = counts.reshape(len(own), _SHELLS, _BINS)
        counts *= _LENGTH**2 / (counts.sum(axis=2, keepdims=True) + _PRIOR * _VOTE)
        return np.rint(np.sqrt(counts)).reshape(len(own), -1)

    return np.concatenate(parallel_map(describe_block, spans(len(indices), _BLOCK)))


def closest(ours: np.ndarray, theirs: np.ndarray, budget: Budget) -> np.ndarray:
    """Return the index of the closest row of `theirs` to each row of `ours`."""
    halves = np.einsum("ij,ij->i", theirs, theirs) / 2

    def match_block(span: tuple[int, int]) -> np.ndarray:
        budget.check()
        products = ours[span[0] : span[1]] @ theirs.T
        products -= halves
        return products.argmax(axis=1)

    rows = max(_PRODUCTS // len(theirs), _FEWEST_ROWS)
    return np.concatenate(parallel_map(match_block, spans(len(ours), rows)))


@kernel(**INNER)
def _ballot(ballots: np.ndarray, which: int, k: int, first: int, place: float, vote: int) -> None:
    """Write the lower of the two bins round a place, and their shares of a vote, 16 bits each."""
    parts = np.int32(place * np.float32(_VOTE * (1 - 1e-5)))
    upper = np.int32(parts & (_VOTE - 1))
    ballots[which, k] = np.int32(first + np.int32(np.uint32(parts) // np.uint32(_VOTE)))
    ballots[4 + which, k] = np.int32(vote * np.int32(_VOTE + upper * 0xFFFF))


@kernel(**LEAN)
def _histograms(
    own: np.ndarray,
    surfels: np.ndarray,
    neighbours: np.ndarray,
    per_radius: float,
    around: np.ndarray,
    ballots: np.ndarray,
    votes: np.ndarray,
) -> None:
    """Gather the neighbours, work out their bins in a loop that vectorises, and count."""
    f = np.float32
    for i in range(len(own)):
        x, y, z = own[i, 0], own[i, 1], own[i, 2]
        nx, ny, nz = f(own[i, 3]), f(own[i, 4]), f(own[i, 5])
        height, size = f(0), 0
        while neighbours[i, size] >= 0:
            j, at = np.uint32(neighbours[i, size]), np.uint64(size)
            around[0, at] = dx = f((surfels[j, 0] - x) * per_radius)
            around[1, at] = dy = f((surfels[j, 1] - y) * per_radius)
            around[2, at] = dz = f((surfels[j, 2] - z) * per_radius)
            for axis in range(3, 6):
                around[axis, at] = surfels[j, axis]
            height, size = height + nx * dx + ny * dy + nz * dz, size + 1
        side = f(1) if height >= 0 else f(-1)  # the normal points to the hollow side
        for k in range(size):
            dx, dy, dz = around[0, k], around[1, k], around[2, k]
            mx, my, mz = around[3, k], around[4, k], around[5, k]
            distance = np.sqrt(dx * dx + dy * dy + dz * dz + f(1e-12))
            per, vote = f(1) / distance, np.int32(distance > f(_NEAREST))
            cx, cy, cz = ny * mz - nz * my, nz * mx - nx * mz, nx * my - ny * mx
            outward = max(distance - f(_INNER), f(0)) * f(_SHELLS / (1 - _INNER))
            shell, span = np.int32(min(outward, f(_SHELLS - 1))), f(_ANGLE_BINS - 1)
            first = np.int32(shell * _BINS)
            rise = f(1) + side * per * (nx * dx + ny * dy + nz * dz)
            _ballot(ballots, 0, k, first, rise * f((_RISE_BINS - 1) / 2), vote)
            first += _RISE_BINS
            _ballot(ballots, 1, k, first, span * np.sqrt(cx * cx + cy * cy + cz * cz), vote)
            first += _ANGLE_BINS
            _ballot(ballots, 2, k, first, span * per * abs(mx * dx + my * dy + mz * dz), vote)
            first += _ANGLE_BINS
            _ballot(ballots, 3, k, first, span * per * abs(cx * dx + cy * dy + cz * dz), vote)
        for k in range(size):
            for which in range(4):
                votes[i, np.uint32(ballots[which, k])] += ballots[4 + which, k]
