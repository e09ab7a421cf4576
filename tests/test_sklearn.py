import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from apps.benchmarks.systems import planted_system

pytest.importorskip("sklearn")

from sklearn.linear_model import QuantileRegressor
from sklearn.utils.estimator_checks import check_estimator

from robustcv import InputError, Quantile
from robustcv.sklearn import SketchedRegressor


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_scikit_learns_checks():
    assert {check["status"] for check in check_estimator(SketchedRegressor())} <= {
        "passed",
        "skipped",
    }


def test_equals_scikit_learns_quantile_regression():
    X, y, _ = planted_system("gaussian", 501, 4)
    weights = np.linspace(0.5, 2, 501)
    ours = SketchedRegressor(Quantile(0.8)).fit(X, y + 3, weights)
    theirs = QuantileRegressor(quantile=0.8, alpha=0).fit(X, y + 3, weights)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("n", "d", "q"), [(200, 8, 0.5), (200, 8, 0.8), (30, 50, 0.5)])
def test_alpha_is_that_of_quantile_regressor(n, d, q, form):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.6), rng.uniform(0.5, 3, n)
    y = 4 + X[:, :3] @ [3, -2, 1] + 0.3 * rng.standard_t(3, n)
    ours = SketchedRegressor("l1" if q == 0.5 else Quantile(q), alpha=0.05)
    ours.fit(form(X), y, weights)
    theirs = QuantileRegressor(quantile=q, alpha=0.05).fit(X, y, weights)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-6)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-6)
    assert 0 < np.count_nonzero(ours.coef_) == np.count_nonzero(theirs.coef_) < d


@pytest.mark.parametrize(
    "options", [{"alpha": -1}, {"alpha": 1, "loss": "huber"}, {"alpha": 1, "method": "sampled"}]
)
def test_an_alpha_that_cannot_be_met_is_refused(options):
    with pytest.raises(InputError, match=r"alpha|penalty"):
        SketchedRegressor(**options).fit(np.eye(3), np.ones(3))
