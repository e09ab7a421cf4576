import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from apps import scenes
from apps.calibrate import fitting, records, report
from apps.calibrate.trials import NO_TRUTH, Job, Trial
from robustcv import register_clouds
from robustcv.registration.verify import coefficients
from tests.registration.pairs import FAR, elephant


def test_the_regression_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(400, 3)), rng.uniform(0.2, 2, 400)
    rows /= np.ptp(rows, axis=0)
    right = rows @ (12, -6, 2) + rng.logistic(size=400) > 0.5
    peer = LogisticRegression(C=1 / fitting._RIDGE, tol=1e-10).fit(rows, right, weights)
    ours = fitting.logistic_regression(np.column_stack([np.ones(400), rows]), right, weights)
    np.testing.assert_allclose(ours, [*peer.intercept_, *peer.coef_[0]], atol=1e-4)


def test_the_shipped_table_is_what_the_command_writes():
    with open(coefficients.__file__, encoding="utf-8") as file:
        assert file.read() == fitting.as_module(coefficients.COEFFICIENTS)


def test_a_record_is_the_search_that_users_get():
    pair = scenes.started_at(elephant(), FAR)
    jobs = Job(pair), Job(pair._replace(truth=NO_TRUTH))
    found = [records.run(Trial("", "objects", 0, lambda job=job: job)) for job in jobs]
    result = register_clouds(*pair[:2])
    assert found[0].decision.confidence == result.confidence
    assert found[0].answer.pose == pytest.approx(result.matrix)
    assert report.outcomes(found).rows == [("objects, varied", 2, 1, 0, 0, 1, 0, 0)]
