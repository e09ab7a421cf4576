"""The minimum cut of a grid, by banded graph cuts from coarse to fine (Lombaert et al., 2005).

OpenCV's graph-cut seam finder solves the whole overlap at once, which takes longer than all the
rest of a stitch. Here each level frees only a band around the cut of the level above.
"""

import cv2
import numpy as np

from robustcv.jit import INNER, kernel

FREE, FIRST, SECOND, ABSENT = 0, 1, 2, 3
_ROOT, _ORPHAN = 4, 5  # a parent is otherwise a direction: right, left, down, up
_SOLVED_WHOLE = 1500  # free nodes; with fewer, a coarser level saves no time
_BAND = np.ones((7, 7), np.uint8)  # frees three nodes on each side of the coarser cut


def cut_grid(cost: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return which nodes go to the FIRST side.

    `sides` (uint8) marks each node FREE, FIRST, SECOND or ABSENT. Parting two neighbours costs
    the sum of their `cost` (float32).
    """
    free = sides == FREE
    if np.count_nonzero(free) > _SOLVED_WHOLE and min(sides.shape) >= 8:
        coarse = cut_grid(*_halved(cost, sides))
        first = coarse.repeat(2, 0).repeat(2, 1)[: sides.shape[0], : sides.shape[1]]
        guess = np.where(free, np.uint8(SECOND) - first, sides)
        near = [cv2.dilate((guess == side).view(np.uint8), _BAND) for side in (FIRST, SECOND)]
        sides = np.where(free & (near[0] & near[1]).view(bool), np.uint8(FREE), guess)
    return exact_cut(cost, sides)


def _halved(cost: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def mean(array: np.ndarray) -> np.ndarray:
        odd_rows, odd_columns = np.mod(array.shape, 2)
        even = cv2.copyMakeBorder(array, 0, odd_rows, 0, odd_columns, cv2.BORDER_REFLECT)
        return cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)

    free, first, second = (mean((sides == s) * np.uint8(4)) > 0 for s in (FREE, FIRST, SECOND))
    coarse = np.where(free | first, np.uint8(FREE), np.uint8(ABSENT))
    coarse[first & ~second], coarse[second & ~first] = FIRST, SECOND
    return mean(cost), coarse


def exact_cut(cost: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve `cut_grid`'s problem exactly, for costs rounded to sixteenths."""
    padded = cv2.copyMakeBorder(sides, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=ABSENT)
    whole = cv2.copyMakeBorder((cost * 16).astype(np.int32), 1, 1, 1, 1, cv2.BORDER_CONSTANT)
    n, width = padded.size, padded.shape[1]
    steps, room = np.array([1, -1, width, -width], np.int64), np.empty((n, 4), np.int32)
    _maximum_flow(whole.reshape(n), padded.reshape(n), steps, room, np.zeros((6, n), np.int32))
    return padded[1:-1, 1:-1] == FIRST


@kernel
def _maximum_flow(
    cost: np.ndarray, tree: np.ndarray, steps: np.ndarray, room: np.ndarray, work: np.ndarray
) -> None:
    """Grow a search tree from each side until they cannot meet (Boykov and Kolmogorov, 2004).

    `room[p, d]` is what may still flow from p in direction d; `d ^ 1` is the way back.
    """
    n = len(tree)
    parent, stamp, depth = work[0], work[1], work[2]
    queue, queued, orphans = work[3], work[4], work[5]
    head = tail = clock = 0
    for p in range(n):
        parent[p] = _ROOT
        if tree[p] != ABSENT:
            for d in range(4):
                q = p + steps[d]
                room[p, d] = 0 if tree[q] == ABSENT else cost[p] + cost[q]
                if tree[p] != FREE and tree[q] != tree[p] and room[p, d] and not queued[p]:
                    queue[tail], queued[p] = p, 1
                    tail += 1
    while head < tail:
        p = queue[head % n]
        side, meeting = tree[p], -1
        for d in range(4 if side != FREE else 0):
            q = p + steps[d]
            if tree[q] == ABSENT or (room[p, d] if side == FIRST else room[q, d ^ 1]) == 0:
                continue
            if tree[q] == FREE:
                tree[q], parent[q], stamp[q], depth[q] = side, d ^ 1, stamp[p], depth[p] + 1
                if not queued[q]:
                    queue[tail % n], queued[q] = q, 1
                    tail += 1
            elif tree[q] != side:
                meeting = d
                break
        if meeting < 0:
            queued[p] = 0
            head += 1
            continue
        clock += 1
        start = p if side == FIRST else p + steps[meeting]
        lost = _augment(start, meeting if side == FIRST else meeting ^ 1, steps, room, work)
        while lost:
            lost -= 1
            p = orphans[lost]
            if _adopt(p, clock, tree, steps, room, work):
                continue
            for d in range(4):  # p leaves its tree, whose other nodes may reach it again
                q = p + steps[d]
                if tree[q] == tree[p]:
                    if not queued[q] and (room[q, d ^ 1] if tree[p] == FIRST else room[p, d]):
                        queue[tail % n], queued[q] = q, 1
                        tail += 1
                    if parent[q] == d ^ 1:
                        parent[q], orphans[lost] = _ORPHAN, q
                        lost += 1
            tree[p] = FREE


@kernel(**INNER)
def _augment(start: int, way: int, steps: np.ndarray, room: np.ndarray, work: np.ndarray) -> int:
    """Fill the path through the edge where the trees meet. Return the number of orphans."""
    parent, orphans = work[0], work[5]
    end = start + steps[way]
    flow, lost = room[start, way], 0
    for pushing in range(2):  # first measure the narrowest edge
        for half in range(2):
            p = end if half else start
            while parent[p] != _ROOT:
                d = parent[p]
                q = p + steps[d]
                source, target, along = (p, q, d + 0) if half else (q, p, d ^ 1)
                if pushing:
                    room[source, along] -= flow
                    room[target, along ^ 1] += flow
                    if room[source, along] == 0:
                        parent[p], orphans[lost] = _ORPHAN, p
                        lost += 1
                elif room[source, along] < flow:
                    flow = room[source, along]
                p = q
    room[start, way] -= flow
    room[end, way ^ 1] += flow
    return lost


@kernel(**INNER)
def _adopt(
    p: int, clock: int, tree: np.ndarray, steps: np.ndarray, room: np.ndarray, work: np.ndarray
) -> bool:
    """Give an orphan the neighbour nearest to a root as its parent, if any still has a root."""
    parent, stamp, depth = work[0], work[1], work[2]
    best, least = -1, len(tree)
    for d in range(4):
        q = p + steps[d]
        if tree[q] != tree[p] or (room[q, d ^ 1] if tree[p] == FIRST else room[p, d]) == 0:
            continue
        node, length = q, 0
        while stamp[node] != clock and parent[node] < _ROOT:
            node += steps[parent[node]]
            length += 1
        if parent[node] == _ORPHAN:
            continue
        length += depth[node]
        if length < least:
            best, least = d, length
        while q != node:  # remember the way, so that the next search stops early
            stamp[q], depth[q] = clock, length
            q += steps[parent[q]]
            length -= 1
    if best >= 0:
        parent[p], stamp[p], depth[p] = best, clock, least + 1
    return best >= 0
