"""Each experiment at a tiny size, against what theory or the planted truth says must happen."""

import math
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("matplotlib")

import robustcv
from apps.reproduce import (
    bound,
    columns,
    icp,
    irrlr,
    low_rank,
    residuals,
    stitching,
    subspace,
    when_to_sketch,
)
from apps.reproduce.variants import AUTO, CANONICAL, DEFAULT, both_modes


@pytest.fixture(autouse=True)
def one_thread():
    robustcv.set_threads(1)
    yield
    robustcv.set_threads(None)


def tables_of(outcome):
    """Return the tables, having checked that the default is on the plot."""
    lines = [line.get_label() for axes in outcome.figure.axes for line in axes.lines]
    assert DEFAULT in lines or any(DEFAULT in axes.get_title() for axes in outcome.figure.axes)
    return list(outcome.tables.values())


def by_method(rows, column):
    return {row["method"]: row[column] for row in rows}


@pytest.mark.slow
def test_the_bound_holds_but_its_model_of_a_residual_does_not():
    costs, norms = tables_of(bound.run(bound.Setup(5000, 5, trials=1, multiples=(10, 100))))
    for row in costs:
        assert row[DEFAULT] <= 1 <= row["countsketch, once"] < row["expected bound"]
        assert row["uniform, once"] == pytest.approx(1, abs=0.02)
    for row in norms:
        assert row["the paper's model"] == pytest.approx(2 / (math.pi - 2), rel=0.02)
        assert 0.5 < row["a residual"] / math.sqrt(row["n"]) < 1


@pytest.mark.slow
def test_l1_recovers_x_only_from_a_minority_of_wrong_rows():
    cases = tuple(residuals.CASES[place] for place in (0, 1, 4, 7))
    setup = residuals.Setup(4000, 5, 500, 1000, trials=1, seconds=0.002, iterations=40, cases=cases)
    tables = tables_of(residuals.run(setup))
    few, most, _, dense = (by_method(rows, "error") for rows in tables)
    for label in CANONICAL, "uniform, once", "leverage, iterative", DEFAULT:
        assert few[label] < 1e-6
    assert few["countsketch, once"] > 1e-2
    x = residuals.corrupted_system(cases[1], 4000, 5, 0)[2]
    assert most[DEFAULT] == pytest.approx(2 * np.linalg.norm(x) / 5)  # it finds -x
    assert {"gaussian, once", "sparse-sign, iterative", "cauchy, once", "RANSAC"} < set(dense)


@pytest.mark.parametrize(
    ("case", "wrong_rows"),
    [
        (residuals.Case("b", 0.2), 0.2),
        (residuals.Case("A", 0.2), 1 - 0.8**5),
        (residuals.Case("b", 0, "before"), 0),
        (residuals.Case("b", 0, "after"), 0.001),
    ],
)
def test_each_reading_spoils_its_share_of_rows(case, wrong_rows):
    A, b, x = residuals.corrupted_system(case, 20_000, 5, 0)
    assert np.mean(abs(A @ x - b) > 1e-9) == pytest.approx(wrong_rows, rel=0.05)
    assert np.sum(A[:, 0] > 900) == 20 * bool(case.bias)


@pytest.mark.slow
def test_every_method_recovers_a_low_rank_matrix():
    variants = (*both_modes("uniform"), AUTO)
    case = low_rank.Case(100, 2, 0.05, 50, goal=1e-3, variants=variants)
    (rows,) = tables_of(low_rank.run(low_rank.Setup((case,), seconds=math.inf)))
    assert len(rows) == 5
    for row in rows:
        assert row["last error"] <= 1e-3
        assert 0 < row["seconds to the paper's accuracy"] <= row["seconds run"]


@pytest.mark.slow
def test_the_map_has_the_log_ratio_of_each_cell():
    setup = when_to_sketch.Setup(200, (2, 3), math.inf, multiples=(20, 40))
    (rows,) = tables_of(when_to_sketch.run(setup))
    assert [row["sketch size"] for row in rows] == [40, 80, 60, 120]
    for row in rows:
        assert math.exp(row["ln(once / iterative)"]) == pytest.approx(
            row["once"] / row["iterative"]
        )


def test_the_map_stops_a_rank_when_its_time_is_up():
    (rows,) = tables_of(when_to_sketch.run(when_to_sketch.Setup(200, (4,), 1e-9)))
    assert [(row["sketch size"], row["once"]) for row in rows] == [(20, None)]


@pytest.mark.slow
def test_l1_stitches_where_l2_fails(monkeypatch, tmp_path):
    monkeypatch.setenv("ROBUSTCV_DATA", str(tmp_path))  # so that it falls back to the samples
    setup = stitching.Setup(True, matches=1000, sketch_size=300, ratios=(0.7, 1), megapixels=0.3)
    (strict, every), timings = tables_of(stitching.run(setup))
    assert strict["ℓ1"] < 1 < 5 < strict["ℓ2"]
    assert every["wrong, %"] > 50 and every[DEFAULT] < 1 < 5 < every["ℓ1"]
    costs = by_method(timings, "cost / optimum")
    assert min(costs.values()) > 1 - 1e-6 and costs[CANONICAL] < 1.01


@pytest.mark.slow
def test_l1_aligns_partial_scans_better_than_l2():
    (whole, partial), *races = tables_of(icp.run(icp.Setup(False, 2000, iterations=8)))
    assert partial[DEFAULT] < 0.5 and partial["ℓ1"] < partial["ℓ2"] / 2
    assert max(whole["ℓ1"], whole["ℓ2"]) < 4
    assert by_method(races[0], "error")[CANONICAL] < 10  # from 18


def test_the_bunny_scans_are_put_in_their_true_places(shared):
    from scipy.spatial import KDTree

    name, scans = icp._scans(icp.FULL)
    assert "Bunny" in name and sum(map(len, scans)) >= 2 * icp.FULL.points
    assert np.median(KDTree(scans[1]).query(scans[0][::50])[0]) < 0.001


TINY = irrlr.Setup(4096, 5, 300, trials=1, outliers=(0.2,), sizes=(0.1, 1))


@pytest.mark.slow
def test_irrlr_finds_the_outliers():
    (rows,) = tables_of(irrlr.by_iterations(TINY))
    assert rows[0]["outliers found"] == 0 and 160 < rows[-1]["outliers found"] <= 200
    assert rows[-1][DEFAULT] < rows[-1]["IRRLR"] < rows[0]["IRRLR"] / 4


@pytest.mark.slow
def test_irrlr_needs_a_sketch_larger_than_the_outliers():
    (small, large), _ = tables_of(irrlr.by_sketch_size(TINY))
    assert (small["sketch size"], small["outliers"]) == (30, 100)
    assert large["IRRLR"] < small["IRRLR"] / 3 and small["sampled LAD"] < small["IRRLR"]
    (row,), _ = tables_of(irrlr.by_outliers(TINY))
    assert row["outliers"] == 60 and max(row["IRRLR"], row["sampled LAD"]) < 0.05


def test_the_noise_is_30_decibels_below_the_signal():
    A, b, x, wrong = irrlr.noisy_system(TINY, "gaussian", 100, 0)
    noise = np.delete(b - A @ x, wrong)
    assert 20 * np.log10(np.std(A @ x) / np.std(noise)) == pytest.approx(30, abs=0.3)


@pytest.mark.slow
def test_medians_come_close_to_the_noise_and_the_default_closer():
    for rows in tables_of(columns.run(columns.Setup(60, (1, 2), trials=2))):
        assert rows[0]["median heuristic"] < 1.05 < rows[0]["uniform columns"]
        for row in rows:
            assert 0.9 < row[DEFAULT] < 1 < row["Cauchy sketch"]


@pytest.mark.parametrize("kind", columns.NOISES)
def test_both_noises_have_tails_of_index_1_1(kind):
    sizes = abs(columns.draw_noise(kind, (400_000,), np.random.default_rng(0)))
    assert np.log10(np.mean(sizes > 10) / np.mean(sizes > 100)) == pytest.approx(1.1, abs=0.05)


@pytest.mark.slow
def test_larger_samples_approach_full_irls():
    setup = replace(subspace.QUICK, count=4000, width=12, dim=2, samples=(10, 1000), trials=3)
    (small, large), times, costs = tables_of(subspace.run(replace(setup, sparse_counts=(4000,))))
    assert 1 - 1e-6 < large["sampled"] < min(small["sampled"], 1.01) < 1.1 < large["SVD"]
    assert times[0]["non-zeros"] == 80_000 and costs[0]["sampled"] < 1.02
