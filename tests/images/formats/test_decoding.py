import io
import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from robustcv import InputError
from robustcv.images.files import image_info
from tests.images.formats.builders import chunk, picture, png, saved, tiff

RGB, DEEP = picture(), picture(4, np.uint16)
BGRA_ORDER = [2, 1, 0, 3]
JPEG = saved(RGB, "JPEG", quality=95)
FILES = {
    "jpeg": JPEG,
    "progressive jpeg": saved(RGB, "JPEG", progressive=True),
    "png": saved(RGB, "PNG"),
    "tiff": saved(RGB, "TIFF"),
    "lzw tiff": saved(RGB, "TIFF", compression="tiff_lzw"),
    "jpeg tiff": saved(RGB, "TIFF", compression="jpeg"),
    "webp": saved(RGB, "WEBP"),
    "lossless webp": saved(RGB, "WEBP", lossless=True),
    "bmp": saved(RGB, "BMP"),
    "gif": saved(RGB, "GIF"),
    "ppm": saved(RGB, "PPM"),
}


def by_pillow(content):
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGB"))[..., ::-1]


@pytest.mark.parametrize("kind", FILES)
def test_the_pixels_are_pillows(load, kind):
    assert_allclose(load(FILES[kind]).astype(int), by_pillow(FILES[kind]), atol=1)


@pytest.mark.parametrize("kind", FILES)
def test_a_cut_is_an_error(load, kind):
    whole = FILES[kind]
    for size in np.linspace(1, len(whole) - 20, 40).astype(int):
        with pytest.raises(InputError, match="image: "):
            load(whole[:size])


@pytest.mark.parametrize(
    "kind", ["jpeg", "progressive jpeg", "png", "lzw tiff", "jpeg tiff", "lossless webp"]
)
def test_damage_in_the_middle_is_an_error(load, kind):
    whole = FILES[kind]
    start = whole.rindex(b"\xff\xda") + 20 if "jpeg" in kind else 30
    with pytest.raises(InputError, match="damaged"):
        load(whole[:start] + b"\xff\xd9" * 20 + whole[start + 40 :])


def test_a_cut_jpeg_with_an_end_marker_is_still_an_error(load):
    with pytest.raises(InputError, match="ends before its last row"):
        load(JPEG[:-300] + b"\xff\xd9")


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data[:-2],
        lambda data: data + b"a video \xff\xd8\xff",
        lambda data: data[:-2] + bytes(500) + b"\xff\xd9",
        lambda data: data.replace(b"\xff\xdb", b"junk\xff\xdb", 1),
        lambda data: data.replace(b"JFIF\0\1", b"JFIF\0\2"),
        lambda data: data.replace(b"\x11\x00\x3f\x00", b"\x11\x00\x00\x00"),
        lambda data: data[:2] + b"\xff\xe1\x00\x10Exif\0\0II*\0\xff\xff\0\0" + data[2:],
    ],
)
def test_harmless_faults_of_cameras_change_nothing(load, change):
    assert change(JPEG) != JPEG
    assert_array_equal(load(change(JPEG)), load(JPEG))


def test_a_harmless_fault_does_not_hide_a_cut(load):
    with pytest.raises(InputError, match="cut off"):
        load(JPEG.replace(b"\xff\xdb", b"junk\xff\xdb", 1)[:-300] + b"\xff\xd9")


def test_padded_restart_intervals_read_unless_some_are_missing(load):
    import cv2

    clean = cv2.imencode(".jpg", RGB, [cv2.IMWRITE_JPEG_RST_INTERVAL, 2])[1].tobytes()
    padded = re.sub(rb"(?=\xff[\xd0-\xd7])", bytes(8), clean)
    assert_array_equal(load(padded), load(clean))
    with pytest.raises(InputError, match="damaged"):
        load(padded[: padded.rindex(b"\xff\xd5")] + b"\xff\xd9")


@pytest.mark.parametrize("format", ["JPEG", "TIFF"])
def test_cmyk(load, format):
    inks = Image.fromarray(RGB).convert("CMYK")
    content = saved(inks, format, **({"quality": 98} if format == "JPEG" else {}))
    assert np.abs(load(content).astype(int) - RGB[..., ::-1]).mean() < 2


def test_a_profile_that_no_longer_applies_is_not_handed_on(load):
    lab = ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes()
    content = saved(
        Image.fromarray(RGB).convert("CMYK"), "JPEG", icc_profile=lab[:16] + b"CMYK" + lab[20:]
    )
    assert load(content, image_info).icc_profile is None
    assert load(content).shape == RGB.shape


@pytest.mark.parametrize("format", ["PNG", "TIFF"])
@pytest.mark.parametrize(
    ("mode", "read_as"), [("1", "L"), ("P", "RGB"), ("LA", "RGBA"), ("RGBA", "RGBA")]
)
def test_modes(load, format, mode, read_as):
    image = Image.fromarray(picture(4 if "A" in mode else 3)).convert(mode)
    expected = np.asarray(image.convert(read_as))
    expected = expected if read_as == "L" else expected[..., BGRA_ORDER[: len(read_as)]]
    assert_array_equal(load(saved(image, format)), expected, strict=True)


def test_a_transparent_palette_entry_becomes_alpha(load):
    image = Image.fromarray(RGB).convert("P")
    index = image.getpixel((0, 0))
    alpha = load(saved(image, "PNG", transparency=index))[..., 3]
    assert_array_equal(alpha == 0, np.asarray(image) == index)


@pytest.mark.parametrize(
    ("kind", "stored", "read"),
    [
        (0, 0, 0),
        (2, [0, 1, 2], [2, 1, 0]),
        (4, [0, 3], [0, 0, 0, 3]),
        (6, [0, 1, 2, 3], BGRA_ORDER),
    ],
)
@pytest.mark.parametrize("pixels", [DEEP, DEEP >> 9], ids=["bright", "dark"])
def test_png_keeps_16_bits(load, pixels, kind, stored, read):
    assert_array_equal(load(png(pixels[..., stored], kind)), pixels[..., read], strict=True)


def test_png_with_a_bad_profile_and_huge_text_reads(load):
    extra = chunk(b"iCCP", b"a\0\0bad") + chunk(b"zTXt", b"a\0\0" + zlib.compress(bytes(1 << 21)))
    assert_array_equal(load(png(RGB, 2, extra=extra)), RGB[..., ::-1])


def test_png_with_fewer_rows_than_it_claims(load):
    with pytest.raises(InputError, match="cut off"):
        load(png(RGB, 2, size=(70, 46)))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("tile", "predictor"), [(None, 1), (None, 2), (32, 2)])
def test_tiff_keeps_16_bits_in_any_layout(load, order, planar, tile, predictor):
    content = tiff(DEEP, 2, order, planar, tile, predictor, {338: [2]})
    assert_array_equal(load(content), DEEP[..., BGRA_ORDER], strict=True)


@pytest.mark.parametrize("predictor", [1, 3])
def test_float_tiff_becomes_16_bits(load, predictor):
    content = tiff((DEEP[..., :3] / 65535).astype(np.float32), predictor=predictor)
    assert_array_equal(load(content), DEEP[..., 2::-1], strict=True)


def test_what_a_tiffs_tags_say_about_its_samples(load):
    premultiplied = np.uint8([[[10, 20, 30, 51]]])
    assert load(tiff(premultiplied, tags={338: [1]})).tolist() == [[[150, 100, 50, 51]]]
    assert load(tiff(premultiplied, tags={338: [0]})).tolist() == [[[30, 20, 10]]]
    assert load(tiff(np.uint16([[[5]]]), colour=0)).tolist() == [[65530]]
    with pytest.raises(InputError, match="raw file"):
        load(tiff(RGB, tags={50706: [1]}))


@pytest.mark.parametrize("kind", ["jpeg", "progressive jpeg"])
def test_the_check_of_a_large_size_passes_true_ones(load, monkeypatch, kind):
    monkeypatch.setattr("robustcv.images.formats.jpeg_faults._CHEAP", 5000)
    assert_allclose(load(FILES[kind]).astype(int), by_pillow(FILES[kind]), atol=1)


def test_a_rare_subsampling_reads_and_its_cut_shows(load):
    # Twenty grey blocks, relabelled as four units of three luma and two chroma blocks.
    grey = saved(picture(1, size=(8, 8 * 5 * 4)), "JPEG", quality=95)
    frame, scan = grey.index(b"\xff\xc0"), grey.index(b"\xff\xda")
    content = (
        grey[:frame]
        + b"\xff\xc0\0\x11\x08\0\x20\0\x18\3\1\x31\0\2\x11\0\3\x11\0"
        + grey[frame + 13 : scan]
        + b"\xff\xda\0\x0c\3\1\0\2\0\3\0"
        + grey[scan + 7 :]
    )
    assert_array_equal(load(content), by_pillow(content))
    with pytest.raises(InputError, match="cut off"):
        load(content[: scan + 40] + b"\xff\xd9")


def test_png_without_its_palette(load):
    with pytest.raises(InputError, match="no palette"):
        load(png(picture(1), 3))


def test_a_still_webp_marked_as_animated_is_refused_in_silence(load):
    content = bytearray(saved(picture(4), "WEBP"))
    content[20] |= 2
    with pytest.raises(InputError, match="damaged"):
        load(bytes(content))
