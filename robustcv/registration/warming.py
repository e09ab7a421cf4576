"""Compiling the kernels of this package ahead of time."""

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.triangles import Triangles
from robustcv.registration.api import register_clouds
from robustcv.registration.multiway.scans import register_scans
from robustcv.registration.odometry.api import Odometry


def warm() -> None:
    """Register a small surface, a small volume of points and a model, from no start."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 6000))
    hills = np.column_stack([x, y, 0.3 * np.sin(4 * x + y * y) * np.cos(3 * y + x)])
    register_clouds(hills[:, [1, 2, 0]], hills, init="global", correspondences=True)
    register_clouds(hills[:500], hills[:500], metric="point")
    corners = np.vstack([np.zeros(3), np.diag([1.0, 2.0, 3.0])])
    faces = np.array([(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)])
    register_clouds(Triangles(corners, faces).sample(3000).of(corners), Cloud(corners, faces=faces))
    register_scans([hills, hills[::2], hills[1::2]])
    odometry = Odometry()
    for turn in range(3):
        odometry.add(hills + 0.01 * turn, time=turn, point_times=turn + x / 10)
