"""Circles close, or say that they do not."""

import numpy as np
import pytest

from data.render_photos import photograph, turned
from robustcv import stitch_images
from robustcv.panorama.cameras import turning_camera
from robustcv.panorama.matching.loops import _ends_of_circle
from tests.panorama.scenes import linked, real_case, texture, worst_camera

TURNS = [turned(yaw) for yaw in range(0, 360, 45)]
RING = {(k, k + 1) for k in range(7)} | {(0, 7)}


def circle(changed_rows):
    """Eight photos, of which the first shows something else in some rows of its left overlap."""
    photos = [photograph(texture(1800, 900), R, 200, (320, 240)) for R in TURNS]
    photos[0][:changed_rows, :160] = texture(seed=1)[:changed_rows, :160]
    return photos


def test_an_overlap_that_half_differs_still_closes_the_circle(caplog):
    panorama = stitch_images(circle(130), scale=0.3)
    assert linked(panorama) == RING
    assert worst_camera(panorama, TURNS) < 0.1
    assert not caplog.text


@pytest.mark.slow
def test_photos_that_overlap_without_a_link_are_named(caplog):
    assert linked(stitch_images(circle(240), scale=0.3)) == RING - {(0, 7)}
    assert "images[0] and images[7] overlap in the panorama, but no match links" in caplog.text


@pytest.mark.parametrize(("step", "ends"), [(25, [(0, 11)]), (15, [])])
def test_the_ends_of_a_row_are_tried_if_a_wrong_focal_length_may_part_them(step, ends):
    cameras = {k: turning_camera((400, 300), turned(step * k), 420) for k in range(12)}
    assert _ends_of_circle(cameras) == ends


@pytest.mark.parametrize("name", ["pillar_360", "backlit_360"])
def test_real_circles(shared, name):
    paths = real_case(shared, "stitching2", name)
    ring = {tuple(sorted(pair)) for pair in enumerate(np.roll(range(len(paths)), 1).tolist())}
    assert linked(stitch_images(paths, scale=0.1)) >= ring
