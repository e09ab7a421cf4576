"""Choices that the matches alone leave open: which link, which model, which way up."""

import cv2
import numpy as np
import pytest

from robustcv import InputError, read_image, stitch_images
from tests.panorama.scenes import moved, photo, texture


def cut(picture, columns, rows, overlap):
    """Return tiles that cover a picture, and their corners."""
    full, counts = np.array(picture.shape[1::-1]), np.array([columns, rows])
    w, h = size = np.rint(full / (counts - (counts - 1) * overlap)).astype(int)
    xs, ys = (np.linspace(0, room, n).round().astype(int) for room, n in zip(full - size, counts))
    corners = [(x, y) for y in ys for x in xs]
    return [picture[y : y + h, x : x + w] for x, y in corners], corners


@pytest.mark.parametrize("layout", [(2, 1, 0.08), (3, 1, 0.2), (3, 3, 0.2)])
def test_a_row_of_windows_is_not_laid_on_the_next(shared, layout):
    facade = read_image(shared / "stitching/walker/15_l.jpg")
    tiles, corners = cut(facade, *layout)
    panorama = stitch_images(tiles)
    assert panorama.image.shape == facade.shape
    found = [panorama.locate(index, [0, 0]) for index in range(len(tiles))]
    assert np.abs(np.subtract(found, corners)).max() < 0.5


def test_an_overlap_that_mostly_differs_is_used_with_a_warning(caplog):
    left, right = texture()[:, :600], texture()[:, 300:].copy()
    right[:350, :300] = texture(seed=1)[:350, :300]
    assert stitch_images([left, right]).image.shape == texture().shape
    assert "look alike in only" in caplog.text


@pytest.mark.slow
def test_noisy_tiles_do_not_drift():
    rng = np.random.default_rng(0)
    tiles, corners = cut(texture(1500, 300), 5, 1, 0.2)
    noisy = [(tile + rng.normal(0, 10, tile.shape)).clip(0, 255).astype("u1") for tile in tiles]
    panorama = stitch_images(noisy)
    found = np.array([panorama.locate(index, [0, 0]) for index in range(5)])
    assert np.ptp(found - corners, axis=0).max() < 0.25


def test_slight_perspective_is_not_passed_off_as_affine():
    H = np.array([[1, 0, 300], [0, 1, 0], [1e-5, 0, 1]])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    slanted = cv2.warpPerspective(texture(), H, (590, 600), flags=flags)
    panorama = stitch_images([texture()[:, :600], slanted])
    points = np.array([[0, 0], [290, 0], [290, 599], [0, 599]])
    assert np.abs(panorama.locate(1, points) - panorama.locate(0, moved(H, points))).max() < 0.15


def test_a_row_of_scans_is_not_taken_for_a_turning_camera(shared):
    scans = [shared / f"stitching/budapest/budapest{number}.jpg" for number in (1, 2, 3)]
    assert stitch_images(scans, scale=0.2).model == "affine"


def test_a_row_of_tall_photos_keeps_its_verticals_straight():
    panorama = stitch_images([photo(yaw, size=(300, 520), focal=280) for yaw in (-12, 12)])
    assert panorama.projection == "cylinder"
    assert np.ptp(panorama.locate(0, [[0, 0], [0, 260], [0, 519]])[:, 0]) < 3


@pytest.mark.parametrize("turns", [1, 2, 3])
@pytest.mark.parametrize("flat", [False, True])
def test_the_first_of_two_photos_says_which_way_is_up(flat, turns):
    first, second = cut(texture(450, 300), 2, 1, 0.5)[0] if flat else (photo(0), photo(22))
    top, bottom = stitch_images([first, np.rot90(second, turns)]).locate(0, [[99, 0], [99, 200]])
    assert bottom[1] - top[1] > 180


@pytest.mark.parametrize("reduced", [0, 1])
def test_a_reduced_scan_does_not_shrink_its_partner(reduced):
    scans = cut(texture(), 2, 1, 0.5)[0]
    scans[reduced] = cv2.resize(scans[reduced], (300, 300), interpolation=cv2.INTER_AREA)
    assert stitch_images(scans).mask.shape == pytest.approx((600, 900), abs=2)


def test_a_bad_sketch_size_is_not_blamed_on_the_photos():
    with pytest.raises(InputError, match="sketch_size"):
        stitch_images([photo(0), photo(22)], method="sketch-once", sketch_size=4)
