"""`solve` beside NumPy, statsmodels and scikit-learn."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration, timed
from apps.benchmarks.matrix_baselines import l1_regressions
from apps.benchmarks.systems import KINDS, planted_system

PEERS = ("scikit-learn", "statsmodels")
N, D, TURNS = 10**6, 40, 9
HEADER = ("against", "robustcv", "peer", "our time over its")


def plain_irls(A: np.ndarray, b: np.ndarray, iterations: int = 40) -> np.ndarray:
    """IRLS as one would write it in NumPy, on the normal equations."""
    weights = np.ones(len(b))
    for _ in range(iterations):
        weighted = A * weights[:, None]
        x = np.linalg.solve(weighted.T @ A, weighted.T @ b)
        weights = 1 / np.maximum(np.abs(b - A @ x), 1e-8)
    return x


def settled(job: Callable[[], Any], repeats: int = 7) -> tuple[float, Any]:
    """Time a job once the idle threads of the job before have stopped spinning."""
    time.sleep(0.3)
    return timed(job, repeats)


def proved(A: np.ndarray, b: np.ndarray, repeats: int = 7) -> tuple[float, robustcv.Fit]:
    seconds, fit = settled(partial(robustcv.solve, A, b), repeats)
    if not fit.converged or fit.gap > 1e-9:
        raise SystemExit(f"the solver did not prove its optimum: {fit}")
    return seconds, fit


def row(name: str, ours: float, peer: float) -> list[str]:
    return [name, duration(ours), duration(peer), f"{ours / peer:.3g}"]


def once(job: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(job, 1, warm=False)


def against_numpy(
    A: np.ndarray, b: np.ndarray, x: np.ndarray, ours: float, cost: float
) -> list[list[str]]:
    irls, found = once(partial(plain_irls, A, b))
    above = np.abs(b - A @ found).sum() / cost - 1
    small = planted_system("uniform", 2000, 8)[:2]
    lstsq = settled(lambda: np.linalg.lstsq(*small), 501)[0]
    turns = [(proved(A, b, 3)[0], settled(lambda: A @ x, 21)[0]) for _ in range(TURNS)]
    return [
        row(f"one `A @ x`, in {TURNS} turns", *np.median(turns, axis=0)),
        row("`numpy.linalg.lstsq` (ℓ2)", ours, timed(lambda: np.linalg.lstsq(A, b), 3)[0]),
        row("the normal equations (ℓ2)", ours, timed(lambda: np.linalg.solve(A.T @ A, A.T @ b))[0]),
        row(f"40 iterations of NumPy IRLS, which end {above:.0e} above the optimum", ours, irls),
        row("`lstsq` at n = 2,000, d = 8", proved(*small, 501)[0], lstsq),
        many_sides(),
    ]


def many_sides() -> list[str]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(96, 3))
    B = A @ rng.normal(size=(3, 1000)) + 0.1 * rng.standard_t(2, (96, 1000))
    ours, fit = proved(A, B, 21)
    irls, found = settled(partial(l1_regressions, A, B), 21)
    above = np.abs(B - A @ found).sum() / fit.cost - 1
    name = "1,000 right-hand sides of 96 × 3, by 30 iterations of batched NumPy IRLS"
    return row(f"{name}, which end {above:.0e} above the optimum", ours, irls)


def against_libraries(A: np.ndarray, b: np.ndarray, ours: float, cost: float) -> list[list[str]]:
    from sklearn.linear_model import HuberRegressor, QuantileRegressor
    from statsmodels.regression.quantile_regression import QuantReg

    quantreg, found = once(lambda: QuantReg(b, A).fit(q=0.5).params)
    above = np.abs(b - A @ found).sum() / cost - 1
    few = A[: 10**4], b[: 10**4]
    highs = once(lambda: QuantileRegressor(alpha=0, fit_intercept=False).fit(*few))[0]
    huber = once(lambda: HuberRegressor(alpha=0, fit_intercept=False).fit(A, b))[0]
    our_huber = settled(lambda: robustcv.solve(A, b, loss="huber"))[0]
    return [
        row(f"statsmodels `QuantReg`, which ends {above:.0e} above the optimum", ours, quantreg),
        row("scikit-learn `QuantileRegressor` at n = 10⁴", proved(*few)[0], highs),
        row('scikit-learn `HuberRegressor`, with `loss="huber"`', our_huber, huber),
    ]


def against_itself(A: np.ndarray, b: np.ndarray, ours: float) -> list[list[str]]:
    turns = []
    for threads in (1, 2) * 3:  # in turn, because a shared machine's speed drifts
        robustcv.set_threads(threads)
        turns.append(proved(A, b, 3)[0])
    one, two = float(np.median(turns[::2])), float(np.median(turns[1::2]))
    robustcv.set_threads(None)
    tenfold = proved(*planted_system("uniform", 10 * N, D)[:2], 3)[0]
    return [
        row("itself at n = 10⁶, for n = 10⁷", tenfold, ours),
        row("itself on one thread, for two", two, one),
    ]


def peak_memory(A: Any, b: np.ndarray) -> str:
    """Return the most that `solve` allocates at once."""
    tracemalloc.start()
    robustcv.solve(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def hard_systems() -> Table:
    rows = []
    for kind, description in KINDS.items():
        A, b, x = planted_system(kind, N, D)
        seconds, fit = proved(A, b, 3)
        ratio = seconds / settled(partial(np.matmul, A, x))[0]
        rows.append([description, duration(seconds), fit.passes, f"{fit.gap:.0e}", f"{ratio:.3g}"])
    header = ("system", "time", "passes", "gap", "our time over `A @ x`")
    method = "The same size. Each differs from the first as it says."
    return Table("Hard systems", method, header, rows)


def run() -> list[Table]:
    A, b, x = planted_system("uniform", N, D)
    ours, fit = proved(A, b)
    rows = [
        *against_numpy(A, b, x, ours, fit.cost),
        *against_libraries(A, b, ours, fit.cost),
        *against_itself(A, b, ours),
    ]
    method = (
        "n = 10⁶ and d = 40 unless stated. A is uniform in [0, 10], the noise is 0.1, and 20% of "
        "the signs of b are flipped. Wall time on all cores: a median, or one run for the peers "
        f"that take seconds. `solve` made {fit.passes} passes and proved a gap of {fit.gap:.0e}. "
        f"Beside A's {A.nbytes / 1e6:.0f} MB, it allocated at most {peak_memory(A, b)}."
    )
    return [Table("A proved ℓ1 optimum", method, HEADER, rows), hard_systems()]
