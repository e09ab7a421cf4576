"""Iterative Randomized Robust Linear Regression (Kopsinis, Chouvardas and Theodoridis, 2015).

The system is sketched once by an SRHT. The sketch's residual, taken back to the rows, is largest
at outliers; those rows are subtracted from the sketch, and least squares is solved again.
"""

import logging

import numpy as np

from robustcv.errors import InputError
from robustcv.solver.fit import Fit, Trace
from robustcv.solver.losses import Loss, Lp, evaluate
from robustcv.solver.published.importance import require_memory
from robustcv.solver.quantiles import MAD_TO_SIGMA
from robustcv.solver.rows.storage import Block, Rows, sum_parts
from robustcv.solver.rows.tiles import is_sparse, times
from robustcv.solver.rows.whitening import least_squares
from robustcv.solver.sketching.hadamard import hadamard_columns
from robustcv.solver.sketching.operators import HadamardSketch
from robustcv.threads import serial_blas, spans

log = logging.getLogger(__name__)

_ITERATIONS = 50  # the paper's
_OUTLIER = 8  # robust standard deviations


@serial_blas()
def irrlr(
    rows: Rows,
    side: int,
    loss: Loss,
    size: int | None,
    removals: int | None,
    max_iterations: int | None,
    seed: int,
) -> Fit:
    """Table I of the paper, with `size` for its d, `removals` for K and `max_iterations` for I."""
    require_memory(rows, "method='irrlr'")
    if rows.group > 1 or not isinstance(loss, Lp):
        raise InputError(
            "method='irrlr' removes single rows and fits the rest by least squares; "
            "it takes no groups and no other loss"
        )
    trace, block = Trace(), rows.block
    (n, d), b = block.A.shape, block.b[:, side]
    size = size or max(30 * d, min(n // 4, 3000))
    iterations = max_iterations or _ITERATIONS
    removals = removals or max(1, min(size // 7, n // (4 * iterations)))
    if block.weights is not None and not (block.weights >= 0).all():
        block.check_values()
    scales = np.ones(n) if block.weights is None else np.sqrt(block.weights)
    sketch = HadamardSketch(n, size, seed=seed)

    def sketched(part: Block) -> np.ndarray:
        scale = scales[part.start :][: len(part)]
        return np.hstack(
            [sketch._part(M, part.start, scale) for M in (part.A, part.b[:, side, None])]
        )

    small = rows.reduce(sketched, sum_parts, 16 * size)
    if not np.isfinite(small).all():
        block.check_values()
    removed = np.zeros(0, np.int64)
    for turn in range(iterations + 1):
        x = least_squares(small[:, :-1], small[:, -1])
        residual = small[:, -1] - small[:, :-1] @ x
        trace.add(x, float(residual @ residual))
        if turn == iterations or n - len(removed) - removals < 2 * d:
            break
        proxy = np.abs(sketch._adjoint(residual))
        proxy[removed] = -1
        worst = np.sort(np.argpartition(proxy, -removals)[-removals:])
        for first, last in spans(removals, 256):
            some = worst[first:last]
            given = block.A[some].toarray() if is_sparse(block.A) else block.A[some]
            given = np.column_stack([given, b[some]]) * scales[some, None]
            small -= hadamard_columns(some, sketch._key, sketch._kept) @ given
        removed = np.append(removed, worst)
    predicted = times(block.A, x)
    rows.passes += 1
    trace.costs[-1] = float((scales**2 * evaluate(loss._shape(), b - predicted)[0]).sum())
    clean = _no_outliers(np.delete(scales * (b - predicted), removed), scales * predicted)
    return trace.fit(x, trace.costs[-1], clean, loss=loss, removed=removed)


def _no_outliers(kept: np.ndarray, predicted: np.ndarray) -> bool:
    size = np.abs(kept)
    bar = max(_OUTLIER * MAD_TO_SIGMA * np.median(size), 1e-9 * np.median(np.abs(predicted)))
    if left := int((size > bar).sum()):
        log.warning(
            "irrlr left %d outliers in; it needs a sketch_size well above their number", left
        )
    return not left
