from types import SimpleNamespace

import numpy as np
import pytest

from robustcv import InputError, stitch_images, views
from robustcv.views.palette import ORANGE, SKY, scan_color
from tests.panorama.scenes import texture


def near(picture, colour):
    return np.abs(picture.astype(int) - colour[::-1]).max(2) < 25


@pytest.fixture(scope="module")
def panorama():
    return stitch_images([texture()[:300, :400], texture()[:300, 250:650]])


def test_inliers_and_outliers_are_drawn_where_they_are():
    blank = np.zeros((200, 300), np.uint16)
    points = np.array([[50.0, 40], [50, 160]])
    matches = SimpleNamespace(src=points, dst=points)
    picture = views.draw_matches(blank, blank, matches, [True, False], title="é\n<b>")[-200:]
    for colour, row in ((SKY, 40), (ORANGE, 160)):
        y, x = np.nonzero(near(picture, colour))
        assert (y.mean(), x.min(), x.max()) == pytest.approx((row, 46, 366), abs=2)


def test_no_matches_and_bad_ones():
    blank, nothing = np.zeros((20, 30, 4), np.uint8), np.empty((0, 2))
    picture = views.draw_matches(blank, blank, SimpleNamespace(src=nothing, dst=nothing))
    assert not near(picture[-20:], SKY).any()
    with pytest.raises(InputError, match="do not fit"):
        views.draw_matches(blank, blank, SimpleNamespace(src=nothing, dst=nothing), [True])
    with pytest.raises(InputError, match="result of stitch_images"):
        views.draw_seams(blank)


def test_outlines_follow_the_photos(panorama):
    before = panorama.image.copy()
    picture = views.draw_outlines(panorama, names=["a.jpg", "b.jpg"])
    assert near(picture, scan_color(0))[10:-10, 399].all()
    assert near(picture, scan_color(1))[10:-10, 250].all()
    assert np.array_equal(panorama.image, before)


def test_the_seam_runs_through_the_overlap(panorama):
    white = (views.draw_seams(panorama) == 255).all(2)
    assert white[:, 245:405].any(1).all()
    assert not white[:100, :245].any()
