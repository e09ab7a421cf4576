"""The rounding error of a sample's residuals."""

import numpy as np

from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.tiles import measure

ROUNDING = 8 * float(np.finfo(np.float64).eps)  # of a sum, relative to its terms


class Precision:
    """Tells a residual from rounding error, whatever the scales of the rows and columns.

    `lengths` holds the length of each row, after the columns are scaled to length 1.
    """

    def __init__(self, sample: Sample, column_lengths: np.ndarray) -> None:
        self._column_lengths = column_lengths
        vectors, out = np.zeros((4, len(column_lengths))), np.empty((4, len(sample)))
        vectors[3] = column_scales(column_lengths)
        measure(sample.flat, 0, len(sample), vectors, out)
        self.lengths = np.sqrt(out[3])
        # This gives residuals a scale where x is zero.
        self._small = rough_quantile(sample.b, 0.1, 0.0) / rough_quantile(self.lengths, 0.5)

    def rounding(self, x: np.ndarray) -> float:
        """The rounding error of a residual at x, for a row of length 1."""
        scaled = x * self._column_lengths
        return ROUNDING * (float(scaled @ scaled) ** 0.5 + self._small)


def column_scales(lengths: np.ndarray) -> np.ndarray:
    """Return the factors that give each column length 1, and 0 for an empty one."""
    return (lengths > 0) / np.maximum(lengths, 1e-300)
