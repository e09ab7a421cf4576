"""Sketched IRLS, section 6.2: similarity ICP in l2 and l1, and the time of its solves.

The paper does not say how far its clouds overlap, so there are two pairs: two samples of one
surface, and two scans that each see parts that the other does not.
"""

import contextlib
import json
import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

import robustcv
from apps.benchmarks.harness import ROOT, reference_data
from apps.reproduce import plots
from apps.reproduce.measuring import Curve, cpu_timed, ratio
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import CANONICAL, DEFAULT, USUAL
from apps.scenes import move, pose

log = logging.getLogger(__name__)

_PLAIN = {"metric": "point", "init": "identity"}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "ℓ2": {"estimator": "l2", **_PLAIN},
    "ℓ1": {"estimator": "l1", **_PLAIN},
    DEFAULT: {},
}
_STEPS = 10  # of IRLS in one solve, at most
_SKETCHED_SHARE = 0.1


@dataclass(frozen=True)
class Setup:
    real: bool  # whether to take the Stanford Bunny, where the reference data has it
    points: int  # in each cloud, at most
    iterations: int  # of the timed ICP


QUICK, FULL = Setup(False, 10_000, 40), Setup(True, 100_000, 30)


@dataclass(frozen=True, eq=False)
class Pair:
    """Two clouds, centred and in units of the target's RMS radius, and where the source belongs."""

    source: np.ndarray
    target: np.ndarray
    home: np.ndarray

    def error(self, matrix: np.ndarray) -> float:
        """Return the RMS distance of the moved source from its true place, in % of the radius."""
        gaps = move(matrix, self.source) - self.home
        return 100 * float(np.sqrt(np.vdot(gaps, gaps) / len(gaps)))


def run(setup: Setup) -> Outcome:
    name, scans = _scans(setup)
    pairs = _pairs(scans, setup.points)
    figure, grid = plots.panels(f"Similarity ICP on {name} (6.2)", 8, 4)
    errors: list[Row] = []
    tables, curves = {"Error at the end": errors}, {}
    for row, (title, pair) in enumerate(pairs.items()):
        log.info(title)
        matrices = {label: _register(pair, options) for label, options in ESTIMATORS.items()}
        found = {label: pair.error(matrix) for label, matrix in matrices.items()}
        errors.append({"clouds": title, "points": len(pair.source), **found})
        for axes, (label, matrix) in zip(grid[4 * row :], matrices.items()):
            _draw_pair(axes, f"{title}, {label}: {found[label]:.2g}%", pair, matrix)
        curves[title], tables[f"Plain ICP in l1, {title}"] = _race(pair, setup.iterations)
        axes = grid[4 * row + 3]
        plots.draw_curves(axes, f"{title}: the solves alone", curves[title], "error, % of radius")
    method = (
        f"The source ({name}) starts 10° off and 10% too large. Errors are RMS distances from its "
        "true place, in percent of the target's RMS radius. The first table is of register_clouds. "
        f"The others are of {setup.iterations} iterations of plain ICP, each a solve of at most "
        f"{_STEPS} IRLS steps, sketched to {_SKETCHED_SHARE:.0%}. The default's time is its whole "
        "call, with the search for neighbours."
    )
    return Outcome(method, plots.add_legend(figure), tables, curves)


def _scans(setup: Setup) -> tuple[str, list[np.ndarray]]:
    """Return a name, and scans that are in their true places. The first two are the pair."""
    if setup.real:
        with contextlib.suppress(SystemExit):  # the reference data is absent
            folder = reference_data("scans")
            poses = {"bunny/bun000.ply": np.eye(4)}
            for case in json.loads((folder / "cases.json").read_text("utf-8")):
                if case["target"] in poses and case["source"] not in poses:
                    poses[case["source"]] = poses[case["target"]] @ case["T"]
            poses = {"bunny/bun315.ply": poses["bunny/bun315.ply"], **poses}
            scans = [move(T, robustcv.read_cloud(folder / f).points) for f, T in poses.items()]
            return "the Stanford Bunny", scans
    folder = ROOT / "data"
    source, target = (robustcv.read_cloud(folder / f).points for f in ("source.ply", "target.ply"))
    return "the sample scans", [move(np.loadtxt(folder / "scans_truth.txt"), source), target]


def _pairs(scans: list[np.ndarray], count: int) -> dict[str, Pair]:
    rng = np.random.default_rng(0)
    surface = rng.permutation(np.vstack(scans))

    def pair(home: np.ndarray, target: np.ndarray) -> Pair:
        centre, radius = target.mean(axis=0), np.sqrt(target.var(axis=0).sum())
        home, target = ((points[:count] - centre) / radius for points in (home, target))
        return Pair(move(pose((4, 8, -4.5), (0.05, -0.03, 0.04), 1.1), home), target, home)

    return {
        "one surface": pair(surface[::2], surface[1::2]),
        "two scans": pair(rng.permutation(scans[0]), rng.permutation(scans[1])),
    }


def _register(pair: Pair, options: dict[str, Any]) -> np.ndarray:
    try:
        return robustcv.register_clouds(pair.source, pair.target, scale=True, **options).matrix
    except robustcv.NoSolutionError as refusal:  # the wrong pose is what there is to show
        return refusal.result.matrix


def _race(pair: Pair, iterations: int) -> tuple[dict[str, Curve], list[Row]]:
    size = 3 * round(_SKETCHED_SHARE * len(pair.source))
    tree, curves, searches = KDTree(pair.target), {}, {}
    for variant in USUAL[:-1]:
        options = variant.options(size, max_iterations=_STEPS)
        _plain_icp(Pair(pair.source[:50], pair.target, pair.home[:50]), tree, 1, options)  # warms
        curves[variant.label], searches[variant.label] = _plain_icp(pair, tree, iterations, options)
    seconds, matrix = cpu_timed(partial(_register, pair, {}))
    curves[DEFAULT] = Curve([seconds], [pair.error(matrix)])
    return curves, [
        {
            "method": label,
            "error": curve.errors[-1],
            "seconds solving": curve.seconds[-1],
            "speed-up": ratio(curves[CANONICAL].seconds[-1], curve.seconds[-1]),
            "seconds finding neighbours": searches.get(label),
        }
        for label, curve in curves.items()
    ]


def _plain_icp(
    pair: Pair, tree: KDTree, iterations: int, options: dict[str, Any]
) -> tuple[Curve, float]:
    """Return the error against the time of the solves, and the time of the neighbour search."""
    matrix, solving, errors, searching = np.eye(4), [], [], 0.0
    for turn in range(iterations):
        points = move(matrix, pair.source)
        seconds, (_, nearest) = cpu_timed(partial(tree.query, points))
        searching += seconds
        A, b = _similarity_rows(points), (pair.target[nearest] - points).ravel()
        seconds, fit = cpu_timed(partial(robustcv.solve, A, b, group_size=3, seed=turn, **options))
        matrix = pose(np.degrees(fit.x[:3]), fit.x[3:6], np.exp(fit.x[6])) @ matrix
        solving.append(seconds)
        errors.append(pair.error(matrix))
    return Curve(np.cumsum(solving).tolist(), errors), searching


def _similarity_rows(points: np.ndarray) -> np.ndarray:
    """Return how each coordinate moves with a small turn, a shift and a change of scale."""
    A = np.empty((len(points), 3, 7))
    for axis, unit in enumerate(np.eye(3)):
        A[:, :, axis], A[:, :, 3 + axis] = np.cross(unit, points), unit
    A[:, :, 6] = points
    return A.reshape(-1, 7)


def _draw_pair(axes: Axes, title: str, pair: Pair, matrix: np.ndarray) -> None:
    """Draw the target in blue and the moved source in orange, the nearest points on top."""
    clouds = pair.target[:15_000], move(matrix, pair.source[:15_000])
    points = np.vstack(clouds)
    colors = np.repeat([plots.BLUE, plots.ORANGE], [len(cloud) for cloud in clouds])
    order = np.argsort(points[:, 2])
    axes.scatter(points[order, 0], points[order, 1], c=colors[order], s=1.5, linewidths=0)
    axes.set_title(title, fontsize=10)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
