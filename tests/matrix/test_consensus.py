import numpy as np
from numpy.testing import assert_allclose

from robustcv.matrix.consensus import agreed_values


def test_the_largest_group_wins_without_a_majority():
    rng = np.random.default_rng(0)
    samples = rng.uniform(100, 250, size=(50, 3, 40))
    samples[..., :14] = rng.normal(30, 1, size=(50, 3, 14))
    assert_allclose(agreed_values(samples, 8.0)[0], samples[..., :14].mean(axis=2), rtol=1e-5)


def test_missing_repeats_are_skipped_and_scatter_gives_the_median():
    samples = np.array([[[np.nan, 10, 12, 90, np.nan]], [[0, 40, 80, 120, 250]]])
    values, spread = agreed_values(samples, 5.0)
    assert_allclose(values, [[11], [80]])
    assert_allclose(spread, [1, 40])
