"""LZF, the compression of PCD files."""

import numpy as np

from robustcv.jit import kernel


@kernel
def decompress(packed: np.ndarray, out: np.ndarray) -> bool:
    """Unpack into `out`, and say whether the data was valid and filled it exactly."""
    at = done = 0
    while at < len(packed):
        control = int(np.int64(packed[at]))
        at += 1
        if control < 32:  # so many bytes follow as they are
            length = control + 1
            if at + length > len(packed) or done + length > len(out):
                return False
            for k in range(length):
                out[done + k] = packed[at + k]
            at += length
        else:  # a repeat of earlier output
            length = (control >> 5) + 2
            if length == 9 and at < len(packed):
                length += packed[at]
                at += 1
            if at == len(packed):
                return False
            source = done - ((control & 31) << 8) - packed[at] - 1
            at += 1
            if source < 0 or done + length > len(out):
                return False
            for k in range(length):
                out[done + k] = out[source + k]
        done += length
    return done == len(out)
