"""Multi-band blending (Burt and Adelson, 1983), as a smooth factor on each photo.

The step across a seam is split into bands by a pyramid, and each band is faded out over a width
in proportion to its wavelength. The pyramid holds only what lies on the seams. So, unlike a
pyramid of the photos themselves, it cannot leak a haze of something that the seam went round,
and it is never built at full size. The finest band is the cross-fade over one cell of the grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.compositing.seams import NOBODY
from robustcv.panorama.compositing.warp import Layer
from robustcv.panorama.photos import LUMA

_SPARE_WEIGHT = 1e-4  # of a photo that fills in where the owner of a node may end
_BLACK = 0.01  # of white; added to levels before their ratio is taken
_STRETCH = 8  # nodes of a seam over which a change of light is about the same
_OUTLIER_WEIGHT = 200  # a step 7% off those of its stretch, 1 / sqrt(200), has half the weight
_COARSER_WEIGHT = 0.025  # of the coarser bands, against a seam's weight at the finest level
_COARSEST_SIDE = 6  # nodes across the top of the pyramid, which sets how far a step is spread


class Region(NamedTuple):
    """What the seams leave to one photo, in the box of its layer."""

    weights: np.ndarray  # float32, above 0 where the photo is painted
    edge: tuple[np.ndarray, ...]  # the rows and columns of the nodes on its seams


class Edges(NamedTuple):
    """Two numbers for each node of each region's edge, one region after another."""

    points: np.ndarray  # the same for one node of the grid, in whichever region
    stretches: np.ndarray  # the same along a short stretch of one region's edge


def make_regions(layers: Sequence[Layer], owners: np.ndarray) -> list[Region]:
    """Return each layer's region, given the owner of each node."""
    safe = np.zeros(owners.shape, bool)  # the owner covers all four cells around these nodes
    for index, layer in enumerate(layers):
        safe[layer.window] |= (owners[layer.window] == index) & ~_grown(~layer.covered)
    return [_region(layer, index, owners, safe) for index, layer in enumerate(layers)]


def _region(layer: Layer, index: int, owners: np.ndarray, safe: np.ndarray) -> Region:
    labels = owners[layer.window]
    own, empty = labels == index, labels == NOBODY
    near = _grown(own)
    spare = _grown(layer.within) & ~safe[layer.window]
    weights = np.where(own | (near & empty), np.float32(1), spare * np.float32(_SPARE_WEIGHT))
    return Region(weights, np.nonzero(near & _grown(~own & ~empty) & layer.covered))


def _grown(mask: np.ndarray) -> np.ndarray:
    return cv2.dilate(mask.view(np.uint8), None).view(bool)


def number_edges(layers: Sequence[Layer], regions: Sequence[Region]) -> Edges:
    """Return the numbering of all regions' edges."""
    numbers = [layer.node_numbers(*region.edge) for layer, region in zip(layers, regions)]
    blocks = [
        index << 40 | region.edge[0].astype(np.int64) // _STRETCH << 20 | region.edge[1] // _STRETCH
        for index, region in enumerate(regions)
    ]
    return Edges(*(np.unique(np.concatenate(k), return_inverse=True)[1] for k in (numbers, blocks)))


def seam_steps(
    colours: Sequence[np.ndarray], grey: Sequence[bool], spare: np.ndarray, edges: Edges, white: int
) -> list[np.ndarray]:
    """Return, for each region's edge, the ratios that bring its `colours` to the mean there.

    Each is (n, 4): the weighted excess over 1 of three ratios, and the weight. `spare` frames
    are brought all the way to the others.
    """
    points, stretches = edges.points, edges.stretches
    levels = np.concatenate(colours) + _BLACK * white
    lengths, count = [len(part) for part in colours], np.bincount(points)[points]
    if any(grey):  # only brightness is matched to a grey photo, or it would drain the colour
        meets_grey = np.bincount(points, np.repeat(grey, lengths))[points] > 0
        levels[meets_grey] = (levels[meets_grey] * LUMA).sum(1, keepdims=True)
    say = np.repeat(np.where(spare, _SPARE_WEIGHT, 1), lengths)
    means = np.stack([np.bincount(points, say * channel)[points] for channel in levels.T], 1)
    excess = np.clip(means / (np.bincount(points, say)[points, None] * levels), 0.5, 2) - 1
    # A step unlike those beside it is an edge that the photos place apart, not a change of light.
    overall = excess.mean(1)
    unusual = overall - (np.bincount(stretches, overall) / np.bincount(stretches))[stretches]
    weights = ((count > 1) / (1 + _OUTLIER_WEIGHT * unusual**2))[:, None]
    steps = np.hstack([excess * weights, weights]).astype(np.float32)
    return np.split(steps, np.cumsum(lengths)[:-1])


def fade_out(region: Region, steps: np.ndarray) -> np.ndarray:
    """Spread the `steps` on a region's edge over its box, and return (rows, columns, 3) factors."""
    shape = region.weights.shape
    levels = max(1, math.ceil(math.log2(min(shape) / _COARSEST_SIDE)))
    return spread(shape, region.edge, steps, 2, levels, rest=1.0)


def spread(
    shape: tuple[int, ...],
    nodes: tuple[np.ndarray, ...],
    sums: np.ndarray,
    base: int,
    levels: int,
    rest: float = 0.0,
) -> np.ndarray:
    """Return a smooth field that takes given values along a line, and is `rest` far from it.

    Each row of `sums` holds a node's weighted values, less `rest`, and then its weight. The
    pyramid starts at one cell for `base` nodes each way. Each of its `levels` adds the band that
    the coarser ones missed.
    """
    size, count = (-(-shape[0] // base), -(-shape[1] // base)), sums.shape[1] - 1
    pyramid = [np.zeros((*size, count + 1), np.float32)]
    np.add.at(pyramid[0], (nodes[0] // base, nodes[1] // base), (sums / (2 * base)).astype("f4"))
    while len(pyramid) < levels:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    field = np.zeros((*pyramid[-1].shape[:2], count), np.float32)
    for level, band in reversed(list(enumerate(pyramid))):
        if level < levels - 1:
            field = cv2.pyrUp(field, dstsize=band.shape[1::-1])
        *values, weights = cv2.split(band)
        coarser = _COARSER_WEIGHT / 2**level  # the weight of a line halves at each level
        field = (cv2.merge(values) + coarser * field) / cv2.merge([weights + coarser] * count)
    return cv2.resize(field + rest, None, fx=base, fy=base)[: shape[0], : shape[1]]
