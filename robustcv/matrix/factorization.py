"""Low-rank approximation under the entrywise l1 norm, by alternating regressions."""

import functools
import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import one_of, positive_number, whole_number
from robustcv.errors import InputError
from robustcv.matrix.alternation import Alternation, Callback
from robustcv.matrix.automatic import fit_automatically
from robustcv.matrix.inputs import count_present, dense_matrix
from robustcv.solver.batched.irls import (
    METHODS,
    Schedule,
    check_options,
    column_costs,
    iterate_columns,
)
from robustcv.solver.batched.steps import Systems
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.threads import serial_blas

log = logging.getLogger(__name__)

_INNER_STEPS = 3  # of IRLS in each regression of the published methods
_MEDIAN_GROUP = 50  # the most columns behind each median


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """A factorisation ``M ≈ U @ V``, with its components in order of falling size."""

    U: np.ndarray  # (m, rank), with orthonormal columns
    V: np.ndarray  # (rank, n), with orthogonal rows
    cost: float  # the sum of |M - U @ V| over the entries that are present
    iterations: int
    converged: bool

    def __repr__(self) -> str:
        shape = f"{len(self.U)} x {self.V.shape[1]}, rank={len(self.V)}"
        return f"LowRank({shape}, cost={self.cost:.6g}, converged={self.converged})"


def low_rank(
    M: ArrayLike,
    rank: int,
    *,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    tol: float = 1e-7,
    max_iterations: int = 500,
    callback: Callback | None = None,
    seed: int = 0,
) -> LowRank:
    """Find factors with ``M ≈ U @ V`` in the l1 sense, so that wrong entries have little say.

    The problem is NP-hard, and the result is a local minimum.

    Parameters
    ----------
    M : (m, n) array
        NaN and masked entries are missing: they cost nothing, and ``U @ V`` fills them in.
    rank : int
        From 1 to ``min(m, n)``.
    method : {"auto", "irls", "sketch-once", "sketch-iterative", "median"}
        "auto" starts from the spectrum, searches on sketches and finishes on all rows. The next
        three alternate l1 regressions from a random V, as in Iwata et al. (2020). "median" is
        Algorithm 2 of Song, Woodruff and Zhong (2019): one regression, on medians of columns.
    sketch : str
        For the two sketched methods, as in `solve`. The default is "uniform". Another, named
        with no method, brings "sketch-iterative".
    sketch_size : int, optional
        The rows of each regression's sketch. For "median", the columns behind each median.
    tol : float
        Stop once an iteration changes ``U @ V`` by less than this share. With noise, the fit
        stops earlier, when its cost no longer falls.
    max_iterations : int
        An iteration updates both factors. At the cap, `converged` is False.
    callback : callable, optional
        Called as ``callback(U, V)`` after each iteration. It must not change them, and stops the
        fit by returning True. With "auto" the early factors may have a lower rank.
    seed : int

    Returns
    -------
    LowRank
        `U`, `V`, `cost`, `iterations` and `converged`.
    """
    M = dense_matrix(M)
    rank = whole_number(rank, "rank", 1, min(M.shape))
    options = _checked_options(method, sketch, sketch_size, rank)
    tol = positive_number(tol, "tol")
    max_iterations = whole_number(max_iterations, "max_iterations", 1)
    rng = np.random.default_rng(whole_number(seed, "seed"))
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be callable, got {callback!r}")
    complete = _check_entries(M, rank)
    with serial_blas():
        fit = Alternation(M, tol, max_iterations, callback, rng)
        if complete and rank == min(M.shape):
            whole = M.astype(np.float64)
            fit.set_factors(*((np.eye(rank), whole) if rank == len(M) else (whole, np.eye(rank))))
            converged = True
        elif method == "median":
            schedule = Schedule(max_iterations=max_iterations, tol=tol)
            converged = _fit_to_medians(fit, rank, sketch_size, schedule)
        elif options.method == "auto":
            converged = fit_automatically(fit, rank, sketch_size)
        else:
            converged = _alternate_regressions(fit, rank, options, tol)
        U, V = _ordered(*fit.factors)
        cost = float(column_costs(Systems(U, M), V).sum())
    return LowRank(U, V, cost, fit.iterations, converged)


def _checked_options(method: str, sketch: str, size: int | None, rank: int) -> SolverOptions:
    one_of(method, "method", (*METHODS, "median"))
    if method in ("auto", "median") and sketch == "uniform":  # which these draw by themselves
        sketch = "auto"
    options = SolverOptions("auto" if method == "median" else method, sketch, size)
    check_options(options)
    if method == "median" and sketch != "auto":
        raise InputError(f"sketch={sketch!r} needs method='sketch-once' or 'sketch-iterative'")
    if method != "median" and size is not None:
        whole_number(size, "sketch_size", rank)
    return options


def _check_entries(M: np.ndarray, rank: int) -> bool:
    """Refuse infinity, warn of what the entries cannot decide, and return if none is missing."""
    in_rows, in_columns = count_present(M)
    if not in_rows.any():
        raise InputError("every entry of M is missing")
    for name, counts in ("row", in_rows), ("column", in_columns):
        if len(thin := np.flatnonzero(counts < rank)):
            log.warning(
                "%d of the %ss of M have fewer entries than the rank (the first is %s %d), "
                "so the values filled in there are arbitrary",
                *(len(thin), name, name, thin[0]),
            )
    return int(in_rows.sum()) == M.size


def _alternate_regressions(fit: Alternation, rank: int, options: SolverOptions, tol: float) -> bool:
    """Section 5.2 of Iwata et al.: from a random V, solve for U and for V in turn."""
    m, n = fit.M.shape
    fit.set_factors(np.zeros((m, rank)), fit.rng.standard_normal((rank, n)))

    def regress(smoothing: float, side: int, systems: Systems, X: np.ndarray) -> np.ndarray:
        schedule = Schedule(
            max_iterations=_INNER_STEPS, tol=tol**2, smoothing=smoothing, shrinkage=1.0
        )
        return iterate_columns(systems, X, schedule, options, fit.rng)[0] - X

    return fit.descend(lambda smoothing: functools.partial(regress, smoothing), sides=(1, 0))


def _fit_to_medians(fit: Alternation, rank: int, group: int | None, schedule: Schedule) -> bool:
    """Take each column of U as the median of a group of M's columns, and solve for V."""
    m, n = fit.M.shape
    group = whole_number(group or min(_MEDIAN_GROUP, n // rank), "sketch_size", 1, n // rank)
    U = np.zeros((m, rank))
    for q, columns in enumerate(fit.rng.choice(n, (rank, group), replace=False)):
        entries = fit.M[:, columns].astype(np.float64)
        known = ~np.isnan(entries).all(axis=1)
        U[known, q] = np.nanmedian(entries[known], axis=1)
    start = np.zeros((rank, n))
    V, fit.iterations, converged = iterate_columns(
        Systems(U, fit.M), start, schedule, AUTOMATIC, fit.rng
    )
    fit.set_factors(U, V)
    return converged


def _ordered(U: np.ndarray, V_tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of the same product that its SVD gives."""
    (Q_left, R_left), (Q_right, R_right) = np.linalg.qr(U), np.linalg.qr(V_tall)
    left, values, right = np.linalg.svd(R_left @ R_right.T)
    U = Q_left @ left
    signs = np.where(U.sum(axis=0) < 0, -1.0, 1.0)
    return U * signs, (right * (values * signs)[:, None]) @ Q_right.T
