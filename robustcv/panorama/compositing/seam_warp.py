"""A local warp along the seams, which closes the small tears of parallax or of a crease.

Patches on the seam say how far apart the two photos are there. Each photo is then moved half
way, by a shift that fades out beside the seam.
"""

from collections.abc import Sequence

import numpy as np

from robustcv.panorama.cameras import inside
from robustcv.panorama.compositing.blending import Region, spread
from robustcv.panorama.compositing.warp import Layer, coincident
from robustcv.panorama.matching.tracking import SIDE, grey_factors, track_photos
from robustcv.panorama.photos import Photo
from robustcv.threads import parallel_map

_EVERY = 7  # of the nodes on a seam, which is two nodes thick
_PIXELS_PER_CELL = 3  # of the copies that patches are taken from
_SEARCH_RADIUS = 5  # pixels of those copies
_CORRELATION = 0.8  # of a patch that counts as found
_SMALLEST_CELL = 0.1  # square pixels of a photo; cells shrink to nothing at a pole
_LONGEST_SHIFT = 0.9  # cells: as far as a photo's neighbours are ready to fill in behind it
_UNSEEN = 0.5  # pixels: a smaller tear is left alone
_STRONG, _STRONGEST = 12.0, 36.0  # grey levels of a patch's deviation: weight 1, and the most
_UNLIKE = 0.7  # the correlation below which a strong patch shows as a tear
_BASE, _LEVELS = 8, 3  # the shifts vary over 8 nodes, and fade over some 40


def warp_seams(
    photos: Sequence[Photo], layers: Sequence[Layer], regions: Sequence[Region], points: np.ndarray
) -> tuple[list[Layer], dict[tuple[int, int], int]]:
    """Return the layers, shifted near their seams. `points` are those of their `Edges`.

    Also return, for each two layers that meet, how many patches of their seam stay torn. One
    stands for about an eightieth of a photo's diagonal.
    """
    lengths = [len(region.edge[0]) for region in regions]
    owners = np.repeat(np.arange(len(layers)), lengths)
    nodes = np.concatenate([np.transpose(region.edge) for region in regions])
    meetings = coincident(points)
    seams = owners[meetings[:, 0]] * len(layers) + owners[meetings[:, 1]]
    shifts, tears = np.zeros((len(owners), 3)), {}

    def measure(ends: np.ndarray) -> tuple[np.ndarray, int]:
        a, b = owners[ends[0]]
        first, second = (_local_map(layers[i], nodes[ends[:, k]]) for k, i in enumerate((a, b)))
        return _half_shifts(photos[a], photos[b], first, second)

    order = np.argsort(seams, kind="stable")
    runs = np.split(meetings[order], np.flatnonzero(np.diff(seams[order])) + 1)
    jobs = [run[::_EVERY] for run in runs if len(run)]
    for ends, (halves, torn) in zip(jobs, parallel_map(measure, jobs)):
        a, b = owners[ends[0]].tolist()
        shifts[ends], tears[a, b] = halves, torn
    own = (np.split(each, np.cumsum(lengths)[:-1]) for each in (nodes, shifts))
    return [_shifted(*each) for each in zip(layers, *own)], tears


def _local_map(layer: Layer, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the photo's pixels at some nodes, and their (n, 2, 2) change from node to node."""
    rows, columns = np.minimum(nodes, np.array(layer.within.shape) - 2).T
    here = layer.where[rows, columns].astype(np.float64)
    steps = layer.where[rows, columns + 1] - here, layer.where[rows + 1, columns] - here
    return here, np.stack(steps, axis=2)


def _half_shifts(
    a: Photo, b: Photo, first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, int]:
    """Return (n, 2, 3) shifts and weights, by node and photo, and how many patches stay torn."""
    (src, src_cell), (dst, dst_cell) = first, second
    shifts = np.zeros((len(src), 2, 3))
    areas = np.abs(np.linalg.det([src_cell, dst_cell]))
    sound = (areas > _SMALLEST_CELL).all(0)
    if not sound.any():
        return shifts, 0
    src, dst, to_nodes = src[sound], dst[sound], np.linalg.inv(src_cell[sound])
    linear, (cell, other) = dst_cell[sound] @ to_nodes, np.sqrt(np.median(areas[:, sound], axis=1))
    factors = grey_factors(a, b, other / cell, cell / _PIXELS_PER_CELL)
    tracks = track_photos(a, b, factors, src, dst, linear, _SEARCH_RADIUS, edges=True)
    gap = np.linalg.solve(linear, (tracks.dst - dst)[..., None])[..., 0] - (tracks.src - src)
    length = np.maximum(np.linalg.norm(gap, axis=1, keepdims=True), 1e-9)
    half = gap / length * np.minimum(length / 2, _LONGEST_SHIFT * cell)
    found = tracks.scores > _CORRELATION
    half[~found | (length[:, 0] < _UNSEEN)] = 0
    shifts[sound, 0, :2], shifts[sound, 1, :2] = -half, np.einsum("nij,nj->ni", linear, half)
    # Tears show in strong edges, so those lead. A patch that was not found asks to be left alone.
    strength = (np.minimum(tracks.contrasts, _STRONGEST) / _STRONG) ** 2
    shifts[sound, :, 2] = (strength * np.where(found, 1, 0.5))[:, None]
    searched = inside(dst, b.size, (SIDE / 2 + _SEARCH_RADIUS + 1) * factors[1])
    closed = (tracks.scores > _UNLIKE) & (length[:, 0] / 2 < _LONGEST_SHIFT * cell)
    # A patch too near the border to be looked for may be torn or not.
    torn = np.where(searched, 1, 0.5)[~closed & (tracks.contrasts > _STRONG)].sum()
    return shifts, int(torn)


def _shifted(layer: Layer, nodes: np.ndarray, shifts: np.ndarray) -> Layer:
    nodes, shifts = (each[shifts[:, 2] > 0] for each in (nodes, shifts))
    if not shifts[:, :2].any():
        return layer
    sums = _EVERY * np.column_stack([shifts[:, :2] * shifts[:, 2:], shifts[:, 2]])
    field = spread(layer.within.shape, tuple(nodes.T), sums, _BASE, _LEVELS)
    return layer._replace(where=layer.where + field)
