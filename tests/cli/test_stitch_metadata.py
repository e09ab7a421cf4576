"""What a stitched file says about itself: its colour space, its capture and its projection."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from robustcv import read_image, stitch_images, write_image
from robustcv.images.files import image_info
from robustcv.images.profiles import adobe_rgb, converted
from tests.panorama.scenes import photo


@pytest.mark.slow
def test_mixed_photos_come_out_in_one_colour_space(tmp_path):
    left, right = photo(0), photo(22)
    write_image(tmp_path / "a.png", left)
    write_image(tmp_path / "b.png", converted(right, None, adobe_rgb()), icc_profile=adobe_rgb())
    wanted = stitch_images([left, right])
    mixed = stitch_images([tmp_path / "a.png", tmp_path / "b.png"], alignment=wanted)
    assert mixed.icc_profile is None
    assert np.abs(mixed.image.astype(int) - wanted.image).mean() < 0.5


@pytest.mark.slow
def test_a_sphere_is_placed_and_dated_and_its_position_is_private(command):
    for index in range(2):
        exif = Image.Exif()
        exif[0x010F], exif[0x8769] = "Maker", {0x9003: f"2020:01:02 03:04:0{5 - index}"}
        exif[0x8825] = {1: "N", 2: (1.0, 2.0, 3.0), 3: "E", 4: (4.0, 5.0, 6.0)}
        Image.fromarray(photo(22 * index)).save(f"{index}.png", exif=exif.tobytes())
    words = "stitch", "0.png", "1.png", "--projection", "sphere", "--scale", "0.5"
    command(*words, "-o", "whole.png")
    command(*words, "-o", "part.png", "--crop", "--keep-position")
    whole, part = (
        {
            k.decode(): int(v)
            for k, v in re.findall(rb"GPano:(\w+)Pixels>(\d+)", Path(f).read_bytes())
        }
        for f in ("whole.png", "part.png")
    )
    x, y = (part[f"CroppedArea{side}"] - whole[f"CroppedArea{side}"] for side in ("Left", "Top"))
    width, height = part["CroppedAreaImageWidth"], part["CroppedAreaImageHeight"]
    assert (
        read_image("whole.png")[y : y + height, x : x + width, :3] == read_image("part.png")
    ).all()
    focal = stitch_images(["0.png", "1.png"], projection="sphere").cameras[0].focal
    assert whole["FullPanoWidth"] == pytest.approx(math.pi * focal, rel=0.01)
    middle = whole["CroppedAreaTop"] + whole["CroppedAreaImageHeight"] / 2  # the photos are level
    assert middle == pytest.approx(whole["FullPanoWidth"] / 4, abs=3)
    plain, located = (image_info(name).capture for name in ("whole.png", "part.png"))
    assert (plain.date, plain.make) == (b"2020:01:02 03:04:04", b"Maker")
    assert located.position and not plain.position
