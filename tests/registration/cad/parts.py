"""Small CAD models, and noisy scans of their faces."""

import numpy as np

from robustcv import Cloud

_QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
_CUBE = np.indices((2, 2, 2)).reshape(3, -1).T


def blocks(*boxes):
    """A mesh of boxes, each given by its low corner and its high one."""
    points = [np.where(_CUBE, high, low) for low, high in boxes]
    faces = [np.add(_QUADS, 8 * number) for number in range(len(boxes))]
    return Cloud(np.vstack(points) * 1.0, faces=np.vstack(faces))


def bracket():
    return blocks(((0, 0, 0), (80, 50, 8)), ((0, 0, 8), (8, 35, 40)), ((50, 30, 8), (70, 42, 20)))


def plate(stud=True):
    """A half turn changes nothing but the place of a stud, which is 0.5% of the surface."""
    return blocks(((0, 0, 0), (100, 60, 10)), *[((20, 12, 10), (25, 17, 13))] * stud)


def scan_of(model, count=8000, noise=0.05, towards=(0.5, -0.6, 0.7), seed=0):
    """Points on the faces that look `towards` a direction."""
    rng, (a, b, _, c) = np.random.default_rng(seed), model.points[model.faces].transpose(1, 0, 2)
    seen = np.maximum(np.cross(b - a, c - a) @ towards, 0)
    face, (u, v) = rng.choice(len(seen), count, p=seen / seen.sum()), rng.random((2, count, 1))
    return rng.normal(a[face] + u * (b - a)[face] + v * (c - a)[face], noise)
