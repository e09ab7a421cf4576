"""Light and colour, on crops of one picture that are placed exactly."""

import cv2
import numpy as np
import pytest

from robustcv import stitch_images
from robustcv.panorama.alignment import Alignment
from robustcv.panorama.cameras import Camera
from robustcv.panorama.canvas import Canvas
from tests.panorama.scenes import difference, real_case, texture

HEIGHT, WIDTH = 200, 300


def crops(scene, lefts):
    return [scene[:, left : left + WIDTH] for left in lefts]


def joined(photos, lefts):
    shifts = (np.array([[1.0, 0, left], [0, 1, 0], [0, 0, 1]]) for left in lefts)
    cameras = tuple(Camera((WIDTH, HEIGHT), shift) for shift in shifts)
    canvas = Canvas("plane", 1.0, (0.0, 0.0), (max(lefts) + WIDTH, HEIGHT))
    report = Alignment(len(lefts), tuple(range(len(lefts))), "affine", cameras, canvas).fields()
    shot = [np.rint(photo).clip(0, 255).astype(np.uint8) for photo in photos]
    return stitch_images(shot, alignment=report)


def scene(width):
    return texture(1800)[:HEIGHT, :width] * 0.5 + 50


def hue(colour):
    return cv2.cvtColor(np.array([[colour]], np.float32), cv2.COLOR_BGR2HSV)[0, 0, 0]


def test_shade_that_the_camera_opened_up_for_stays_bright():
    lefts, light = range(0, 1000, 200), np.geomspace(1, 0.15, 1100)[:, None]
    photos = [crop * 120 / crop.mean() for crop in crops(scene(1100) * light, lefts)]
    image = joined(photos, lefts).image
    assert min(crop.mean() for crop in crops(image, lefts)) > 0.8 * 120  # 0.4 at one exposure
    gain = np.log(image.mean((0, 2)) / (scene(1100) * light).mean((0, 2)))
    assert np.abs(gain[5:] - gain[:-5]).max() < 0.03  # the photos are 0.35 apart


@pytest.mark.parametrize("colour", [(255, 235, 205), (190, 230, 255)])
def test_a_clipped_channel_gives_no_false_colour(colour):
    left, right = crops(scene(500), (0, 200))
    left, right = left * 1.3, right * 0.6
    left[:60, :120] = colour
    shown = joined([left, right], (0, 200)).image[30, 60]
    assert hue(shown) == pytest.approx(hue(colour), abs=3)
    assert np.ptp(shown) <= np.ptp(colour) + 2


@pytest.mark.parametrize("gains", [(1.6, 1), (1, 1.6)])
def test_what_one_photo_blew_out_comes_from_the_other(gains):
    whole = scene(400)
    whole[60:140, 150:250] = 170 + 50 * (np.arange(100) // 10 % 2)[:, None]
    photos = [crop * gain for crop, gain in zip(crops(whole, (0, 100)), gains)]
    panorama = joined(photos, (0, 100))
    assert (panorama.sources()[65:135, 155:245] == gains.index(1)).all()
    assert np.ptp(panorama.image[100, 160:240, 1]) > 15


def test_of_bracketed_frames_the_best_exposed_are_shown():
    lefts, whole = [0, 0, 0, 200, 200, 200], scene(500)
    photos = [crop * gain for crop, gain in zip(crops(whole, lefts), [0.4, 1, 2.2] * 2)]
    panorama = joined(photos, lefts)
    assert set(np.unique(panorama.sources())) == {1, 4}
    assert difference(panorama.image, whole).mean() < 2


def test_uneven_light_on_tiles_is_one_field_and_no_ramp():
    lefts, whole = range(0, 1500, 250), scene(1550)
    y, x = np.mgrid[-1 : 1 : HEIGHT * 1j, -1 : 1 : WIDTH * 1j]
    light = np.exp(0.05 * x - 0.04 * (x * x + y * y * (HEIGHT / WIDTH) ** 2))[..., None]
    image = joined([crop * light for crop in crops(whole, lefts)], lefts).image
    assert image.mean(0) / whole.mean(0) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("stride", [270, 280])
def test_vignetting_leaves_no_dark_band_where_tiles_barely_overlap(stride):
    lefts, whole = range(0, 5 * stride, stride), scene(4 * stride + WIDTH)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    light = np.exp(-0.2 * ((x - 149.5) ** 2 + (y - 99.5) ** 2) / 180**2)[..., None]
    image = joined([crop * light for crop in crops(whole, lefts)], lefts).image
    kept = np.exp(-0.2 * 0.42**2)  # the light on the ring that keeps its level
    assert image.mean(0) / whole.mean(0) == pytest.approx(kept, abs=0.015)


@pytest.mark.parametrize(
    "log_light",
    [
        lambda x, y: 0.25 * np.exp(-((x - 0.4) ** 2 + (y + 0.3) ** 2) / 0.8),  # a lamp off centre
        lambda x, y: -0.25 * np.exp(-(x + 1) / 0.4),  # one side in shadow
        lambda x, y: -0.1 * np.exp(-(x * x + y * y) / 0.25),  # a smudge that no overlap shows
    ],
)
def test_light_of_any_smooth_shape_leaves_no_bands_on_a_slide(log_light):
    lefts, rng = range(0, 1560, 260), np.random.default_rng(0)
    whole = np.linspace(150, 110, HEIGHT)[:, None, None] * np.ones((1600, 3))
    for x, y, size, level in rng.integers((0, 0, 4, 50), (1600, HEIGHT, 20, 180), (50, 4)).tolist():
        cv2.circle(whole, (x, y), size, (level,) * 3, cv2.FILLED)
    light = np.exp(log_light(*np.mgrid[-1 : 1 : HEIGHT * 1j, -1 : 1 : WIDTH * 1j][::-1]))[..., None]
    tiles = [crop * light + rng.normal(0, 1, crop.shape) for crop in crops(whole, lefts)]
    image = joined(tiles, lefts).image
    left = cv2.blur((image / whole).mean(2), (9, 9))
    assert np.ptp(left, axis=1).max() < 0.025  # the light varies by 0.1 to 0.25 along a row
    assert np.ptp(left) < 0.15  # the subject's own slope, of 0.3, is not taken for light


@pytest.mark.parametrize("level", [60, 125, 200])
def test_a_well_in_every_tile_is_not_taken_for_light(level):
    lefts, rng, whole = (
        range(0, 1560, 260),
        np.random.default_rng(0),
        np.full((200, 1600, 3), 110.0),
    )
    for left in lefts:
        cv2.circle(whole, (left + 150, 100), 80, (level,) * 3, cv2.FILLED)
    image = joined(
        [crop + rng.normal(0, 1, crop.shape) for crop in crops(whole, lefts)], lefts
    ).image
    assert cv2.blur(image / whole, (9, 9)) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_real_strip_keeps_one_level(shared):
    paths = real_case(shared, "stitching2", "grains_reflected_strip")
    panorama = stitch_images(paths, scale=0.2)
    green = np.where(panorama.mask, panorama.image[..., 1], np.nan)
    top = green[: len(green) // 4]  # above the grains
    levels = [np.nanmedian(part) for part in np.array_split(top, 100, axis=1)]
    assert levels == pytest.approx([107] * 100, rel=0.03)
    for index, path in enumerate(paths):
        tile = cv2.imread(str(path))[..., 1]
        corners = panorama.locate(index, np.array([(0, 0), tile.shape[::-1]]))
        (left, top), (right, bottom) = corners.clip(0).astype(int)
        shown = np.nanmedian(green[top:bottom, left:right])
        assert shown == pytest.approx(np.median(tile), rel=0.03)


def test_screenshots_keep_their_pixels_though_a_bar_differs():
    lefts, whole = range(0, 800, 200), np.rint(scene(900))
    photos = [crop.copy() for crop in crops(whole, lefts)]
    for photo in photos[1:]:
        photo[:, :15] *= 0.97
    assert np.array_equal(joined(photos, lefts).image, whole)


def test_tiles_whose_exposures_differ_are_still_evened_out():
    lefts, whole = range(0, 1000, 250), scene(1050)
    photos = [crop * gain for crop, gain in zip(crops(whole, lefts), (1, 0.8, 0.95, 0.7))]
    assert np.ptp(joined(photos, lefts).image.mean((0, 2)) / whole.mean((0, 2))) < 0.04
