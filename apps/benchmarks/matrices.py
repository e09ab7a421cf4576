"""Low rank, column selection and subspaces, beside the methods that their papers compare with."""

import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import cv2
import numpy as np

import robustcv
from apps.benchmarks import matrix_baselines as baselines
from apps.benchmarks import matrix_data as data
from apps.benchmarks.harness import Table, duration, reference_data, timed
from robustcv.images.video import Video

PEERS = ("scipy",)
_GOAL, _NEARLY = 1e-6, 1.006  # a relative error; times a cost
_PEER_SECONDS = 10.0  # after which a peer is stopped, and its time is a lower bound


def run() -> list[Table]:
    return [flipped_signs(), paper_size(), video(), heavy_tails(), subspaces()]


def flipped_signs() -> Table:
    rows = [row for factors in ("normal", "uniform") for row in _few_flips(factors)]
    return Table(
        "Low rank: 2,000 × 2,000, rank 40, signs flipped",
        "The error is relative, in the Frobenius norm. Our time is the whole call, the median of "
        f"5. A peer is told the true error, and is stopped at {_GOAL:g}, or after "
        f"{_PEER_SECONDS:g} s at 10% flipped. The peers are in matrix_baselines.py. "
        "Plain IRLS there is tuned: one step for each regression, with smoothed weights.",
        ("factors", "flipped", "method", "time", "error", "our time over its"),
        rows + _many_flips(),
    )


def _few_flips(factors: str) -> list[tuple[str, ...]]:
    M, U, V = data.flipped_signs(2000, 40, 0.1, factors=factors)
    ours, fit = timed(lambda: robustcv.low_rank(M, 40))
    error = data.product_error((fit.U, fit.V), (U, V))
    rows = [("`low_rank`", duration(ours), f"{error:.1e}", "")]
    irls = baselines.alternating_irls(M, 40)
    traces = {
        "plain alternating IRLS": baselines.trace(
            irls, lambda found: data.product_error(found, (U, V)), _GOAL, _PEER_SECONDS
        ),
        "robust PCA": _robust_pca(M, U @ V, _PEER_SECONDS),
    }
    for name, points in traces.items():
        seconds, error = points[-1]
        over, under = ("", "") if error <= _GOAL else ("over ", "under ")
        ratio = f"{under}{ours / seconds:.2g}"
        rows.append((name, over + duration(seconds), f"{error:.1e}", ratio))
    return [(factors, "10%", *row) for row in rows]


def _many_flips() -> list[tuple[str, ...]]:
    M, U, V = data.flipped_signs(2000, 40, 0.4)
    seconds, fit = timed(lambda: robustcv.low_rank(M, 40), repeats=1, warm=False)
    results = {
        "`low_rank`": (seconds, data.product_error((fit.U, fit.V), (U, V))),
        "robust PCA, to its own end": _robust_pca(M, U @ V, np.inf)[-1],
    }
    return [
        ("normal", "40%", name, duration(seconds), f"{error:.1e}", "")
        for name, (seconds, error) in results.items()
    ]


def _robust_pca(M: np.ndarray, truth: np.ndarray, seconds: float) -> list[tuple[float, float]]:
    def error(L: np.ndarray) -> float:
        return float(np.linalg.norm(L - truth) / np.linalg.norm(truth))

    return baselines.trace(baselines.robust_pca(M), error, _GOAL, seconds)


def paper_size() -> Table:
    # A process that is spawned from this one would inherit its peak memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
        seconds, error, ratio = process.submit(_fit_paper_size).result()
    row = duration(seconds), f"{error:.1e}", f"{ratio:.2f}× M"
    return Table(
        "Low rank: 10,000 × 10,000, rank 40, 10% flipped",
        "The peak resident memory of a new process, with M's 800 MB and Python itself.",
        ("time", "error", "memory"),
        [row],
    )


def _fit_paper_size() -> tuple[float, float, float]:
    M, U, V = data.flipped_signs(10_000, 40, 0.1)
    seconds, fit = timed(lambda: robustcv.low_rank(M, 40), repeats=1, warm=False)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, data.product_error((fit.U, fit.V), (U, V)), peak / M.nbytes


def video() -> Table:
    M = _frames_as_columns()
    seconds, fit = timed(lambda: robustcv.low_rank(M, 5), repeats=3)

    def cost(factors: tuple[np.ndarray, np.ndarray]) -> float:
        return float(np.abs(M - factors[0] @ factors[1]).sum())

    goal = _NEARLY * fit.cost
    irls = baselines.trace(baselines.alternating_irls(M, 5, from_svd=True), cost, fit.cost, 10.0)
    theirs = next((taken for taken, reached in irls if reached <= goal), np.inf)
    enough = robustcv.low_rank(M, 5, callback=lambda U, V: cost((U, V)) <= goal).iterations
    ours = timed(lambda: robustcv.low_rank(M, 5, max_iterations=enough), repeats=3)[0]
    over = "" if irls[-1][1] <= fit.cost else "over "
    rows = [
        (f"to within {_NEARLY - 1:.1%} of our final cost", ours, "", theirs),
        (f"to our final cost, {fit.cost:.5g}", seconds, over, irls[-1][0]),
    ]
    return Table(
        f"Low rank: a video, {len(M):,} × {M.shape[1]}, rank 5",
        "Each column is a grey frame of a panning shot, so the spectrum only decays. NumPy IRLS "
        "starts from the SVD, is told the cost to reach, and is stopped after 10 s.",
        ("time", "`low_rank`", "NumPy IRLS", "our time over its"),
        [(name, duration(a), bound + duration(b), f"{a / b:.2g}") for name, a, bound, b in rows],
    )


def _frames_as_columns() -> np.ndarray:
    frames = itertools.islice(Video(reference_data("stitching2") / "video" / "pan.mp4"), 99)
    small = [cv2.resize(frame, (160, 130), interpolation=cv2.INTER_AREA) for frame in frames]
    return np.column_stack([frame.mean(axis=2).ravel() for frame in small])


def heavy_tails() -> Table:
    rows = []
    for rank in 1, 5, 10:
        ratios = np.array([_cost_ratios(rank, seed) for seed in range(5)])
        ours, _, _, svd, _ = ratios.T
        losses = f"{np.count_nonzero(svd < ours)} of 5"
        rows.append((rank, *(f"{ratio:.3f}" for ratio in np.median(ratios, axis=0)), losses))
    return Table(
        "Heavy tails: 500 × 500 with 1.1-stable noise",
        "The ℓ1 cost over that of the noise, the median of 5 matrices. The uniform columns are "
        "`rank` random ones. `select_columns` takes more "
        "columns than the rank, and those cost nothing. Where one entry is a large part of all "
        "the noise, the SVD spends a component on it and can cost less than the true matrix.",
        (
            *("rank", "`low_rank`", "`select_columns`", "median heuristic", "SVD"),
            *("uniform columns", "SVD below `low_rank`"),
        ),
        rows,
    )


def _cost_ratios(rank: int, seed: int) -> np.ndarray:
    clean, noise = data.heavy_tailed(500, rank, seed)
    M = clean + noise
    costs = [
        robustcv.low_rank(M, rank).cost,
        robustcv.select_columns(M, rank).cost,
        robustcv.low_rank(M, rank, method="median").cost,
        np.abs(M - baselines.truncated_svd(M, rank)).sum(),
        np.abs(M - baselines.uniform_columns(M, rank)).sum(),
    ]
    return np.array(costs) / np.abs(noise).sum()


def subspaces() -> Table:
    return Table(
        "Subspaces",
        "The dense points are 10⁶ × 200, with dim 10 and 20% outliers near a subspace of their "
        "own. Full IRLS starts from the SVD and stops once the sum of distances falls by less "
        "than 1e-4. The sparse points are 100,000 × 10,000 with 10 entries in a row at first.",
        ("measure", "`fit_subspace`", "beside", "ratio"),
        _dense_subspace() + _sparse_subspace(),
    )


def _dense_subspace() -> list[tuple[str, ...]]:
    points = data.near_subspace(1_000_000, 200, 10, 0.2)[0]
    ours, fit = timed(lambda: robustcv.fit_subspace(points, 10), repeats=3)
    start = time.perf_counter()
    bases = list(baselines.subspace_irls(points, 10))
    theirs = time.perf_counter() - start
    svd, full = (baselines.subspace_distances(points, bases[at]).sum() for at in (0, -1))
    excess = fit.cost / full
    costs = f"{fit.cost:.6g}", f"full IRLS {full:.6g}, SVD {svd:.6g}", f"{excess:.4f}"
    times = duration(ours), f"full IRLS {duration(theirs)}", f"{ours / theirs:.2g}"
    return [("dense, cost", *costs), ("dense, time", *times)]


def _sparse_subspace() -> list[tuple[str, ...]]:
    def seconds(count: int, per_row: int) -> float:
        points = data.sparse_points(count, 10_000, 10, per_row)
        return timed(lambda: robustcv.fit_subspace(points, 10), repeats=3)[0]

    base = seconds(100_000, 10)
    grown = {"rows": seconds(1_000_000, 10), "entries in a row": seconds(100_000, 100)}
    return [
        (
            *(f"sparse, 10× the {name}", duration(taken), f"at first {duration(base)}"),
            f"{taken / base:.2g}",
        )
        for name, taken in grown.items()
    ]
