"""Each kernel against plain NumPy."""

from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

from robustcv.geometry.api import MODELS
from robustcv.geometry.fitting import rows
from robustcv.geometry.inputs import Settings
from robustcv.geometry.matches import prepare
from robustcv.geometry.models.homography import HOMOGRAPHY
from robustcv.geometry.normalization import likely_normalizations
from robustcv.geometry.ransac.degeneracy import degenerate_set
from robustcv.geometry.ransac.planes import coherence
from robustcv.geometry.ransac.refine import fit_all
from robustcv.geometry.ransac.sampling import Sampler, by_grid_support
from robustcv.geometry.ransac.scoring import Sketch, Support, measure
from tests.geometry.planted import KINDS, apply, distances, planted


def prepared(name, dim, right, wrong, noise=1.0):
    """Return the model, its pairs, and the true matrix between the normalised points."""
    model = HOMOGRAPHY if name == "homography" else MODELS[name][dim]
    src, dst, truth = planted(right, wrong, noise, name, dim)
    raw = np.hstack([src, dst])
    normalization = likely_normalizations(model, raw)[0]
    source, target = np.eye(dim + 1), np.eye(dim + 1)
    for matrix, centre, unit in zip(
        (source, target), normalization.centre.reshape(2, dim), normalization.units
    ):
        matrix[:dim] = np.column_stack([unit * np.eye(dim), centre])
    pairs = prepare(model, raw, normalization, Settings(), Random(0))
    return model, pairs, np.linalg.solve(target, truth @ source)


@pytest.mark.parametrize(("name", "dim"), KINDS)
def test_samples_of_exact_matches_give_the_truth(name, dim):
    model, pairs, truth = prepared(name, dim, 40, 0, 0)
    samples = np.arange(10 * model.sample_size).reshape(10, -1)
    samples[0, 1] = samples[0, 0]
    matrices, usable = np.tile(np.eye(dim + 1, dtype=np.float32), (10, 1, 1)), np.empty(10, np.int8)
    model.propose(pairs.points, samples, matrices, usable)
    assert usable.tolist() == [0] + [1] * 9
    for matrix in matrices[1:]:
        assert_allclose(matrix / matrix[-1, -1], truth / truth[-1, -1], atol=1e-5)


@pytest.mark.parametrize(("name", "dim"), KINDS)
def test_rows_are_the_derivatives(name, dim):
    model, pairs, truth = prepared(name, dim, 20, 5)
    chosen = np.arange(3, 20, 2)
    source, target = np.hsplit(pairs.points[chosen], 2)
    columns, errors = rows(model, truth, pairs.points, chosen)
    assert_allclose(errors.T, target - apply(truth, source), atol=1e-12)
    for column, generator in zip(columns, model.generators):
        moved = apply(truth + 1e-7 * generator @ truth, source) - apply(truth, source)
        assert_allclose(column.T, moved / 1e-7, atol=1e-5)


@pytest.mark.parametrize(("name", "dim"), [("homography", 2), ("affine", 3)])
def test_support_is_a_binomial_tail(name, dim):
    model, pairs, truth = prepared(name, dim, 30, 170, 3)
    support = measure(model, truth, pairs)
    assert_allclose(support.squares, distances(truth, *np.hsplit(pairs.points, 2)) ** 2)
    assert support.size == np.count_nonzero(support.chances < support.limit) >= 24
    hits, trials = support.size - model.sample_size, 200 - model.sample_size
    exact = -binom.logsf(hits - 1, trials, support.limit)
    assert exact - 4 < support.log_significance <= exact


def test_chances_of_random_matches_are_no_smaller_than_they_should_be():
    model, pairs, truth = prepared("homography", 2, 0, 20_000)
    chances = measure(model, truth, pairs).chances
    for level in (0.003, 0.03):
        assert 0.3 * level < np.mean(chances < level) < 1.2 * level


def test_prepare_keeps_every_match_and_puts_repeats_last():
    raw = np.hstack(planted(0, 50)[:2])[np.arange(80) % 50]
    normalization = likely_normalizations(HOMOGRAPHY, raw)[0]
    pairs = prepare(HOMOGRAPHY, raw, normalization, Settings(raw[:, 0]), Random(0))
    assert pairs.distinct == len(np.unique(pairs.points[:50], axis=0)) == 50
    assert_allclose(np.sort(pairs.points, axis=0), np.sort(normalization.normalise(raw), axis=0))
    assert_array_equal(pairs.columns[:4], pairs.points.T)
    assert_array_equal(np.argsort(pairs.scores), np.argsort(pairs.points[:50, 0]))


@pytest.mark.parametrize(("name", "dim"), [("homography", 2), ("rigid", 3)])
def test_the_sketch_favours_the_truth_unless_its_matches_are_silent(name, dim):
    model, pairs, truth = prepared(name, dim, 30, 570)
    noise = np.random.default_rng(0).normal(0, 0.2, (50, dim + 1, dim + 1))
    noise[17] = noise[:, -1] = 0
    ballot = (truth + noise).astype(np.float32), np.ones(50, np.int8), np.zeros((50, 3), np.int64)
    sketch = Sketch(pairs)
    assert sketch.best_model(*ballot, 600) == 17
    sketch.exclude(measure(model, truth, pairs).chances < 0.05)
    assert sketch.best_model(*ballot, 600) != 17


def test_draws_are_uniform_and_grid_support_puts_right_matches_first():
    model, pairs, truth = prepared("homography", 2, 200, 1800)
    rng = Random(0)
    counts = np.bincount(Sampler(pairs, rng).draw(50_000, 4).ravel(), minlength=pairs.distinct)
    assert len(counts) == pairs.distinct
    assert counts.var() == pytest.approx(counts.mean(), rel=0.15)
    right = measure(model, truth, pairs).chances < 1e-3
    assert right[by_grid_support(pairs, rng)[:100]].mean() > 0.4


@pytest.mark.parametrize("span", [1, 2, 3])
def test_the_degenerate_set_that_holds_most_points(span):
    rng = np.random.default_rng(span)
    points, degenerate = rng.random((3, 100)), rng.random(100) < 0.8
    assert degenerate_set(points, np.arange(100), span, 1e-4) is None
    points[span - 1 :, degenerate] = 0.5
    turned = np.linalg.qr(rng.normal(size=(3, 3)))[0] @ points
    assert_array_equal(degenerate_set(turned, np.arange(100), span, 1e-6), degenerate)


@pytest.mark.parametrize(("name", "dim"), [("homography", 2), ("affine", 3)])
def test_coherence_is_the_mean_cosine_of_neighbours_errors(name, dim):
    model, pairs, truth = prepared(name, dim, 60, 0)
    fit = fit_all(model, pairs)._replace(matrix=truth)
    source, target = np.hsplit(pairs.points[:40], 2)
    errors = target - apply(truth, source)
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    nearest = np.linalg.norm(source[:, None] - source, axis=2).argsort(axis=1)[:, 1]
    assert coherence(model, pairs, fit, 40) == pytest.approx(np.vdot(errors, errors[nearest]) / 40)


def test_a_support_selects_as_a_mask_does():
    chances, squares = np.random.default_rng(0).random((2, 200))
    squares[3], chances[3:5], squares[4] = np.nan, 0.0, 0.25
    positions, kept = Support(0.0, 0, 0.0, chances, squares).within(0.6, 0.5, 150)
    expected = np.flatnonzero(((chances < 0.6) & (squares <= 0.25))[:150])
    assert positions.tolist() == expected.tolist() and kept.tolist() == squares[expected].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_box_holds_the_middle_of_each_coordinate(seed):
    raw = np.random.default_rng(seed).normal(size=(100, 6)) * [1, 5, 3, 8, 2, 4]
    low, high = np.sort(raw, axis=0)[[5, -6]]
    halves = np.sort((high - low).reshape(2, 3)) / 2
    box = likely_normalizations(MODELS["affine"][3], raw)[0]
    assert_allclose(box.centre, (low + high) / 2)
    assert_allclose([box.units, box.aspects], [halves[:, 2], halves[:, 1] / halves[:, 2]])
