"""The `progress` callback that long jobs take."""

from collections.abc import Callable
from typing import TypeAlias

# Called as progress(stage, done, total), possibly from a worker thread.
Progress: TypeAlias = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing: what a job calls when it was given no callback."""
