"""The one pass that the converging methods make over the rows.

At a given x it returns the exact cost and gradient, and a sample of the rows that matter for
the next step. The pass keeps nothing of size n, so it runs wherever the rows are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustcv.errors import InputError
from robustcv.jit import LEAN, kernel
from robustcv.solver.losses import Shape, evaluate_into
from robustcv.solver.quantiles import rough_quantile
from robustcv.solver.rows.precision import column_scales
from robustcv.solver.rows.samples import Sample, gather, join, uniform
from robustcv.solver.rows.storage import TOO_LARGE, Block
from robustcv.solver.rows.tiles import (
    Flat,
    accumulate,
    flatten,
    measure,
    multiply,
    tile_rows,
)
from robustcv.solver.rows.whitening import WhitenedRows

FRINGE_CAPS = 2  # the most rows of a fringe, in caps of the sample
_UNSEEN = 1e60  # the gain on a column that is zero in the whole sample
_TRUST = 0.4  # the two probes then give about a third of the leverage
_NULL_GAIN = 1e11  # on other unseen directions: as high as it can be before rounding shows


class Rates(NamedTuple):
    """How strongly a row is drawn, from its residual r and its estimated root leverage l."""

    unit: float  # see `Probes`
    even: float = 0.0  # for every row
    root: float = 0.0  # times l
    square: float = 0.0  # times l²
    band: float = 0.0  # for rows with |r| < reach * l, falling off beyond
    band_root: float = 0.0  # the same, times l
    reach: float = 0.0
    tied: float = 0.0  # for rows with |r| <= tie * their length
    tie: float = 0.0
    fringe: float = 0.0  # rows with |r| < fringe * their length are kept aside, if not drawn


@dataclass(frozen=True, eq=False)
class PassResult:
    """What a pass found."""

    cost: float
    gradient: np.ndarray  # the sum of weight * slope * row: minus the gradient of the cost
    tie_excess: float  # what tied rows cost beyond their slope times their residual
    tie_length: float  # the weighted sum of their lengths
    sample: Sample
    fringe: list[Sample] | None = None  # a part for each block; None if not asked for, or too large


@dataclass(frozen=True, eq=False)
class RowPass:
    """A request for one pass. Call it on each block, and `merge` the results."""

    side: int  # the column of b
    shape: Shape
    group: int
    vectors: np.ndarray  # (4, d): x and the three `Probes`
    rates: Rates
    cap: int
    key: int
    pinned: np.ndarray  # sorted rows that are always drawn
    tie_slopes: np.ndarray | None = None  # a tied row gets the slope clip(row @ tie_slopes)

    def __call__(self, block: Block) -> PassResult:
        A, count = flatten(block.A), len(block)
        b, weights = block.vectors(self.side)
        low, high = np.searchsorted(self.pinned, [block.start, block.start + count])
        pinned = np.append(self.pinned[low:high] - block.start, count)
        gradient, sums, drawn = np.zeros(A.width), np.zeros(3), np.empty((count, 4))
        common = A, b, weights, block.start, self.shape, self.vectors
        outputs = np.empty((8, tile_rows(A, self.group))), gradient, sums, drawn
        if self.tie_slopes is None:
            found = _pass_smooth(*common, self.rates, self.key, pinned, self.group, *outputs)
        else:
            found = _pass_linear(*common, self.rates, self.key, pinned, self.tie_slopes, *outputs)
        if not np.isfinite(sums[0] + gradient.sum()) or weights.min(initial=0) < 0:
            block.check_values()
            raise InputError(TOO_LARGE)
        chosen, drawn, fringe = replace(block, b=b), drawn[:found], None
        if self.rates.fringe:
            aside = drawn[:, 2] >= 1  # their priority
            if np.count_nonzero(aside) <= FRINGE_CAPS * self.cap:
                fringe = [_gather(chosen, drawn.compress(aside, axis=0), count)]
            drawn = drawn.compress(~aside, axis=0)
        sample = _gather(chosen, drawn, self.cap)
        return PassResult(sums[0], gradient, sums[1], sums[2], sample, fringe)

    def merge(self, parts: Sequence[PassResult]) -> PassResult:
        fringe = [sample for part in parts for sample in part.fringe or ()]
        kept = (
            all(part.fringe for part in parts) and sum(map(len, fringe)) <= FRINGE_CAPS * self.cap
        )
        return PassResult(
            sum(part.cost for part in parts),
            np.sum([part.gradient for part in parts], axis=0),
            sum(part.tie_excess for part in parts),
            sum(part.tie_length for part in parts),
            join([part.sample for part in parts], self.cap),
            fringe if kept else None,
        )


def _gather(block: Block, drawn: np.ndarray, cap: int) -> Sample:
    local, rate, priority, slope = drawn.T.copy()
    return gather(block, local.astype(np.int64), rate, priority, slope, cap)


class Probes:
    """Gives the leverage of any row roughly, for three more products with it.

    Mostly that is the row's squared length once the columns are scaled, times `unit`. Two random
    directions after whitening catch the rows for which that is far too low, and are too noisy to
    be trusted for less. A row that sees a direction which the sample's rows do not see gets an
    enormous leverage, and so is certain to be drawn.
    """

    def __init__(
        self, sample: Sample, whitened: WhitenedRows, x: np.ndarray, rng: np.random.Generator
    ) -> None:
        cancelled = whitened.null_scales()
        gains = np.full(len(cancelled), _UNSEEN)
        np.divide(_NULL_GAIN, cancelled, out=gains, where=cancelled > 0)
        directions = np.vstack([whitened.whitening, whitened.null * gains[:, None]])
        random = np.einsum("pk,kj->pj", rng.standard_normal((2, len(directions))), directions)
        self.vectors = np.vstack([x, _TRUST * random, column_scales(whitened.lengths)])
        out = np.empty((4, len(sample)))
        measure(sample.flat, 0, len(sample), self.vectors, out)
        # These three are of the sample's rows.
        self.residuals, self.exact = sample.b - out[0], whitened.leverages()
        self.unit = rough_quantile(self.exact / np.maximum(out[3], 1e-300), 0.5)
        self.roots = np.sqrt(np.maximum(self.unit * out[3], out[1] ** 2 + out[2] ** 2))


@kernel(calls=[measure, uniform], **LEAN)
def _pass_linear(
    A: Flat,
    b: np.ndarray,
    weights: np.ndarray,
    start: int,
    shape: Shape,
    vectors: np.ndarray,
    rates: Rates,
    key: int,
    pinned: np.ndarray,
    tie_slopes: np.ndarray,
    work: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
    drawn: np.ndarray,
) -> int:
    """The pass for l1 and quantiles. It draws the rows whose residual might change its sign."""
    residual, first_probe, second_probe, length = work[0], work[1], work[2], work[3]
    slope, rate, weight, along = work[4], work[5], work[6], work[7]
    found = next_pinned = 0
    for i in range(len(weight)):
        weight[i] = 1.0
    for first in range(0, len(b), len(weight)):
        count, target, given = min(len(weight), len(b) - first), b[first:], weights[first:]
        measure(A, first, count, vectors, work)
        for i in range(count if len(weights) else 0):
            weight[i] = given[i]
        for i in range(count):
            residual[i] = target[i] - residual[i]
        for i in range(count):
            along[i] = max(rates.unit * length[i], first_probe[i] ** 2 + second_probe[i] ** 2)
        cost, ties = 0.0, 0
        for i in range(count):
            square, root = residual[i] ** 2, weight[i] * np.sqrt(along[i])
            near = rates.reach**2 * along[i] / (square + 1e-300)
            near = near * near if near < 1 else 1.0
            tied = square <= rates.tie**2 * length[i]
            base = rates.even + root * (rates.root + rates.square * root)
            rate[i] = base + (rates.tied if tied else (rates.band + rates.band_root * root) * near)
            ties += tied
        for i in range(count):
            slope[i] = shape.upper if residual[i] > 0 else shape.lower
            cost += weight[i] * slope[i] * residual[i]
        sums[0] += cost
        if ties:
            multiply(A, first, tie_slopes, along[:count])
            excess = total = 0.0
            for i in range(count):
                tied = residual[i] ** 2 <= rates.tie**2 * length[i]
                chosen = min(max(along[i], shape.lower), shape.upper) if tied else slope[i]
                excess += weight[i] * (slope[i] - chosen) * residual[i]
                total += weight[i] * np.sqrt(length[i]) if tied else 0.0
                slope[i] = chosen
            sums[1] += excess
            sums[2] += total
        for i in range(count):
            along[i] = weight[i] * slope[i]
        accumulate(A, first, along[:count], gradient)
        while pinned[next_pinned] < first + count:
            rate[pinned[next_pinned] - first] = np.inf
            next_pinned += 1
        for i in range(count):
            chance = uniform(key, start + first + i)
            wanted = (chance < rate[i]) | (residual[i] ** 2 < rates.fringe**2 * length[i])
            if wanted and weight[i] > 0 and length[i] + abs(first_probe[i]) > 0:
                drawn[found, 0], drawn[found, 1] = first + i, rate[i]
                drawn[found, 2], drawn[found, 3] = chance / rate[i], slope[i]
                found += 1
    return found


@kernel(calls=[measure, uniform, evaluate_into], **LEAN)
def _pass_smooth(
    A: Flat,
    b: np.ndarray,
    weights: np.ndarray,
    start: int,
    shape: Shape,
    vectors: np.ndarray,
    rates: Rates,
    key: int,
    pinned: np.ndarray,
    group: int,
    work: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
    drawn: np.ndarray,
) -> int:
    """The pass for the other losses. It draws groups by their leverage after reweighting."""
    residual, first_probe, second_probe, length = work[0], work[1], work[2], work[3]
    cost, reweight, along = work[4], work[5], work[7]
    found = next_pinned = 0
    item = start // group
    for first in range(0, len(b), len(along)):
        count, target = min(len(along), len(b) - first), b[first:]
        measure(A, first, count, vectors, work)
        for i in range(count):
            residual[i] = target[i] - residual[i]
        evaluate_into(shape, residual[:count], group, work[4:7])
        total = 0.0
        for head in range(0, count, group):
            weight, leverage = weights[first + head] if len(weights) else 1.0, 0.0
            for i in range(head, head + group):
                leverage += max(rates.unit * length[i], first_probe[i] ** 2 + second_probe[i] ** 2)
                along[i] = weight * reweight[i] * residual[i]
                total += weight * cost[i]
            rate = rates.even + rates.square * weight * reweight[head] * leverage
            while pinned[next_pinned] < first + head + group:
                rate = np.inf
                next_pinned += 1
            chance = uniform(key, item)
            item += 1
            for i in range(head, head + group if chance < rate and weight > 0 else head):
                drawn[found, 0], drawn[found, 1] = first + i, rate
                drawn[found, 2], drawn[found, 3] = chance / rate, reweight[i] * residual[i]
                found += 1
        sums[0] += total
        accumulate(A, first, along[:count], gradient)
    return found
