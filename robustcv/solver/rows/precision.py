"""Typical sizes in a sample, and the rounding error of its residuals."""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.tiles import measure
from robustcv.solver.rows.whitening import Panel

_ROUNDING = 8 * float(np.finfo(np.float64).eps)  # of a sum, relative to its terms
_GLANCE = 128  # values that a percentile is taken from


class Precision:
    """Tells a residual from rounding error, whatever the scales of the rows and columns.

    `lengths` holds the length of each row, after the panel's columns are scaled to length 1.
    """

    def __init__(self, sample: Sample, panel: Panel) -> None:
        self._column_lengths = panel.lengths
        vectors, out = np.zeros((4, len(panel.lengths))), np.empty((4, len(sample)))
        vectors[3] = column_scales(panel)
        measure(sample.flat, 0, len(sample), vectors, out)
        self.lengths = np.sqrt(out[3])
        # This gives residuals a scale where x is zero.
        self._small = percentile(sample.b, 0.1, 0.0) / percentile(self.lengths, 0.5)

    def rounding(self, x: np.ndarray) -> float:
        """The rounding error of a residual at x, for a row of length 1."""
        scaled = x * self._column_lengths
        return _ROUNDING * (float(scaled @ scaled) ** 0.5 + self._small)


def column_scales(panel: Panel) -> np.ndarray:
    """Return the factors that give each column length 1, and 0 for an empty one."""
    lengths = panel.lengths
    return (lengths > 0) / np.maximum(lengths, 1e-300)


def percentile(values: np.ndarray, share: float, default: float = 1.0) -> float:
    """Roughly that percentile of the magnitudes that are not zero, or `default` if all are."""
    return _percentile(values, share, default, np.empty(_GLANCE))


@kernel(**LEAN)
def _percentile(values: np.ndarray, share: float, default: float, some: np.ndarray) -> float:
    count = 0
    for step in (len(values) // len(some) + 1, 1):  # look at all, if nearly all are zero
        if count < 10:
            count = 0
            for i in range(0, len(values), step):
                if values[i] != 0 and count < len(some):
                    some[count] = abs(values[i])
                    count += 1
    wanted = int(share * count)
    for value in some[:count]:
        below = up_to = 0
        for other in some[:count]:
            below += other < value
            up_to += other <= value
        if below <= wanted < up_to:
            return value
    return default
