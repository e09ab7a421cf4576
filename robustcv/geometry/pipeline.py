"""The steps from prepared matches to a judged model, which every kind of transform shares."""

from typing import NamedTuple

import numpy as np

from robustcv.geometry.chance import ENOUGH, evidence, is_convincing
from robustcv.geometry.flats import FLAT_WORDS, on_one_flat
from robustcv.geometry.model import Model
from robustcv.geometry.pairs import Pairs
from robustcv.geometry.plain import plain_fit
from robustcv.geometry.polish import Noise, find_noise, finish
from robustcv.geometry.search import Candidate, mirrors, refine, search
from robustcv.geometry.settings import Settings
from robustcv.geometry.support import measure
from robustcv.solver.options import AUTOMATIC

_COLLAPSED = 1e7  # the condition number of a matrix between normalised points
_FEW = 4  # samples' worth of matches
_UNSEEN_NOISE = 0.003  # of the half-width; so few matches cannot show how noisy they are


class Outcome(NamedTuple):
    """The best model between the normalised points, and why not to trust it, if so."""

    matrix: np.ndarray | None
    threshold: float
    refusal: str | None = None
    on_flat: np.ndarray | None = None  # the distinct matches on the flat that caused the refusal


def fit_robustly(
    model: Model, pairs: Pairs, settings: Settings, rng: np.random.Generator
) -> Outcome:
    """Run ``estimator="auto"``: a robust start, the l1 fit, a polish, and a verdict."""
    starts = search(model, pairs, settings, rng)
    if pairs.distinct <= _FEW * model.sample_size:
        starts = _better_for_few(model, pairs, starts, settings)
    if not starts:
        return Outcome(None, 0.0, _only_noise(model, pairs, settings))
    fits = [finish(model, pairs, start, settings) for start in starts]
    if len(fits) > 1:  # a repeated window matches in a few tight bunches, which count for less
        fits.sort(key=lambda fit: -evidence(model, pairs, fit[0].support, fit[1]))
    outcome = _judge(model, pairs, *fits[0], settings)
    if outcome.on_flat is not None:
        # Matches along one line outvote the few beside it that settle the model. Thin them out.
        for start in search(model, _thinned(model, pairs, outcome.on_flat), settings, rng):
            start = refine(model, pairs, start.matrix, settings)
            second = _judge(model, pairs, *finish(model, pairs, start, settings), settings)
            if not second.refusal:
                return second
    return outcome


def fit_plainly(model: Model, pairs: Pairs, loss: str, settings: Settings) -> Outcome:
    """Run ``estimator="l1"`` or ``"l2"``, which refuse only a collapse or a forbidden reflection."""
    matrix = plain_fit(model, pairs.points, loss, settings)
    squares = measure(model, matrix, pairs, settings.reach).squares
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > _COLLAPSED:
        return Outcome(
            None, 0.0, f"the plain {loss} fit collapses the points; try estimator='auto'"
        )
    count = len(squares)
    noise = find_noise(np.sort(squares), count // 2, model.sample_size, count, settings.reach)
    if not settings.reflections and mirrors(matrix, pairs.points[np.argmin(squares)]):
        return Outcome(matrix, noise.threshold, f"the plain {loss} fit is a reflection")
    return Outcome(matrix, noise.threshold)


def _better_for_few(
    model: Model, pairs: Pairs, starts: list[Candidate], settings: Settings
) -> list[Candidate]:
    """Try all matches at once: among few, every sample may extrapolate badly to the rest."""
    matrix = plain_fit(model, pairs.points, "l2", settings._replace(options=AUTOMATIC))
    support = measure(model, matrix, pairs, settings.reach)
    if not np.isfinite(support.squares).all():
        return starts
    if not starts or support.surprise >= starts[0].support.surprise:
        return [Candidate(matrix, support._replace(size=support.size or pairs.distinct))]
    return starts


def _thinned(model: Model, pairs: Pairs, on_flat: np.ndarray) -> Pairs:
    kept = ~on_flat
    kept[on_flat.nonzero()[0][: max(model.sample_size, int(kept.sum()) // 3)]] = True
    return pairs.subset(kept.nonzero()[0])


def _judge(
    model: Model, pairs: Pairs, found: Candidate, noise: Noise, settings: Settings
) -> Outcome:
    matrix, support = found
    count, dim, threshold = pairs.distinct, model.dim, noise.threshold
    inliers = (support.squares[:count] <= threshold * threshold).nonzero()[0]
    if len(inliers) < model.sample_size or not is_convincing(model, pairs, support, noise):
        return Outcome(matrix, threshold, _only_noise(model, pairs, settings))
    if not settings.reflections and mirrors(matrix, pairs.points[inliers[0]]):
        return Outcome(matrix, threshold, "the matches agree only on a reflection")
    few = len(inliers) < _FEW * model.sample_size
    tolerance = max(3 * noise.median, _UNSEEN_NOISE if few else 1e-7)
    for side in (dim, 0) if few else (dim,):
        on_flat = on_one_flat(
            pairs.columns[side : side + dim, :count], inliers, model.span, tolerance
        )
        if on_flat is None:
            continue
        if evidence(model, pairs, support, noise, among=(~on_flat).nonzero()[0]) <= ENOUGH:
            words = FLAT_WORDS[model.span - 1]
            refusal = f"the matches that agree are {words}, so they do not determine {model.name}"
            return Outcome(matrix, threshold, refusal, on_flat)
    return Outcome(matrix, threshold)


def _only_noise(model: Model, pairs: Pairs, settings: Settings) -> str:
    kind = model.name if settings.reflections else f"{model.name} without reflection"
    reason = (
        f"the {len(pairs.points)} matches look like noise: "
        f"no more of them agree on {kind} than would by chance"
    )
    if pairs.distinct <= 2 * model.sample_size:
        reason += "; add matches, or use estimator='l2' if all are known to be right"
    return reason
