"""Flags that several commands share."""

import argparse
from typing import Any

from robustcv.solver.options import METHODS, SKETCHES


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
