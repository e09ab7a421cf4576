"""The gallery's point clouds."""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

import robustcv
from apps import scenes
from apps.gallery.photos import DATA, WIDTH

# The blocks of a bracket, in millimetres: each one's turn, middle and half sizes.
_BRACKET = [
    ((0, 0, 0), (0, 0, 3), (50, 30, 3)),
    ((0, 0, 0), (-46, 0, 28), (4, 30, 22)),
    ((0, 45, 0), (-29, 18, 19), (21, 2.5, 3)),
    ((0, 0, 20), (24, -10, 12), (11, 9, 6)),
    ((0, 0, 0), (30, 21, 9), (16, 3, 3)),
]


def pair() -> np.ndarray:
    """The two sample scans, before and after."""
    return _registered(DATA / "source.ply", DATA / "target.ply")


def on_model() -> np.ndarray:
    """One noisy view of a bracket, laid on the faces of its model."""
    blocks = [scenes.pose(*block) for block in _BRACKET]
    cube = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
    faces = [ConvexHull(cube).simplices + len(cube) * i for i in range(len(blocks))]
    corners = np.vstack([scenes.move(block, cube) for block in blocks])
    model = robustcv.Cloud(corners, faces=np.vstack(faces))
    # The scanner works in decimetres here, since it sees no further than 80 units.
    shrink, rng = scenes.pose(scale=0.01), np.random.default_rng(0)
    eye = scenes.pose((0, 0, 140)) @ scenes.pose((0, 35, 0)) @ scenes.pose(shift=(-3, 0, 0))
    scene = scenes.Scene([], [shrink @ block for block in blocks])
    seen = 100 * scenes.move(eye, scenes.cast(scene, eye, scenes.camera_rays(260, 0.25), 5e-4, rng))
    scan = scenes.move(scenes.pose((20, -25, 60), (30, 110, 20)), seen)
    return _registered(scan, model, names=("scan", "model"), up="z")


def path() -> np.ndarray:
    """The sample sweeps' path, in their map."""
    odometry = robustcv.Odometry()
    for sweep, time in robustcv.read_sweeps(DATA / "sweeps"):
        odometry.add(sweep, time=time)
    return robustcv.views.view_path(odometry.map(), odometry.poses).image(width=WIDTH)


def _registered(source: Any, target: Any, **options: Any) -> np.ndarray:
    result = robustcv.register_clouds(source, target)
    view = robustcv.views.view_registration(source, target, result, **options)
    return view.image(width=WIDTH)
