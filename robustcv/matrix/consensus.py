"""The value that most of a set of repeated measurements agree on."""

import numpy as np

from robustcv.jit import LEAN, kernel
from robustcv.solver.quantiles import nan_quantiles

_CONTESTED = 0.6  # with less support than this share, the median may lie between two camps
_LEAST_SUPPORT = 0.25  # below this share there is no camp, only scatter
_SPREAD_SHARE, _CLEARLY = 0.4, 1.25  # a quantile; the lead over the median that a camp needs


def agreed_values(samples: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each item's largest group of like samples, and the samples' spread.

    `samples` is (items, channels, repeats), with NaN in all channels of a missing repeat. Two
    samples are alike if no channel differs by more than `tolerance`. The group need not be a
    majority. The spread is a low quantile of the largest difference in any channel.
    """
    samples = np.require(samples, np.float32, ["C", "W"])
    centers = np.ascontiguousarray(nan_quantiles(samples))
    gaps = np.empty((len(samples), samples.shape[2]), np.float32)
    _move_to_groups(samples, np.float32(tolerance), centers, gaps)
    return centers, nan_quantiles(gaps, _SPREAD_SHARE)


@kernel(inline="always", **LEAN)
def _support(item: np.ndarray, center: np.ndarray, tolerance: float, gaps: np.ndarray) -> int:
    """Fill `gaps` with each repeat's largest difference from `center`, and count the small ones."""
    for t in range(len(gaps)):
        gaps[t] = abs(item[0, t] - center[0])
    for c in range(1, len(center)):
        level = center[c]
        for t in range(len(gaps)):
            gap = abs(item[c, t] - level)
            gaps[t] = gap if gap > gaps[t] else gaps[t]
    count = 0
    for t in range(len(gaps)):
        count += gaps[t] <= tolerance
    return count


@kernel(**LEAN)
def _move_to_groups(
    samples: np.ndarray, tolerance: float, centers: np.ndarray, all_gaps: np.ndarray
) -> None:
    _, channels, repeats = samples.shape
    for i in range(len(samples)):
        item, center, gaps = samples[i], centers[i], all_gaps[i]
        support = _support(item, center, tolerance, gaps)
        present = 0
        for t in range(repeats):
            present += gaps[t] == gaps[t]
        if support < _CONTESTED * present:
            best, needed = -1, max(_CLEARLY * support, _LEAST_SUPPORT * present, 1)
            for t in range(repeats):
                count = _support(item, item[:, t], tolerance, gaps)
                if count > needed:
                    best, needed = t, count
            for c in range(channels if best >= 0 else 0):
                center[c] = item[c, best]
            support = _support(item, center, tolerance, gaps)
        if support > _LEAST_SUPPORT * present:
            for c in range(channels):
                total = np.float32(0)
                for t in range(repeats):
                    total += item[c, t] if gaps[t] <= tolerance else np.float32(0)
                center[c] = total / support
            _support(item, center, tolerance, gaps)
