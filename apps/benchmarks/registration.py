"""Registration with no options, against hand-tuned Open3D and small_gicp."""

import functools
import itertools
import json
import time
import tracemalloc
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import robustcv
from apps import scenes
from apps.benchmarks import registration_peers as peers
from apps.benchmarks.harness import Table, duration, reference_data, timed, verdict
from apps.scenes import Pair

PEERS = ("open3d", "small_gicp")
OURS = "robustcv"
# A pose is right below this many degrees and this RMS error over the diagonal. The reference
# poses of the rooms are too rough for less.
RIGHT = {"object": (1.0, 0.01), "indoor": (3.0, 0.03), "lidar": (1.0, 0.002)}
SPEEDUPS = {
    "small_gicp GICP": 5,
    "small_gicp GICP-quick": 2,
    "Open3D plane+Tukey": 10,
    "Open3D RANSAC+ICP": 4,
}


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
    def solved(self) -> int:
        return int(self.right.all(axis=1).sum())

    def median(self, figure: str) -> float:
        return float(np.median(np.median(getattr(self, figure), axis=1)))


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
    cases: list[Case], starts: list[list[np.ndarray]], rivals: dict[str, peers.Peer]
) -> dict[str, Score]:
    """Move each source to each of its starts, and give every method the same arrays."""
    methods = {OURS: lambda source, target, *_: ours(source, target), **rivals}
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in methods}
    for case, own_starts in zip(cases, starts):
        pairs, voxel = [scenes.started_at(case.pair, s) for s in own_starts], case.base_voxel
        for (name, method), pair in itertools.product(methods.items(), pairs):
            began = time.perf_counter()
            matrix = method(pair.source, pair.target, np.eye(4), voxel)
            seconds, errors = time.perf_counter() - began, scenes.errors(matrix, pair)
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
    errors = "median error", "on the pairs that the best peer solves", "median RMS error"
    header = "method", "pairs solved", *errors, "median time"
    best = max((s for name, s in scores.items() if name != OURS), key=lambda score: score.solved)
    rows = [
        (
            name,
            f"{score.solved} of {len(score.right)}",
            f"{score.median('degrees'):.3g}°",
            f"{np.median(np.median(score.degrees[best.right.all(axis=1)], axis=1)):.3g}°",
            f"{100 * score.median('rms'):.2g}%",
            duration(score.median("seconds")),
        )
        for name, score in scores.items()
    ]
    return Table(title, method, header, rows)


def target_rows(label: str, scores: dict[str, Score]) -> list[tuple[str, ...]]:
    own, rivals = scores[OURS], {name: s for name, s in scores.items() if name != OURS}
    most = max(score.solved for score in rivals.values())
    rows = [(f"{label}: pairs solved", f"≥ {most}", str(own.solved), verdict(own.solved >= most))]
    for figure, words in ("degrees", "angle"), ("rms", "RMS"):
        ratio = own.median(figure) / min(score.median(figure) for score in rivals.values())
        measure = f"{label}: median {words} error over the best peer's"
        rows.append((measure, "≤ 1.1", f"{ratio:.2f}", verdict(ratio <= 1.1)))
    return list(rows)


def speed_rows(scores: dict[str, Score]) -> list[tuple[str, ...]]:
    rows = []
    for name in (name for name in SPEEDUPS if name in scores):
        ratio, wanted = (
            scores[name].median("seconds") / scores[OURS].median("seconds"),
            SPEEDUPS[name],
        )
        rows.append(
            (f"faster than {name}", f"≥ {wanted}×", f"{ratio:.1f}×", verdict(ratio >= wanted))
        )
    return list(rows)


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
        (
            f"wrong poses returned, of {20 * len(cases)} random starts",
            "0",
            str(wrong),
            verdict(not wrong),
        ),
        (
            f"poses returned for {len(unrelated)} unrelated pairs",
            "0",
            str(accepted),
            verdict(not accepted),
        ),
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
    measure = "Bunny, 10⁵ points, scaled by 1.6, 20% stray points"
    return (
        measure,
        "0.1°, 0.1%",
        f"{degrees:.3f}°, {scale:.3f}%",
        verdict(max(degrees, scale) <= 0.1),
    )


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
    ratio, times = seconds[1] / seconds[0], " over ".join(map(duration, seconds[::-1]))
    return [
        ("10⁷ points against 10⁶: time", "≤ 12×", f"{ratio:.1f}× ({times})", verdict(ratio <= 12)),
        (
            "10⁷ points: peak memory, with the points",
            "≤ 4× theirs",
            f"{memory:.2f}×",
            verdict(memory <= 4),
        ),
    ]


def run() -> list[Table]:
    cases = real_cases()
    simulated = [Case(k, k, scenes.simulated_pair(k, i)) for k in RIGHT for i in range(3)]
    robustcv.warm_up()
    peers.use_one_thread()
    robustcv.set_threads(1)
    with threadpool_limits(1):
        near = compare(cases, near_starts(cases, 2), peers.LOCAL)
        anywhere = [[scenes.disturbed(c.pair, i, 60 + 6 * i, 1)] for i, c in enumerate(cases)]
        far = compare(cases, anywhere, peers.GLOBAL)
        exact = compare(simulated, near_starts(simulated, 1), peers.LOCAL)
        rows = [*target_rows("10° start", near), *target_rows("any pose", far)]
        rows += [*target_rows("simulated", exact), *speed_rows(near), *speed_rows(far)]
        rows += [*wrong_pose_rows(cases), paper_row(cases), *size_rows()]
    robustcv.set_threads(None)
    return [
        Table(
            "Targets",
            "One thread each. Times count thinning, trees and normals, but not reading. The peers "
            "are given a voxel size and distances tuned for each kind of scan; robustcv is given "
            "the two arrays. Medians are over all pairs, solved or not.",
            ("measure", "target", "measured", "verdict"),
            rows,
        ),
        score_table(
            "From a 10° start",
            "Stanford Bunny and Dragon, 3DMatch kitchen, KITTI and one more LiDAR pair. A source "
            "starts twice, 10° and 5% of its diagonal from the reference pose, which is good to "
            "about 0.1°. LiDAR sweeps start where they were recorded, which for KITTI is too far "
            "for ICP alone. RMS errors are of position, over the diagonal.",
            near,
        ),
        score_table("From any pose", "The same pairs, turned by 60° to 174° and moved apart.", far),
        score_table(
            "Simulated noisy scans",
            "Three each of objects, rooms and streets, with exact truth, started in the same way.",
            exact,
        ),
    ]
