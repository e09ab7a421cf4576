"""The odometry command."""

from __future__ import annotations

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from robustcv.atomic import atomic_write, check_writable
from robustcv.cli.arguments import add_depth_flags
from robustcv.cli.head_start import compiling_ahead
from robustcv.cli.messages import progress_bar
from robustcv.errors import InputError, NoSolutionError

if TYPE_CHECKING:
    from robustcv.checks import PathLike
    from robustcv.clouds.recordings.recording import Recording
    from robustcv.registration.odometry.api import Odometry

log = logging.getLogger(__name__)

_NAMED_RUNS = 8  # of sweeps, in one warning
_MOST_DOUBTFUL = 0.5  # of the sweeps; with more, the path is no answer


class _Path:
    """The lines of the output, and the sweeps to warn of."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.doubtful: list[int] = []
        self.free: list[int] = []


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="a folder of sweeps, or a ROS 1 or ROS 2 recording")
    add("-o", "--output", metavar="FILE", help="write a pose for each sweep (default: print them)")
    formats = "kitti is the matrix's top three rows; tum is time, position and quaternion"
    add("--format", choices=("kitti", "tum"), default="kitti", help=formats)
    add("--map", metavar="FILE", help="write the map as a point cloud")
    view = "show the path in the map, in a window or in this file"
    add("--view", nargs="?", const="", metavar="FILE.html|FILE.png", help=view)
    add("--localize", metavar="MAP", help="find the poses in this saved map")
    add("--topic", help="of a recording with several topics of sweeps")
    rate = "sweeps a second in a folder (default: its times.txt, the files' names, or 10)"
    add("--rate", type=float, metavar="HZ", help=rate)
    motions = "free", "planar", "upright", "translation"
    add("--motion", choices=motions, default="free", help="planar is x, y and yaw, as on wheels")
    add_depth_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from robustcv.clouds.recordings.api import read_sweeps

    names = "topic", "rate", "intrinsics", "depth_scale"
    recording = read_sweeps(arguments.input, **{name: getattr(arguments, name) for name in names})
    _check_outputs(arguments, [*recording.files, arguments.intrinsics, arguments.localize])
    from robustcv.registration.odometry.api import Odometry

    odometry, path = Odometry(motion=arguments.motion, map=arguments.localize), _Path()
    try:
        with compiling_ahead("odometry"):
            _follow(recording, odometry, path, arguments.format)
    finally:  # an interrupted run keeps the poses so far
        if len(path.doubtful) < len(path.lines):
            _write(path.lines, arguments.output)
    if len(path.doubtful) == len(path.lines):
        fault = "fits the map" if arguments.localize else "shows a surface to follow"
        raise NoSolutionError(f"{recording.name}: none of its {len(recording):,} sweeps {fault}")
    _warn(path.doubtful, "did not fit the map, so the poses there rest on the prediction")
    _warn(path.free, "left a motion free (unconstrained), and along it the speed was kept")
    _map_and_view(odometry, path, arguments)
    if len(path.doubtful) > _MOST_DOUBTFUL * len(path.lines):
        raise NoSolutionError(f"{recording.name}: most sweeps did not fit; do not trust the path")


def _check_outputs(arguments: argparse.Namespace, inputs: Sequence[PathLike | None]) -> None:
    from robustcv.cli.view import check_view
    from robustcv.clouds.files import check_cloud_output

    outputs = [path for path in (arguments.output, arguments.map) if path is not None]
    outputs += [arguments.view] if arguments.view else []
    for path in outputs:
        check_writable(path, inputs=filter(None, inputs))
    if len({os.path.realpath(path) for path in outputs}) < len(outputs):
        raise InputError("--output, --map and --view must name different files")
    if arguments.map is not None:
        if arguments.localize is not None:
            raise InputError("--map writes a new map, and --localize makes none; give one of them")
        check_cloud_output(arguments.map)
    check_view(arguments.view)


def _follow(recording: Recording, odometry: Odometry, path: _Path, format: str) -> None:
    with progress_bar() as progress:
        for number, (sweep, time) in enumerate(recording):
            step = odometry.add(sweep, time=time)
            path.lines.append(step.line(format))
            if step.doubtful or step.free_motions:
                (path.doubtful if step.doubtful else path.free).append(number)
            progress("sweeps", number + 1, len(recording))


def _write(lines: list[str], output: str | None) -> None:
    text = "".join(f"{line}\n" for line in lines)
    if output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    with atomic_write(output) as stream:
        stream.write(text.encode())
    log.info("wrote %s poses to %s", f"{len(lines):,}", output)


def _warn(numbers: list[int], what: str) -> None:
    if not numbers:
        return
    members = set(numbers)
    firsts, lasts = ([n for n in numbers if n + side not in members] for side in (-1, 1))
    runs = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts)]
    listed = ", ".join(runs[:_NAMED_RUNS]) + " and others" * (len(runs) > _NAMED_RUNS)
    log.warning("sweep%s %s (counted from 0) %s", "s" * (len(numbers) > 1), listed, what)


def _map_and_view(odometry: Odometry, path: _Path, arguments: argparse.Namespace) -> None:
    if arguments.map is None and arguments.view is None:
        return
    cloud = odometry.map()
    if arguments.map is not None:
        from robustcv.clouds.files import write_cloud

        write_cloud(arguments.map, cloud.points.astype("float32"))  # its origin is the first pose
        log.info("wrote %s points to %s", f"{len(cloud):,}", arguments.map)
    if arguments.view is not None:
        from robustcv.cli.view import present
        from robustcv.views.clouds import WIDTH
        from robustcv.views.paths import view_path

        figures = {"Doubtful sweeps": len(path.doubtful)} if path.doubtful else {}
        present(view_path(cloud, odometry.poses, figures=figures), arguments.view, "auto", WIDTH)
