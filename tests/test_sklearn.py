import numpy as np
import pytest
from numpy.testing import assert_allclose

from apps.benchmarks.systems import planted_system

pytest.importorskip("sklearn")

from sklearn.linear_model import QuantileRegressor
from sklearn.utils.estimator_checks import check_estimator

from robustcv import Quantile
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
