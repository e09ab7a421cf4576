import json
import math
import shutil
import subprocess
from dataclasses import replace

import pytest
from PIL import Image

from robustcv import read_image
from robustcv.images.files import image_info, save_image
from robustcv.images.formats.metadata import Capture, Metadata, photo_sphere
from robustcv.images.profiles import adobe_rgb
from tests.images.formats.builders import picture, saved

SUFFIXES = [".jpg", ".png", ".tif", ".webp", ".heic"]
SPHERE = photo_sphere("equirectangular", (70, 45), 100 / math.pi, (35, 30))


@pytest.fixture
def capture(load):
    exif = Image.Exif()
    exif.update({0x0112: 6, 0x010F: "Maker <&>", 0x0110: "M 1  "})
    exif[0x8769] = {0x9003: "2020:01:02 03:04:05", 0x9011: "+02:00", 0xA431: "serial"}
    exif[0x8825] = {0: b"\2\3\0\0", 1: "S", 2: (12.0, 30.0, 0.0), 3: "E", 4: (1.0, 15.0, 0.0)}
    return load(saved(picture(), "JPEG", exif=exif.tobytes()), image_info).capture


def write(folder, suffix, capture, xmp=SPHERE):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif")
    save_image(folder / f"a{suffix}", picture(), Metadata(adobe_rgb(), capture, xmp), 95)
    return folder / f"a{suffix}"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_capture_reads_back_upright(tmp_path, capture, suffix):
    assert capture.position and replace(capture, position=()) == Capture(
        b"2020:01:02 03:04:05", b"+02:00", b"Maker <&>", b"M 1"
    )
    file = write(tmp_path, suffix, capture)
    assert image_info(file).capture == capture and image_info(file).icc_profile == adobe_rgb()
    assert read_image(file).shape == (45, 70, 3) and b"serial" not in file.read_bytes()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("exiftool"), reason="needs ExifTool")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_exiftool_finds_the_sphere_and_the_capture(tmp_path, capture, suffix):
    words = ["exiftool", "-json", "-n", write(tmp_path, suffix, capture)]
    (found,) = json.loads(subprocess.check_output(words))
    wanted = {"Make": "Maker <&>", "Model": "M 1", "DateTimeOriginal": "2020:01:02 03:04:05"}
    wanted |= {"Orientation": 1, "GPSPosition": "-12.5 1.25", "ProjectionType": "equirectangular"}
    wanted |= {"FullPanoWidthPixels": 200, "FullPanoHeightPixels": 100, "Warning": None}
    wanted |= {"CroppedAreaLeftPixels": 65, "CroppedAreaTopPixels": 20}
    wanted |= {"CroppedAreaImageWidthPixels": 70, "CroppedAreaImageHeightPixels": 45}
    assert {name: found.get(name) for name in wanted} == wanted


def test_a_cylinders_rows_count_from_the_horizon():
    assert b"TopPixels>-30<" in photo_sphere("cylindrical", (200, 45), 100 / math.pi, (100, 30))
