"""The kernel that finds records whose lists differ in length."""

import numpy as np

from robustcv.jit import kernel


@kernel
def walk(
    data: np.ndarray, at: int, layout: np.ndarray, starts: np.ndarray, sizes: np.ndarray
) -> int:
    """Fill in where each property of each record starts, and how many items it has.

    `data` holds a file's bytes, or its parsed numbers. Row p of `layout` gives, in units of
    `data`, the width of property p's length (0 for a scalar) and of one item, and whether the
    length is big-endian. Returns the end of the last record; -1 if the data ends before it;
    -2 for a length that is not a count.
    """
    for record in range(starts.shape[1]):
        for p in range(len(layout)):
            width, size = layout[p, 0], 1.0
            if width:
                if at + width > len(data):
                    return -1
                size = 0.0
                for k in range(width):
                    size = 256 * size + data[at + (k if layout[p, 2] else width - 1 - k)]
                if not size >= 0 or size != np.floor(size):
                    return -2
                at += width
            if at + size * layout[p, 1] > len(data):
                return -1
            starts[p, record], sizes[p, record] = at, int(size)
            at += int(size) * layout[p, 1]
    return at
