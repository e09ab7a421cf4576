import numpy as np
import pytest

import robustcv as rc


@pytest.mark.parametrize("loss", ["l1", "l2"])
@pytest.mark.parametrize("repeats", [1, 1000])
@pytest.mark.parametrize("start", [1e7, 3e7, 1.7e9])
def test_a_column_lost_to_rounding_is_named_and_nothing_is_claimed(start, repeats, loss, caplog):
    t = np.tile(start + np.arange(9), repeats)
    fit = rc.solve(np.vander(t, 3), (t - t[4]) ** 2, loss=loss)
    assert fit.gap is None and not fit.converged and "column 2 of A" in caplog.text
    assert rc.solve(np.vander(t - t[4], 3), (t - t[4]) ** 2, loss=loss).cost < 1e-9


@pytest.mark.parametrize("n", [50, 9000])
def test_truly_dependent_columns_keep_the_proof(n, caplog):
    rng = np.random.default_rng(0)
    start, duration, X = (
        1.7e9 + rng.integers(10**6, size=n),
        rng.integers(99, size=n),
        rng.random((n, 3)),
    )
    A = np.column_stack([np.ones(n), start, start + duration, duration, X, X @ rng.normal(size=3)])
    fit = rc.solve(A, rng.normal(size=n))
    assert fit.converged and np.flatnonzero(fit.x == 0).tolist() == [3, 7] and not caplog.text
