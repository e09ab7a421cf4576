"""Plain places as a spinning LiDAR sees them. The ground is z = 0 and the road runs along x."""

import numpy as np

from apps import scenes

GROUND = scenes.pose(shift=(0, 0, -1), scale=(5000, 5000, 1))
TUNNEL = scenes.Scene([], [scenes.pose(shift=(0, 0, 2.25), scale=(5000, 4, 2.25))])
FIELD = scenes.Scene([], [GROUND])


def avenue(first=-45, last=45, radius=0.2):
    """Poles on both sides of the road, every 15 m."""
    places = [(x, y, 0) for x in range(first, last + 1, 15) for y in (-9, 9)]
    return scenes.Scene(
        [scenes.pose(shift=at, scale=(radius, radius, 500)) for at in places], [GROUND]
    )


def sweep(scene, x, beams=32, columns=600, seed=0):
    """The points within 40 m of a sensor at (x, 0, 1.5)."""
    rays, rng = scenes.lidar_rays(beams, columns), np.random.default_rng(seed)
    points = scenes.cast(scene, scenes.pose(shift=(x, 0, 1.5)), rays, 0.02, rng)
    return points[np.linalg.norm(points, axis=1) < 40]


def laser_scan(scene, sensor, seed=0):
    """Half a turn of a 2-D laser, a beam to a degree."""
    angles = np.radians(np.arange(-90, 90))
    rays = np.column_stack([np.cos(angles), np.sin(angles), np.full(180, 1e-12)])
    return scenes.cast(scene, sensor, rays, 0.01, np.random.default_rng(seed))
