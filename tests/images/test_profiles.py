import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image, ImageCms

from robustcv.images.files import image_info
from robustcv.images.profiles import adobe_rgb, common_profile, converted
from tests.images.formats.builders import picture, saved

SRGB, ADOBE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), adobe_rgb()


@pytest.mark.parametrize(
    ("tags", "own", "wanted"),
    [
        ({0xA001: 0xFFFF, 0xA005: {1: "R03"}}, None, ADOBE),
        ({0xA001: 0xFFFF, 0xA005: {1: "R03"}}, SRGB, SRGB),
        ({0xA001: 0xFFFF, 0xA005: {1: "R98"}}, None, None),
        ({0xA001: 1}, None, None),
    ],
    ids=range(4),
)
def test_a_cameras_adobe_rgb_gets_its_profile(tmp_path, tags, own, wanted):
    exif = Image.Exif()
    exif[0x8769] = tags
    content = saved(picture(), "JPEG", exif=exif.tobytes(), icc_profile=own)
    (tmp_path / "a.jpg").write_bytes(content)
    assert image_info(tmp_path / "a.jpg").icc_profile == wanted


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_srgb_becomes_adobe_rgb_as_their_published_matrices_say(dtype):
    image, full = picture(4, dtype), np.iinfo(dtype).max
    rgb = image[..., 2::-1] / full
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    matrix = np.array([[0.71513, 0.28487, 0], [0, 1, 0], [0, 0.04116, 0.95884]])
    result = converted(image, None, ADOBE)
    assert_allclose((result[..., 2::-1] / full) ** (563 / 256), linear @ matrix.T, atol=2 / 255)
    assert (result[..., 3] == image[..., 3]).all()
    assert converted(image, SRGB, None) is image


@pytest.mark.parametrize(
    ("profiles", "wanted"),
    [
        ([ADOBE, None, None], None),
        ([ADOBE, None], None),
        ([ADOBE, ADOBE, None], ADOBE),
        ([ADOBE, ADOBE, None, SRGB], SRGB),
    ],
    ids=range(4),
)
def test_the_majority_decides_and_srgb_wins_a_tie(profiles, wanted):
    assert common_profile(profiles) == common_profile(profiles[::-1]) == wanted
