"""The levels of each photo on one sparse lattice of the canvas, from which its light is judged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustcv.panorama.compositing.warp import Layer, coincident, from_centre, look_up
from robustcv.panorama.photos import LUMA, Photo

_SAMPLES_PER_PHOTO = 900  # nodes: far more than its five unknowns need
_DARKEST, _BRIGHTEST = 0.02, 0.97  # of white; outside these, noise or clipping hides the level
_IDENTICAL_SHARE = 0.4  # of spots with the very same levels; a sensor's noise leaves far fewer


class Samples(NamedTuple):
    """What one photo shows on the lattice."""

    nodes: np.ndarray  # (n,) the grid's numbers
    where: np.ndarray  # (n, 2) pixels
    offsets: np.ndarray  # (n, 2) the same from the middle, in half-diagonals
    levels: np.ndarray  # (n, 3) shares of white
    grey: bool


class Overlaps(NamedTuple):
    """The spots that two photos see, sorted by those two."""

    owners: np.ndarray  # (n, 2)
    offsets: np.ndarray  # (n, 2, 2)
    levels: np.ndarray  # (n, 2, 3)
    log_ratios: np.ndarray  # (n, 3) of the second photo's levels to the first's
    weights: np.ndarray  # (n, 3) of rows: the logarithm of a bright level is surer

    @property
    def identical(self) -> bool:
        """Whether nothing differs that light could explain, as between screenshots or crops."""
        same = np.count_nonzero(~self.log_ratios.any(1))
        return bool(same >= _IDENTICAL_SHARE * len(self.owners))


def sample_photos(
    photos: Sequence[Photo], layers: Sequence[Layer], whites: Sequence[int]
) -> list[Samples]:
    """Return each photo's samples, given its level of white."""
    nodes = float(np.median([np.count_nonzero(layer.covered) for layer in layers]))
    stride = max(1, round(math.sqrt(nodes / _SAMPLES_PER_PHOTO)))
    found = []
    for photo, layer, white in zip(photos, layers, whites):
        height, width = layer.grid.shape
        lattice = np.outer(layer.rows % height % stride == 0, layer.columns % width % stride == 0)
        spots = np.nonzero(lattice & layer.covered)
        where = layer.where[spots]
        seen = from_centre(where, layer.size), look_up(photo.thumbnail, photo.factor, where) / white
        found.append(Samples(layer.node_numbers(*spots), where, *seen, photo.grey))
    return found


def find_overlaps(samples: Sequence[Samples], last: np.ndarray) -> Overlaps:
    """Pair each sample with the next on its node. The photos marked `last` do not come between."""
    order = np.argsort(last, kind="stable")
    owners = np.repeat(order, [len(samples[index].nodes) for index in order])
    nodes, offsets, levels = (
        np.concatenate([getattr(samples[index], name) for index in order])
        for name in ("nodes", "offsets", "levels")
    )
    pairs = coincident(nodes)
    pairs = pairs[np.lexsort(owners[pairs].T)]
    levels, tops = levels[pairs], top_channel(levels)[pairs]
    grey = np.array([each.grey for each in samples])[owners[pairs]].any(1)
    levels[grey] = (levels[grey] * LUMA).sum(-1, keepdims=True)
    # One clipped channel spoils the others too: the camera has mixed them.
    unclipped = (tops < _BRIGHTEST).all(1, keepdims=True)
    usable = unclipped & (np.minimum(levels[:, 0], levels[:, 1]) > _DARKEST)
    kept = usable.any(1)
    pairs, levels, logs = pairs[kept], levels[kept], np.log(np.maximum(levels[kept], _DARKEST))
    weights = usable[kept] * np.sqrt((levels[:, 0] + levels[:, 1]) / 2)
    return Overlaps(owners[pairs], offsets[pairs], levels, logs[:, 1] - logs[:, 0], weights)


def top_channel(levels: np.ndarray) -> np.ndarray:
    """Return the largest of the three channels."""
    return np.maximum(np.maximum(levels[..., 0], levels[..., 1]), levels[..., 2])
