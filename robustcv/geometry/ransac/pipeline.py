"""The steps from checked matches to a judged model, which every kind of transform shares."""

import contextlib

import numpy as np

from robustcv.errors import InputError
from robustcv.geometry.fitting import plain_fit
from robustcv.geometry.inputs import Settings
from robustcv.geometry.matches import Pairs, prepare
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Normalization, is_suitable, likely_normalizations
from robustcv.geometry.ransac.a_contrario import meaningfulness
from robustcv.geometry.ransac.decision import FEW, Outcome, decide, only_noise
from robustcv.geometry.ransac.degeneracy import require_spread
from robustcv.geometry.ransac.loop import Candidate, mirrors, optimize_locally, search
from robustcv.geometry.ransac.refine import find_noise, finish, polish_on_all
from robustcv.geometry.ransac.scoring import measure, squared_errors

_COLLAPSED = 1e7  # the condition number of a matrix between normalised points
_MANY, _SKETCH, _SKETCH_DRAWS = 4096, 1024, 8000  # from so many matches, a sketch is searched first
_THIN, _FLAT = 1e-3, 1e-6  # of the points' size: a width that explains a refusal; forbids a fit
_KEPT_EVERY = 16  # other matches, for each of a degenerate set that stays in the second search


def fit_robustly(
    model: Model, raw: np.ndarray, settings: Settings
) -> tuple[Normalization, Outcome]:
    """Run ``estimator="auto"``: a robust start, the l1 fit, a polish, and a verdict."""
    rng = np.random.Generator(np.random.PCG64(settings.options.seed))
    norm, *others = likely_normalizations(model, raw)
    outcome = _fit_normalized(model, raw, norm, settings, rng)
    for other in others:
        if _suits(norm, raw, outcome):
            break
        with contextlib.suppress(InputError):
            again = _fit_normalized(model, raw, other, settings, rng)
            if _suits(other, raw, again) or (outcome.refusal and not again.refusal):
                norm, outcome = other, again
    if outcome.refusal:
        require_spread(model, raw, _THIN)
    return norm, outcome


def fit_plainly(
    model: Model, raw: np.ndarray, loss: str, settings: Settings
) -> tuple[Normalization, Outcome]:
    """Run ``estimator="l1"`` or ``"l2"``, which refuse only a collapse or a banned reflection."""
    require_spread(model, raw, _FLAT)
    norm = likely_normalizations(model, raw)[0]
    points = norm.normalise(raw)
    matrix = plain_fit(model, points, loss, settings)
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > _COLLAPSED:
        reason = f"the plain {loss} fit collapses: the points are collinear, or too many are wrong"
        return norm, Outcome(None, 0.0, reason)
    squares, count = squared_errors(matrix, points), len(raw)
    noise = find_noise(np.sort(squares), count // 2, model.sample_size, count, np.inf)
    if not settings.reflections and mirrors(matrix, points[np.argmin(squares)]):
        return norm, Outcome(matrix, noise.threshold, f"the plain {loss} fit is a reflection")
    return norm, Outcome(matrix, noise.threshold)


def _fit_normalized(
    model: Model, raw: np.ndarray, norm: Normalization, settings: Settings, rng: np.random.Generator
) -> Outcome:
    if len(raw) >= _MANY and settings.options.automatic:
        with contextlib.suppress(InputError):  # the sketch may hold nothing but repeats
            if outcome := _fit_by_sketch(model, raw, norm, settings, rng):
                return outcome
    pairs = prepare(model, raw, norm, settings, rng)
    starts = search(model, pairs, settings.reflections, rng)
    if pairs.distinct <= FEW * model.sample_size:
        starts = _better_for_few(model, pairs, starts)
    if not starts:
        return Outcome(None, 0.0, only_noise(model, pairs, settings))
    fits = [finish(model, pairs, start, settings) for start in starts]
    if len(fits) > 1:  # a repeated window matches in a few tight bunches, which count for less
        fits.sort(key=lambda fit: -meaningfulness(model, pairs, fit[0].support, fit[1]))
    outcome = decide(model, pairs, *fits[0], settings)
    if outcome.degenerate is not None:
        return _fit_beside_degenerate(model, pairs, outcome.degenerate, settings, rng) or outcome
    return outcome


def _fit_by_sketch(
    model: Model, raw: np.ndarray, norm: Normalization, settings: Settings, rng: np.random.Generator
) -> Outcome | None:
    """Find and decide a model on a sketch of many matches, and polish it on all.

    Returns None unless so many agree that the rest cannot hold a better model.
    """
    picked = rng.integers(len(raw), size=_SKETCH)
    if settings.scores is not None:
        settings = settings._replace(scores=settings.scores[picked])
    pairs = prepare(model, raw.take(picked, axis=0), norm, settings, rng)
    starts = search(model, pairs, settings.reflections, rng, _SKETCH_DRAWS)
    if len(starts) != 1 or starts[0].support.log_significance < _SKETCH / 2:
        return None
    found, noise = finish(model, pairs, starts[0], settings)
    if decide(model, pairs, found, noise, settings).refusal:
        return None
    return Outcome(polish_on_all(model, found.matrix, noise, raw, norm, rng), noise.threshold)


def _better_for_few(model: Model, pairs: Pairs, starts: list[Candidate]) -> list[Candidate]:
    """Try all matches at once: among few, every sample may extrapolate badly to the rest."""
    matrix = plain_fit(model, pairs.points, "l2", Settings())
    support = measure(model, matrix, pairs)
    if not np.isfinite(support.squares).all():
        return starts
    if not starts or support.log_significance >= starts[0].support.log_significance:
        return [Candidate(matrix, support._replace(size=support.size or pairs.distinct))]
    return starts


def _fit_beside_degenerate(
    model: Model, pairs: Pairs, degenerate: np.ndarray, settings: Settings, rng: np.random.Generator
) -> Outcome | None:
    """Search again with few of the matches along one line, which outvote those that matter."""
    kept = ~degenerate
    kept[degenerate.nonzero()[0][: max(model.sample_size, int(kept.sum()) // _KEPT_EVERY)]] = True
    for start in search(model, pairs.subset(kept.nonzero()[0]), settings.reflections, rng):
        start = optimize_locally(model, pairs, start.matrix, settings.reflections)
        outcome = decide(model, pairs, *finish(model, pairs, start, settings), settings)
        if not outcome.refusal:
            return outcome
    return None


def _suits(norm: Normalization, raw: np.ndarray, outcome: Outcome) -> bool:
    """Return whether a model was found, in units that suit the spread of its inliers."""
    if outcome.refusal or outcome.matrix is None:
        return False
    points = norm.normalise(raw)
    inliers = points[squared_errors(outcome.matrix, points) <= outcome.threshold**2]
    spreads = inliers.std(axis=0).reshape(2, -1).max(axis=1)
    return is_suitable(spreads.tolist())
