"""Render sweeps/: a 16-beam LiDAR on a vehicle that turns a corner in a yard, and its true poses.

    python -m data.render_sweeps [FOLDER]

Each sweep is in the sensor's frame, in metres, with 1 cm of noise along the rays. The sensor moves
while it turns, and `t` is each point's time in microseconds after the one in sweeps/times.txt.
sweeps_truth.txt has the top three rows of each sweep's pose in the first one's frame.
"""

import sys
from pathlib import Path

import numpy as np

from apps import scenes
from robustcv import Cloud, write_cloud

SWEEPS, GAP, TURN = 12, 0.3, 0.1  # every third is kept; seconds between them, and for each
BEAMS, COLUMNS, NOISE = 16, 360, 0.01
SPEED, BEND = 5.0, 14.0  # metres a second; the radius of the corner


def yard(rng: np.random.Generator) -> scenes.Scene:
    """Return sheds round the corner, and crates and trees on both sides of it."""

    def beside(radius: float, degrees: float, size: np.ndarray, height: float) -> np.ndarray:
        centre = scenes.pose((0, 0, degrees), (0, BEND, height))
        return centre @ scenes.pose((0, 0, rng.normal(0, 12)), (0, -radius, 0), size)

    boxes, balls = [scenes.pose(shift=(6, 6, -1), scale=(24, 24, 1))], []
    for degrees in range(-30, 120, 24):
        size = rng.uniform((3, 2, 1.5), (4.5, 3, 3))
        boxes.append(beside(BEND + 11, degrees, size, size[2]))
    boxes.append(beside(1, 40, np.array([4, 3, 2.5]), 2.5))
    for degrees in range(-40, 130, 22):
        size = rng.uniform(0.5, 1.1, 3)
        boxes.append(beside(BEND + rng.choice([-5, 5]), degrees, size, size[2]))
    for degrees in -15, 30, 75:
        boxes.append(beside(BEND + 6.5, degrees, np.array([0.15, 0.15, 1.2]), 1.2))
        balls.append(beside(BEND + 6.5, degrees, rng.uniform(1, 1.4, 3), 3.2))
    return scenes.Scene(balls, boxes)


def sensor_at(seconds: float) -> np.ndarray:
    turned = np.degrees(SPEED * seconds / BEND)
    return scenes.pose((0, 0, turned), (0, BEND, 1.8)) @ scenes.pose(shift=(0, -BEND, 0))


def sweep(scene: scenes.Scene, began: float, rng: np.random.Generator) -> Cloud:
    delays = np.arange(COLUMNS) * TURN / COLUMNS
    columns = [
        scenes.cast(scene, sensor_at(began + delay), rays, NOISE, rng)
        for delay, rays in zip(delays, np.split(scenes.lidar_rays(BEAMS, COLUMNS), COLUMNS))
    ]
    times = np.repeat(np.rint(1e6 * delays), [len(column) for column in columns])
    return Cloud(np.vstack(columns).astype(np.float32), attributes={"t": times.astype(np.uint32)})


def main(folder: Path) -> None:
    rng, times = np.random.default_rng(0), GAP * np.arange(SWEEPS)
    scene = yard(rng)
    (folder / "sweeps").mkdir(exist_ok=True)
    for number, time in enumerate(times):
        write_cloud(folder / "sweeps" / f"{number:02}.ply", sweep(scene, time, rng))
    np.savetxt(folder / "sweeps" / "times.txt", times, fmt="%.1f")
    poses = [np.linalg.solve(sensor_at(0), sensor_at(time))[:3].ravel() for time in times]
    np.savetxt(folder / "sweeps_truth.txt", poses, fmt="%.9f")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
