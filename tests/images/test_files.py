import subprocess
import sys

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

from robustcv import InputError, read_image, write_image
from robustcv.images.files import (
    as_image,
    check_image_output,
    image_files,
    image_info,
)
from tests.images.formats.builders import picture

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_lossless_formats_keep_every_bit(tmp_path, monkeypatch, suffix, dtype, channels):
    monkeypatch.setattr("robustcv.images.formats.pixels._BAND", 500)
    image, file = picture(channels, dtype), tmp_path / f"写真 é{suffix}"
    write_image(file, image)
    assert_array_equal(read_image(file), image, strict=True)
    if (suffix, dtype, channels) == (".TIF", np.uint8, 4):  # OpenCV would premultiply
        assert_array_equal(np.asarray(Image.open(file))[..., [2, 1, 0, 3]], image)
    else:
        assert_array_equal(cv2.imdecode(np.fromfile(file, "u1"), cv2.IMREAD_UNCHANGED), image)


@pytest.mark.parametrize(("channels", "size"), [(3, (2401, 999)), (1, (2401, 1030)), (3, (1, 1))])
def test_a_jpeg_written_in_bands_has_the_pixels_of_one_written_whole(tmp_path, channels, size):
    image = cv2.resize(picture(channels), size[::-1])
    write_image(tmp_path / "a.jpg", image, quality=90)
    whole = cv2.imdecode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 90])[1], -1)
    assert_array_equal(cv2.imread(str(tmp_path / "a.jpg"), -1), whole)
    assert_array_equal(read_image(tmp_path / "a.jpg"), whole)


def test_jpeg_takes_alpha_and_16_bits_and_says_so(tmp_path, caplog):
    image = np.full((32, 32, 4), 200 * 257, np.uint16)
    image[:16, :, 3], image[16:, :, 3] = 0, 65535
    write_image(tmp_path / "a.jpg", image)
    assert read_image(tmp_path / "a.jpg")[[0, -1], 0].tolist() == [[0] * 3, [200] * 3]
    assert "written with 8 bits" in caplog.text


def test_webp_is_lossless_at_100(tmp_path):
    write_image(tmp_path / "a.webp", picture(4), quality=100)
    assert_array_equal(read_image(tmp_path / "a.webp"), picture(4))


@pytest.mark.parametrize(("channels", "dtype"), [(3, np.uint8), (4, np.uint8), (3, np.uint16)])
def test_heic(tmp_path, channels, dtype):
    pytest.importorskip("pillow_heif")
    image = picture(channels, dtype, (65, 71))
    write_image(tmp_path / "a.heic", image, icc_profile=PROFILE)
    copy = read_image(tmp_path / "a.heic")
    assert copy.dtype == dtype
    assert np.abs(copy.astype(int) - image).mean() < 0.015 * np.iinfo(dtype).max
    assert image_info(tmp_path / "a.heic").icc_profile == PROFILE
    (tmp_path / "b.heic").write_bytes((tmp_path / "a.heic").read_bytes()[:-200])
    with pytest.raises(InputError, match=r"b\.heic"):
        read_image(tmp_path / "b.heic")


def test_heic_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(InputError, match=r'a\.heic: .*pip install "\.\[heic\]"'):
        read_image(tmp_path / "a.heic")


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.webp"])
def test_the_icc_profile_is_kept(tmp_path, name):
    profile = PROFILE + bytes(range(256)) * 600  # three segments of a JPEG
    write_image(tmp_path / name, picture(), icc_profile=profile)
    with Image.open(tmp_path / name) as image:
        assert image.info["icc_profile"] == profile
    assert image_info(tmp_path / name).icc_profile == profile


def test_a_colour_profile_is_not_put_in_a_grey_file(tmp_path, caplog):
    write_image(tmp_path / "a.png", picture(1), icc_profile=PROFILE)
    assert image_info(tmp_path / "a.png").icc_profile is None
    assert "left out" in caplog.text


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a / 255,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.int64),
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: Image.fromarray(a[..., ::-1].copy()),
    ],
)
def test_arrays_of_any_type(change):
    image = as_image(change(picture()), "left")
    assert_array_equal(image, picture(), strict=True)
    assert image.flags.c_contiguous


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "cv2.imread"),
        (np.zeros((3, 8, 8)), "must have shape"),
        (np.zeros((0, 8)), "must have shape"),
        (np.full((8, 8), np.nan), "NaN"),
        (np.linspace(-1, 1, 64).reshape(8, 8), "from -1 to 1"),
    ],
)
def test_other_arrays_are_refused(value, message):
    with pytest.raises(InputError, match=f"left.*{message}"):
        as_image(value, "left")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (b"ply\n", "a PLY point cloud"),
        (b"hello", "not an image"),
    ],
)
def test_the_wrong_kind_of_file(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.jpg").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.jpg: .*{message}"):
        read_image(tmp_path / "a.jpg")


def test_outputs_are_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match=r"use one of \.jpg"):
        check_image_output(tmp_path / "a.pdf")
    with pytest.raises(InputError, match="too large for JPEG"):
        check_image_output(tmp_path / "a.jpg", size=(70_000, 10))
    assert not list(tmp_path.iterdir())


def test_a_folder_is_listed_in_natural_order(tmp_path):
    with pytest.raises(InputError, match="holds no images"):
        image_files(tmp_path)
    for name in ("img10.jpg", "IMG2.JPG", "img1.png", "._img1.png", "notes.txt", "9.tif"):
        (tmp_path / name).touch()
    (tmp_path / "folder.jpg").mkdir()
    assert [f.name for f in image_files(tmp_path)] == ["9.tif", "img1.png", "IMG2.JPG", "img10.jpg"]


def test_a_jpeg_needs_neither_numba_nor_pillow(tmp_path):
    script = (
        "import sys, robustcv as r; r.write_image('a.jpg', [[1, 2]]); r.read_image('a.jpg');"
        "assert not {'numba', 'PIL'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", f"import os; os.chdir({str(tmp_path)!r}); {script}"], check=True
    )
