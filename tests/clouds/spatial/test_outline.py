"""2-D laser scans."""

import numpy as np
import pytest

from apps import scenes
from robustcv import register_clouds
from robustcv.clouds.spatial.outline import as_outline
from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surfels import NORMAL
from tests.registration.places import laser_scan

ROOM = scenes.room(np.random.default_rng(3))


def test_the_normals_of_a_circle_point_along_its_radii():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    outline = as_outline(Scan(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), "a"))
    surface = outline.base_level
    normals = surface.surfels(np.arange(len(surface)))[:, NORMAL]
    assert abs((normals * (surface.points + outline.origin)).sum(axis=1)).min() > 0.998


@pytest.mark.parametrize("count", [300, 3000, 30_000])
def test_points_that_fill_an_area_are_no_outline(count):
    assert as_outline(Scan(np.random.default_rng(0).random((count, 3)) * (1, 1, 0), "a")) is None


def test_half_a_turn_of_a_laser_is_placed_from_a_rough_guess():
    here, there = scenes.pose(shift=(0, 0, 0.5)), scenes.pose((0, 0, 12), (0.4, -0.1, 0.5))
    truth = np.linalg.solve(here, there)
    guess = scenes.pose((0, 0, 4), (0.1, 0.1, 0)) @ truth
    result = register_clouds(laser_scan(ROOM, there), laser_scan(ROOM, here, 1), init=guess)
    np.testing.assert_allclose(result.matrix, truth, atol=0.015)
