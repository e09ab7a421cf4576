"""New components for a factorisation, from the spectrum of its clipped residual."""

import numpy as np

from robustcv.matrix.shared_step import weigh_tile
from robustcv.solver.batched.scales import fill_unknown, nonzero_medians
from robustcv.solver.batched.steps import Systems, map_columns, tile_width
from robustcv.solver.sketching.randomized import randomized_svd
from robustcv.threads import parallel_map, spans

_CLIP = 2.0  # in medians of the residual
_SAMPLE = 96  # entries that give the scale of a row or a column
# Components weaker than this share of the strongest wait until it has been fitted: until then
# the outliers hide them.
_STRONG = 0.5


def new_components(
    M: np.ndarray, U: np.ndarray, V: np.ndarray, most: int, rng: np.random.Generator, *, wait: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return factors to append to U and V: `most` components, or the strong ones if `wait`."""
    across = _column_scales(Systems(U, M), V, np.ones(len(M)), rng)
    down = _column_scales(Systems(V.T, M.T), U.T, across, rng)
    if len(V) == 0 and wait and _mostly_positive(M):
        return down[:, None], across[None]  # the scales are the strongest component
    across *= _CLIP
    clipped = np.empty(M.shape, np.float32)

    def clip_rows(span: tuple[int, int]) -> int:
        rows = slice(*span)
        clipped[rows], weights = weigh_tile(M[rows], U[rows] @ V, 1 / down[rows], 1 / across, False)
        return int(np.count_nonzero(weights > 0))

    present = sum(parallel_map(clip_rows, spans(len(M), max(1, (1 << 16) // M.shape[1]))))
    seed = int(rng.integers(2**62))
    left, values, right = randomized_svd(clipped, most, power_iterations=1, seed=seed)
    count = np.count_nonzero(values >= _STRONG * values[0]) if wait else most
    values = values[:count] * (M.size / present)
    return left[:, :count] * down[:, None], right[:count] * values[:, None] * across


def _mostly_positive(M: np.ndarray) -> bool:
    down, across = (max(count // _SAMPLE, 1) for count in M.shape)
    return bool(np.mean(M[::down, ::across] > 0) > 0.8)


def _column_scales(
    systems: Systems, X: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the median size of each column's residuals, in the `units` of the rows."""
    n, k = systems.B.shape
    rows = slice(None) if n <= _SAMPLE else np.sort(rng.choice(n, _SAMPLE, replace=False))
    sample = systems.take(rows)

    def measure(block: np.ndarray) -> np.ndarray:
        return nonzero_medians(sample.residuals(X, slice(None), block) / units[rows, None])

    return fill_unknown(map_columns(measure, np.arange(k), tile_width(len(sample.A), 1 << 15)), 1.0)
