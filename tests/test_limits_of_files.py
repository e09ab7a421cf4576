"""The limits as the readers apply them, and headers that claim more than their files hold."""

import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from robustcv import InputError, read_cloud, read_image, write_cloud, write_image
from tests.clouds.formats.builders import (
    CORNERS,
    ENCODINGS,
    FACES,
    TRIANGLES,
    VERTICES,
    obj,
    pcd,
    pcd_records,
    ply,
    ptx,
    stl,
)
from tests.images.formats.builders import picture, png, saved, tiff

IMAGES = ["a.jpg", "a.png", "a.tif", "a.webp"]
CLOUDS = ["a.ply", "a.pcd", "a.xyz", "a.pts", "a.npy", "a.bin", "a.laz"]


@pytest.mark.parametrize("name", IMAGES)
def test_our_pixel_limit_counts_and_pillows_does_not(tmp_path, monkeypatch, name):
    write_image(tmp_path / name, picture())
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setenv("ROBUSTCV_MAX_PIXELS", str(45 * 70))
    assert read_image(tmp_path / name).shape == (45, 70, 3)
    assert Image.MAX_IMAGE_PIXELS == 10
    monkeypatch.setenv("ROBUSTCV_MAX_PIXELS", str(45 * 70 - 1))
    with pytest.raises(InputError, match=f"{name}: .*70 x 45 pixels.*ROBUSTCV_MAX_PIXELS"):
        read_image(tmp_path / name)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_side_longer_than_opencv_allows(tmp_path, name):
    strip = np.arange(2**20 + 1).astype(np.uint8)[None]
    write_image(tmp_path / name, strip)
    assert np.array_equal(read_image(tmp_path / name), strip)


@pytest.mark.parametrize("name", CLOUDS)
def test_the_point_limit(tmp_path, monkeypatch, name):
    if name == "a.laz":
        pytest.importorskip("laspy")
    write_cloud(tmp_path / name, np.random.default_rng(0).normal(size=(100, 3)))
    monkeypatch.setenv("ROBUSTCV_MAX_POINTS", "100")
    assert len(read_cloud(tmp_path / name)) == 100
    monkeypatch.setenv("ROBUSTCV_MAX_POINTS", "99")
    with pytest.raises(InputError, match=f"{name}: .*100 points.*ROBUSTCV_MAX_POINTS"):
        read_cloud(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.stl", stl(CORNERS[TRIANGLES], binary=True)),
        ("a.obj", obj(CORNERS, TRIANGLES)),
        ("a.ptx", ptx(CORNERS[:2]) + ptx(CORNERS[2:])),
    ],
    ids=["stl", "obj", "ptx"],
)
def test_the_point_limit_of_formats_that_are_only_read(tmp_path, monkeypatch, name, content):
    (tmp_path / name).write_bytes(content)
    monkeypatch.setenv("ROBUSTCV_MAX_POINTS", "3")
    with pytest.raises(InputError, match=f"{name}: .*4 points.*ROBUSTCV_MAX_POINTS"):
        read_cloud(tmp_path / name)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the open maps from /proc")
@pytest.mark.slow
def test_a_refused_file_is_unmapped_while_its_error_lives(tmp_path):
    """Windows cannot delete or replace a file that is mapped."""
    noise = np.random.default_rng(0).integers(0, 256, (200, 200, 3), np.uint8)
    for name in (*IMAGES[:3], *CLOUDS[:5]):
        file, image = tmp_path / name, name in IMAGES
        write_image(file, noise, quality=100) if image else write_cloud(file, noise / 7)
        whole = file.read_bytes()
        for content in (whole[:-2001], whole[:-2001] + b"\xff\xd9" * 1200 + whole[-2001:]):
            file.write_bytes(content)
            try:
                (read_image if image else read_cloud)(file)
            except InputError:
                assert str(file) not in Path("/proc/self/maps").read_text()
            else:
                assert name in ("a.npy", "a.xyz"), name  # whose damage may leave a valid file


def test_the_header_limit_can_be_raised(tmp_path, monkeypatch):
    (tmp_path / "a.ply").write_bytes(ply([VERTICES], extra=["comment " + "a" * 2**20]))
    with pytest.raises(InputError, match="ROBUSTCV_MAX_HEADER"):
        read_cloud(tmp_path / "a.ply")
    monkeypatch.setenv("ROBUSTCV_MAX_HEADER", "2e6")
    assert len(read_cloud(tmp_path / "a.ply")) == 4


def false_claims():
    """Files under every limit, whose headers claim more than they hold, mostly by gigabytes."""
    noise = np.random.default_rng(0).integers(0, 256, (800, 800, 3), np.uint8)
    size, huge = struct.pack(">HH", 800, 800), struct.pack(">HH", 20_000, 20_000)
    yield "small.jpg", saved(noise, "JPEG", quality=5).replace(size, huge, 1)
    yield "large.jpg", saved(noise, "JPEG", quality=100).replace(size, huge, 1)
    yield (
        "progressive.jpg",
        saved(noise, "JPEG", quality=100, progressive=True).replace(size, huge, 1),
    )
    yield "a.png", png(noise, 2, size=(20_000, 20_000))
    yield "strips.tif", tiff(noise, tags={256: [20_000], 257: [20_000]})
    yield "rows.tif", tiff(noise, tags={256: [20_000], 257: [20_000], 278: [400]})
    webp = saved(noise[:99, :99], "WEBP")
    yield "a.webp", webp[:26] + struct.pack("<HH", 16_000, 16_000) + webp[30:]
    bmp = saved(noise, "BMP")
    yield "a.bmp", bmp[:18] + struct.pack("<II", 20_000, 20_000) + bmp[26:]
    for encoding in ENCODINGS[:2]:
        whole = ply([VERTICES, FACES], encoding)
        yield f"points-{encoding}.ply", whole.replace(b"vertex 4", b"vertex 900000000")
        yield f"faces-{encoding}.ply", whole.replace(b"face 3", b"face 900000000000")
    part = stl(CORNERS[TRIANGLES], binary=True)
    yield "a.stl", part[:80] + struct.pack("<I", 300_000_000) + part[84:]
    yield "a.ptx", b"900000000" + ptx(CORNERS)[1:]
    yield "short.ply", ply([VERTICES]).replace(b"vertex 4", b"vertex 5")
    for encoding in ("ascii", "binary", "binary_compressed"):
        whole = pcd(pcd_records(), encoding).replace(b"WIDTH 4", b"WIDTH 90000000")
        yield f"{encoding}.pcd", whole.replace(b"POINTS 4", b"POINTS 90000000")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_false_claims_are_refused_in_300_megabytes(tmp_path):
    for name, content in false_claims():
        (tmp_path / name).write_bytes(content)
    script = """
import pathlib, re, sys, robustcv
for file in pathlib.Path(sys.argv[1]).iterdir():
    try:
        clouds = (".ply", ".pcd", ".stl", ".ptx")
        (robustcv.read_cloud if file.suffix in clouds else robustcv.read_image)(file)
        sys.exit(f"{file.name} was read")
    except robustcv.InputError:
        peak = int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
        assert peak < 300_000, (file.name, peak)
assert "numba" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
