"""Simulated scans with exact truth, for the benchmarks and the tests: objects, rooms, streets."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation


class Pair(NamedTuple):
    """Two scans, and the pose that takes the first onto the second."""

    source: np.ndarray
    target: np.ndarray
    truth: np.ndarray


class Scene(NamedTuple):
    """Solids, each the image of the unit ball or the cube [-1, 1]^3 under a 4x4 matrix."""

    balls: list[np.ndarray]
    boxes: list[np.ndarray]


def pose(turn: Any = (0, 0, 0), shift: Any = (0, 0, 0), scale: Any = 1.0) -> np.ndarray:
    """Return the matrix that scales, turns by a rotation vector in degrees, and shifts."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.array(turn, float), degrees=True).as_matrix()
    matrix[:3, :3] *= np.array(scale, float)
    matrix[:3, 3] = shift
    return matrix


def move(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``matrix @ points``."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def cast(
    scene: Scene, sensor: np.ndarray, rays: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """Return where unit `rays` from the `sensor` pose first meet the scene, in its own frame."""
    ranges = np.full(len(rays), np.inf)
    for solids, meet in (scene.balls, _meet_ball), (scene.boxes, _meet_box):
        for solid in solids:
            local = np.linalg.solve(solid, sensor)
            with np.errstate(all="ignore"):
                near, far = meet(local[:3, 3:], local[:3, :3] @ rays.T)
            first = np.where(near > 0, near, far)  # from inside, a room shows its far side
            ranges = np.where((near <= far) & (first > 0), np.minimum(ranges, first), ranges)
    hit = ranges < 80
    return rays[hit] * rng.normal(ranges[hit], noise)[:, None]


def _meet_ball(eye: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b = (rays * rays).sum(axis=0), (eye * rays).sum(axis=0)
    root = np.sqrt(b * b - a * ((eye * eye).sum() - 1))
    return (-b - root) / a, (-b + root) / a


def _meet_box(eye: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middle, half = -eye / rays, 1 / abs(rays)
    return (middle - half).max(axis=0), (middle + half).min(axis=0)


def camera_rays(pixels: int, half_width: float) -> np.ndarray:
    """Return the rays of a square depth camera that looks along +x."""
    y, z = np.meshgrid(*2 * [np.linspace(-half_width, half_width, pixels)])
    rays = np.column_stack([np.ones(y.size), y.ravel(), z.ravel()])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def lidar_rays(beams: int = 32, columns: int = 900) -> np.ndarray:
    """Return the rays of a LiDAR that spins about z."""
    up, around = np.meshgrid(
        np.radians(np.linspace(-22, 8, beams)), np.linspace(0, 2 * np.pi, columns, endpoint=False)
    )
    rays = np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)
    return np.column_stack([axis.ravel() for axis in rays])


def sculpture(rng: np.random.Generator) -> Scene:
    """Return a lump of ellipsoids and a few blocks, about 2 across."""

    def solid(low: float, high: float) -> np.ndarray:
        return pose(rng.normal(0, 90, 3), rng.uniform(-0.6, 0.6, 3), rng.uniform(low, high, 3))

    return Scene([solid(0.15, 0.55) for _ in range(22)], [solid(0.1, 0.3) for _ in range(3)])


def room(rng: np.random.Generator) -> Scene:
    """Return a furnished room, 2.7 m high and about 7 m by 5 m, with its floor at z = 0."""
    half = np.array([rng.uniform(3, 4), rng.uniform(2.2, 2.8), 1.35])

    def thing(low: float, high: float) -> np.ndarray:
        size, angle = rng.uniform(low, high, 3), rng.uniform(0, 2 * np.pi)
        place = half[:2] * (np.cos(angle), np.sin(angle)) * rng.uniform(0.7, 1.1)
        return pose((0, 0, rng.uniform(0, 90)), (*place, rng.uniform(0, 1.3)), size)

    walls = pose(shift=(0, 0, half[2]), scale=half)
    boxes = [walls, *(thing(0.15, 0.55) for _ in range(22))]
    return Scene([thing(0.12, 0.35) for _ in range(10)], boxes)


def street(rng: np.random.Generator) -> Scene:
    """Return 100 m of a street along x: houses, parked cars and trees, on ground at z = 0."""
    boxes, balls = [pose(shift=(0, 0, -1), scale=(200, 200, 1))], []
    for side in (-1, 1):
        for x in np.arange(-35, 65, 14):
            size = rng.uniform((3, 3, 3), (6.5, 5, 7))
            place = x + rng.uniform(-2, 2), side * rng.uniform(13, 18), size[2]
            boxes.append(pose((0, 0, rng.normal(0, 8)), place, size))
        for x in rng.uniform(-25, 55, 5):
            boxes.append(pose((0, 0, rng.normal(0, 5)), (x, side * 5, 0.7), (2.1, 0.9, 0.7)))
        for x in rng.uniform(-25, 55, 4):
            boxes.append(pose(shift=(x, side * 7.5, 1.5), scale=(0.15, 0.15, 1.5)))
            balls.append(pose(shift=(x, side * 7.5, 4), scale=rng.uniform(1, 2, 3)))
    return Scene(balls, boxes)


def simulated_pair(kind: str, seed: int, *, noise: float = 1.0, detail: float = 1.0) -> Pair:
    """Return two scans of one "object", "indoor" or "lidar" scene, from different places.

    `noise` multiplies the sensor's usual noise, and `detail` its number of rays.
    """
    rng = np.random.default_rng(seed)
    side = np.sqrt(detail)
    if kind == "object":
        scene, rays, sigma = sculpture(rng), camera_rays(round(260 * side), 0.25), 0.003
        views = [pose((0, rng.uniform(-20, 20), yaw)) @ pose(shift=(-5, 0, 0)) for yaw in (35, 0)]
    elif kind == "indoor":
        scene, rays, sigma = room(rng), camera_rays(round(200 * side), 0.7), 0.008
        views = [
            pose((0, 0, yaw), rng.uniform((-1, -0.4, 1.4), (-0.4, 0.4, 1.7))) @ pose((0, 15, 0))
            for yaw in (20, 0)
        ]
    else:
        scene, rays, sigma = street(rng), lidar_rays(32, round(1200 * detail)), 0.02
        views = [pose(rng.normal(0, (0.3, 0.3, 2)), (x, rng.normal(0, 0.1), 1.8)) for x in (1, 0)]
    source, target = (cast(scene, view, rays, noise * sigma, rng) for view in views)
    return Pair(source, target, np.linalg.solve(views[1], views[0]))


def diagonal(points: np.ndarray) -> float:
    """Return the length of the bounding box's diagonal."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def errors(matrix: np.ndarray, pair: Pair) -> tuple[float, float]:
    """Return a pose's error in degrees, and its RMS error of position over the diagonal."""
    if not np.isfinite(matrix).all():
        return np.inf, np.inf
    points = pair.source[:: 1 + len(pair.source) // 5000]
    points = points[np.isfinite(points).all(axis=1)]
    turn = matrix[:3, :3] @ np.linalg.inv(pair.truth[:3, :3])
    angle = Rotation.from_matrix(turn / np.cbrt(np.linalg.det(turn))).magnitude()
    true = move(pair.truth, points)
    rms = np.sqrt(((move(matrix, points) - true) ** 2).sum(axis=1).mean())
    return float(np.degrees(angle)), float(rms) / diagonal(true)


def disturbed(pair: Pair, seed: int, degrees: float = 10, shift: float = 0.05) -> np.ndarray:
    """Return the true pose, turned about the centroid and shifted by a share of the diagonal."""
    axis, direction = (
        v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3))
    )
    centroid = move(pair.truth, pair.source.mean(axis=0))
    away = pose(degrees * axis, centroid + shift * diagonal(pair.source) * direction)
    return away @ pose(shift=-centroid) @ pair.truth


def started_at(pair: Pair, start: np.ndarray) -> Pair:
    """Return the pair with its source moved by `start`."""
    return Pair(move(start, pair.source), pair.target, pair.truth @ np.linalg.inv(start))


def with_strays(points: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Add random points in the bounding box, until they are `share` of all."""
    count = round(len(points) * share / (1 - share))
    return np.vstack([points, rng.uniform(points.min(axis=0), points.max(axis=0), (count, 3))])


def terrain(count: int, rng: np.random.Generator, west: float = 0, relief: float = 1) -> np.ndarray:
    """Return points on a square of hills, 100 wide, with a noise of 0.02."""
    x, y = rng.uniform(west, west + 100, count), rng.uniform(0, 100, count)
    z = 3 * np.sin(x / 9 + np.cos(y / 13)) + 2 * np.cos(y / 7 + x * x / 900)
    z += np.sin(x / 3.1) * np.sin(y / 4.3)
    return np.column_stack([x, y, rng.normal(relief * z, 0.02)])
