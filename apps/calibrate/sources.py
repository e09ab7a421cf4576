"""Pairs of scans whose true pose is known: real ones of every kind, and simulated ones."""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import robustcv
from apps import scenes
from apps.benchmarks.harness import reference_data
from apps.scenes import Pair

FOLDS = 3
# The real scenes that are left out together. Simulated ones go by their seeds.
_FOLD_OF = {
    name: fold
    for fold, names in enumerate(
        [
            "hotel3 kitchen kitchen_depth bunny tabletop kitti07 kitti_city forest",
            "lab corridor dragon livox_handheld lidar_pair intel_2d",
            "home_md face simulated_room",
        ]
    )
    for name in names.split()
}
_KINDS = {"object": "objects", "indoor": "rooms", "lidar": "LiDAR"}
_SINGLES = {
    "face": "parts",
    "tabletop": "parts",
    "corridor/2-0": "LiDAR",
    "forest": "vegetation",
}
_NO_RETURN = 5000  # centimetres, in the Intel log


class Source(NamedTuple):
    """A pair, made when it is needed. `guess` is a start that a robot would have had."""

    name: str
    kind: str
    fold: int
    pair: Callable[[], Pair]
    guess: np.ndarray | None = None


@functools.lru_cache(200)
def scan(folder: str, name: str) -> np.ndarray:
    points = robustcv.read_cloud(reference_data(folder) / name).points.astype(float)
    return points[np.isfinite(points).all(axis=1) & points.any(axis=1)]


def listed(folder: str) -> list[dict[str, Any]]:
    return json.loads((reference_data(folder) / "cases.json").read_text())


def of_case(folder: str, case: dict[str, Any], kind: str) -> Source:
    def pair() -> Pair:
        truth = np.full((4, 4), np.nan) if case["T"] is None else np.array(case["T"])
        return Pair(scan(folder, case["source"]), scan(folder, case["target"]), truth)

    return Source(case["name"], kind, _FOLD_OF[case["name"].split("/")[0]], pair)


def rooms() -> list[tuple[Source, float]]:
    """Return the room fragments with their overlaps. Those that share nothing have no truth."""
    cases = [case for case in listed("scans2") if "limits" in case or case["T"] is None]
    return [(of_case("scans2", case, "rooms"), case["overlap"]) for case in cases]


def room_poses(scene: str) -> dict[str, np.ndarray]:
    """Return the poses of a scene's fragments in one frame, in the order they were taken."""
    cases = [c for c in listed("scans2") if c["T"] and c["name"].startswith(f"{scene}/")]
    groups: list[dict[str, np.ndarray]] = []
    for first in cases:
        if any(first["target"] in group for group in groups):
            continue
        poses = {first["target"]: np.eye(4)}
        while ties := [c for c in cases if (c["source"] in poses) != (c["target"] in poses)]:
            source, target, T = ties[0]["source"], ties[0]["target"], np.array(ties[0]["T"])
            if target in poses:
                poses[source] = poses[target] @ T
            else:
                poses[target] = poses[source] @ np.linalg.inv(T)
        groups.append(poses)
    return dict(sorted(max(groups, key=len).items(), key=lambda item: int(Path(item[0]).stem)))


def singles() -> list[Source]:
    """Return the one real pair of each other kind."""
    cases = [case for case in listed("scans2") if case["name"] in _SINGLES]
    return [of_case("scans2", case, _SINGLES[case["name"]]) for case in cases]


def surveyed() -> Iterator[Source]:
    """Yield the Stanford objects, the kitchen and the LiDAR pairs, and pairs out of sequences."""
    yield from (of_case("scans", case, _KINDS[case["kind"]]) for case in listed("scans"))
    for name, steps in (
        ("kitti_city", (3, 25)),
        ("livox_handheld", (1, 3)),
        ("simulated_room", (1, 6)),
    ):
        folder = reference_data("sequences") / name
        poses = np.tile(np.eye(4), (len(rows := np.loadtxt(folder / "poses.txt")), 1, 1))
        poses[:, :3] = rows.reshape(-1, 3, 4)
        files = [f"{name}/sweeps/{path.name}" for path in sorted((folder / "sweeps").iterdir())]
        for turn, i in enumerate(np.linspace(0, len(files) - 30, 6, dtype=int)):
            j = i + steps[turn % 2]
            truth = np.linalg.solve(poses[i], poses[j])
            pair = functools.partial(_sweeps, files[j], files[i], truth)
            yield Source(f"{name}/{j}-{i}", "LiDAR", _FOLD_OF[name], pair)


def laser_scans() -> Iterator[Source]:
    """Yield the Intel lab's checked relations, each with the wheels' guess."""
    folder = reference_data("sequences") / "intel_2d"
    log = dict(np.load(folder / "scans.npz"))
    angles = np.radians(np.arange(180) - 90)
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    wheels = [_planar(*row) for row in log["wheel_odometry"]]
    for i, j, *relation in np.loadtxt(folder / "relations.txt"):
        ranges = log["centimetres"][[int(j), int(i)]]
        source, target = ((rays * row[:, None] / 100)[row < _NO_RETURN] for row in ranges)
        pair = functools.partial(Pair, source, target, _planar(*relation))
        guess = np.linalg.solve(wheels[int(i)], wheels[int(j)])
        yield Source(f"intel_2d/{j:.0f}-{i:.0f}", "2-D", _FOLD_OF["intel_2d"], pair, guess)


def simulated(count: int) -> Iterator[Source]:
    """Yield `count` scenes of each kind, with exact truth."""
    makers: dict[str, tuple[str, Callable[[int], Pair]]] = {
        "sculpture": ("objects", lambda seed: scenes.simulated_pair("object", seed, detail=0.5)),
        "room": ("rooms", lambda seed: scenes.simulated_pair("indoor", seed, detail=0.5)),
        "street": ("LiDAR", lambda seed: scenes.simulated_pair("lidar", seed, detail=0.6)),
        "wood": ("vegetation", wood),
        "hills": ("vegetation", _hills),
        "floor plan": ("2-D", _floor_plan),
    }
    for name, (kind, make) in makers.items():
        for seed in range(100, 100 + count):  # the tests use lower seeds
            pair = functools.cache(functools.partial(make, seed))
            yield Source(f"{name}/{seed}", kind, seed % FOLDS, pair)


def _sweeps(source: str, target: str, truth: np.ndarray) -> Pair:
    return Pair(scan("sequences", source), scan("sequences", target), truth)


def _planar(x: float, y: float, yaw: float) -> np.ndarray:
    return scenes.pose((0, 0, np.degrees(yaw)), (x, y, 0))


def wood(seed: int, depth: float | None = None) -> Pair:
    """Two flights over trees on a slope. A pulse goes about `depth` metres into a crown."""
    rng = np.random.default_rng(seed)
    trees = int(rng.uniform(100, 450))
    stems, widths = rng.uniform(0, 100, (trees, 2)), rng.uniform(2.5, 6, trees)
    heights, reach = rng.uniform(10, 25, trees), depth or 10 ** rng.uniform(-0.3, 1)

    def flight(count: int) -> np.ndarray:
        places = rng.uniform(0, 100, (count, 2))
        out = np.linalg.norm(places[:, None] - stems, axis=2) / widths
        tops = np.where(out < 1, heights - 1.5 * widths * out**2, 0).max(axis=1)
        z = np.maximum(tops - rng.exponential(reach, count), 0) * (rng.random(count) > 0.15)
        return np.column_stack([places, z + 0.03 * places[:, 0] + rng.normal(0, 0.05, count)])

    return Pair(flight(int(rng.uniform(3000, 15_000))), flight(15_000), np.eye(4))


def _hills(seed: int) -> Pair:
    rng = np.random.default_rng(seed)
    relief, west = 10 ** rng.uniform(-1, 0), rng.uniform(-50, 50)
    source, target = (scenes.terrain(15_000, rng, west + x, relief) for x in (25, 0))
    return Pair(source, target, np.eye(4))


def _floor_plan(seed: int) -> Pair:
    rng = np.random.default_rng(seed)
    room, beams = scenes.room(rng), int(rng.choice([180, 360, 720]))
    angles = np.linspace(-1, 1, beams) * rng.uniform(0.5, 1) * np.pi
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    views = [scenes.pose((0, 0, rng.normal(0, 15)), (*rng.normal(0, 0.4, 2), 0.5)) for _ in "ab"]
    source, target = (scenes.cast(room, view, rays, 0.01, rng) for view in views)
    return Pair(source, target, np.linalg.solve(views[1], views[0]))
