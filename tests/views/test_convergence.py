import sys

import numpy as np
import pytest

from robustcv import InputError, solve
from robustcv.views import plot_convergence

figures = pytest.importorskip("matplotlib.figure")

RNG = np.random.default_rng(0)
A, TRUTH = RNG.normal(size=(8000, 4)), RNG.normal(size=4)
B = A @ TRUTH + RNG.standard_cauchy(8000)


@pytest.fixture(scope="module")
def fits():
    return {method: solve(A, B, method=method) for method in ("exact", "irls", "sketch-once")}


def curves(figure):
    return [line.get_xydata().T for line in figure.axes[0].lines]


def test_costs_are_shown_above_the_optimum(fits):
    figure = plot_convergence([fits["irls"], fits["exact"]])
    (steps, irls), (_, exact) = curves(figure)
    costs = np.abs(fits["irls"].path @ A.T - B).sum(axis=1)
    assert list(steps) == list(range(1, len(costs) + 1))
    assert irls[:10] == pytest.approx(costs[:10] / fits["exact"].cost - 1, rel=1e-3)
    ax = figure.axes[0]
    assert (ax.get_yscale(), ax.get_yticklabels()[0].get_text()) == ("log", "0")
    assert exact[-1] == ax.get_yticks()[0] < irls.min() * 1.001


def test_a_sketchs_cost_is_never_set_against_full_costs(fits):
    sketched, best = fits["sketch-once"], fits["exact"]
    _, distances = curves(plot_convergence(fits))[2]
    assert distances == pytest.approx(np.linalg.norm(sketched.path - best.x, axis=1))
    (mark,) = curves(plot_convergence(sketched, optimum=best.cost))
    excess = np.abs(A @ sketched.x - B).sum() / best.cost - 1
    assert mark.ravel() == pytest.approx([sketched.iterations, excess])


def test_costs_of_different_losses_are_not_compared(fits):
    figure = plot_convergence([fits["exact"], solve(A, B, loss="l2")])
    assert figure.axes[0].get_ylabel() == "Distance from its own last x"


def test_distance_from_the_truth_against_time_on_given_axes(fits):
    ax = figures.Figure().subplots()
    assert plot_convergence(fits["irls"], truth=TRUTH, against="seconds", ax=ax) is ax.figure
    ((seconds, distances),) = curves(ax.figure)
    assert np.array_equal(seconds, fits["irls"].times)
    assert distances == pytest.approx(np.linalg.norm(fits["irls"].path - TRUTH, axis=1))


@pytest.mark.filterwarnings("error")
def test_labels_stay_text_and_the_figure_shows_itself(fits):
    figure = plot_convergence({r"$\oops$": fits["exact"], "_hidden": fits["irls"]})
    labels = [text.get_text().split()[0] for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [r"$\oops$", "_hidden"]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("b", [0 * B, A @ TRUTH, np.column_stack([B, -B])])
def test_perfect_fits_and_many_sides_are_drawn(b):
    ((_, errors),) = curves(plot_convergence(solve(A, b)))
    assert len(errors)
    assert (errors > 0).all()


def test_bad_input_is_named(fits, monkeypatch):
    for wrong, options, cause in [
        ([], {}, "must be a Fit"),
        ([1.0, 0.5], {}, "must be a Fit"),
        (fits, {"against": "passes"}, "against must be one of"),
        (fits, {"truth": [1, 2]}, "truth has shape"),
        (fits, {"optimum": np.nan}, "optimum must be"),
        (fits, {"optimum": 1e12}, "but exact reached"),
        (fits, {"optimum": 1, "truth": TRUTH}, "not both"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot_convergence(wrong, **options)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"\[plot\]"):
        plot_convergence(fits)
