"""JPEG without simplejpeg: the same pixels, and the same refusals of a cut."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageFile

from robustcv import InputError
from tests.images.formats.builders import picture, saved

RGB = picture()
FILES = {
    "baseline": saved(RGB, "JPEG", quality=95),
    "progressive": saved(RGB, "JPEG", quality=95, progressive=True),
    "restarts": cv2.imencode(".jpg", RGB, [cv2.IMWRITE_JPEG_RST_INTERVAL, 2])[1].tobytes(),
    "grey": saved(RGB[..., 0], "JPEG", quality=95),
    "cmyk": saved(Image.fromarray(RGB).convert("CMYK"), "JPEG", quality=95),
}


def uninstall(monkeypatch):
    for module in ("jpeg", "jpeg_faults"):
        monkeypatch.setattr(f"robustcv.images.formats.{module}.simplejpeg", lambda: None)


@pytest.mark.parametrize("kind", FILES)
def test_both_decoders_give_the_same_pixels(load, monkeypatch, kind):
    pytest.importorskip("simplejpeg")
    wanted = load(FILES[kind])
    uninstall(monkeypatch)
    assert_array_equal(load(FILES[kind]), wanted, strict=True)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("end", [b"", b"\xff\xd9"])
def test_a_cut_is_an_error_even_where_pillow_is_told_to_allow_it(load, monkeypatch, kind, end):
    uninstall(monkeypatch)
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    whole = FILES[kind]
    for size in np.linspace(whole.rindex(b"\xff\xda") + 14, len(whole) - 30, 12).astype(int):
        with pytest.raises(InputError, match="cut off"):
            load(whole[:size] + end)


def test_lost_restart_intervals_and_a_cut_tiff_strip_are_errors(load, monkeypatch):
    uninstall(monkeypatch)
    whole = FILES["restarts"]
    with pytest.raises(InputError, match="restart intervals"):
        load(whole[: whole.index(b"\xff\xd1")] + whole[whole.index(b"\xff\xd3") :])
    whole = saved(RGB, "TIFF", compression="jpeg")
    assert load(whole).shape == RGB.shape
    start = whole.rindex(b"\xff\xda") + 20
    with pytest.raises(InputError, match="cut off"):
        load(whole[:start] + b"\xff\xd9" + whole[start + 2 :])
