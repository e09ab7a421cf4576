"""Starts for a factorisation: the spectrum of its clipped residual, and a bridge over gaps.

Where missing entries form a pattern, such as the band of feature tracks, distant parts settle on
factors that disagree. Counting those entries as zeros, with a fading weight, keeps them in step.
"""

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.matrix.steps import weigh_tile
from robustcv.solver.batched.scales import ResidualProbe, fill_unknown, nonzero_medians, whiten
from robustcv.solver.batched.steps import Systems, map_columns, reweighted_step, tile_width
from robustcv.solver.sketching.randomized import randomized_svd
from robustcv.threads import parallel_map, spans

_CLIP, _POSITIVE = 2.0, 0.8  # medians of the residual; a share of entries, as in pictures
_SAMPLE, _TILE = 96, 1 << 16  # entries: for the scale of a row or a column; in the cache
# Components weaker than this share of the strongest wait until it has been fitted: until then
# the outliers hide them.
_STRONG = 0.5
_FIRST_WEIGHT, _FADE, _SWEEPS = 0.1, 0.87, 120  # a missing entry's weight ends near 1e-8
_SMOOTHING = 3.0  # times the error that the zeros cause
_FULL, _PATTERN = 0.8, 1.5  # a share of entries that needs no bridging; times a random mask's norm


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

    present = sum(parallel_map(clip_rows, spans(len(M), max(1, _TILE // M.shape[1]))))
    seed = int(rng.integers(2**62))
    left, values, right = randomized_svd(clipped, most, power_iterations=1, seed=seed)
    count = np.count_nonzero(values >= _STRONG * values[0]) if wait else most
    values = values[:count] * (M.size / present)
    return left[:, :count] * down[:, None], right[:count] * values[:, None] * across


def _mostly_positive(M: np.ndarray) -> bool:
    down, across = (max(count // _SAMPLE, 1) for count in M.shape)
    return bool(np.mean(M[::down, ::across] > 0) > _POSITIVE)


def _column_scales(
    systems: Systems, X: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the median size of each column's residuals, in the `units` of the rows."""
    n, k = systems.B.shape
    rows = slice(None) if n <= _SAMPLE else np.sort(rng.choice(n, _SAMPLE, replace=False))
    sample = systems.take(rows)

    def measure(block: np.ndarray) -> np.ndarray:
        return nonzero_medians(sample.residuals(X, slice(None), block) / units[rows, None])

    width = tile_width(len(sample.A), _TILE // 2)
    return fill_unknown(map_columns(measure, np.arange(k), width), 1.0)


def has_patterned_gaps(present: np.ndarray) -> bool:
    """Return whether a mask has many holes, and more structure than holes at random would give."""
    share = float(present.mean())
    if share > _FULL:
        return False
    pattern = present - present.mean(axis=0)
    pattern -= pattern.mean(axis=1, keepdims=True)
    by_chance = np.sqrt(share * (1 - share)) * np.sqrt(present.shape).sum()
    return bool(np.linalg.norm(pattern, 2) > _PATTERN * by_chance)


def bridge_gaps(fit: Alternation) -> None:
    """Sweep with l1 weights on the entries that are present, and fading ones on the rest."""
    missing = np.isnan(fit.M)
    filled = np.where(missing, 0, fit.M)
    probes = [
        ResidualProbe(fit.systems(side), whiten(fit.factors[side])[0], fit.rng) for side in (0, 1)
    ]
    last = fit.iterations + _SWEEPS
    weight = _FIRST_WEIGHT

    def update(side: int, systems: Systems, X: np.ndarray) -> np.ndarray:
        Q, from_basis = whiten(systems.A)
        probe = probes[side]
        # The zeros pull good entries off too, and those must not be taken for outliers.
        floors = np.maximum(probe.typical(systems.A, X), _SMOOTHING * np.sqrt(weight) * probe.sizes)
        B, holes = (filled.T, missing.T) if side else (filled, missing)

        def weights(R: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
            W = floors[columns] / np.maximum(np.abs(R), floors[columns])
            return np.where(holes[rows][:, columns], weight, W)

        if Q.shape[1] == 0:
            return np.zeros_like(X)
        every = np.arange(X.shape[1])
        return from_basis @ reweighted_step(Systems(systems.A, B), Q, X, every, weights)

    while fit.iterations < last and not fit.exhausted:
        fit.sweep(update)
        weight *= _FADE
