"""One look for all plots. A method has the same colour in each, and our default is bold black."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from apps.reproduce.measuring import Curve
from apps.reproduce.variants import CANONICAL, DEFAULT

# The set of Okabe and Ito, which colour-blind readers can tell apart, and two more.
ORANGE, BLUE, GREEN, PURPLE = "#e69f00", "#0072b2", "#009e73", "#cc79a7"
SKY, VERMILION, GREY, OLIVE, INDIGO = "#56b4e9", "#d55e00", "#8a8a8a", "#999933", "#332288"

# By the part of a label before its comma.
_COLORS = {
    DEFAULT: "black",
    **dict.fromkeys([CANONICAL, "full IRLS", "Algorithm 1"], VERMILION),
    **dict.fromkeys(["uniform", "IRRLR", "sampled", "median heuristic"], BLUE),
    **dict.fromkeys(["countsketch", "sampled LAD", "uniform columns"], ORANGE),
    **dict.fromkeys(["leverage", "Cauchy sketch"], GREEN),
    **dict.fromkeys(["srht", "robust PCA"], PURPLE),
    **{"gaussian": SKY, "sparse-sign": OLIVE, "cauchy": INDIGO},
}
_DASHED = ("once", "randomized", "early")


def panels(title: str, count: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes, in rows of `columns`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(3.9 * columns, 7.0), 3.1 * rows + 1.0), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def style(label: str) -> dict[str, Any]:
    """Return the keywords that draw a method's line."""
    family, _, mode = label.partition(", ")
    return {
        "label": label,
        "color": _COLORS.get(family, GREY),
        "linestyle": "--" if mode.startswith(_DASHED) else "-",
        "linewidth": 2.4 if label == DEFAULT else 1.3,
        "marker": "o",
        "markersize": 4 if label == DEFAULT else 2.5,
    }


def describe(axes: Axes, title: str, x: str, y: str, log: str = "") -> None:
    """Name a panel and its axes. `log` holds the letters of the logarithmic ones."""
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set(xlabel=x, ylabel=y, **{f"{letter}scale": "log" for letter in log})
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw_curves(
    axes: Axes, title: str, curves: Mapping[str, Curve], y: str, floor: float = 1e-16
) -> None:
    """Draw errors against time, both logarithmic. Errors below `floor` are drawn at it."""
    for label, curve in curves.items():
        axes.plot(curve.seconds, np.maximum(curve.errors, floor), **style(label))
    describe(axes, title, "CPU seconds", y, log="xy")
    low, high = axes.get_ylim()
    if high < 10 * low:  # where every method fails alike, their differences must not look large
        axes.set_ylim(high / 30, high * 4)


def draw_columns(
    axes: Axes, rows: Sequence[Mapping[str, Any]], x: str, labels: Sequence[str]
) -> None:
    """Draw these columns of a table against its column `x`."""
    for label in labels:
        axes.plot([row[x] for row in rows], [row[label] for row in rows], **style(label))


def add_legend(figure: Figure) -> Figure:
    """Put one legend for all panels below them."""
    lines = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels())
    }
    columns = min(len(lines), int(figure.get_figwidth() / 2.1))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    return figure
