"""Exposure, seams, blending, masks and depths, against the picture the photos were cut from."""

import json
import pickle

import cv2
import numpy as np
import pytest

from robustcv import InputError, stitch_images
from tests.panorama.scenes import difference, photo, texture

WHOLE = texture()[:320, :700]


def halves():
    return [WHOLE[:, :470].copy(), WHOLE[:, 230:].copy()]


@pytest.fixture(scope="module")
def placed():
    """An exact alignment of the two halves."""
    report = stitch_images(halves()).report()
    for camera, shift in zip(report["cameras"], (0, 230)):
        camera["matrix"] = [[1, 0, shift], [0, 1, 0], [0, 0, 1]]
    report["canvas"]["origin"] = [0, 0]
    return report


def brightness(panorama, axis=0):
    """Each column's or row's level of each channel, as a share of the true one."""
    return panorama.image.mean(axis) / WHOLE.mean(axis)


def test_exposure_and_white_balance_are_evened_out(placed):
    left, right = halves()
    panorama = stitch_images([left, (right * (0.5, 0.6, 0.75)).astype(np.uint8)], alignment=placed)
    assert np.ptp(brightness(panorama), axis=0).max() < 0.03


def test_a_blown_highlight_stays_white_in_a_darkened_photo(placed):
    left, right = halves()
    left[:80, :150] = 255
    right[:80, -150:] = 230
    dark = np.where(right == 230, right, right * 0.6).astype(np.uint8)
    image = stitch_images([left, dark], alignment=placed).image
    assert image[100:, :100].mean() < 0.93 * WHOLE[100:, :100].mean()  # some is given back
    assert image[:70, :140].min() > 245


def test_vignetting_is_undone(placed):
    y, x = np.mgrid[-160:160, -235:235]
    falloff = np.exp(-0.4 * (x * x + y * y) / (160**2 + 235**2))[..., None]
    panorama = stitch_images([(half * falloff).astype("u1") for half in halves()], alignment=placed)
    assert np.ptp(brightness(panorama)) < 0.05  # 0.24 in the photos
    assert np.ptp(brightness(panorama, 1)) < 0.04


def test_undoing_vignetting_does_not_clip_a_bright_corner(placed):
    y, x = np.mgrid[-160:160, -235:235]
    falloff = np.exp(-0.4 * (x * x + y * y) / (160**2 + 235**2))[..., None]
    left, right = ((half * falloff).astype("u1") for half in halves())
    right[:100, -80:] = 215 + 15 * (np.arange(80) // 8 % 2)[:, None]
    wall = stitch_images([left, right], alignment=placed).image[10:90, -70:-10]
    assert np.mean(wall == 255) < 0.1


def test_jpeg_blocks_in_a_blown_sky_are_not_magnified(placed):
    left, right = halves()
    left[:80, :150], left[:80, 70:150] = 255, 254
    dark = (right * 0.6).astype(np.uint8)
    dark[:80, -150:] = 230
    sky = stitch_images([left, dark], alignment=placed).image[:70, :140]
    assert difference(sky[:, 68], sky[:, 72]).max() <= 1


def test_a_blown_sky_that_vignetting_lifts_past_white_leaves_no_step(placed):
    y, x = np.mgrid[-160:160, -235:235]
    falloff = np.exp(-0.6 * (x * x + y * y) / (160**2 + 235**2))[..., None]
    left, right = ((half * falloff).astype("u1") for half in halves())
    left[:60], right[:60] = 255, 200 * falloff[:60]
    sky = stitch_images([left, right], alignment=placed).image[:30]
    assert difference(sky[:, 4:], sky[:, :-4]).max() <= 7  # of some 90 between the photos


def test_blending_spreads_a_step_widely_and_keeps_detail(placed):
    left, right = halves()
    darker = (right * 0.8).astype(np.uint8)
    panorama = stitch_images([left, darker], alignment=placed, exposure=False)
    ratio = cv2.blur(panorama.image.mean(2), (3, 15)) / cv2.blur(WHOLE.mean(2), (3, 15))
    assert ratio[:, :20].mean() > 0.98 and ratio[:, -20:].mean() < 0.82
    assert np.abs(ratio[:, 8:] - ratio[:, :-8]).max() < 0.04
    assert difference(panorama.image, WHOLE * ratio[..., None]).mean() < 1


@pytest.mark.parametrize("x", [300, 350, 400])
def test_a_thing_that_moved_is_whole_or_absent_and_leaves_no_haze(placed, x):
    left, right = halves()
    thing = cv2.circle(np.zeros(WHOLE.shape[:2], np.uint8), (x, 160), 55, 1, -1) > 0
    left[thing[:, :470]] = (0, 0, 255)
    image = stitch_images([left, right], alignment=placed).image
    assert min(difference(image[thing], truth).max() for truth in ((0, 0, 255), WHOLE[thing])) <= 3
    assert difference(image[~thing], WHOLE[~thing]).max() <= 3


def test_a_small_tear_is_mended(placed):
    lined = cv2.GaussianBlur(WHOLE // 8, (0, 0), 1) + 60
    lined[158:162] = 250
    image = stitch_images([lined[:, :470], np.roll(lined[:, 230:], 3, 0)], alignment=placed).image
    weights = np.maximum(image[140:185, :, 1] - 120.0, 0)
    heights = (weights * np.arange(45)[:, None]).sum(0) / weights.sum(0)
    assert heights[-1] - heights[0] == pytest.approx(3, abs=0.5)
    assert np.abs(heights[6:] - heights[:-6]).max() < 0.6


def test_alpha_is_a_mask():
    left, right = (cv2.cvtColor(half, cv2.COLOR_BGR2BGRA) for half in halves())
    left[100:200, 300:400] = left[40:80, 50:90] = (255, 0, 255, 0)
    panorama = stitch_images([left, right])
    assert not panorama.mask[40:80, 50:90].any()
    assert np.count_nonzero(~panorama.mask) <= 46 * 46
    assert difference(panorama.image, WHOLE)[panorama.mask].max() < 12
    assert not panorama.image[~panorama.mask].any()
    assert np.array_equal(panorama.compose([left, right]), panorama.image)


@pytest.mark.parametrize("factor", [257, 16])
def test_sixteen_bits_are_kept(factor):
    deep = WHOLE[..., 1].astype(np.uint16) * factor
    deep += np.random.default_rng(0).integers(0, factor // 2, deep.shape, np.uint16) * (deep < 6e4)
    image = stitch_images([deep[:, :470], deep[:, 230:]]).image
    assert image.dtype == np.uint16
    assert difference(image, deep).mean() < factor / 8


def test_depths_mix_and_grey_only_fills_in_for_colour():
    left, right = halves()
    image = stitch_images([left.astype(np.uint16) * 257, cv2.cvtColor(right, 6)]).image / 257
    assert difference(image[:, :450], WHOLE[:, :450]).mean() < 1.5
    assert difference(image[:, 480:], cv2.cvtColor(WHOLE, 6)[:, 480:, None]).mean() < 1.5


def test_inputs_of_any_layout_are_left_as_they_were():
    left, right = halves()
    left.flags.writeable = False
    panorama = stitch_images((left, np.asfortranarray(right)))
    assert difference(panorama.image, WHOLE).mean() < 0.5
    assert np.array_equal(left, WHOLE[:, :470])


def test_a_small_scale_averages_instead_of_aliasing(placed):
    stripes = np.tile(np.array([0, 250], np.uint8), (320, 235))
    image = stitch_images([stripes, stripes], alignment=placed, scale=0.3).image
    assert image.shape == (96, 210)
    assert difference(image, 125).max() < 40


@pytest.fixture(scope="module")
def turning():
    return stitch_images([photo(0), photo(25, 4), photo(50)], crop=True)


def test_crop_is_full_and_cannot_grow(turning):
    x, y, width, height = turning.report()["crop"]
    whole = stitch_images([photo(0), photo(25, 4), photo(50)])
    assert turning.mask.all()
    assert np.array_equal(turning.image, whole.image[y : y + height, x : x + width])
    assert not whole.mask[y - 1, x : x + width].all()
    assert turning.locate(1, [9, 9]) == pytest.approx(whole.locate(1, [9, 9]) - (x, y))
    assert set(np.unique(turning.sources())) == {0, 1, 2}


def test_an_alignment_gives_the_same_picture_again(turning):
    photos = [photo(0), photo(25, 4), photo(50)]
    assert np.array_equal(stitch_images(photos, alignment=turning).image, turning.image)
    assert stitch_images(photos, alignment=turning, scale=0.5).mask.all()
    with pytest.raises(InputError, match="applied as it is"):
        stitch_images(photos, alignment=turning, projection="sphere")


def test_whole_numbers_of_a_report_may_have_a_point(placed):
    pointed = json.loads(json.dumps(placed), parse_int=float)
    assert np.array_equal(stitch_images(halves(), alignment=pointed).image, WHOLE)


def test_compose_stitches_new_frames():
    rig = pickle.loads(pickle.dumps(stitch_images(halves())))
    later = texture(seed=2)[:320, :700]
    frames = [later[:, :470], later[:, 230:]]
    assert difference(rig.compose(frames), later).mean() < 0.5
    deep = rig.compose([frame[..., 0].astype(np.uint16) * 257 for frame in frames])
    assert difference(deep / 257, later[..., 0]).mean() < 0.5
    with pytest.raises(InputError, match="is for 2 photos, got 1"):
        rig.compose(frames[:1])
    with pytest.raises(InputError, match=r"frames\[1\]: is 700 x 320"):
        rig.compose([frames[0], later])


@pytest.mark.parametrize(
    ("yaws", "scale"),
    [((0, 25, 50), 0.5), pytest.param(range(0, 360, 36), 1, marks=pytest.mark.slow)],
)
def test_compose_agrees_with_the_panorama(yaws, scale):
    frames = [(photo(yaw, yaw % 3) * (1 - yaw % 5 / 20)).astype(np.uint8) for yaw in yaws]
    panorama = stitch_images(frames, scale=scale)
    errors = difference(panorama.compose(frames), panorama.image)
    assert errors.mean() < 1.5
    assert np.mean(errors > 40) < 1e-4


def test_jupyter_shows_the_picture(turning):
    shown = cv2.imdecode(np.frombuffer(turning._repr_jpeg_(), np.uint8), cv2.IMREAD_COLOR)
    assert difference(shown, turning.image).mean() < 4
    assert repr(turning).endswith("3 of 3 photos, rotation, cylinder)")
