"""Photos that no homography fits are joined, and those that only share a thing are not."""

import cv2
import numpy as np
import pytest

from robustcv import NoSolutionError, stitch_images
from robustcv.panorama.matching.parallax import coherent
from tests.panorama.scenes import real_case, texture


@pytest.mark.parametrize("seed", range(3))
def test_matches_at_two_depths_are_coherent_and_stray_ones_are_not(seed):
    rng = np.random.default_rng(seed)
    src = rng.uniform(0, 800, (400, 2))
    dst = src + np.where(src[:, 1:] > 400, (60, 0), 0)
    dst[300:] += rng.uniform(30, 100, (100, 2)) * rng.choice([-1, 1], (100, 2))
    kept = coherent(src, dst, np.eye(3), 2.5, (800, 800))
    assert np.count_nonzero(kept < 300) > 280
    assert np.count_nonzero(kept >= 300) < 3


@pytest.mark.slow
def test_a_poster_does_not_join_two_rooms():
    first, second = texture(seed=1)[:450, :600].copy(), texture(seed=2)[:450, :600].copy()
    first[150:290, 300:440] = second[170:310, 220:360] = cv2.resize(texture(), (140, 140))
    with pytest.raises(NoSolutionError, match=r"features match .* but the rest of it does not"):
        stitch_images([first, second])


@pytest.mark.parametrize(
    ("name", "first", "second"),  # a wheel's hub, and the top of a facade: model-labelled
    [("red_car", (528, 603), (240, 633)), ("lamp_posts", (637, 17), (402, 17))],
)
def test_real_pairs_from_a_moved_camera(shared, caplog, name, first, second):
    panorama = stitch_images(real_case(shared, "parallax", name))
    assert np.abs(panorama.locate(0, first) - panorama.locate(1, second)).max() < 50
    assert panorama.model != "affine"
    assert "check the join" in caplog.text
