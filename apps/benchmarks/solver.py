"""`solve` beside NumPy, statsmodels and scikit-learn."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration, timed, verdict
from apps.benchmarks.systems import KINDS, planted_system

PEERS = ("scikit-learn", "statsmodels")
N, D = 10**6, 40
HEADER = ("against", "robustcv", "peer", "ratio", "target", "")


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


def faster(
    name: str, ours: float, peer: float, target: float | None, also: bool = True
) -> list[str]:
    goal = (
        ["", ""] if target is None else [f"≥ {target:g}×", verdict(also and peer >= target * ours)]
    )
    return [name, duration(ours), duration(peer), f"{peer / ours:.3g}× faster", *goal]


def within(name: str, ours: float, peer: float, target: float) -> list[str]:
    cells = [name, duration(ours), duration(peer), f"{ours / peer:.3g}× the time"]
    return [*cells, f"≤ {target:g}×", verdict(ours <= target * peer)]


def against_numpy(
    A: np.ndarray, b: np.ndarray, x: np.ndarray, ours: float, cost: float
) -> list[list[str]]:
    irls, found = timed(partial(plain_irls, A, b), 1, warm=False)
    above = np.abs(b - A @ found).sum() / cost - 1
    small = planted_system("uniform", 2000, 8)[:2]
    return [
        within("one `A @ x`", ours, settled(lambda: A @ x, 21)[0], 15),
        faster("`numpy.linalg.lstsq` (ℓ2)", ours, timed(lambda: np.linalg.lstsq(A, b), 3)[0], 5),
        faster(
            "the normal equations (ℓ2)",
            ours,
            timed(lambda: np.linalg.solve(A.T @ A, A.T @ b))[0],
            None,
        ),
        faster(
            f"40 iterations of NumPy IRLS, which end {above:.0e} above the optimum", ours, irls, 30
        ),
        within(
            "`lstsq` at n = 2,000, d = 8",
            proved(*small, 501)[0],
            settled(lambda: np.linalg.lstsq(*small), 501)[0],
            5,
        ),
    ]


def against_libraries(A: np.ndarray, b: np.ndarray, ours: float, cost: float) -> list[list[str]]:
    from sklearn.linear_model import HuberRegressor, QuantileRegressor
    from statsmodels.regression.quantile_regression import QuantReg

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quantreg, found = timed(lambda: QuantReg(b, A).fit(q=0.5).params, 1, warm=False)
        huber = timed(
            lambda: HuberRegressor(alpha=0, fit_intercept=False).fit(A, b), 1, warm=False
        )[0]
    above = np.abs(b - A @ found).sum() / cost - 1
    few = A[: 10**4], b[: 10**4]
    highs = timed(lambda: QuantileRegressor(alpha=0, fit_intercept=False).fit(*few), 1, warm=False)[
        0
    ]
    return [
        faster(
            f"statsmodels `QuantReg`, which ends {above:.0e} above the optimum",
            ours,
            quantreg,
            100,
            above >= 0,
        ),
        faster("scikit-learn `QuantileRegressor` at n = 10⁴", proved(*few)[0], highs, 100),
        faster(
            'scikit-learn `HuberRegressor`, with `loss="huber"`',
            settled(lambda: robustcv.solve(A, b, loss="huber"))[0],
            huber,
            20,
        ),
    ]


def against_itself(A: np.ndarray, b: np.ndarray, ours: float) -> list[list[str]]:
    tracemalloc.start()
    robustcv.solve(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    turns = []
    for threads in (1, 2) * 5:  # in turn, because a shared machine's speed drifts
        robustcv.set_threads(threads)
        turns.append(proved(A, b, 3)[0])
    one, two = float(np.median(turns[::2])), float(np.median(turns[1::2]))
    robustcv.set_threads(None)
    tenfold = proved(*planted_system("uniform", 10 * N, D)[:2], 3)[0]
    memory = [f"{peak / 1e6:.0f} MB", f"{A.nbytes / 1e6:.0f} MB", f"{peak / A.nbytes:.1%}"]
    return [
        [
            "the size of A, for the peak of other allocations",
            *memory,
            "≤ 15%",
            verdict(peak <= 0.15 * A.nbytes),
        ],
        within("itself at n = 10⁶, for n = 10⁷", tenfold, ours, 11),
        faster("itself on one thread, for two", two, one, 1.4),
    ]


def hard_systems() -> Table:
    rows = []
    for kind, description in KINDS.items():
        A, b, x = planted_system(kind, N, D)
        seconds, fit = proved(A, b, 3)
        ratio = seconds / settled(partial(np.matmul, A, x))[0]
        rows.append(
            [
                description,
                duration(seconds),
                fit.passes,
                f"{fit.gap:.0e}",
                f"{ratio:.3g}×",
                verdict(ratio <= 40),
            ]
        )
    header = ("system", "time", "passes", "gap", "against `A @ x`", "≤ 40×")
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
        f"that take seconds. `solve` made {fit.passes} passes and proved a gap of {fit.gap:.0e}."
    )
    return [Table("A proved ℓ1 optimum", method, HEADER, rows), hard_systems()]
