"""Compiling the kernels of this package ahead of time."""

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.clouds.spatial.kdtree import LEAF, Tree
from robustcv.clouds.spatial.queries import nearest
from robustcv.clouds.spatial.surfels import COLUMNS
from robustcv.clouds.triangles import Triangles
from robustcv.geometry.sim3 import Pivot
from robustcv.registration.api import register_clouds
from robustcv.registration.icp.correspondences import Pairs
from robustcv.registration.icp.fine import Contact, weigh
from robustcv.registration.icp.metrics import PointToPlane
from robustcv.registration.multiway.scans import register_scans
from robustcv.registration.odometry.api import Odometry
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.linalg import gram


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


def warm_fitting() -> None:
    """Use the kernel that fits rows. A first run compiles it while it thins the clouds."""
    fit_rows(np.eye(2), np.ones(2))


def warm_pairing() -> None:
    """Use the kernels that make those rows. The slowest to compile comes first."""
    surfels, pivot = np.ones((2, COLUMNS)), Pivot(np.zeros(3), 1.0)
    leaf = np.zeros((1, 4, LEAF), np.float32), np.zeros((1, 6), np.float32)
    nearest(Tree(*leaf, np.full(1, -1, np.int32)), surfels, np.eye(4), 1.0)
    pairs = Pairs(surfels, surfels, np.ones(2), np.arange(2))
    PointToPlane(0.5).rows(pairs, np.eye(4), pivot, np.eye(7), 2.0)
    weigh(Contact(surfels, surfels, 1.0, 0.5), np.eye(4), pivot)
    gram(surfels, surfels[0])
