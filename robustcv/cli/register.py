"""The register command."""

from __future__ import annotations

import argparse
import logging
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from robustcv.atomic import check_writable
from robustcv.cli.arguments import add_depth_flags, add_solver_flags, scan_reader, solver_keywords
from robustcv.cli.head_start import compiling_ahead
from robustcv.cli.messages import progress_bar
from robustcv.errors import InputError, NoSolutionError

if TYPE_CHECKING:
    import numpy as np

    from robustcv.clouds.cloud import Cloud
    from robustcv.clouds.spatial.scan import Scan
    from robustcv.registration.result import Registration

log = logging.getLogger(__name__)

_STARTS = ("auto", "identity", "global")
_CHOICES = ("scale", "motion", "metric", "estimator", "min_confidence")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "clouds",
        nargs="+",
        metavar="CLOUD",
        help="a source and a target; or three or more scans, or one file of several, to be put in "
        "the first one's frame",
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
    parser.add_argument(
        "--min-confidence",
        type=float,
        metavar="CHANCE",
        help="refuse a pose with a lower chance of being right, from 0 to 1",
    )
    parser.add_argument(
        "--partial",
        action="store_true",
        help="of many scans, write those that can be placed, and name the rest",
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
        choices=("symmetric", "plane", "point", "color"),
        default="symmetric",
        help="the distance to minimise (default: symmetric, the most accurate)",
    )
    parser.add_argument(
        "--estimator",
        choices=("auto", "l1", "l2"),
        default="auto",
        help="l1 and l2 are plain ICP, which pairs every point",
    )
    add_depth_flags(parser)
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    _check_before_work(arguments)
    with compiling_ahead("register"):
        _register(arguments)


def _register(arguments: argparse.Namespace) -> None:
    from robustcv.clouds.files import read_pose
    from robustcv.clouds.spatial.scan import Scan
    from robustcv.clouds.spatial.shading import shades_of

    init = arguments.init if arguments.init in _STARTS else read_pose(arguments.init)
    clouds, names = _read(arguments)
    scans = [Scan(c.points, name, c.faces, shades_of(c)) for c, name in zip(clouds, names)]
    if len(arguments.clouds) == 2:
        _register_pair(clouds, scans, init, arguments)
    else:
        _register_many(clouds, scans, arguments)


def _read(arguments: argparse.Namespace) -> tuple[list[Cloud], list[str]]:
    """Return a cloud for each file, or the scans of a file that is given alone; and their names."""
    from robustcv.clouds.files import as_one_cloud

    read, paths = scan_reader(arguments), arguments.clouds
    if len(paths) > 1:
        return [as_one_cloud(read(path)) for path in paths], paths
    clouds = read(paths[0])
    if len(clouds) < 2:
        raise InputError(
            f"{paths[0]} holds one scan; give a source and a target, or more scans; "
            "see `robustcv register --help`"
        )
    return clouds, [f"{paths[0]}, scan {number}" for number in range(len(clouds))]


def _inputs(arguments: argparse.Namespace) -> list[str]:
    start = None if arguments.init in _STARTS else arguments.init
    return [*arguments.clouds, *filter(None, [start, arguments.intrinsics])]


def _choices(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _CHOICES}


def _check_before_work(arguments: argparse.Namespace) -> None:
    if arguments.init not in _STARTS:
        if len(arguments.clouds) != 2:
            raise InputError(
                "with three or more scans, or one file of several, --init must be "
                + " or ".join(_STARTS)
            )
        if not os.path.lexists(arguments.init):
            raise InputError(f"--init {arguments.init}: not {', '.join(_STARTS)} or a file")
    if arguments.min_confidence is not None and not 0 <= arguments.min_confidence <= 1:
        raise InputError(f"--min-confidence must be from 0 to 1; got {arguments.min_confidence:g}")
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

    from robustcv.registration.api import register_clouds

    (source, target), names = scans, arguments.clouds
    options = _choices(arguments) | solver_keywords(arguments)
    try:
        result = register_clouds(source, target, init=init, **options)
    except NoSolutionError as error:
        figures = {"Warning": "This pose is not to be trusted.", **_figures(error.result)}
        _show(clouds, [error.result.matrix, np.eye(4)], names, figures, arguments)
        raise
    moved = _centroid_shift(source, result.matrix)
    fields = {"source": names[0], "target": names[1], **_fields(result), "centroid_shift": moved}
    try:
        _write(clouds[:1], [result.matrix], clouds[1], fields, arguments)
    finally:  # a file that cannot be written must not cost the answer
        _print_matrices([result.matrix])
    _describe(result, moved)
    figures = _figures(result) | {"Centre moved": moved}
    _show(clouds, [result.matrix, np.eye(4)], names, figures, arguments)


def _register_many(clouds: list[Cloud], scans: list[Scan], arguments: argparse.Namespace) -> None:
    from robustcv.registration.multiway.scans import place_scans, why_unplaced
    from robustcv.registration.options import Options
    from robustcv.solver.options import SolverOptions

    options = Options(**_choices(arguments), solver=SolverOptions(**solver_keywords(arguments)))
    try:
        with progress_bar() as progress:
            found = place_scans(scans, arguments.init, options, progress, partial=arguments.partial)
    except NoSolutionError as error:
        raise NoSolutionError(f"{error}; --partial writes the others", error.result) from None
    if not found.links:
        raise NoSolutionError(f"no two of the {len(scans)} scans have an overlap to trust")
    names = [scan.name for scan in scans]
    placed = [i for i in range(len(scans)) if i not in found.unplaced]
    kept, poses = [clouds[i] for i in placed], list(found.poses[placed])
    fields = {
        "scans": names,
        "poses": found.poses,
        "confidence": found.confidence,
        "unplaced": found.unplaced,
        "frame": found.frame,
        "pairs": [{"scans": pair, **_fields(link)} for pair, link in sorted(found.links.items())],
    }
    try:
        _write(kept, poses, clouds[found.frame], fields, arguments)
    finally:
        _print_matrices(list(found.poses))
    weakest = min(placed[1:], key=lambda i: found.confidence[i])
    log.info(
        "placed %d scans in the frame of %s, from %d %s; the lowest confidence is %.2f, of %s",
        *(len(placed), names[found.frame], len(found.links)),
        "pair" if len(found.links) == 1 else "pairs",
        *(found.confidence[weakest], names[weakest]),
    )
    if found.unplaced:
        log.warning("%s; left out", why_unplaced(scans, found.unplaced, found.frame))
    for (source, target), link in found.links.items():
        _warn(link, f"{names[source]} on {names[target]}: ")
    figures = {"Scans": len(placed), "Pairs": len(found.links)}
    _show(kept, poses, [names[i] for i in placed], figures, arguments)


def _write(
    clouds: list[Cloud],
    poses: list[np.ndarray],
    frame: Cloud,
    fields: Mapping[str, object],
    arguments: argparse.Namespace,
) -> None:
    """Write the clouds at their poses, in the coordinate system of `frame`, and the report."""
    if arguments.output is not None:
        from robustcv.clouds.files import write_cloud
        from robustcv.clouds.merging import merge_clouds

        moved = [cloud.transformed(pose, frame=frame) for cloud, pose in zip(clouds, poses)]
        write_cloud(arguments.output, merge_clouds(moved))
        log.info("wrote %s", arguments.output)
    if arguments.report is not None:
        from robustcv.cli.reports import write_report

        write_report(arguments.report, fields)


def _centroid_shift(scan: Scan, matrix: np.ndarray) -> float:
    from robustcv.geometry.sim3 import apply

    surface = scan.base_level
    centroid = (
        scan.origin + (surface.counts[:, None] * surface.points).sum(0) / surface.counts.sum()
    )
    return math.dist(apply(matrix, centroid), centroid)


def _fields(result: Registration) -> dict[str, object]:
    names = "matrix", "scale", "overlap", "rmse", "converged", "confidence", "doubtful"
    names_of_motions = "information", "unconstrained", "free_motions"
    return {name: getattr(result, name) for name in (*names, *names_of_motions)}


def _figures(result: Registration) -> dict[str, object]:
    figures = {"Overlap": f"{result.overlap:.0%}", "RMSE": result.rmse}
    figures["Confidence"] = f"{result.confidence:.2f}"
    figures |= {"Scale": result.scale} if result.scale != 1 else {}
    return figures | ({"Free": ", ".join(result.free_motions)} if result.free_motions else {})


def _print_matrices(matrices: list[np.ndarray]) -> None:
    """Print every digit, since at UTM coordinates the ninth of a rotation is 5 mm."""
    rows = [[" ".join(f"{value + 0.0:.17g}" for value in row) for row in m] for m in matrices]
    print("\n\n".join("\n".join(lines) for lines in rows), flush=True)


def _describe(result: Registration, moved: float) -> None:
    from robustcv.geometry.sim3 import rotation_vector

    angle = math.degrees(math.hypot(*rotation_vector(result.matrix)))
    scaled = f", scaled by {result.scale:.6g}" if result.scale != 1 else ""
    log.info(
        "turned %.3f degrees%s, and the centroid moved %.6g; overlap %.0f%%, rmse %.3g, "
        "confidence %.2f",
        *(angle, scaled, moved, 100 * result.overlap, result.rmse, result.confidence),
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
    names: list[str],
    figures: Mapping[str, object],
    arguments: argparse.Namespace,
) -> None:
    if arguments.view is not None:
        from robustcv.cli.view import show_alignment

        inputs = _inputs(arguments)
        show_alignment(clouds, poses, names, arguments.view, figures, inputs=inputs)
