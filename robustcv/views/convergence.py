"""How the solver's runs approach their answer."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import one_of, real_array, require_finite
from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.solver.fit import Fit
from robustcv.views import palette
from robustcv.views.lettering import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.lines import Line2D

# Yellow is too faint for a line. Markers and dashes tell the lines apart in grey as well.
_COLORS = (palette.BLUE, palette.ORANGE, palette.GREEN, palette.PURPLE, palette.SKY, palette.INK)
_MARKERS = "os^Dv<P"
_DASHES = ("-", "--", ":", "-.")
_ROUNDING, _SLACK = 1e-14, 1e-6  # relative: of a cost, and of an optimum that the caller gives


def plot_convergence(
    fits: Fit | Iterable[Fit] | Mapping[str, Fit],
    *,
    against: str = "iterations",
    optimum: float | None = None,
    truth: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "FigureBase":
    """Plot how one or several runs of `solve` converged, on a logarithmic scale.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict of Fit by label
        Runs on one problem.
    against : {"iterations", "seconds"}
    optimum : float, optional
        The least possible cost. The plot shows each iterate's cost above it, as a share of it.
        By default it is the least cost among `fits`.
    truth : array, optional
        The true `x`. The plot then shows each iterate's distance from it in place of its cost,
        which also compares runs with different losses.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made, which needs no display.

    Returns
    -------
    matplotlib.figure.Figure

    Notes
    -----
    A method that looks only at a sketch records the sketch's cost, which cannot be set against
    another's. If there is such a run, the plot shows the distance from the best `x` found; with
    `optimum`, the run is one mark, at its final cost over all rows. Runs with different losses
    are each measured from their own last `x`.
    """
    runs = _labelled(fits)
    by_time = one_of(against, "against", ("iterations", "seconds")) == "seconds"
    if optimum is not None and truth is not None:
        raise InputError("give optimum or truth, not both")
    errors, title = _errors(runs, optimum, truth)
    require("matplotlib", extra="plot", purpose="a convergence plot")
    ax = _new_axes() if ax is None else ax
    values = np.concatenate(errors)
    positive = values[values > 0]
    floor = float(positive.min()) / 10 if len(positive) else _ROUNDING
    drawn = [
        _draw_run(ax, index, fit, np.maximum(error, floor), by_time)
        for index, ((_, fit), error) in enumerate(zip(runs, errors))
    ]
    ax.set(xlabel="Seconds" if by_time else "Iteration", ylabel=title, yscale="log")
    _dress(ax, by_time, floor if (values <= 0).any() else None)
    if len(runs) > 1 or isinstance(fits, Mapping):
        # Given the labels at once, matplotlib would drop "_a" and read "$a$" as a formula.
        legend = ax.legend(drawn, ["run"] * len(drawn), frameon=False)
        for text, (label, fit) in zip(legend.get_texts(), runs):
            text.set(text=label + ("" if fit.converged else " (not converged)"), parse_math=False)
    return ax.figure


def _labelled(fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> list[tuple[str, Fit]]:
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"fit {index + 1}": fit for index, fit in enumerate(listed)}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("fits must be a Fit, as solve returns it, or a list or dict of them")
    return [(one_line(label), fit) for label, fit in fits.items()]


def _errors(
    runs: list[tuple[str, Fit]], optimum: float | None, truth: ArrayLike | None
) -> tuple[list[np.ndarray], str]:
    """Return each run's error at its last iterates, in a measure that is fair to all of them."""
    fits = [fit for _, fit in runs]
    if truth is not None:
        truth = _checked_truth(truth, runs)
        return [_distances(fit, truth) for fit in fits], "Distance from the true x"
    if optimum is not None:
        return _excesses(fits, _checked_optimum(optimum, runs), "the optimum")
    best = min(fits, key=lambda fit: fit.cost)
    if any(fit.loss != best.loss or fit.x.shape != best.x.shape for fit in fits):
        return [_distances(fit, fit.x) for fit in fits], "Distance from its own last x"
    if all(_has_full_costs(fit) for fit in fits):
        return _excesses(fits, best.cost, "the least found")
    return [_distances(fit, best.x) for fit in fits], "Distance from the best x found"


def _has_full_costs(fit: Fit) -> bool:
    """An iterate's cost over all rows takes a pass over them."""
    return fit.removed is None and (fit.passes or 0) >= fit.iterations > 0


def _excesses(fits: list[Fit], least: float, name: str) -> tuple[list[np.ndarray], str]:
    costs = [fit.history if _has_full_costs(fit) else np.array([fit.cost]) for fit in fits]
    if least <= _ROUNDING * max(np.nanmax(cost) for cost in costs):
        return costs, "Cost"
    excesses = [cost / least - 1 for cost in costs]
    return [np.where(e < _ROUNDING, 0, e) for e in excesses], f"Cost above {name}, relative"


def _distances(fit: Fit, goal: np.ndarray) -> np.ndarray:
    path = fit.path if len(fit.path) else fit.x[None]
    return np.linalg.norm((path - goal).reshape(len(path), -1), axis=1)


def _checked_truth(value: ArrayLike, runs: list[tuple[str, Fit]]) -> np.ndarray:
    truth = real_array(value, "truth")
    require_finite(truth, "truth")
    for label, fit in runs:
        if truth.shape != fit.x.shape:
            raise InputError(f"truth has shape {truth.shape}, but x of {label} has {fit.x.shape}")
    return truth


def _checked_optimum(value: ArrayLike, runs: list[tuple[str, Fit]]) -> float:
    optimum = real_array(value, "optimum")
    if optimum.ndim or not 0 <= optimum < np.inf:
        raise InputError(f"optimum must be a cost of zero or more; got {value!r}")
    for label, fit in runs:
        if fit.cost < optimum * (1 - _SLACK):
            raise InputError(f"optimum is {optimum:.9g}, but {label} reached {fit.cost:.9g}")
    return float(optimum)


def _new_axes() -> "Axes":
    from robustcv.views.figure import NotebookFigure

    return NotebookFigure(figsize=(7, 4.4), dpi=130, layout="constrained").subplots()


def _draw_run(ax: "Axes", index: int, fit: Fit, errors: np.ndarray, by_time: bool) -> "Line2D":
    steps = fit.times if by_time else np.arange(fit.iterations) + 1
    (line,) = ax.plot(
        steps[-len(errors) :] if len(steps) else [0],
        errors,
        color=np.divide(_COLORS[index % len(_COLORS)], 255),
        linestyle=_DASHES[index // len(_COLORS) % len(_DASHES)] if len(errors) > 1 else "",
        marker=_MARKERS[index % len(_MARKERS)],
        markersize=4.5 if len(errors) > 1 else 7,
        markevery=list(range(len(errors) - 1, -1, -1 - len(errors) // 25)),
        clip_on=False,
    )
    return line


def _dress(ax: "Axes", by_time: bool, zero: float | None) -> None:
    """Tidy the axes. A logarithmic one has no zero, so zeros are drawn at the level `zero`."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color=np.divide(palette.RULE, 255), linewidth=0.7)
    ax.set_xlim(left=0)
    if not by_time:
        ax.locator_params(axis="x", integer=True)
    if zero is not None:
        top = max(ax.get_ylim()[1], 10 * zero)
        powers = [tick for tick in ax.get_yticks() if 3 * zero < tick <= top]
        ax.set_yticks([zero, *powers], ["0", *(f"$10^{{{np.log10(p):.0f}}}$" for p in powers)])
        ax.set_ylim(zero, top)
        ax.minorticks_off()
