"""Registration with no options, against hand-tuned Open3D and small_gicp."""

import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import robustcv
from apps import scenes
from apps.benchmarks import registration_peers as peers
from apps.benchmarks.harness import ROOT, Table, duration, reference_data, timed
from apps.scenes import Pair

PEERS = ("open3d", "small_gicp")
OURS = "robustcv"
# A pose is right below this many degrees and this RMS error over the diagonal. The reference
# poses of the rooms are too rough for less.
RIGHT = {"object": (1.0, 0.01), "indoor": (3.0, 0.03), "lidar": (1.0, 0.002)}


class Case(NamedTuple):
    name: str
    kind: str
    pair: Pair

    @property
    def base_voxel(self) -> float:
        """What the peers are told."""
        return 0.25 if self.kind == "lidar" else scenes.diagonal(self.pair.source) / 200

    def is_right(self, errors: tuple[float, float]) -> bool:
        return bool(np.less(errors, RIGHT[self.kind]).all())


class Score(NamedTuple):
    """One method's runs: (cases, starts) arrays."""

    right: np.ndarray
    degrees: np.ndarray
    rms: np.ndarray
    seconds: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        """Which cases were right from every start."""
        return np.asarray(self.right.all(axis=1))

    def median(self, figure: str, cases: np.ndarray) -> float:
        return float(np.median(np.median(getattr(self, figure)[cases], axis=1)))


@functools.cache
def scan(name: str) -> np.ndarray:
    return robustcv.read_cloud(reference_data("scans") / name).points


def real_cases() -> list[Case]:
    listed = json.loads((reference_data("scans") / "cases.json").read_text())
    return [
        Case(c["name"], c["kind"], Pair(scan(c["source"]), scan(c["target"]), np.array(c["T"])))
        for c in listed
    ]


def ours(source: np.ndarray, target: np.ndarray, **options: object) -> np.ndarray:
    """Return the matrix, or NaN for a refusal."""
    try:
        return robustcv.register_clouds(source, target, **options).matrix  # type: ignore[arg-type]
    except robustcv.NoSolutionError:
        return np.full((4, 4), np.nan)


def compare(
    cases: list[Case], starts: list[list[np.ndarray]], rivals: dict[str, peers.Peer], init: str
) -> dict[str, Score]:
    """Move each source to each of its starts, and give every method the same arrays."""
    methods = {OURS: lambda source, target, *_: ours(source, target, init=init), **rivals}
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in methods}
    for case, own_starts in zip(cases, starts):
        pairs, voxel = [scenes.started_at(case.pair, s) for s in own_starts], case.base_voxel
        for (name, method), pair in itertools.product(methods.items(), pairs):
            job = functools.partial(method, pair.source, pair.target, np.eye(4), voxel)
            seconds, matrix = timed(job, 3 if init == "identity" else 1, warm=False)
            errors = scenes.errors(matrix, pair)
            runs[name].append((case.is_right(errors), *errors, seconds))
    return {
        name: Score(*np.reshape(np.transpose(rows), (4, len(cases), -1)))
        for name, rows in runs.items()
    }


def near_starts(cases: list[Case], count: int) -> list[list[np.ndarray]]:
    return [
        [np.eye(4) if c.kind == "lidar" else scenes.disturbed(c.pair, i) for i in range(count)]
        for c in cases
    ]


def score_table(title: str, method: str, scores: dict[str, Score]) -> Table:
    """Compare with each peer on the pairs that both solve."""
    own, rows = scores[OURS], []
    figures: dict[str, Callable[[float], str]] = {
        "degrees": lambda value: f"{value:.3g}°",
        "rms": lambda value: f"{100 * value:.2g}%",
        "seconds": duration,
    }
    for name, score in list(scores.items())[1:]:
        both, cells = own.solved & score.solved, []
        for figure, text in figures.items():
            mine, theirs = own.median(figure, both), score.median(figure, both)
            cells += [f"{text(mine)} / {text(theirs)}", f"{mine / theirs:.2f}"]
        solved = f"{own.solved.sum()} / {score.solved.sum()}"
        rows.append((name, solved, *cells))
    header = ["peer", f"solved of {len(own.right)}, ours / peer's"]
    header += [cell for name in ("angle error", "RMS error", "time") for cell in (name, "ratio")]
    return Table(title, method, header, rows)


def wrong_pose_rows(cases: list[Case]) -> list[tuple[str, ...]]:
    rng, wrong = np.random.default_rng(0), 0
    for case in cases:
        source, target = robustcv.Target(case.pair.source), robustcv.Target(case.pair.target)
        for seed in range(20):
            start = scenes.disturbed(case.pair, seed, rng.uniform(0, 180), rng.uniform(0, 0.3))
            matrix = ours(source, target, init=start)  # type: ignore[arg-type]
            wrong += np.isfinite(matrix).all() and not case.is_right(
                scenes.errors(matrix, case.pair)
            )
    # One scan of each scene, brought to one size so that size alone cannot tell them apart.
    one_each = {case.name.split("/")[0]: case.pair.source for case in cases}.values()
    unit = [points / points.std(axis=0).sum() for points in one_each]
    unrelated = [
        *itertools.combinations(unit, 2),
        (scan("bunny/bun180.ply"), scan("bunny/bun000.ply")),
    ]
    accepted = sum(np.isfinite(ours(*pair)).all() for pair in unrelated)
    return [
        (f"wrong poses returned, of {20 * len(cases)} random starts", str(wrong)),
        (f"poses returned for {len(unrelated)} unrelated pairs", str(accepted)),
    ]


def paper_row(cases: list[Case]) -> tuple[str, ...]:
    """Two noisy samples of the Bunny's merged scans, a fifth of each replaced by stray points."""
    onto = [c.pair for c in cases if c.name.endswith("-bun000")]
    bunny = np.vstack([onto[0].target, *(scenes.move(p.truth, p.source) for p in onto)])
    rng = np.random.default_rng(0)
    a, b = (
        scenes.with_strays(rng.normal(rng.permutation(bunny)[:80_000], 2e-4), 0.2, rng)
        for _ in "ab"
    )
    pair = scenes.started_at(Pair(a, b, np.eye(4)), scenes.pose((10, 25, -5), (0.05, 0, 0.02), 1.6))
    result = robustcv.register_clouds(pair.source, pair.target, scale=True)
    degrees, scale = scenes.errors(result.matrix, pair)[0], 100 * abs(1.6 * result.scale - 1)
    measure = "Bunny, 10⁵ points, scaled by 1.6, 20% stray points: errors of angle and scale"
    return measure, f"{degrees:.3f}°, {scale:.3f}%"


def size_rows() -> list[tuple[str, ...]]:
    rng, seconds = np.random.default_rng(0), []
    for count in (10**6, 10**7):
        pair = Pair(scenes.terrain(count, rng, 20), scenes.terrain(count, rng), np.eye(4))
        pair = scenes.started_at(pair, scenes.pose((1, 2, 4), (2, -1, 1)))
        job = functools.partial(robustcv.register_clouds, pair.source, pair.target)
        seconds.append(timed(job, 3, warm=False)[0])
    tracemalloc.start()
    job()
    memory = 1 + tracemalloc.get_traced_memory()[1] / (pair.source.nbytes + pair.target.nbytes)
    tracemalloc.stop()
    return [
        ("time for two clouds of 10⁶ points, and of 10⁷", ", ".join(map(duration, seconds))),
        ("peak memory at 10⁷ points, over that of the points", f"{memory:.2f}"),
    ]


def first_run_row() -> tuple[str, ...]:
    scans = ROOT / "data" / "source.ply", ROOT / "data" / "target.ply"
    words = [sys.executable, "-m", "robustcv", "register", *map(str, scans)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        job = functools.partial(
            subprocess.run, words, env=environment, capture_output=True, check=True
        )
        seconds = [timed(job, repeats, warm=False)[0] for repeats in (1, 3)]
    measure = "`robustcv register` on the samples, all cores: first after an install, and later"
    return measure, ", ".join(map(duration, seconds))


def run() -> list[Table]:
    cases = real_cases()
    simulated = [Case(k, k, scenes.simulated_pair(k, i)) for k in RIGHT for i in range(5)]
    ours(*simulated[0].pair[:2], init="global")  # loads the kernels
    peers.use_one_thread()
    robustcv.set_threads(1)
    with threadpool_limits(1):
        near = compare(cases, near_starts(cases, 2), peers.LOCAL, "identity")
        exact = compare(simulated, near_starts(simulated, 1), peers.LOCAL, "identity")
        anywhere = [[scenes.disturbed(c.pair, i, 60 + 6 * i, 1)] for i, c in enumerate(cases)]
        far = compare(cases, anywhere, peers.GLOBAL, "auto")
        rows = [*wrong_pose_rows(cases), paper_row(cases), *size_rows()]
    robustcv.set_threads(None)
    rows.append(first_run_row())
    return [
        score_table(
            "Local registration of real scans",
            "Stanford Bunny and Dragon, 3DMatch kitchen, KITTI and one more LiDAR pair. Every "
            "method gets the same two starts, 10° and 5% of the diagonal from the reference pose, "
            "which is itself good to only about 0.1°. LiDAR sweeps start where they were recorded. "
            'robustcv has `init="identity"` and no other option; where ICP fails it also matches '
            "features near the start, which the peers do not, so the counts solved are not of ICP "
            "alone. The peers are given a voxel size and distances tuned for each kind of scan. "
            "Errors and times are medians over the pairs that both solve, as ours / the peer's, "
            "so a ratio above 1 is a loss. RMS errors are of position, over the diagonal. One "
            "thread; each time is the median of three calls, and counts thinning, trees and "
            "normals, but not reading.",
            near,
        ),
        score_table(
            "Local registration of simulated scans",
            "Five each of noisy objects, rooms and streets, with exact truth, in the same way.",
            exact,
        ),
        score_table(
            "Search from any pose",
            "The real pairs, turned by 60° to 174° and moved apart, with no start for any method.",
            far,
        ),
        Table(
            "Wrong answers, scale, size and start-up",
            "robustcv alone.",
            ("measure", "result"),
            rows,
        ),
    ]
