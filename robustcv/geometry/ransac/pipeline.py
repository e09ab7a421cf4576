"""The steps from checked matches to a judged model, which every kind of transform shares."""

import contextlib
import math
from random import Random

import numpy as np

from robustcv.errors import InputError
from robustcv.geometry.fitting import least_squares, plain_fit
from robustcv.geometry.inputs import Settings
from robustcv.geometry.matches import Pairs, prepare
from robustcv.geometry.models.model import Model
from robustcv.geometry.normalization import Normalization, is_suitable, likely_normalizations
from robustcv.geometry.ransac.a_contrario import all_agree, meaningfulness
from robustcv.geometry.ransac.decision import Outcome, decide, only_noise
from robustcv.geometry.ransac.degeneracy import require_spread
from robustcv.geometry.ransac.loop import Candidate, mirrors, optimize_locally, search
from robustcv.geometry.ransac.planes import larger_part
from robustcv.geometry.ransac.refine import Fit, find_noise, finish, fit_all, polish_on_all
from robustcv.geometry.ransac.scoring import squared_errors

GEOMETRIC = "least-squares"  # a plain fit of distances, where "l2" fits a homography's DLT rows
_COLLAPSED = 1e7  # the condition number of a matrix between normalised points
_MANY, _SKETCH, _SKETCH_DRAWS = 4096, 1024, 8000  # from so many matches, a sketch is searched first
_THIN, _FLAT = 1e-3, 1e-6  # of the points' size: a width that explains a refusal; forbids a fit
_HAND_PICKED = 24  # matches, up to which all may well be right, and too rough for a search to tell
_KEPT_EVERY = 16  # other matches, for each of a degenerate set that stays in the second search


def fit_robustly(
    model: Model, raw: np.ndarray, settings: Settings
) -> tuple[Normalization, Outcome]:
    """Run ``estimator="auto"``: a robust start, the l1 fit, a polish, and a verdict."""
    rng = Random(settings.options.seed)  # NumPy's generator takes longer to seed than a fit's step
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
    if loss == GEOMETRIC:
        matrix = least_squares(model, points)
    else:
        matrix = plain_fit(model, points, loss, settings.options)
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > _COLLAPSED:
        reason = f"the plain {loss} fit collapses: the points are collinear, or too many are wrong"
        return norm, Outcome(None, 0.0, reason)
    squares, count = squared_errors(matrix, points), len(raw)
    noise = find_noise(np.sort(squares), count // 2, model.sample_size, count, np.inf)
    if not settings.reflections and mirrors(matrix, points[np.argmin(squares)]):
        return norm, Outcome(matrix, noise.threshold, f"the plain {loss} fit is a reflection")
    return norm, Outcome(matrix, noise.threshold)


def _fit_normalized(
    model: Model, raw: np.ndarray, norm: Normalization, settings: Settings, rng: Random
) -> Outcome:
    if len(raw) >= _MANY and settings.options.automatic:
        with contextlib.suppress(InputError):  # the sketch may hold nothing but repeats
            if outcome := _fit_by_sketch(model, raw, norm, settings, rng):
                return outcome
    pairs = prepare(model, raw, norm, settings, rng)
    if pairs.distinct <= _HAND_PICKED:
        return _fit_few(model, pairs, settings, rng)
    return _judge_best(model, pairs, search(model, pairs, settings.reflections, rng), settings, rng)


def _judge_best(
    model: Model, pairs: Pairs, starts: list[Candidate], settings: Settings, rng: Random
) -> Outcome:
    if not starts:
        return Outcome(None, 0.0, only_noise(model, pairs, settings))
    outcome = decide(model, pairs, _finish_best(model, pairs, starts, settings), settings)
    if outcome.degenerate is not None:
        return _fit_beside_degenerate(model, pairs, outcome.degenerate, settings, rng) or outcome
    return outcome


def _finish_best(model: Model, pairs: Pairs, starts: list[Candidate], settings: Settings) -> Fit:
    fits = [finish(model, pairs, start, settings.options) for start in starts]
    if len(fits) > 1:  # a repeated window matches in a few tight bunches, which count for less
        fits.sort(key=lambda fit: -meaningfulness(model, pairs, fit))
    if settings.threshold < math.inf:  # the caller has said what counts as one model
        return fits[0]
    return larger_part(model, pairs, fits[0], settings.options)


def _fit_by_sketch(
    model: Model, raw: np.ndarray, norm: Normalization, settings: Settings, rng: Random
) -> Outcome | None:
    """Find and judge a model on a sketch of many matches, and polish it on all.

    Returns None unless so many agree that the rest cannot hold a better model.
    """
    picked = np.random.default_rng(rng.getrandbits(62)).integers(len(raw), size=_SKETCH)
    if settings.scores is not None:
        settings = settings._replace(scores=settings.scores[picked])
    pairs = prepare(model, raw.take(picked, axis=0), norm, settings, rng)
    starts = search(model, pairs, settings.reflections, rng, _SKETCH_DRAWS)
    if len(starts) != 1 or starts[0].support.log_significance < _SKETCH / 2:
        return None
    fit = _finish_best(model, pairs, starts, settings)
    if decide(model, pairs, fit, settings).refusal:
        return None
    return Outcome(polish_on_all(model, fit.matrix, fit.noise, raw, norm, rng), fit.noise.threshold)


def _fit_few(model: Model, pairs: Pairs, settings: Settings, rng: Random) -> Outcome:
    """Fit matches that may have been picked by hand: rough, but all or nearly all right.

    Every sample of them may extrapolate badly, so the fit of all is a candidate too. It is the
    answer if they all agree, unless the search has convincingly singled out wrong ones.
    """
    whole = fit_all(model, pairs)
    starts = search(model, pairs, settings.reflections, rng)
    if whole and whole.support.log_significance >= (
        starts[0].support.log_significance if starts else 0
    ):
        starts = [Candidate(whole.matrix, whole.support)]
    outcome = _judge_best(model, pairs, starts, settings, rng)
    wrong_ones = (
        outcome.matrix is not None
        and not outcome.refusal
        and squared_errors(outcome.matrix, pairs.points).max() > outcome.threshold**2
    )
    within = whole and whole.support.squares.max() <= pairs.max_distance**2
    if whole and within and not wrong_ones and all_agree(model, pairs, whole):
        return decide(model, pairs, whole, settings, real=True)
    if outcome.refusal and pairs.max_distance < math.inf:
        # A threshold under the noise leaves few inliers, but does not make the matches random.
        loose = _fit_few(model, pairs._replace(max_distance=math.inf), settings, rng)
        return outcome if loose.refusal else loose
    return outcome


def _fit_beside_degenerate(
    model: Model, pairs: Pairs, degenerate: np.ndarray, settings: Settings, rng: Random
) -> Outcome | None:
    """Search again with few of the matches along one line, which outvote those that matter."""
    kept = ~degenerate
    kept[degenerate.nonzero()[0][: max(model.sample_size, int(kept.sum()) // _KEPT_EVERY)]] = True
    for start in search(model, pairs.subset(kept.nonzero()[0]), settings.reflections, rng):
        start = optimize_locally(model, pairs, start.matrix, settings.reflections)
        outcome = decide(model, pairs, finish(model, pairs, start, settings.options), settings)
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
