"""The largest rectangle that is full of picture."""

import numpy as np

from robustcv.jit import kernel


def largest_rectangle(mask: np.ndarray) -> tuple[int, int, int, int]:
    """Return x, y, width and height of the largest upright rectangle inside a boolean mask."""
    work = np.zeros((2, mask.shape[1] + 1), np.int64)
    return _largest_rectangle(np.require(mask, bool, ["C", "W"]), work[0], work[1])


@kernel
def _largest_rectangle(
    mask: np.ndarray, heights: np.ndarray, stack: np.ndarray
) -> tuple[int, int, int, int]:
    """For each row, find the largest rectangle under the runs of picture that end on it."""
    rows, columns = mask.shape
    best = (0, 0, 0, 0)
    for y in range(rows):
        for x in range(columns):
            heights[x] = (heights[x] + 1) * mask[y, x]
        depth = 0
        for x in range(columns + 1):
            while depth and heights[stack[depth - 1]] >= heights[x]:
                depth -= 1
                height, left = heights[stack[depth]], stack[depth - 1] + 1 if depth else 0
                if height * (x - left) > best[2] * best[3]:
                    best = (left, y + 1 - height, x - left, height)
            stack[depth] = x
            depth += 1
    return best
