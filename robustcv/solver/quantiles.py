"""Order statistics. Each returns one of the values, never the mean of two."""

import numpy as np

from robustcv.jit import LEAN, kernel

MAD_TO_SIGMA = 1.4826  # Gaussian noise's standard deviation over its median absolute value
_GLANCE = 128  # values that a rough quantile is taken from
_FEWEST = 10  # if a glance finds fewer that are not zero, every value is looked at


def quantile(values: np.ndarray, share: float) -> float:
    """Return that quantile of a vector, at a tenth of NumPy's overhead."""
    rank = int(share * len(values))
    values = values.copy()
    values.partition(rank)
    return float(values[rank])


def median(values: np.ndarray) -> float:
    """Return the middle value of a vector; of two, the larger."""
    return quantile(values, 0.5)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the least value with half of the weight at or below it."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def nan_quantiles(samples: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Return that quantile along the last axis, skipping NaN; NaN where all are."""
    ordered = np.sort(samples, axis=-1)  # NaN goes last
    count = ordered.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return ordered[..., int(share * count)]
    places = (share * (count - np.isnan(ordered).sum(axis=-1, keepdims=True))).astype(np.intp)
    return np.take_along_axis(ordered, places, axis=-1)[..., 0]


def rough_quantile(values: np.ndarray, share: float, default: float = 1.0) -> float:
    """Return about that quantile of the magnitudes that are not zero, or `default` if all are."""
    return _rough_quantile(values, share, default, np.empty(_GLANCE))


@kernel(**LEAN)
def _rough_quantile(values: np.ndarray, share: float, default: float, some: np.ndarray) -> float:
    count = 0
    for step in (len(values) // len(some) + 1, 1):
        if count < _FEWEST:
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
