"""A start for matrices whose missing entries form a pattern, such as the band of feature tracks.

There, distant parts settle on factors that do not agree, and no later step can mend the seam.
Counting each missing entry as a zero, with a weight that fades, keeps the parts in step.
"""

import numpy as np

from robustcv.matrix.alternation import Alternation
from robustcv.solver.batched.scales import ResidualProbe, whiten
from robustcv.solver.batched.steps import Systems, as_slice, reweighted_step

_FIRST_WEIGHT, _FADE, _SWEEPS = 0.1, 0.87, 120
_SMOOTHING = 3.0


def has_patterned_gaps(present: np.ndarray) -> bool:
    """Return whether a mask has many holes, and more structure than holes at random would give."""
    share = float(present.mean())
    if share > 0.8:
        return False
    pattern = present - present.mean(axis=0)
    pattern -= pattern.mean(axis=1, keepdims=True)
    by_chance = np.sqrt(share * (1 - share)) * np.sqrt(present.shape).sum()
    return bool(np.linalg.norm(pattern, 2) > 1.5 * by_chance)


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
            return np.where(holes[rows, as_slice(columns)], weight, W)

        if Q.shape[1] == 0:
            return np.zeros_like(X)
        every = np.arange(X.shape[1])
        return from_basis @ reweighted_step(Systems(systems.A, B), Q, X, every, weights)

    while fit.iterations < last and not fit.exhausted:
        fit.sweep(update)
        weight *= _FADE
