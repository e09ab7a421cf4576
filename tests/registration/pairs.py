"""Scans and checks that the registration tests share."""

import functools
from pathlib import Path

import numpy as np

from apps import scenes
from robustcv import read_cloud, register_clouds

DATA = Path(__file__).resolve().parents[2] / "data"
NEAR = scenes.pose((3, -4, 5), (0.004, -0.002, 0.003))
FAR = scenes.pose((100, -60, 30), (0.5, 0.2, -0.3))


@functools.cache
def elephant():
    source, target = (read_cloud(DATA / name).points for name in ("source.ply", "target.ply"))
    source.flags.writeable = target.flags.writeable = False
    return scenes.Pair(source, target, np.loadtxt(DATA / "scans_truth.txt"))


simulated = functools.cache(scenes.simulated_pair)


def moved_apart(source, target, start):
    """The pair of two clouds that lie on each other, after the source is moved by `start`."""
    return scenes.started_at(scenes.Pair(source, target, np.eye(4)), start)


def registered(pair, degrees=0.05, rms=5e-4, **options):
    """Register a pair, check the pose against its truth, and return the result."""
    result = register_clouds(pair.source, pair.target, **options)
    angle, error = scenes.errors(result.matrix, pair)
    assert angle < degrees and error < rms
    turn = result.matrix[:3, :3] / result.scale
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-11)
    assert np.linalg.det(turn) > 0
    return result


def exactly_registered(pair, **options):
    return registered(pair, 1e-7, 1e-9, **options)
