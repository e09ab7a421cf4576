"""Graph-cut seams (Kwatra et al., 2003): each node goes to one photo, joined where they agree."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.compositing.mincut import ABSENT, FIRST, FREE, SECOND, cut_grid
from robustcv.panorama.compositing.warp import Layer
from robustcv.progress import Progress

NOBODY = -1
_FILLER_MARGIN = 4  # nodes inside a photo's border that one which only fills gaps may take
_CLIPPED, _UNCLIPPED = 250, 235  # of 255: the largest channel of a blown node, and of a sound one
_AS_BRIGHT = 0.8  # of the level at which one photo clips, the other shows if it sees the same thing
_BLOWN_AREA = np.ones((9, 9), np.uint8)  # nodes: a smaller highlight does not move a seam
_BLENDING_ROOM = 10  # nodes inside the sound photo's border that are left free for the seam
_LENGTH_COST = 2.0  # of any node on a seam, in grey levels of difference
_BORDER_COST = 60.0  # of a node on a photo's border, where there is no room to blend
_SMOOTH_SIDE, _SMOOTH_HIDDEN = 15, 0.7  # blending hides this share of a difference 15 nodes wide
_SLOPE_COST = 2.5  # of each grey level per node: a slip too fine for the draft shows at edges
_SLOPE_SIDE = 13  # nodes over which slopes are averaged, about as far as the finest blends reach
_GLARING = 30  # grey levels of difference at which its square costs as much as itself


class Draft(NamedTuple):
    """One photo's look at the nodes of its layer."""

    colours: np.ndarray  # (rows, columns, 3) uint8, corrected
    tops: np.ndarray  # uint8: the largest channel, as shot
    ceiling: float  # the corrected level at which the photo clips
    filler: bool  # a grey photo among coloured ones, or a spare frame: it only fills gaps


def find_seams(layers: Sequence[Layer], drafts: Sequence[Draft], progress: Progress) -> np.ndarray:
    """Return the layer that owns each node.

    The photos are laid down in one sweep, each cut against all that came before. A thing that
    moved differs between photos, so the cheapest cut passes round it. What is blown in one photo
    and sound in the other goes to the other.
    """
    fillers = np.array([draft.filler for draft in drafts])
    ceilings = np.array([draft.ceiling for draft in drafts], np.float32)
    shape = layers[0].grid.shape
    owners = np.full(shape, NOBODY, np.int16)
    colours, depths = np.zeros((*shape, 3), np.uint8), np.zeros(shape, np.float32)
    tops = np.zeros(shape, np.uint8)
    for done, index in enumerate(_sweep(layers), 1):
        layer, draft, window = layers[index], drafts[index], layers[index].window
        depth = cv2.distanceTransform(layer.covered.view(np.uint8), cv2.DIST_L2, 3)
        taken = owners[window] != NOBODY
        won = layer.covered & ~taken
        box = _box_around(layer.covered & taken)
        if box is not None:
            old_depth, old_owners = depths[window][box], owners[window][box]
            room = np.minimum(depth[box], old_depth)
            cost = _cost(draft.colours[box], colours[window][box], room)
            sides = _sides(layer.covered[box], taken[box])
            free = sides == FREE
            new, old = (draft.tops[box], draft.ceiling), (tops[window][box], ceilings[old_owners])
            sides[_blown(*new, *old, free & (old_depth > _BLENDING_ROOM))] = SECOND
            sides[_blown(*old, *new, free & (depth[box] > _BLENDING_ROOM))] = FIRST
            if fillers.any():
                inside = (old_depth if draft.filler else depth[box]) > _FILLER_MARGIN
                unlike = free & (fillers[old_owners] != draft.filler)
                sides[unlike & inside] = SECOND if draft.filler else FIRST
            won[box] = cut_grid(cost, sides)
        for whole, part in ((owners, index), (depths, depth), (tops, draft.tops)):
            whole[window] = np.where(won, part, whole[window])
        colours[window] = cv2.copyTo(draft.colours, won.view(np.uint8), colours[window].copy())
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


def _blown(
    tops: np.ndarray,
    ceiling: float | np.ndarray,
    other_tops: np.ndarray,
    other_ceiling: float | np.ndarray,
    allowed: np.ndarray,
) -> np.ndarray:
    """Return the broad areas that are clipped in one photo, and that the other shows well."""
    lost = allowed & (tops >= _CLIPPED) & (other_tops < _UNCLIPPED)
    if not lost.any():
        return lost
    lost &= other_tops * other_ceiling >= _AS_BRIGHT * 255 * ceiling
    return cv2.morphologyEx(lost.view(np.uint8), cv2.MORPH_OPEN, _BLOWN_AREA).view(bool)


def _cost(new: np.ndarray, old: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return how much a seam would show at each node."""
    both, change = (room > 0).view(np.uint8), np.zeros(new.shape, np.float32)
    cv2.subtract(new, old, change, both, cv2.CV_32F)
    detail = change - _SMOOTH_HIDDEN * cv2.blur(change, (_SMOOTH_SIDE, _SMOOTH_SIDE))
    squares = cv2.transform(detail * detail, np.full((1, 3), 1 / 3))
    difference = np.sqrt(cv2.dilate(squares, None))
    grey = cv2.GaussianBlur(cv2.cvtColor(new, cv2.COLOR_BGR2GRAY), (5, 5), 0)
    slopes = cv2.magnitude(*(cv2.Sobel(grey, cv2.CV_32F, k, 1 - k, scale=1 / 8) for k in (0, 1)))
    busy = _SLOPE_COST * cv2.blur(slopes, (_SLOPE_SIDE, _SLOPE_SIDE))
    return _LENGTH_COST + difference + difference**2 / _GLARING + busy + _BORDER_COST / (1 + room)
