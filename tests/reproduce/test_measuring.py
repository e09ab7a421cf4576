import itertools

import numpy as np
import pytest

import robustcv
from apps.benchmarks.matrix_baselines import robust_pca
from apps.benchmarks.matrix_data import flipped_signs
from apps.benchmarks.systems import planted_system
from apps.reproduce import measuring
from apps.reproduce.baselines import cauchy_low_rank, randomized_robust_pca, ransac
from apps.reproduce.measuring import Curve, Recorder, fit_curve, mean_curve


def test_a_time_is_read_off_the_logarithmic_plot():
    curve = Curve([1, 3, 4], [1e-1, 1e-5, 0])
    assert [curve.seconds_to(goal) for goal in (1, 1e-3, 1e-9)] == pytest.approx([1, 2, 4])
    assert Curve([1, 2], [0.5, np.nan]).seconds_to(0.1) is None


def test_a_short_trial_keeps_its_last_point():
    assert mean_curve([Curve([1], [4]), Curve([3, 5], [2, 0])]) == Curve([2, 3], [3, 2])


def test_measuring_the_error_is_not_timed(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(measuring.time, "process_time", lambda: now[0])

    def spend(seconds):
        now[0] += seconds
        return 1.0

    record = Recorder(lambda _: spend(100), limit=5, origin=0.0)
    assert record.follow((spend(2),) for _ in range(9)).seconds == [2, 4, 6]


def test_waiting_for_other_programs_is_left_out(monkeypatch):
    wall, cpu = iter([0, 52, 100, 152]), iter([0, 2, 2, 4])
    times = iter([[51, 52], [1, 52]])  # a wait of 50 s falls in another iteration each time

    def job():
        return robustcv.Fit(0, 0, None, True, 2, None, np.array([8, 9]), np.array(next(times)))

    with monkeypatch.context() as patch:
        patch.setattr(measuring.time, "perf_counter", wall.__next__)
        patch.setattr(measuring.time, "process_time", cpu.__next__)
        curve = fit_curve(job, float)
    assert curve == Curve([1, 2], [8, 9])


def test_ransac_finds_a_clean_sample_in_few_dimensions():
    A, b, x = planted_system("uniform", 500, 3, noise=0)
    *_, best = itertools.islice(ransac(A, b, 4), 30)
    np.testing.assert_allclose(best, x)


def test_randomized_robust_pca_follows_the_exact_one():
    M = flipped_signs(80, 2, 0.05)[0]
    *_, (exact, (U, V)) = zip(
        itertools.islice(robust_pca(M, 0.11), 8), randomized_robust_pca(M, 0.11, 20)
    )
    np.testing.assert_allclose(U @ V, exact, atol=0.02)


def test_cauchy_sketches_recover_a_clean_matrix():
    M = flipped_signs(40, 3, 0)[0][:30]
    fitted = cauchy_low_rank(M + np.random.default_rng(0).normal(0, 1e-6, M.shape), 3)
    np.testing.assert_allclose(fitted, M, atol=1e-3)
    assert np.linalg.matrix_rank(fitted) == 3
