"""One pass of IRLS: weigh each row by its residual, and compress the weighted rows."""

from dataclasses import dataclass

import numpy as np

from robustcv.errors import InputError
from robustcv.jit import LEAN, kernel
from robustcv.solver.losses import Shape, evaluate, evaluate_into
from robustcv.solver.rows.storage import TOO_LARGE, Block, row_range
from robustcv.solver.rows.tiles import (
    Flat,
    Matrix,
    add_row,
    flatten,
    frozen,
    is_sparse,
    multiply,
    tile_rows,
    times,
)
from robustcv.solver.sketching.operators import CountSketch, Sketch, signed_bucket
from robustcv.threads import serial_blas, spans

_TILE = 2048  # rows that are copied at a time


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The weighted system ``sqrt(w) * [A | r]`` at x, whose least-squares solution is the step.

    Each method compresses one block of it, and returns that with the block's cost.
    """

    side: int
    shape: Shape
    group: int
    x: np.ndarray
    sketch: Sketch | None = None

    def cost(self, block: Block) -> float:
        return self._weigh(block)[2]

    @serial_blas()
    def gram(self, block: Block) -> tuple[np.ndarray, float]:
        """Its Gram matrix."""
        r, scales, cost = self._weigh(block)
        total = np.zeros((len(self.x) + 1,) * 2)
        for span in [(0, len(r))] if is_sparse(block.A) else spans(len(r), _TILE):
            tile = _scaled_tile(block, r, scales, *span)
            total += tile.T @ tile
        return np.asarray(total), cost

    @serial_blas()
    def triangle(self, block: Block) -> tuple[np.ndarray, float]:
        """The R of its QR factorisation."""
        r, scales, cost = self._weigh(block)
        R = np.zeros((0, len(self.x) + 1))
        for span in spans(len(r), _TILE):
            tile = _scaled_tile(block, r, scales, *span)
            stacked = np.vstack([R, tile.toarray() if is_sparse(tile) else tile])
            R = np.asarray(np.linalg.qr(stacked, mode="r"))
        return R, cost

    def sketched(self, block: Block) -> tuple[np.ndarray, float]:
        """Its product with the sketch."""
        sketch = self.sketch
        assert sketch is not None
        if not isinstance(sketch, CountSketch):
            r, scales, cost = self._weigh(block)
            return np.hstack(
                [sketch._part(M, block.start, scales) for M in (block.A, r[:, None])]
            ), cost
        A, out = flatten(block.A), np.zeros((sketch.shape[0], len(self.x) + 1))
        work = np.empty((4, tile_rows(A, self.group)))
        job = self.shape, self.group, frozen(self.x), sketch._key
        cost = _reweight_and_count_sketch(
            A, *block.vectors(self.side), block.start, *job, work, out
        )
        return out, _checked(cost, block)

    def _weigh(self, block: Block) -> tuple[np.ndarray, np.ndarray, float]:
        r = block.b[:, self.side] - times(block.A, self.x)
        costs, reweights, _ = evaluate(self.shape, r, self.group)
        weights = 1.0 if block.weights is None else block.weights
        with np.errstate(invalid="ignore"):
            cost = _checked(float((weights * costs).sum() + 0 * r.sum()), block)
        return r, np.sqrt(weights * reweights), cost


def _checked(cost: float, block: Block) -> float:
    if not np.isfinite(cost) or (block.weights is not None and block.weights.min(initial=0) < 0):
        block.check_values()
        raise InputError(TOO_LARGE)
    return cost


def _scaled_tile(block: Block, r: np.ndarray, scales: np.ndarray, start: int, stop: int) -> Matrix:
    rows, last, scale = (
        row_range(block.A, start, stop),
        r[start:stop, None],
        scales[start:stop, None],
    )
    if is_sparse(rows):
        from scipy import sparse

        return sparse.hstack([rows, sparse.csr_matrix(last)]).multiply(scale).tocsr()
    tile = np.empty((stop - start, rows.shape[1] + 1))
    np.multiply(rows, scale, out=tile[:, :-1])
    np.multiply(last, scale, out=tile[:, -1:])
    return tile


@kernel(calls=[multiply, evaluate_into, signed_bucket], **LEAN)
def _reweight_and_count_sketch(
    A: Flat,
    b: np.ndarray,
    weights: np.ndarray,
    start: int,
    shape: Shape,
    group: int,
    x: np.ndarray,
    key: int,
    work: np.ndarray,
    out: np.ndarray,
) -> float:
    residual, cost, reweight = work[0], work[1], work[2]
    total = 0.0
    for first in range(0, len(b), len(residual)):
        count = min(len(residual), len(b) - first)
        multiply(A, first, x, residual[:count])
        for i in range(count):
            residual[i] = b[first + i] - residual[i]
        evaluate_into(shape, residual[:count], group, work[1:])
        for i in range(count):
            weight = weights[first + i] if len(weights) else 1.0
            sign, bucket = signed_bucket(key, start + first + i, len(out))
            scale = sign * np.sqrt(weight * reweight[i])
            add_row(A, first + i, scale, out[bucket])
            out[bucket, A.width] += scale * residual[i]
            total += weight * cost[i] + 0 * residual[i]  # a bounded loss would hide infinity
    return total
