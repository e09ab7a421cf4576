"""Sweeps in the order in which they were taken, read one at a time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.errors import InputError

log = logging.getLogger(__name__)

Timed: TypeAlias = tuple[Cloud, float | None]


@dataclass(frozen=True, eq=False)
class Recording:
    """What `read_sweeps` returns. It has a length, and yields ``(cloud, time)`` for each sweep.

    `time` is in seconds, or None if it is not recorded. A sweep that cannot be read is logged, and
    comes as an empty cloud, so that the others keep their numbers.

    Attributes
    ----------
    name : str
    files : list of paths
        Those that are read.
    """

    name: str
    files: Sequence[Path]
    _count: int
    _sweeps: Callable[[], Iterator[Timed]]

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Timed]:
        return self._sweeps()

    def __repr__(self) -> str:
        return f"Recording({self.name!r}, {self._count:,} sweeps)"


def skipped(error: InputError | str) -> Cloud:
    """Warn of a damaged sweep, and return what stands in for it."""
    log.warning("%s; this sweep is skipped", error)
    return Cloud(np.empty((0, 3)))
