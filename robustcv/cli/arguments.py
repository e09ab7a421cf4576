"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from robustcv.errors import InputError
from robustcv.solver.options import METHODS, SKETCHES

if TYPE_CHECKING:
    from robustcv.checks import PathLike
    from robustcv.clouds.cloud import Cloud


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that pass through to `solve`."""
    group = parser.add_argument_group("solver (the defaults need no tuning)")
    group.add_argument("--method", choices=METHODS, default="auto", help="how rows are fitted")
    group.add_argument("--sketch", choices=SKETCHES, default="auto", help="how rows are reduced")
    group.add_argument("--sketch-size", type=int, metavar="ROWS", help="rows of the sketch")
    group.add_argument("--seed", type=int, default=0, help="of the random choices (default: 0)")


def solver_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return those flags as keywords for a library call."""
    return {name: getattr(arguments, name) for name in ("method", "sketch", "sketch_size", "seed")}


def add_depth_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that let depth images stand for clouds."""
    add = parser.add_argument_group("depth images (16-bit PNG or .npy)").add_argument
    add("--intrinsics", metavar="FILE", help="the 3x3 camera matrix, or fx fy cx cy")
    scale = "depth values to a metre (default: 1000 for integers, 1 for floats)"
    add("--depth-scale", type=float, metavar="N", help=scale)


def scan_reader(arguments: argparse.Namespace) -> "Callable[[PathLike], list[Cloud]]":
    """Return `read_scans`, which also takes depth images if the flags above allow it."""
    from robustcv.checks import positive_number
    from robustcv.clouds.cloud import Cloud
    from robustcv.clouds.depth import is_depth
    from robustcv.clouds.files import read_scans
    from robustcv.clouds.intrinsics import as_intrinsics
    from robustcv.reading import file_bytes

    scale = arguments.depth_scale
    if arguments.intrinsics is None:
        if scale is not None:
            raise InputError("--depth-scale needs --intrinsics")
        return read_scans
    scale = scale if scale is None else positive_number(scale, "--depth-scale")
    camera = as_intrinsics(arguments.intrinsics)

    def read(path: "PathLike") -> list[Cloud]:
        with file_bytes(path) as data:
            depth = is_depth(data)
        return [Cloud.from_depth(path, camera, depth_scale=scale)] if depth else read_scans(path)

    return read
