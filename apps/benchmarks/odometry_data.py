"""Recorded and simulated sequences of sweeps, with their reference poses."""

import runpy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import robustcv
from apps import scenes
from apps.benchmarks.harness import reference_data

_KINECT = 585 / 4, 585 / 4, 80, 60  # fx, fy, cx, cy of every fourth pixel
_NO_RETURN, _NEAR_SCANS = 5000, 50  # centimetres; scans between the two of a near relation
TURN, COLUMNS, RANGE = 0.1, 600, 40  # of the simulated LiDAR: seconds, rays to a beam, metres


class Sweep(NamedTuple):
    points: np.ndarray
    time: float
    point_times: np.ndarray | None = None


class Sequence(NamedTuple):
    """Sweeps, and the pose of each in the first one's frame."""

    sweeps: list[Sweep]
    poses: np.ndarray


def recorded(name: str) -> Sequence:
    """Return `kitti_city`, `livox_handheld`, `simulated_room` or `kitchen_depth`."""
    folder = reference_data("sequences") / name
    if name == "kitchen_depth":
        images = np.load(folder / "depth.npz")["millimetres"]
        clouds = [(robustcv.Cloud.from_depth(d, _KINECT), i / 15) for i, d in enumerate(images)]
    else:
        clouds = [(cloud, time or 0.0) for cloud, time in robustcv.read_sweeps(folder)]
    poses = np.tile(np.eye(4), (len(clouds), 1, 1))
    poses[:, :3] = np.loadtxt(folder / "poses.txt").reshape(-1, 3, 4)
    return Sequence([Sweep(np.ascontiguousarray(c.points), time) for c, time in clouds], poses)


def intel() -> tuple[list[Sweep], np.ndarray]:
    """Return the 2-D scans, and rows (i, j, x, y, yaw) of relations between near ones."""
    folder = reference_data("sequences") / "intel_2d"
    stored, angles = np.load(folder / "scans.npz"), np.radians(np.arange(-90, 90))
    rays = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(180)])
    sweeps = [
        Sweep((rays * ranges[:, None] / 100)[ranges < _NO_RETURN], float(time))
        for ranges, time in zip(stored["centimetres"], stored["times"])
    ]
    relations = np.loadtxt(folder / "relations.txt")
    return sweeps, relations[relations[:, 1] - relations[:, 0] < _NEAR_SCANS]


def drive(
    along: Callable[[np.ndarray], np.ndarray], metres: float, tunnel: tuple[float, float] = (0, 0)
) -> Sequence:
    """Drive among poles, and through a tunnel between two places. `along` maps seconds to metres.

    The sensor weaves gently, and moves during each sweep, whose time is that of its end.
    """
    simulator = reference_data("sequences").parents[1] / "bench" / "simulated_lidar.py"
    see, rng = runpy.run_path(str(simulator))["sweep"], np.random.default_rng(0)
    poles = [
        (x + rng.uniform(-5, 5), side * rng.uniform(6, 12), rng.uniform(0.15, 0.3))
        for x in np.arange(-RANGE, metres + 2 * RANGE, 15)
        for side in (-1, 1)
    ]
    sweeps: list[Sweep] = []
    places = [np.zeros(3)]
    while places[-1][0] < metres:
        times = TURN * (len(sweeps) + np.arange(1, COLUMNS + 1) / COLUMNS)
        x = along(times)
        path = np.column_stack([x, 0.5 * np.sin(x / 40), np.full(COLUMNS, 1.5)])
        inside = tunnel[0] < x[-1] < tunnel[1]
        near = [] if inside else [pole for pole in poles if abs(pole[0] - x[0]) < RANGE + 2]
        points = see(path, tunnel=(8, 4.5) if inside else None, poles=near, seed=len(sweeps))
        turns = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) + 0.5
        sweeps.append(
            Sweep(points, times[-1], times[np.rint(turns * COLUMNS).astype(int) % COLUMNS])
        )
        places.append(path[-1])
    return Sequence(sweeps, np.array([scenes.pose(shift=at - places[1]) for at in places[1:]]))


def ate(poses: np.ndarray, reference: np.ndarray) -> float:
    """Return the RMS error of position after the best rigid alignment."""
    ours, theirs = (p[:, :3, 3] - p[:, :3, 3].mean(axis=0) for p in (poses, reference))
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, -1] *= np.linalg.det(left @ right)
    return float(np.sqrt(((ours @ (left @ right).T - theirs) ** 2).sum(axis=1).mean()))


def drift(poses: np.ndarray, reference: np.ndarray) -> float:
    """Return the mean error of position over stretches of a quarter of the path, as a share."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(reference[:, :3, 3], axis=0), axis=1))]
    ends = np.searchsorted(along, along + along[-1] / 4)
    starts = np.flatnonzero(ends < len(along))
    ours, theirs = (np.linalg.solve(p[starts], p[ends[starts]]) for p in (poses, reference))
    return float(np.linalg.norm((ours - theirs)[:, :3, 3], axis=1).mean() / (along[-1] / 4))


def relation_errors(poses: np.ndarray, relations: np.ndarray) -> np.ndarray:
    """Return each relation's error of position."""
    first, second = relations[:, :2].astype(int).T
    found = np.linalg.solve(poses[first], poses[second])[:, :2, 3]
    return np.linalg.norm(found - relations[:, 2:4], axis=1)
