"""Running one stage of a stitch on the thread pool, and reporting how far it is."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

from robustcv.progress import Progress
from robustcv.threads import parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")


def counted_map(
    function: Callable[[Item], Result], items: Sequence[Item], stage: str, progress: Progress
) -> list[Result]:
    """As `parallel_map`, calling `progress` after each item."""
    finished = itertools.count(1)

    def counted(item: Item) -> Result:
        result = function(item)
        progress(stage, next(finished), len(items))
        return result

    return parallel_map(counted, items)
