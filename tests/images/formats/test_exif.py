import math

import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import IFDRational

from robustcv.images.files import as_image, image_info, read_image
from tests.images.formats.builders import picture, saved

RGB = picture(size=(48, 72))


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF", "WEBP", "HEIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation(load, format, orientation):
    if format == "HEIF":
        pytest.importorskip("pillow_heif").register_heif_opener()
    image = Image.fromarray(RGB)
    image.getexif()[0x0112] = orientation
    content = saved(image, format, exif=image.getexif().tobytes())
    upright = ImageOps.exif_transpose(image)
    expected = np.asarray(upright)[..., ::-1].astype(int)
    assert np.abs(load(content) - expected).mean() < 5
    assert np.array_equal(as_image(image, "image"), expected)
    info = load(content, image_info)
    assert (info.width, info.height) == upright.size


FILM, LENS, RESOLUTION, UNIT, WIDTH, HEIGHT = 0xA405, 0x920A, 0xA20E, 0xA210, 0xA002, 0xA003
SENSOR = {LENS: 20.0, RESOLUTION: 3000.0, UNIT: 3, WIDTH: 7200, HEIGHT: 4800}
DOWN = 0xA20F
CANON = {LENS: 22.2758, RESOLUTION: IFDRational(3888000, 877), DOWN: IFDRational(2592000, 583)}


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({}, None),
        ({LENS: 20.0}, None),
        ({FILM: 0}, None),
        ({FILM: 50}, 100),
        (SENSOR, 60),
        (SENSOR | {UNIT: 2, RESOLUTION: 7620.0}, 60),
        (SENSOR | {FILM: 29}, 60),
        (SENSOR | {FILM: 30, WIDTH: 72, HEIGHT: 48}, 60),  # resized, with a stale resolution
        (SENSOR | {WIDTH: 72, HEIGHT: 48, RESOLUTION: 9000.0}, None),
        ({LENS: 22.2758, RESOLUTION: IFDRational(3888000, 877), WIDTH: 72, HEIGHT: 48}, 72),
        (SENSOR | {HEIGHT: 7200}, None),  # cropped
        ({LENS: 20.0, RESOLUTION: 300.0, UNIT: 3}, None),  # an export that records no size
        ({LENS: 20.0, RESOLUTION: 300.0, UNIT: 3, FILM: 50}, 100),
        (CANON, 72),
        (CANON | {DOWN: IFDRational(2916000, 583)}, None),  # cropped from 4:3
        (CANON | {DOWN: IFDRational(2916000, 583), WIDTH: 72, HEIGHT: 48}, None),
    ],
)
def test_focal_length_in_pixels_of_this_copy(load, tags, expected):
    exif = Image.Exif()
    exif[0x8769] = tags
    focal = load(saved(RGB, "JPEG", exif=exif.tobytes()), image_info).focal_pixels
    assert focal is None if expected is None else math.isclose(focal, expected)


def test_real_photos_in_every_orientation(shared):
    photos = [read_image(shared / "exif" / f"Landscape_{n}.jpg") for n in range(1, 9)]
    for photo in photos:
        assert photo.shape == (1200, 1800, 3)
        assert np.abs(photo.astype(int) - photos[0]).mean() < 5


def test_a_real_export_that_was_cropped_and_shrunk_has_no_focal_length(shared):
    assert image_info(shared / "files2" / "resized_export.jpg").focal_pixels is None
