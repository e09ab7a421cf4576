"""The simplex method, for short l1 and quantile problems with few unknowns.

A corner of the problem fits d rows exactly. Each step frees one of them, and follows that edge to
its lowest point, a weighted median (Barrodale and Roberts, 1973). At this size the interior-point
method spends most of its time outside its kernels; here one call solves many right-hand sides.
"""

import numpy as np

from robustcv.jit import INNER, LEAN, kernel
from robustcv.solver.linalg import orthonormalize
from robustcv.solver.losses import Shape
from robustcv.solver.rows.precision import ROUNDING
from robustcv.solver.rows.samples import Sample
from robustcv.solver.rows.whitening import WELL_POSED
from robustcv.threads import parallel_map, spans

MOST_WORK = 100_000  # rows times unknowns squared: beyond it the interior-point method is faster
_STEPS_PER_UNKNOWN = 40  # four is usual; more than this means that it cycles
_JITTER = 1e-11  # of an entry of b: parts rows that tie, far above their rounding errors
_INSIDE = 1e-9  # of its range: a slope nearer to its bound marks an optimum that is not unique
_TASK_ENTRIES = 16_384  # of b


def find_corners(sample: Sample, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (k, d) x, and the k costs and gaps, of a dense sample's k right-hand sides.

    The gap is 1 where the optimum is not proved, or not unique.
    """
    (n, d), k = sample.rows.shape, sample.b.shape[1]
    x, costs, gaps = np.zeros((k, d)), np.empty(k), np.empty(k)
    columns, first, weights = sample.rows.T.copy(), np.zeros((d, n + d)), sample.weights.copy()
    work = np.zeros((2, n + d)), np.zeros((d + 1, d)), np.empty(d, np.bool_)
    if not _first_tableau(columns, weights, first, *work) <= WELL_POSED:
        return x, np.zeros(k), np.ones(k)

    def run(span: tuple[int, int]) -> None:
        some = slice(*span)
        scratch = np.empty_like(first), np.empty(d, np.int64), np.empty(n), np.empty(n)
        problem = columns, first, sample.b[:, some].T.copy(), weights
        outputs = x[some], costs[some], gaps[some]
        _solve_sides(*problem, shape.lower, shape.upper, *scratch, np.empty((3, n)), *outputs)

    parallel_map(run, spans(k, max(_TASK_ENTRIES // n, 1)))
    return x, costs, gaps


@kernel(calls=[orthonormalize], **LEAN)
def _first_tableau(
    columns: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    long: np.ndarray,
    short: np.ndarray,
    kept: np.ndarray,
) -> float:
    """Make the edges from x = 0 orthonormal, and return the condition of the columns."""
    d, n = columns.shape
    mixes, lengths, condition = short[:d], short[d], 0.0
    for i in range(n):
        long[0, i] = weights[i] * weights[i]
    for k in range(d):
        for i in range(n):
            first[k, i] = columns[k, i]
        first[k, n + k] = mixes[k, k] = 1.0
    orthonormalize(first, long[0], lengths, mixes, kept, long[1])
    for k in range(d):
        cancelled = 0.0 if kept[k] else np.inf
        for j in range(d):
            cancelled += abs(mixes[k, j]) * lengths[j]
        condition = max(condition, cancelled)
    return condition


@kernel(**LEAN)
def _solve_sides(
    columns: np.ndarray,
    first: np.ndarray,
    B: np.ndarray,
    weights: np.ndarray,
    lower: float,
    upper: float,
    tableau: np.ndarray,
    fitted: np.ndarray,
    r: np.ndarray,
    slopes: np.ndarray,
    kinks: np.ndarray,
    x: np.ndarray,
    costs: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Row k of a tableau is how edge k moves the n predictions, and then the d unknowns."""
    d, n = columns.shape
    for side in range(len(B)):
        least = np.inf
        for i in range(n):
            least = abs(B[side, i]) if 0 < abs(B[side, i]) < least else least
        least = least if least < np.inf else 1.0
        for i in range(n):
            r[i] = B[side, i] + _JITTER * (abs(B[side, i]) + least) * _scattered(i)
        for k in range(d):
            for i in range(n + d):
                tableau[k, i] = first[k, i]
        if not _descend(tableau, fitted, r, weights, lower, upper, slopes, kinks):
            costs[side], gaps[side] = 0.0, 1.0
            continue
        for turn in range(3):  # solve for the fitted rows of the true b, and refine that once
            for k in range(d if turn else 0):
                for j in range(d):
                    x[side, j] += r[fitted[k]] * tableau[k, n + j]
            for i in range(n):
                r[i] = B[side, i]
            for j in range(d):
                value = x[side, j]
                for i in range(n):
                    r[i] -= value * columns[j, i]
        cost = excess = rest = 0.0
        for i in range(n):
            own = weights[i] * (upper if r[i] > 0 else lower)
            cost, excess = cost + own * r[i], excess + (own - slopes[i]) * r[i]
        for j in range(d):
            imbalance = terms = 0.0
            for i in range(n):
                imbalance += slopes[i] * first[j, i]
                terms += weights[i] * abs(columns[j, i])
            rest += imbalance * imbalance
            excess -= ROUNDING * terms * abs(x[side, j])
        gap = (excess / cost if excess > 0 else 0.0) + 2 * np.sqrt(rest) / min(upper, -lower)
        costs[side], gaps[side] = cost, gap if gap < 1 else 1.0


@kernel(**INNER)
def _scattered(i: int) -> float:
    """A number within 1/2 of zero. No smooth function of i, which a column might be, gives it."""
    bits = (i + 1) * 2654435761 & 0xFFFFFFF
    return ((bits ^ bits >> 13) * 2654435761 & 0xFFFFFFF) / 0xFFFFFFF - 0.5


@kernel(**INNER)
def _descend(
    tableau: np.ndarray,
    fitted: np.ndarray,
    r: np.ndarray,
    weights: np.ndarray,
    lower: float,
    upper: float,
    slopes: np.ndarray,
    kinks: np.ndarray,
) -> bool:
    """Step from x = 0 to the optimum, and leave its dual in `slopes`. Tell whether it is unique."""
    d, n = len(fitted), len(r)
    for step in range(_STEPS_PER_UNKNOWN * d):
        for i in range(n):
            slopes[i] = weights[i] * (upper if r[i] > 0 else lower)
        for k in range(min(step, d)):
            slopes[fitted[k]] = 0.0
        edge, steepest, fall, sign, unique = -1, 0.0, 0.0, 1.0, True
        for k in range(d if step >= d else 0):  # the first d steps each fit one more row
            push = length = 0.0
            for i in range(n):
                push += slopes[i] * tableau[k, i]
                length += weights[i] * abs(tableau[k, i])
            weight = weights[fitted[k]]
            kinks[0, k], beyond = -push, max(push + weight * lower, -push - weight * upper)
            unique &= beyond < -_INSIDE * weight
            if beyond > _INSIDE * weight and beyond > steepest * length:
                edge, steepest, fall, sign = k, beyond / length, beyond, 1.0 if push > 0 else -1.0
        if step < d:
            for i in range(n):
                fall += slopes[i] * tableau[step, i]
            edge, fall, sign = step, abs(fall), 1.0 if fall > 0 else -1.0
        elif edge < 0:
            for k in range(d):
                slopes[fitted[k]] = kinks[0, k]
            return unique
        count = 0
        for i in range(n):
            move = sign * tableau[edge, i]
            kinks[0, count], kinks[1, count], kinks[2, count] = (
                r[i] / move,
                weights[i] * abs(move),
                i,
            )
            count += r[i] * move > 0
        row = _lowest_kink(kinks, count, fall / (upper - lower))
        if row < 0:
            break
        _exchange(tableau, r, edge, row)
        fitted[edge] = row
    return False


@kernel(**INNER)
def _lowest_kink(kinks: np.ndarray, count: int, fall: float) -> int:
    """Return the row at whose kink the slopes add up to `fall`: a quickselect with no branches.

    `kinks` holds each one's distance along the edge, its change of slope, and its row.
    """
    row = -1
    while count:
        pivot, candidate, passed = kinks[0, count // 2], int(kinks[2, count // 2]), 0.0
        for i in range(count):
            passed += kinks[1, i] if kinks[0, i] <= pivot else 0.0
        side, kept = 1.0, 0
        if passed >= fall:
            side, row = -1.0, candidate
        else:
            fall -= passed
        for i in range(count):
            distance = kinks[0, i]
            kinks[0, kept], kinks[1, kept], kinks[2, kept] = distance, kinks[1, i], kinks[2, i]
            kept += side * distance > side * pivot
        count = kept
    return row


@kernel(**INNER)
def _exchange(tableau: np.ndarray, r: np.ndarray, edge: int, row: int) -> None:
    """Go along the edge until that row is fitted, and turn the other edges to keep it so."""
    along, per, distance = tableau[edge], 1 / tableau[edge, row], r[row]
    for i in range(len(along)):
        along[i] *= per
    along[row] = 1.0
    for i in range(len(r)):
        r[i] -= distance * along[i]
    for k in range(len(tableau)):
        other = tableau[k]
        share = other[row]
        for i in range(len(along) if k != edge else 0):
            other[i] -= share * along[i]
