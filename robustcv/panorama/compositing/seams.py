"""Graph-cut seams (Kwatra et al., 2003): each node goes to one photo, joined where they agree."""

from collections.abc import Sequence

import cv2
import numpy as np

from robustcv.panorama.compositing.mincut import ABSENT, FIRST, FREE, SECOND, cut_grid
from robustcv.panorama.compositing.warp import Layer
from robustcv.progress import Progress

NOBODY = -1
_GREY_MARGIN = 4  # nodes inside a coloured photo's border that a grey one may take
_LENGTH_COST = 2.0  # of any node on a seam, in grey levels of difference
_BORDER_COST = 60.0  # of a node on a photo's border, where there is no room to blend
_SMOOTH_SIDE, _SMOOTH_HIDDEN = 15, 0.6  # blending hides this share of a difference 15 nodes wide
_GLARING = 30  # grey levels of difference at which its square costs as much as itself


def find_seams(
    layers: Sequence[Layer], drafts: Sequence[np.ndarray], grey: Sequence[bool], progress: Progress
) -> np.ndarray:
    """Return the layer that owns each node. `drafts` are the layers' corrected uint8 colours.

    The photos are laid down in one sweep, each cut against all that came before. A thing that
    moved differs between photos, so the cheapest cut passes round it. `grey` photos among
    coloured ones only fill the gaps.
    """
    shape = layers[0].grid.shape
    owners = np.full(shape, NOBODY, np.int16)
    colours, depths = np.zeros((*shape, 3), np.uint8), np.zeros(shape, np.float32)
    for done, index in enumerate(_sweep(layers), 1):
        layer, window = layers[index], layers[index].window
        depth = cv2.distanceTransform(layer.covered.view(np.uint8), cv2.DIST_L2, 3)
        taken = owners[window] != NOBODY
        won = layer.covered & ~taken
        box = _box_around(layer.covered & taken)
        if box is not None:
            room = np.minimum(depth[box], depths[window][box])
            cost = _cost(drafts[index][box], colours[window][box], room)
            sides = _sides(layer.covered[box], taken[box])
            unlike = (sides == FREE) & (np.take(grey, owners[window][box]) != grey[index])
            colour_depth = depths[window][box] if grey[index] else depth[box]
            sides[unlike & (colour_depth > _GREY_MARGIN)] = SECOND if grey[index] else FIRST
            won[box] = cut_grid(cost, sides)
        for whole, part in ((owners, index), (depths, depth)):
            whole[window] = np.where(won, part, whole[window])
        colours[window] = cv2.copyTo(drafts[index], won.view(np.uint8), colours[window].copy())
        progress("finding seams", done, len(layers))
    return owners


def _sweep(layers: Sequence[Layer]) -> list[int]:
    middles = np.array([(layer.columns.mean(), layer.rows.mean()) for layer in layers])
    return np.argsort(middles[:, np.ptp(middles, axis=0).argmax()], kind="stable").tolist()


def _box_around(mask: np.ndarray) -> tuple[slice, slice] | None:
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    if not width:
        return None
    return slice(max(y - 2, 0), y + height + 2), slice(max(x - 2, 0), x + width + 2)


def _sides(covered: np.ndarray, taken: np.ndarray) -> np.ndarray:
    return np.array([ABSENT, FIRST, SECOND, FREE], np.uint8)[covered + np.uint8(2) * taken]


def _cost(new: np.ndarray, old: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return how much a seam would show at each node."""
    both, change = (room > 0).view(np.uint8), np.zeros(new.shape, np.float32)
    cv2.subtract(new, old, change, both, cv2.CV_32F)
    detail = change - _SMOOTH_HIDDEN * cv2.blur(change, (_SMOOTH_SIDE, _SMOOTH_SIDE))
    squares = cv2.transform(detail * detail, np.full((1, 3), 1 / 3))
    difference = np.sqrt(cv2.dilate(squares, None))
    return _LENGTH_COST + difference + difference**2 / _GLARING + _BORDER_COST / (1 + room)
