"""Drawing rows by their importance: by leverage, and by their cost under a first fit."""

import numpy as np

from robustcv.errors import InputError
from robustcv.solver.fit import Trace
from robustcv.solver.losses import Loss, evaluate
from robustcv.solver.optimum.driver import fit_sample, with_weight
from robustcv.solver.rows.samples import Sample, check_sample, gather
from robustcv.solver.rows.storage import Rows
from robustcv.solver.rows.tiles import times
from robustcv.solver.sketching.randomized import scaled_leverages


def require_memory(rows: Rows, what: str) -> None:
    """Refuse what keeps a number for each row, if the rows are not all at hand."""
    if not hasattr(rows, "block"):
        raise InputError(f"{what} needs A as an array; method='auto' works on any source of rows")


def leverage_rates(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Half by leverage, as squares need, and half by its root, as absolute values need."""
    require_memory(rows, "leverage sampling")
    block = rows.block
    if block.weights is not None and not (block.weights >= 0).all():
        block.check_values()
    scores = scaled_leverages(block.A, block.weights, "l2", rng)
    rows.passes += 2
    return _shares(scores) + _shares(np.sqrt(scores))


def sample_by(rows: Rows, rates: np.ndarray, size: int, rng: np.random.Generator) -> Sample:
    """Draw about `size` rows, each group on its own, with a chance in proportion to its rate."""
    group = rows.group
    rates = np.repeat(_shares(rates.reshape(-1, group).sum(axis=1)), group) * (size / group)
    with np.errstate(divide="ignore"):
        priority = np.repeat(rng.random(len(rates) // group), group) / rates
    local = np.flatnonzero(priority <= max(1, priority.min()))
    sample = gather(rows.block, local, rates[local], priority[local], 0.0 * local, len(local))
    check_sample(sample, rows.block)
    return sample


def fit_by_sampling(
    rows: Rows, side: int, loss: Loss, size: int, stages: int, seed: int, trace: Trace
) -> Loss:
    """Regression by sampling, after Clarkson and Woodruff (2015). Return the loss that was used.

    The first stage draws by leverage, which gives a constant-factor fit. A second draws by
    leverage and by each row's cost under that fit, which brings the factor close to 1.
    """
    rng = np.random.default_rng(seed)
    rates = leverage = leverage_rates(rows, rng)
    for stage in range(stages):
        if stage:
            r = rows.block.b[:, side] - times(rows.block.A, trace.path[-1])
            costs = evaluate(loss._shape(), r, rows.group)[0]
            costs *= 1 if rows.block.weights is None else rows.block.weights
            if not np.isfinite(r).all():
                rows.block.check_values()
            rows.passes += 1
            rates, trace.costs[-1] = leverage + _shares(costs), float(costs.sum())
        sample = with_weight(sample_by(rows, rates, size, rng).side(side), rows.group)
        fit = fit_sample(sample, loss, rows.group, 1e-9, Trace())
        loss = fit.loss
        trace.add(fit.x)
    return loss


def _shares(values: np.ndarray) -> np.ndarray:
    total = values.sum()
    return values / total if total > 0 else np.full(len(values), 1 / len(values))
