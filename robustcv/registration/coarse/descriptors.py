"""Descriptors of local shape, and their matching.

Like FPFH (Rusu et al., 2009) they are histograms of the angles between a point, its neighbours and
their normals. Unlike it they keep a histogram for each distance, and need no sign on the normals,
which a cloud with no viewpoint cannot supply.
"""

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.jit import LEAN, kernel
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
        counts = np.zeros((len(own), _SHELLS, _BINS), np.float32)
        _histograms(own, surfels, neighbours, radius, counts)
        counts *= _LENGTH**2 / (counts.sum(axis=2, keepdims=True) + _PRIOR)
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


@kernel(**LEAN)
def _histograms(
    own: np.ndarray, surfels: np.ndarray, neighbours: np.ndarray, radius: float, counts: np.ndarray
) -> None:
    for i in range(len(own)):
        x, y, z, nx, ny, nz = own[i, 0], own[i, 1], own[i, 2], own[i, 3], own[i, 4], own[i, 5]
        height, size = 0.0, 0
        while neighbours[i, size] >= 0:
            j = neighbours[i, size]
            height += nx * (surfels[j, 0] - x) + ny * (surfels[j, 1] - y) + nz * (surfels[j, 2] - z)
            size += 1
        side = 1.0 if height >= 0 else -1.0  # the normal points to the hollow side
        for k in range(size):
            j = np.uint64(neighbours[i, k])
            dx, dy, dz = surfels[j, 0] - x, surfels[j, 1] - y, surfels[j, 2] - z
            distance = np.sqrt(dx * dx + dy * dy + dz * dz)
            if distance < _NEAREST * radius:
                continue
            per = 1 / distance
            dx, dy, dz = dx * per, dy * per, dz * per
            mx, my, mz = surfels[j, 3], surfels[j, 4], surfels[j, 5]
            cx, cy, cz = ny * mz - nz * my, nz * mx - nx * mz, nx * my - ny * mx
            outward = max(distance / radius - _INNER, 0.0) * (_SHELLS / (1 - _INNER))
            shell = min(int(outward), _SHELLS - 1)
            rise = side * (nx * dx + ny * dy + nz * dz)
            angles = (
                (rise + 1) * (_RISE_BINS - 1) / 2,
                np.sqrt(cx * cx + cy * cy + cz * cz) * (_ANGLE_BINS - 1) + _RISE_BINS,
                abs(mx * dx + my * dy + mz * dz) * (_ANGLE_BINS - 1) + _RISE_BINS + _ANGLE_BINS,
                abs(cx * dx + cy * dy + cz * dz) * (_ANGLE_BINS - 1) + _BINS - _ANGLE_BINS,
            )
            for which in range(4):
                place = angles[which]
                low = max(min(int(place), _BINS - 2), 0)
                upper = min(max(place - low, 0.0), 1.0)
                counts[i, np.uint64(shell), np.uint64(low)] += 1 - upper
                counts[i, np.uint64(shell), np.uint64(low + 1)] += upper
