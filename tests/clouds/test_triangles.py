import numpy as np
import pytest

from robustcv import Cloud
from robustcv.clouds.triangles import Triangles
from tests.registration.cad.parts import blocks


def test_samples_follow_the_areas_and_skip_faces_that_have_none():
    points = [(0, 0, 0), (3, 0, 0), (3, 1, 0), (0, 1, 0), (0, 0, 2), (np.nan, 0, 0)]
    mesh = Cloud(points, faces=[[0, 1, 2, 3], [0, 3, 4], [0, 0, 1], [0, 1, 5], [0, 1]])
    triangles = Triangles(mesh.points, mesh.faces)
    assert triangles.areas.tolist() == [1.5, 1.5, 1] and not triangles.closed
    spread = triangles.sample(40_000).of(mesh.points)
    centroid = (3 * np.array([1.5, 0.5, 0]) + np.array([0, 1 / 3, 2 / 3])) / 4
    assert spread.mean(axis=0) == pytest.approx(centroid, abs=0.02)


def test_a_box_is_closed():
    box = blocks(((1, 2, 3), (4, 6, 8)))
    triangles = Triangles(box.points, box.faces)
    assert triangles.closed and triangles.areas.sum() == 2 * (12 + 15 + 20)
