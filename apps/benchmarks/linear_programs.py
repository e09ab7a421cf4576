"""Exact l1 fits, dense and sparse, beside R's quantreg, or HiGHS where that is not installed."""

import functools
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

import robustcv
from apps.benchmarks.harness import Table, duration, timed
from apps.benchmarks.solver import peak_memory
from apps.benchmarks.systems import fixed_effects, planted_system, ring_graph, trend_filter

PEERS = ("scipy",)
SCRIPT = Path(__file__).with_name("quantreg.R")
# Rows, columns, and the methods that suit them: `pfn` needs many rows to a column, and `br` and
# `fn` take minutes on the largest.
DENSE = (
    (100, 2, "br fn"),
    (1000, 10, "br fn pfn pfnb"),
    (1000, 200, "br fn"),
    (10**4, 20, "br fn pfn pfnb"),
    (10**5, 10, "fn pfn pfnb"),
    (10**6, 40, "pfn pfnb"),
)
SPARSE = {
    "trend filter": functools.partial(trend_filter, 2000),
    "ring graph of differences": functools.partial(ring_graph, 2000),
    "fixed effects": functools.partial(fixed_effects, 2000, 25),
    "long trend filter": functools.partial(trend_filter, 100_000),
}
TURNS, SHORT = 7, 10**4  # a fit of so few entries is over before the machine's speed evens out
HIGHS_SECONDS, HIGHS_ENTRIES = 15, 10**6  # beyond these it is stopped, or not started


class Timing(NamedTuple):
    seconds: float
    cost: float


@functools.cache
def quantreg_version() -> str | None:
    """Return the version of R's package, if it is installed."""
    if not shutil.which("Rscript"):
        return None
    ask = ["Rscript", "-e", "cat(as.character(packageVersion('quantreg')))"]
    return subprocess.run(ask, capture_output=True, text=True, check=False).stdout or None


def quantreg(A: Any, b: np.ndarray, methods: str) -> dict[str, Timing]:
    """Run these methods in R, which times only the fit."""
    if sparse.issparse(A):
        A = A.sorted_indices()
        arrays = {"values": A.data, "indices": A.indices, "starts": A.indptr}
    else:
        arrays = {"values": A.ravel("F")}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (arrays | {"b": b}).items():
            values.astype(np.float64, copy=False).tofile(Path(folder, name))
        words = ["Rscript", str(SCRIPT), folder, *map(str, A.shape), *methods.split()]
        lines = subprocess.check_output(words, text=True).splitlines()
    return {f"`{name}`": Timing(*map(float, rest)) for name, *rest in map(str.split, lines)}


def highs(A: Any, b: np.ndarray) -> dict[str, Timing]:
    """Solve the dual linear program, which is the faster form."""
    if A.size > HIGHS_ENTRIES:
        return {}
    program = {"A_eq": A.T, "b_eq": np.zeros(A.shape[1]), "bounds": (-1, 1)}
    job = functools.partial(optimize.linprog, -b, **program, options={"time_limit": HIGHS_SECONDS})
    seconds, result = timed(job, 1, warm=False)
    return {"HiGHS": Timing(seconds, -result.fun)} if result.success else {}


def compared(A: Any, b: np.ndarray, methods: str) -> list[str]:
    """Return our time, the peers', the ratio to the fastest, and how far its cost is above ours."""
    job = functools.partial(robustcv.solve, A, b)
    calls, turns = int(np.clip(0.3 / timed(job, 1)[0], 3, 1001)), []
    for _ in range(TURNS if A.shape[0] * A.shape[1] <= SHORT else 1):
        seconds, fit = timed(job, calls)
        if not fit.converged:
            raise SystemExit(f"the solver did not prove its optimum: {fit}")
        turns.append((seconds, quantreg(A, b, methods) if quantreg_version() else highs(A, b)))
    seconds = statistics.median(seconds for seconds, _ in turns)
    peers = {name: statistics.median_low(found[name] for _, found in turns) for name in turns[0][1]}
    cells = [f"{A.shape[0]:,} × {A.shape[1]:,}", duration(seconds)]
    if not peers:
        return [*cells, "too slow", "", ""]
    best, times = min(peers.values()), (f"{k} {duration(v.seconds)}" for k, v in peers.items())
    above = best.cost / fit.cost - 1
    return [*cells, ", ".join(times), f"{seconds / best.seconds:.2g}", f"{above:.0e}"]


def run() -> list[Table]:
    robustcv.set_threads(1)
    dense = [compared(*planted_system("gaussian", n, d)[:2], methods) for n, d, methods in DENSE]
    systems = {name: make() for name, make in SPARSE.items()}
    wide = [[name, *compared(*s, "sfn"), peak_memory(*s)] for name, s in systems.items()]
    robustcv.set_threads(None)
    version = quantreg_version()
    peer = "HiGHS, as R's quantreg is not installed"
    if version:
        peer = f"R's quantreg {version}, on the BLAS that R came with"
    header = ["size", "robustcv", "peer", "our time over its best", "its cost above ours"]
    method = (
        f"Against {peer}. One thread; median wall time, or one run of a peer that takes seconds. "
        f"Up to {SHORT:,} entries, each side has {TURNS} turns."
    )
    data = "A is normal, the noise is 0.1, and 20% of the signs of b are flipped."
    memory = "Memory is the peak of robustcv's arrays."
    return [
        Table("Dense systems", f"{method} {data}", header, dense),
        Table("Sparse systems", f"{method} {memory}", ["system", *header, "memory"], wide),
    ]
