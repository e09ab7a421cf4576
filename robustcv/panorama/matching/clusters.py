"""The sign of a small overlap: a few matches that lie together, turned and scaled alike."""

from collections.abc import Sequence

import numpy as np

from robustcv.panorama.cameras import radius
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo

_BEST, _NEIGHBOURS = 400, 16  # matches that are searched, and those around each of them
_SAME_SPOT, _NEAR = 0.01, 0.3  # half-diagonals: one corner gives several features; a cluster
_SAME_TURN = 0.1  # radians and log scale, within which the matches of a cluster agree
_FEWEST = 6  # matches: unrelated photos reached 5


def find_cluster(pair: Pair, photos: Sequence[Photo]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the similarity of the largest cluster and the mask of its matches, if there is one."""
    if len(pair.src) < _FEWEST:
        return None
    src, dst = (points[:_BEST, 0] + 1j * points[:_BEST, 1] for points in (pair.src, pair.dst))
    first, second = (
        abs(points[:, None] - points) / radius(photos[index].size)
        for points, index in zip((src, dst), pair.images)
    )
    same = (np.maximum(first, second) < _SAME_SPOT) | (first * second == 0)
    apart = np.where(same, np.inf, np.maximum(first, second))
    near = np.argsort(apart, axis=1, kind="stable")[:, :_NEIGHBOURS]
    usable = np.take_along_axis(apart, near, 1) < _NEAR
    turns = (dst[near] - dst[:, None]) / np.where(usable, src[near] - src[:, None], 1)
    agree = abs(turns[:, None] - turns[..., None]) < _SAME_TURN * abs(turns[..., None])
    agree &= usable[:, None] & usable[..., None] & ~same[near[:, None], near[..., None]]
    match, other = np.unravel_index(agree.sum(2).argmax(), near.shape)
    members = np.array([match, near[match, other], *near[match, agree[match, other]]])
    if len(members) < _FEWEST:
        return None
    a, b = members[np.array(np.nonzero(~same[np.ix_(members, members)]))]
    turn = _median((dst[a] - dst[b]) / (src[a] - src[b]))
    shift = _median(dst[members] - turn * src[members])
    matrix = [[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag], [0, 0, 1]]
    return np.array(matrix), np.bincount(members, minlength=len(pair.src)) > 0


def _median(values: np.ndarray) -> complex:
    return complex(np.median(values.real), np.median(values.imag))
