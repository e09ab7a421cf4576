import numpy as np
import pytest

from apps import scenes
from robustcv import InputError
from robustcv.views import palette, view_path

POSES = [scenes.pose(shift=(x, 0, 1)) for x in np.linspace(-4, 4, 9)]


def path_pixels(points):
    picture = view_path(points, POSES, up="z").image(width=500)[:200, :, ::-1].astype(int)
    return np.count_nonzero(abs(picture - palette.VERMILION).max(axis=2) < 50)


def test_a_roof_does_not_hide_the_path():
    rng = np.random.default_rng(0)
    floor = rng.uniform((-10, -10, 0), (10, 10, 0.01), (6000, 3))
    roof = rng.uniform((-7, -7, 3), (7, 7, 3.01), (6000, 3))
    tower = rng.uniform((9, -10, 0), (9.01, 10, 12), (3000, 3))
    assert path_pixels(np.vstack([floor, roof, tower])) > 40


def test_the_page_keeps_the_paths_colour_and_tells_its_length():
    page = view_path(np.random.default_rng(0).normal(size=(99, 3)), POSES).html()
    assert '"color":[213,94,0],"marked":true' in page and '["Path length","8' in page
    with pytest.raises(InputError, match="poses must have shape"):
        view_path(np.eye(3), np.eye(4))
