"""``robustcv view``, and the ``--view`` of ``robustcv register``."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from robustcv.cli.arguments import add_depth_flags, scan_reader
from robustcv.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from robustcv.checks import PathLike
    from robustcv.clouds.files import CloudLike
    from robustcv.views.clouds import CloudView

log = logging.getLogger(__name__)

_FALLBACK = "view.html"
_WIDTHS = (400, 8000)  # pixels of a picture: room for its captions, and a bound on memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("clouds", nargs="+", metavar="CLOUD", help="point clouds, shown in one frame")
    output = f"an .html page or a .png picture (default: a window, or {_FALLBACK} if none opens)"
    add("-o", "--output", metavar="FILE", help=output)
    pose = "a 4x4 matrix or a register report: show the first file before and after it"
    add("--pose", metavar="FILE", help=pose)
    add("--color", choices=("auto", "scan", "own", "residual", "height"), default="auto")
    up = "x, y or z, or a negative one as --up=-y (default: judged from the cloud)"
    axes = ("auto", "x", "y", "z", "-x", "-y", "-z")
    add("--up", choices=axes, default="auto", metavar="AXIS", help=up)
    add("--max-points", type=int, metavar="N", help="thin to N points in all (default: 500000)")
    add("--width", type=int, metavar="PIXELS", help="of a picture (default: 1600)")
    add_depth_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    """Show the clouds."""
    import numpy as np

    from robustcv.checks import whole_number
    from robustcv.clouds.files import read_pose
    from robustcv.views.clouds import MAX_POINTS, WIDTH, default_names, view_clouds

    files, poses = arguments.clouds, None
    width = WIDTH if arguments.width is None else arguments.width
    most = MAX_POINTS if arguments.max_points is None else arguments.max_points
    whole_number(width, "--width", *_WIDTHS)
    whole_number(most, "--max-points", len(files))
    others = filter(None, [arguments.pose, arguments.intrinsics])
    check_view(arguments.output, inputs=[*files, *others])
    pose = None if arguments.pose is None else read_pose(arguments.pose)
    scans = list(map(scan_reader(arguments), files))
    clouds = [cloud for group in scans for cloud in group]
    names = [
        name if len(group) == 1 else f"{name}, scan {number}"
        for name, group in zip(default_names(files), scans)
        for number in range(len(group))
    ]
    if pose is not None:
        poses = [pose if index < len(scans[0]) else np.eye(4) for index in range(len(clouds))]
    view = view_clouds(clouds, poses, names=names, up=arguments.up, max_points=most)
    present(view, arguments.output, arguments.color, width)


def check_view(destination: PathLike | None, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before the work starts, a file that cannot take the view. Empty means a window."""
    if destination:
        from robustcv.views.clouds import check_view_output

        check_view_output(destination, inputs=inputs)


def show_alignment(
    clouds: Sequence[CloudLike],
    poses: Sequence[ArrayLike],
    names: Sequence[PathLike],
    destination: PathLike | None,
    figures: Mapping[str, object] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Show `clouds` as they were read and at their `poses`, in a file or else in a window."""
    from robustcv.views.clouds import WIDTH, default_names, view_clouds

    check_view(destination, inputs)
    view = view_clouds(clouds, poses, names=default_names(names), figures=figures)
    present(view, destination, "auto", WIDTH)


def present(view: CloudView, destination: PathLike | None, color: str, width: int) -> None:
    """Save a view, or with no destination open it in a window."""
    for note in view.notes:
        log.info("%s", note.rstrip("."))
    if destination:
        view.save(destination, color=color, width=width)
        log.info("wrote %s", destination)
        return
    from robustcv.views.display import NoWindowError

    try:
        view.show(color=color)
    except NoWindowError as error:
        page = _save_fallback(view, color)
        log.warning("%s. Wrote %s instead: open it in a browser", error, page)


def _save_fallback(view: CloudView, color: str) -> PathLike:
    """Write the page under a free name here, or in a temporary folder if this one is read-only."""
    import tempfile
    from pathlib import Path

    from robustcv.atomic import check_writable, free_name

    try:
        page = check_writable(free_name(_FALLBACK))
    except InputError:
        page = Path(tempfile.mkdtemp(prefix="robustcv-"), _FALLBACK)
    view.save(page, color=color)
    return page.absolute()
