"""The register command."""

from __future__ import annotations

import argparse
import logging
import math
import os
from typing import TYPE_CHECKING

from robustcv.atomic import check_writable
from robustcv.cli.arguments import add_solver_flags, solver_keywords
from robustcv.cli.head_start import compiling_ahead
from robustcv.cli.messages import progress_bar
from robustcv.errors import InputError, NoSolutionError

if TYPE_CHECKING:
    import numpy as np

    from robustcv.clouds.cloud import Cloud
    from robustcv.clouds.spatial.scan import Scan
    from robustcv.registration.result import Registration

log = logging.getLogger(__name__)

_AHEAD = "robustcv.registration.warming", "warm_pairing", "warm_fitting"
_STARTS = ("auto", "identity", "global")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "clouds",
        nargs="+",
        metavar="CLOUD",
        help="a source and a target; or three or more scans, to be put in the first one's frame",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write the aligned source, or all scans merged"
    )
    parser.add_argument("--scale", action="store_true", help="also fit a factor of scale")
    parser.add_argument(
        "--init",
        default="auto",
        metavar="auto|identity|global|FILE",
        help="the start; FILE is a 4x4 matrix or a report (default: identity, then global)",
    )
    parser.add_argument(
        "--motion",
        choices=("free", "planar", "upright", "translation"),
        default="free",
        help="planar is x, y and yaw; upright is x, y, z and yaw",
    )
    parser.add_argument("--report", metavar="FILE", help="write the matrix and figures as JSON")
    parser.add_argument(
        "--view",
        nargs="?",
        const="",
        metavar="FILE.html|FILE.png",
        help="show the clouds before and after, in a window or in this file",
    )
    parser.add_argument(
        "--metric",
        choices=("symmetric", "plane", "point"),
        default="symmetric",
        help="the distance to minimise (default: symmetric, the most accurate)",
    )
    parser.add_argument(
        "--estimator",
        choices=("auto", "l1", "l2"),
        default="auto",
        help="l1 and l2 are plain ICP, which pairs every point",
    )
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    _check_before_work(arguments)
    with compiling_ahead(*_AHEAD):
        _register(arguments)


def _register(arguments: argparse.Namespace) -> None:
    from robustcv.clouds.files import read_cloud, read_pose
    from robustcv.clouds.spatial.scan import Scan

    init = arguments.init if arguments.init in _STARTS else read_pose(arguments.init)
    clouds = [read_cloud(path) for path in arguments.clouds]
    scans = [Scan(cloud.points, path, cloud.faces) for cloud, path in zip(clouds, arguments.clouds)]
    if len(clouds) == 2:
        _register_pair(clouds, scans, init, arguments)
    else:
        _register_many(clouds, scans, arguments)


def _inputs(arguments: argparse.Namespace) -> list[str]:
    return [*arguments.clouds, *([] if arguments.init in _STARTS else [arguments.init])]


def _check_before_work(arguments: argparse.Namespace) -> None:
    if len(arguments.clouds) < 2:
        raise InputError(
            "give a source and a target, or more scans; see `robustcv register --help`"
        )
    if arguments.init not in _STARTS:
        if len(arguments.clouds) > 2:
            raise InputError(f"with three or more scans, --init must be {' or '.join(_STARTS)}")
        if not os.path.lexists(arguments.init):
            raise InputError(f"--init {arguments.init}: not {', '.join(_STARTS)} or a file")
    outputs = [path for path in (arguments.output, arguments.report) if path is not None]
    for path in outputs:
        check_writable(path, inputs=_inputs(arguments))
    outputs += [arguments.view] if arguments.view else []
    if len({os.path.realpath(path) for path in outputs}) < len(outputs):
        raise InputError("--output, --report and --view must name different files")
    if arguments.output is not None:
        from robustcv.clouds.files import check_cloud_output

        check_cloud_output(arguments.output)
    if arguments.view is not None:
        from robustcv.cli.view import check_view

        check_view(arguments.view, inputs=_inputs(arguments))


def _register_pair(
    clouds: list[Cloud], scans: list[Scan], init: str | np.ndarray, arguments: argparse.Namespace
) -> None:
    import numpy as np

    from robustcv.clouds.files import write_cloud
    from robustcv.registration.api import register_clouds

    options = {
        name: getattr(arguments, name) for name in ("scale", "motion", "metric", "estimator")
    }
    source, target = scans
    try:
        result = register_clouds(source, target, init=init, **options, **solver_keywords(arguments))
    except NoSolutionError as error:
        figures = {"Warning": "This pose is not to be trusted.", **_figures(error.result)}
        _show(clouds, [error.result.matrix, np.eye(4)], figures, arguments)
        raise
    if arguments.output is not None:
        write_cloud(arguments.output, clouds[0].transformed(result.matrix))
        log.info("wrote %s", arguments.output)
    moved = _centroid_shift(source, result.matrix)
    names = dict(zip(("source", "target"), arguments.clouds))
    _report({**names, **_fields(result), "centroid_shift": moved}, arguments)
    _print_matrices([result.matrix])
    _describe(result, moved)
    _show(clouds, [result.matrix, np.eye(4)], _figures(result) | {"Centre moved": moved}, arguments)


def _register_many(clouds: list[Cloud], scans: list[Scan], arguments: argparse.Namespace) -> None:
    from robustcv.clouds.files import write_cloud
    from robustcv.clouds.merging import merge_clouds
    from robustcv.registration.multiway.scans import place_scans
    from robustcv.registration.options import Options
    from robustcv.solver.options import SolverOptions

    solver = SolverOptions(**solver_keywords(arguments))
    choices = arguments.scale, arguments.motion, arguments.metric, arguments.estimator
    with progress_bar() as progress:
        poses, pairs = place_scans(scans, arguments.init, Options(*choices, solver), progress)
    if arguments.output is not None:
        moved = [cloud.transformed(pose) for cloud, pose in zip(clouds, poses)]
        write_cloud(arguments.output, merge_clouds(moved))
        log.info("wrote %s", arguments.output)
    links = [{"scans": pair, **_fields(result)} for pair, result in sorted(pairs.items())]
    _report({"scans": arguments.clouds, "poses": poses, "pairs": links}, arguments)
    _print_matrices(list(poses))
    log.info(
        "placed %d scans in the frame of %s, from %d pairs", len(scans), scans[0].name, len(pairs)
    )
    for (source, target), result in pairs.items():
        _warn(result, f"{scans[source].name} on {scans[target].name}: ")
    _show(clouds, list(poses), {"Scans": len(scans), "Pairs": len(pairs)}, arguments)


def _centroid_shift(scan: Scan, matrix: np.ndarray) -> float:
    from robustcv.geometry.sim3 import apply

    surface = scan.base_level
    centroid = (
        scan.origin + (surface.counts[:, None] * surface.points).sum(0) / surface.counts.sum()
    )
    return math.dist(apply(matrix, centroid), centroid)


def _fields(result: Registration) -> dict[str, object]:
    names = "matrix", "scale", "overlap", "rmse", "converged", "doubtful"
    names_of_motions = "information", "unconstrained", "free_motions"
    return {name: getattr(result, name) for name in (*names, *names_of_motions)}


def _figures(result: Registration) -> dict[str, object]:
    figures = {"Overlap": f"{result.overlap:.0%}", "RMSE": result.rmse}
    figures |= {"Scale": result.scale} if result.scale != 1 else {}
    return figures | ({"Free": ", ".join(result.free_motions)} if result.free_motions else {})


def _report(fields: dict[str, object], arguments: argparse.Namespace) -> None:
    if arguments.report is not None:
        from robustcv.cli.reports import write_report

        write_report(arguments.report, fields)


def _print_matrices(matrices: list[np.ndarray]) -> None:
    """Print every digit, since at UTM coordinates the ninth of a rotation is 5 mm."""
    rows = [[" ".join(f"{value + 0.0:.17g}" for value in row) for row in m] for m in matrices]
    print("\n\n".join("\n".join(lines) for lines in rows), flush=True)


def _describe(result: Registration, moved: float) -> None:
    from robustcv.geometry.sim3 import rotation_vector

    angle = math.degrees(math.hypot(*rotation_vector(result.matrix)))
    scaled = f", scaled by {result.scale:.6g}" if result.scale != 1 else ""
    log.info(
        "turned %.3f degrees%s, and the centroid moved %.6g; overlap %.0f%%, rmse %.3g",
        *(angle, scaled, moved, 100 * result.overlap, result.rmse),
    )
    _warn(result, "")


def _warn(result: Registration, subject: str) -> None:
    if result.free_motions:
        log.warning(
            "%sthe shapes leave these motions free (unconstrained), and the pose keeps its start "
            "along them: %s",
            subject,
            ", ".join(result.free_motions),
        )
    if not result.converged:
        log.warning("%sthe pose had not settled when the steps ran out", subject)


def _show(
    clouds: list[Cloud],
    poses: list[np.ndarray],
    figures: dict[str, object],
    arguments: argparse.Namespace,
) -> None:
    if arguments.view is not None:
        from robustcv.cli.view import show_alignment

        inputs = _inputs(arguments)
        show_alignment(clouds, poses, arguments.clouds, arguments.view, figures, inputs=inputs)
