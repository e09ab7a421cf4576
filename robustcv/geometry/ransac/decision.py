"""Whether to trust a finished model: not if chance explains it, nor if it is degenerate."""

import math
from typing import NamedTuple

import numpy as np

from robustcv.geometry.inputs import Settings
from robustcv.geometry.matches import Pairs
from robustcv.geometry.models.model import Model
from robustcv.geometry.ransac.a_contrario import is_meaningful
from robustcv.geometry.ransac.degeneracy import DEGENERACIES, degenerate_set
from robustcv.geometry.ransac.loop import mirrors
from robustcv.geometry.ransac.refine import Fit, Noise

FEW = 4  # samples' worth of matches
_UNSEEN_NOISE, _ROUNDING = 1e-2, 1e-6  # of the half-width: what few matches may hide; float32's
_THICKNESS = 3  # median errors within which points lie on a line or a plane


class Outcome(NamedTuple):
    """The best model between the normalised points, and why not to trust it, if so."""

    matrix: np.ndarray | None
    threshold: float
    refusal: str | None = None
    degenerate: np.ndarray | None = None  # the degenerate set of matches that caused the refusal


def decide(
    model: Model, pairs: Pairs, fit: Fit, settings: Settings, *, real: bool = False
) -> Outcome:
    """Return the model, with a refusal if it deserves one. If `real`, chance is ruled out."""
    matrix, _, noise, inliers = fit
    real = real or (len(inliers) >= model.sample_size and is_meaningful(model, pairs, fit))
    degenerate, wanted = None, _wanted(model, settings)
    if real or len(inliers) >= FEW * model.sample_size or pairs.distinct == model.sample_size:
        degenerate = _degenerate_matches(model, pairs, inliers, noise)
    if not real and pairs.distinct > model.sample_size:
        return Outcome(matrix, noise.threshold, only_noise(model, pairs, settings), degenerate)
    if not real and noise.median > _UNSEEN_NOISE:  # under so much noise anything looks flat
        degenerate = None
    if degenerate is not None and not is_meaningful(model, pairs, fit, ~degenerate):
        words = DEGENERACIES[model.span - 1]
        refusal = f"the matches that agree are {words}, so they do not determine {wanted}"
        return Outcome(matrix, noise.threshold, refusal, degenerate)
    if not real:
        return Outcome(matrix, noise.threshold, f"the matches do not agree on {wanted}")
    if not settings.reflections and mirrors(matrix, pairs.points[inliers[0]]):
        return Outcome(matrix, noise.threshold, "the matches agree only on a reflection")
    return Outcome(matrix, noise.threshold)


def _degenerate_matches(
    model: Model, pairs: Pairs, inliers: np.ndarray, noise: Noise
) -> np.ndarray | None:
    """Return the distinct matches of a degenerate set that holds most inliers, if one does."""
    dim, span, count = model.dim, model.span, pairs.distinct
    sources, targets = pairs.columns[:dim, :count], pairs.columns[dim : 2 * dim, :count]
    if len(inliers) >= FEW * model.sample_size:
        return degenerate_set(targets, inliers, span, max(_THICKNESS * noise.median, _ROUNDING))
    # A few matches hide their noise in the fit. But noisy points on a line are nearly flat on
    # both sides, while a steep view of points that are not is thin on one side only.
    members = inliers if count > model.sample_size else np.arange(count)
    loose = [degenerate_set(side, members, span, _UNSEEN_NOISE) for side in (sources, targets)]
    if all(side is not None and side[members].all() for side in loose):
        return loose[1]
    degenerate = degenerate_set(targets, members, span, max(_THICKNESS * noise.median, _ROUNDING))
    return degenerate_set(sources, members, span, _ROUNDING) if degenerate is None else degenerate


def only_noise(model: Model, pairs: Pairs, settings: Settings) -> str:
    """Return the refusal of matches that agree on nothing."""
    within = f" to within {settings.threshold:g}" if pairs.max_distance < math.inf else ""
    reason = (
        f"the {len(pairs.points)} matches look like noise: "
        f"no more of them agree on {_wanted(model, settings)}{within} than would by chance"
    )
    if pairs.distinct <= 2 * model.sample_size:
        reason += "; add matches, or use estimator='l2' if all are known to be right"
    return reason


def _wanted(model: Model, settings: Settings) -> str:
    return model.name if settings.reflections else f"{model.name} without reflection"
