"""`solve` on rows that are not in memory: a mapped file, a source of blocks, and a Dask cluster."""

import multiprocessing
import pickle
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration, timed
from apps.benchmarks.systems import planted_system

PEERS = ("dask",)
N, D, BLOCK = 10**8, 10, 10**6
X = np.linspace(-1, 1, D)


def make_block(number: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(number)
    A = rng.random((BLOCK, D))
    b = A @ X + 0.1 * rng.standard_normal(BLOCK)
    return A, np.where(rng.random(BLOCK) < 0.2, -b, b)


def write_system(folder: Path) -> None:
    with (folder / "A").open("wb") as rows, (folder / "b").open("wb") as targets:
        for number in range(N // BLOCK):
            A, b = make_block(number)
            A.tofile(rows)
            b.tofile(targets)


def read_rows(path: Path, number: int, shape: tuple[int, ...]) -> np.ndarray:
    count = int(np.prod(shape))
    return np.fromfile(path, count=count, offset=8 * count * number).reshape(shape)


def read_blocks(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for number in range(N // BLOCK):
        yield read_rows(folder / "A", number, (BLOCK, D)), read_rows(folder / "b", number, (BLOCK,))


def solve_stored(folder: Path, mapped: bool) -> tuple[float, robustcv.Fit, float]:
    """Run in a process of its own, so that the peak memory is this job's."""
    robustcv.solve(*planted_system("uniform", 10**4, D)[:2])
    began = time.perf_counter()
    if mapped:
        A = np.memmap(folder / "A", np.float64, "r", shape=(N, D))
        fit = robustcv.solve(A, np.memmap(folder / "b", np.float64, "r"))
    else:
        fit = robustcv.solve(partial(read_blocks, folder))
    seconds = time.perf_counter() - began
    return seconds, fit, 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def one_machine(folder: Path) -> Table:
    rows = []
    for name, mapped in ("`numpy.memmap`", True), ("a source of blocks", False):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            seconds, fit, peak = process.submit(solve_stored, folder, mapped).result()
        cells = [duration(seconds), fit.passes, f"{peak / 1e6:.0f} MB", f"{fit.gap:.0e}"]
        rows.append([name, *cells, f"{fit.cost:.12g}"])
    header = ("storage", "time", "passes", "peak memory", "gap", "cost")
    method = (
        "10⁸ × 10 in files of 8.8 GB, with noise and 20% outliers, read from the page cache where "
        "they fit. One run; memory is the peak resident size of the whole process."
    )
    return Table("One machine", method, header, rows)


def lazy_array(path: Path, shape: tuple[int, ...]) -> Any:
    import dask
    import dask.array as da

    chunks = (dask.delayed(read_rows)(path, number, shape) for number in range(N // BLOCK))
    return da.concatenate([da.from_delayed(chunk, shape, np.float64) for chunk in chunks])


def result_bytes(A: Any, b: Any) -> float:
    """The size of all that the tasks of one solve return, apart from the chunks that they read."""
    from dask.callbacks import Callback

    sizes = []

    def count(key: Any, result: Any, *_: Any) -> None:
        if not isinstance(result, np.ndarray):
            sizes.append(len(pickle.dumps(result)))

    with Callback(posttask=count):
        robustcv.solve(A, b)
    return sum(sizes)


def on_dask(folder: Path) -> Table:
    from dask.distributed import Client, LocalCluster

    A, b = lazy_array(folder / "A", (BLOCK, D)), lazy_array(folder / "b", (BLOCK,))

    def row(name: str, moved: str) -> list[object]:
        peer = timed(lambda: (A @ X).sum().compute(), 3, warm=False)[0]
        robustcv.solve(A[: 4 * BLOCK], b[: 4 * BLOCK])
        ours, fit = timed(lambda: robustcv.solve(A, b), 1, warm=False)
        if not fit.converged:
            raise SystemExit(f"the solver did not prove its optimum: {fit}")
        return [name, duration(ours), fit.passes, moved, duration(peer), f"{ours / peer:.3g}"]

    rows = [row("threads (the default)", f"{result_bytes(A, b) / 1e6:.0f} MB")]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        rows.append(row("`LocalCluster`, 2 processes", "the same"))
    header = ("scheduler", "time", "passes", "task results", "`(A @ x).sum()`", "our time over its")
    method = (
        "The same files as 100 chunks, read again in each pass. Task results are the pickled size "
        "of everything that all passes and merges return: an upper bound on the bytes moved."
    )
    return Table("Dask", method, header, rows)


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        write_system(Path(name))
        return [one_machine(Path(name)), on_dask(Path(name))]
