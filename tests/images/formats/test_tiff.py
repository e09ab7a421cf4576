"""TIFFs of every kind, written by tifffile, Pillow and OpenCV."""

import io
import struct
import sys

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from robustcv import InputError, read_image
from robustcv.images.formats.tags import file_start, longs, pack_directory
from tests.images.formats.builders import picture, saved, tiff

tifffile = pytest.importorskip("tifffile")
RGB, DEEP = picture(), picture(3, np.uint16)
LAYOUTS = [
    {},
    {"tile": (16, 32), "byteorder": ">", "bigtiff": True},
    {"planarconfig": "separate", "rowsperstrip": 7},
]


def written(samples, **options):
    stream = io.BytesIO()
    options.setdefault("photometric", "rgb" if samples.ndim == 3 else "minisblack")
    planar = options.get("planarconfig") == "separate"
    tifffile.imwrite(stream, np.moveaxis(samples, 2, 0) if planar else samples, **options)
    return stream.getvalue()


def raw(body, width, height, tags, order="<"):
    """One uncompressed strip. A tag of None is left out."""
    tags = {256: width, 257: height, 258: 8, 262: 1, 273: 16, 279: len(body)} | tags
    body, tags = body + bytes(len(body) % 2), {k: v for k, v in tags.items() if v is not None}
    start = file_start(order, False, 16 + len(body)).ljust(16, b"\0")
    return start + body + pack_directory(longs(tags), order, False, 16 + len(body))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [1, 2, 4, 6, 10, 12, 14, 18])
def test_packed_samples_of_any_depth_span_the_whole_range(load, bits, order):
    values = np.rint(DEEP[:5, -7:] / 65535 * (2**bits - 1)).astype(int)
    digits = values[..., None] >> np.arange(bits)[::-1] & 1
    body = np.packbits(digits.reshape(5, -1), axis=1).tobytes()
    image = load(raw(body, 7, 5, {258: [bits] * 3, 262: 2, 277: 3}, order))
    full = 255 if bits < 8 else 65535
    assert_allclose(image[..., ::-1], values / (2**bits - 1) * full, atol=1)


@pytest.mark.parametrize(("order", "body"), [(">", b"\x12\x34\x56"), ("<", b"\x56\x34\x12")])
def test_24_bits_follow_the_files_byte_order(load, order, body):
    assert load(raw(body, 1, 1, {258: 24}, order)).tolist() == [[0x1234]]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u2", "u4", "f2", "f8"])
def test_whole_samples_in_any_layout(load, layout, dtype):
    samples = DEEP / 65535 if dtype[0] == "f" else DEEP.astype(dtype) << 8 * int(dtype[1]) - 16
    image = load(written(samples.astype(dtype), compression="zlib", **layout))
    assert_allclose(image, DEEP[..., ::-1], atol=16 if dtype == "f2" else 0)


def test_predicted_floats_in_tiles(load):
    content = tiff((DEEP / 65535).astype(np.float32), predictor=3, tile=32)
    assert_array_equal(load(content), DEEP[..., ::-1])


@pytest.mark.parametrize("dtype", ["i1", "i2", "i8", "f4"])
def test_measurements_are_stretched_with_a_warning(load, caplog, dtype):
    assert load(written(np.array([[-100, -60, 100]], dtype))).tolist() == [[0, 13107, 65535]]
    assert "from -100 to 100 are stretched" in caplog.text


def test_missing_values_are_read_as_the_lowest_with_a_warning(load, caplog):
    assert load(written(np.float32([[np.nan, 0.2, 1]]))).tolist() == [[13107, 13107, 65535]]
    assert "NaN" in caplog.text


def test_a_sparse_file_is_black_where_it_has_no_tile(load, caplog):
    stream, tile = io.BytesIO(), np.full((16, 16), 9, np.uint8)
    tifffile.imwrite(stream, iter([tile, None]), shape=(16, 30), dtype="u1", tile=(16, 16))
    assert load(stream.getvalue())[5].tolist() == [9] * 16 + [0] * 14
    assert "sparse" in caplog.text


def test_palettes_bands_and_lab(load):
    palette = np.random.default_rng(0).integers(0, 65536, (3, 65536), np.uint16)
    content = written(DEEP[..., 0], photometric="palette", colormap=palette)
    assert_array_equal(load(content), palette[::-1].T[DEEP[..., 0]] >> 8)
    bands = written(np.dstack([RGB] * 4), photometric="minisblack", planarconfig="contig")
    assert_array_equal(load(bands), RGB[..., 0])
    red = np.array([[[54.29 / 100 * 65535, 80.8 * 256, 69.9 * 256]]])  # sRGB's, under D50
    for colour, shift in ((8, 0), (9, 32768)):
        lab = (red + np.array([0, shift, shift])).astype(np.uint16)
        assert_allclose(load(tiff(lab, colour)), [[[0, 0, 255]]], atol=12)


def test_uncompressed_subsampled_ycbcr(load):
    body = bytes([10, 20, 30, 40, 128, 128, 76, 76, 76, 76, 85, 255])  # greys, then red
    image = load(raw(body, 4, 2, {258: [8] * 3, 262: 6, 277: 3, 530: [2, 2]}))
    assert image[:, :2, 0].tolist() == [[10, 20], [30, 40]]
    assert_allclose(image[1, 3], (0, 0, 255), atol=2)


@pytest.mark.parametrize("tags", [{279: None}, {279: 0}, {279: 10**6}, {262: None}])
def test_tags_that_sloppy_writers_leave_out_or_overstate(load, tags):
    content = raw(RGB.tobytes(), 70, 45, {258: [8] * 3, 262: 2, 277: 3} | tags)
    assert_array_equal(load(content), RGB[..., ::-1])


def test_signed_tags_and_tiles_in_the_tags_of_strips(load):
    content = tiff(RGB, tile=32).replace(struct.pack("<HH", 258, 4), struct.pack("<HH", 258, 9))
    for old, new in ((324, 273), (325, 279)):
        content = content.replace(struct.pack("<HHI", old, 4, 6), struct.pack("<HHI", new, 4, 6))
    assert_array_equal(load(content), RGB[..., ::-1])


def test_fax_and_logluv(load):
    page = Image.fromarray(RGB).convert("1")
    assert_array_equal(load(saved(page, "TIFF", compression="group4")), page.convert("L"))
    light = (RGB / np.float32(255)) ** 2
    content = cv2.imencode(".tif", light, [cv2.IMWRITE_TIFF_COMPRESSION, 34676])[1].tobytes()
    assert np.abs(load(content) / 257 - RGB).mean() < 4


@pytest.mark.parametrize(("codec", "name"), [("jpeg2000", "JPEG 2000"), ("webp", "WebP")])
def test_rare_codecs_are_read_by_the_extra_or_named(load, monkeypatch, codec, name):
    pytest.importorskip("imagecodecs")
    content = written(RGB, compression=codec, tile=(32, 32))
    assert_allclose(load(content).astype(int), RGB[..., ::-1], atol=1)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match=rf"a TIFF with {name} compression.*\[tiff\]"):
        load(content)


@pytest.mark.parametrize(
    ("tags", "feature"),
    [({339: 6}, "complex numbers"), ({262: 5}, "other inks"), ({259: 34661}, "JBIG")],
)
def test_what_cannot_be_read_is_named(load, tags, feature):
    with pytest.raises(InputError, match=f"TIFF with {feature}") as caught:
        load(raw(bytes(64), 2, 2, tags))
    assert "damaged" not in str(caught.value)


def test_real_files_read_as_the_peers_read_them(shared):
    for name, error in (("bigtiff_big_endian.tif", 0), ("grey_12_bit.tif", 15)):
        file = str(shared / "files2" / name)  # OpenCV leaves the 4 lowest bits at 0
        assert_allclose(read_image(file).astype(int), cv2.imread(file, -1), atol=error)
    with Image.open(file := shared / "files2" / "old_jpeg.tif") as image:
        assert_array_equal(read_image(file)[..., ::-1], image.convert("RGB"))
