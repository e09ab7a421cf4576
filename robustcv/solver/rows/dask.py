"""Rows in Dask arrays: each pass runs where the chunks are, and only its results travel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from robustcv.checks import real_array
from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.solver.rows.storage import (
    Block,
    Part,
    Rows,
    as_block,
    check_count,
    check_groups,
    check_shapes,
    pieces,
)
from robustcv.threads import spans

_FAN_IN = 16  # results that one task merges


def is_dask(value: object) -> bool:
    """Tell a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__")


class DaskRows(Rows):
    """A system of which some part is a Dask array. It uses whichever scheduler Dask is set to."""

    in_memory = False

    def __init__(self, A: Any, b: Any, weights: Any, group: int) -> None:
        arrays = require("dask.array", extra="dask", purpose="a Dask array")
        A, b = _as_array(arrays, A, "A"), _as_array(arrays, b, "b")
        weights = None if weights is None else _as_array(arrays, weights, "weights")
        if A.ndim != 2 or A.shape[1] == 0:
            raise InputError(f"A must be a matrix with at least one column, got shape {A.shape}")
        check_shapes(A, b, weights)
        self.count, self.width = A.shape
        check_count(A.shape[0], self.width, group)
        self.one_side = b.ndim == 1
        self.sides = 1 if self.one_side else b.shape[1]
        self.group, self.passes = group, 0
        ends = np.unique(np.cumsum([0, *A.chunks[0]]) // group * group)
        self._starts, heights = ends[:-1].tolist(), tuple(np.diff(ends).tolist())
        self._chunks = [
            [None] * len(heights)
            if part is None
            else part.rechunk((heights, *part.shape[1:])).to_delayed().ravel()
            for part in (A, b, weights)
        ]

    def reduce(
        self, job: Callable[[Block], Part], merge: Callable[[Sequence[Part]], Part], least: int = 0
    ) -> Part:
        from dask import delayed

        self.passes += 1
        work = _Work(job, merge, self.group, least)
        shared = delayed(work, traverse=False, pure=False)
        parts = [
            delayed(_Work.chunk, pure=False)(shared, *chunk)
            for chunk in zip(*self._chunks, self._starts)
        ]
        while len(parts) > 1:
            batches = (parts[first:last] for first, last in spans(len(parts), _FAN_IN))
            parts = [delayed(_Work.combine, pure=False)(shared, *batch) for batch in batches]
        return parts[0].compute()


class _Work:
    """A pass, in a wrapper that Dask does not look into."""

    def __init__(
        self, job: Callable[[Any], Any], merge: Callable[[Any], Any], group: int, least: int
    ) -> None:
        self.job, self.merge, self.group, self.least = job, merge, group, least

    def chunk(self, A: Any, b: Any, weights: Any, start: int) -> Any:
        block = as_block(A, b, weights, start)
        check_groups(block, self.group)
        # Dask brings its own threads.
        return self.merge(
            [self.job(block.part(*span)) for span in pieces(block, self.group, self.least)]
        )

    def combine(self, *parts: Any) -> Any:
        return self.merge(parts)


def _as_array(arrays: Any, value: Any, name: str) -> Any:
    if hasattr(value, "to_dask_array"):  # a data frame
        value = value.to_dask_array(lengths=True)
    if not is_dask(value):
        return arrays.from_array(real_array(value, name), name=False)
    real_array(np.empty(0, value.dtype), name)
    return value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value
