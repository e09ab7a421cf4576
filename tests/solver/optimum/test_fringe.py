import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcv as rc
from apps.benchmarks.systems import planted_system
from robustcv.solver.optimum import exact, fringe
from tests.solver.references import linear_cost


def test_the_fringe_saves_the_last_pass_and_changes_no_answer(monkeypatch):
    A, b, _ = planted_system("uniform", 100_000, 5)
    fits = [rc.solve(A, b, seed=seed) for seed in range(8)]
    monkeypatch.setattr(exact, "fringe_width", lambda *_: 0.0)
    saved = 0
    for seed, fit in enumerate(fits):
        slow = rc.solve(A, b, seed=seed)
        saved += slow.passes - fit.passes
        assert_allclose(fit.x, slow.x, rtol=1e-12)
        assert fit.converged and fit.cost == pytest.approx(np.abs(b - A @ fit.x).sum(), rel=1e-13)
    assert saved >= 4


@pytest.mark.parametrize(
    ("margin", "step"), [(2.2, 0.35), (0.7, 2.0), (0.7, 0.3)], ids=["usual", "crossed", "narrow"]
)
def test_what_is_carried_over_is_what_all_rows_give(margin, step, monkeypatch):
    A, b, _ = planted_system("gaussian", 60_000, 4)
    weights, q, answers = np.random.default_rng(0).choice([0, 1, 2.5], len(b)), 0.3, []

    def checked(model, row_pass, found, optimum):
        carried = fringe.carry_over(model, row_pass, found, optimum)
        if found.fringe is not None:
            answers.append(carried is not None)
        if carried is not None:
            r, upper, lower = b - A @ optimum.x, model.shape.upper, model.shape.lower
            slopes = np.where(r > 0, upper, lower) * (np.abs(r) > 1e-11)
            assert_allclose(carried.gradient, A.T @ (weights * slopes), atol=1e-8)
            cost = linear_cost(A, b, optimum.x, weights, (q - 1, q))
            assert carried.cost == pytest.approx(cost, rel=1e-12)
        return carried

    monkeypatch.setattr(exact, "carry_over", checked)
    monkeypatch.setattr(exact, "_MARGIN", margin)
    monkeypatch.setattr(fringe, "_STEP", step)
    for seed in range(10):
        assert rc.solve(A, b, loss=rc.Quantile(q), weights=weights, seed=seed).converged
    assert any(answers) if margin > 1 else not all(answers)
