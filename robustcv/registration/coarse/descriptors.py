"""Descriptors of local shape, and their matching.

Like FPFH they are histograms of the angles between a point, its neighbours and their normals.
Unlike it they keep a histogram for each distance, and need no sign on the normals, which a
cloud with no viewpoint cannot supply.
"""

import numpy as np

from robustcv.clouds.spatial.surface import Surface
from robustcv.jit import LEAN, kernel
from robustcv.threads import parallel_map, spans

_SHELLS = 4
_RISE_BINS, _ANGLE_BINS = 9, 5
_BINS = _RISE_BINS + 3 * _ANGLE_BINS
_NEIGHBOURS = 400
_BLOCK = 512


def describe(surface: Surface, indices: np.ndarray, radius: float) -> np.ndarray:
    """Return a float32 row for each of these points.

    Its entries are small whole numbers, so products of rows are exact in any order of summing.
    """
    patches = surface.patches(np.arange(len(surface)))

    def describe_block(span: tuple[int, int]) -> np.ndarray:
        own = patches.take(indices[span[0] : span[1]], axis=0)
        neighbours = surface.within(own, radius, _NEIGHBOURS)
        counts = np.zeros((len(own), _SHELLS, _BINS), np.float32)
        _histograms(own, patches, neighbours, radius, counts)
        counts *= 200**2 / (counts.sum(axis=2, keepdims=True) + 4)
        return np.rint(np.sqrt(counts)).reshape(len(own), -1)

    return np.concatenate(parallel_map(describe_block, spans(len(indices), _BLOCK)))


def closest(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return the index of the closest row of `theirs` to each row of `ours`."""
    halves = np.einsum("ij,ij->i", theirs, theirs) / 2

    def match_block(span: tuple[int, int]) -> np.ndarray:
        products = ours[span[0] : span[1]] @ theirs.T
        products -= halves
        return products.argmax(axis=1)

    return np.concatenate(parallel_map(match_block, spans(len(ours), 128)))


@kernel(**LEAN)
def _histograms(
    own: np.ndarray, patches: np.ndarray, neighbours: np.ndarray, radius: float, counts: np.ndarray
) -> None:
    for i in range(len(own)):
        x, y, z, nx, ny, nz = own[i, 0], own[i, 1], own[i, 2], own[i, 3], own[i, 4], own[i, 5]
        height, size = 0.0, 0
        while neighbours[i, size] >= 0:
            j = neighbours[i, size]
            height += nx * (patches[j, 0] - x) + ny * (patches[j, 1] - y) + nz * (patches[j, 2] - z)
            size += 1
        side = 1.0 if height >= 0 else -1.0  # the normal points to the hollow side
        for k in range(size):
            j = np.uint64(neighbours[i, k])
            dx, dy, dz = patches[j, 0] - x, patches[j, 1] - y, patches[j, 2] - z
            distance = np.sqrt(dx * dx + dy * dy + dz * dz)
            if distance < 0.1 * radius:
                continue
            per = 1 / distance
            dx, dy, dz = dx * per, dy * per, dz * per
            mx, my, mz = patches[j, 3], patches[j, 4], patches[j, 5]
            cx, cy, cz = ny * mz - nz * my, nz * mx - nx * mz, nx * my - ny * mx
            shell = min(int(max(distance / radius - 0.2, 0.0) * (_SHELLS / 0.8)), _SHELLS - 1)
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
