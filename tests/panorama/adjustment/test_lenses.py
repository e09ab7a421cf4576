"""The equidistant lens, and which way is up."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data.render_photos import turned
from robustcv import stitch_images
from robustcv.panorama.cameras import turning_camera
from tests.panorama.scenes import fisheye_photo, linked, photo, real_case, worst_camera


@given(st.floats(0, 1.9), st.floats(-3.1, 3.1), st.floats(-180, 180))
def test_an_equidistant_pixel_lies_as_far_out_as_its_angle(angle, bearing, yaw):
    camera = turning_camera((801, 601), turned(yaw, 20, 5), 250, lens="equidistant")
    side = np.array([np.cos(bearing), np.sin(bearing)])
    ray = turned(yaw, 20, 5) @ (*np.sin(angle) * side, np.cos(angle))
    pixel = np.add(250 * angle * side, (400, 300))
    assert camera.pixels(3 * ray[None])[0] == pytest.approx(pixel, abs=1e-3)
    assert camera.rays(pixel) == pytest.approx(ray, abs=1e-9)


@pytest.mark.parametrize("count", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_a_fisheye_is_told_from_its_matches(count):
    turns = [turned(60 * k, 2 * (-1) ** k, k % 3) for k in range(count)]
    photos = [fisheye_photo(R, 160, (400, 300)) for R in turns]  # 179 degrees across
    panorama = stitch_images(photos)
    assert {camera.lens for camera in panorama.cameras} == {"equidistant"}
    assert panorama.cameras[0].focal == pytest.approx(160, rel=0.01)
    assert worst_camera(panorama, turns) < 0.2
    assert any(second - first >= count / 2 for first, second in linked(panorama))  # it closes
    assert panorama.report()["format"] == 2
    again = stitch_images(photos, alignment=panorama.report())
    assert again.locate(1, [[5, 5]]) == pytest.approx(panorama.locate(1, [[5, 5]]))


def test_a_real_action_camera(shared):
    panorama = stitch_images(real_case(shared, "stitching2", "action_360"), scale=0.1)
    assert panorama.cameras[0].focal == pytest.approx(484, rel=0.005)
    assert linked(panorama) >= {(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5)}


@pytest.mark.parametrize("rolls", [(0, 30), (0, -35, 60), (0, 125, 160, 200)])
def test_the_first_of_some_rolled_views_is_upright(rolls):
    panorama = stitch_images([photo(4 * k, -3 * k, roll) for k, roll in enumerate(rolls)])
    assert panorama.projection == "plane"
    top, bottom = panorama.locate(0, [[200, 50], [200, 250]])
    assert bottom - top == pytest.approx([0, 200], abs=10)
