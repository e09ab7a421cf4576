"""Small valid files for the fuzzers to start from. Each ends with the byte of its suffix."""

import io

import numpy as np
from PIL import Image

from tests.clouds.formats import builders
from tests.clouds.formats.builders import ENCODINGS, FACES, POINTS, VERTICES, pcd, pcd_records, ply
from tests.fuzzing.harness import SUFFIXES
from tests.images.formats.builders import picture, png, saved, tiff


def seeds(target):
    makers = {"clouds": _clouds, "poses": _poses, "intrinsics": _intrinsics, "images": _images}
    files = makers[target]()
    return [content + bytes([SUFFIXES.index(suffix)]) for suffix, content in files]


def _npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return ".npy", stream.getvalue()


def _clouds():
    names = [*VERTICES[1], "float red", "float green", "float blue", "list uchar short views"]
    rich = ("vertex", names, [(*point, 1, 0.5, 0, [1, 2]) for point in POINTS])
    for encoding in ENCODINGS:
        yield ".ply", ply([VERTICES, FACES], encoding)
        yield ".ply", ply([FACES, rich], encoding, "\r\n", ["comment a"])
    for encoding in ("ascii", "binary", "binary_compressed"):
        yield ".pcd", pcd(pcd_records(), encoding, 2, "1 2 3 0 1 0 0")
    yield ".xyz", b"1.5 2 3e2 0 0 1\n# a\n4 5 nan 1 0 0\n"
    yield ".pts", b"1\n1 2 3 -9 10 20 30\n1\n4 5 6 7 1 2 3\n"
    yield ".csv", 'Title\nX [m];Y;Z;name\n1,5;2;1.000,5;"a;b"\n;;\n4;;6;c\n'.encode("utf-16")
    yield ".csv", b'x,y,z,red,green,blue\n1,2,"3.5",4,5,6\n'
    yield ".bin", np.float32([[-1, 2, -3, 0.5]] * 31).tobytes()
    yield _npy(np.float32(POINTS))
    yield _npy(pcd_records())
    for binary in (True, False):
        yield ".stl", builders.stl(builders.CORNERS[builders.TRIANGLES[:2]], binary)
    yield ".obj", b"vn 0 0 1\n" * 4 + builders.obj(POINTS, builders.TRIANGLES, "{0}/1/{0}")
    yield ".obj", b"o a # b\nv 0 0 0 1 0 0\nv 1 \\\n 0 0\nv 0 1 0 1\nf -1 -2 -3\nf 1 2 3 1\n"
    yield ".ptx", 2 * builders.ptx([[1, 2, 3, 0.5, 4, 5, 6], [0, 0, 0, 0.5]])


def _intrinsics():
    yield ".xyz", b"585 0 320\n0 585 240,5\n0 0 1\n"
    yield ".xyz", b'{"width": 64, "height": 48, "intrinsic_matrix": [5, 0, 0, 0, 5, 0, 3, 2, 1]}'
    yield ".xyz", b"fx: 5.5\nfy: 5\ncx = 3\ncy = 2\ndepth_scale: 1000"
    yield _npy(np.eye(3))


def _poses():
    yield ".xyz", b"title\n1 0 0 1,5\n0 1 0 2\n0 0 1 3\n0 0 0 1\n"
    yield ".xyz", repr(np.eye(4)).encode()
    yield ".xyz", f'{{"format": 1, "matrix": {np.eye(4).tolist()}}}'.encode()
    yield _npy(np.eye(4))


def _images():
    rgb, deep = picture(size=(9, 17)), picture(4, np.uint16, (5, 6))
    exif = Image.Exif()
    exif[0x0112], exif[0x8769] = 6, {0xA405: 28, 0x920A: 4.0, 0xA20E: 100.0}
    exif[0x010F], exif[0x8825] = "Maker", {1: "N", 2: (1.0, 2.0, 3.0), 4: (4.0, 5.0, 6.0)}
    files = [saved(rgb, kind, exif=exif.tobytes()) for kind in ("JPEG", "PNG", "WEBP")]
    files += [saved(rgb, "JPEG", progressive=True), saved(Image.new("CMYK", (8, 8)), "JPEG")]
    files += [saved(rgb, "TIFF", compression=name) for name in ("raw", "tiff_lzw", "jpeg")]
    files += [saved(Image.fromarray(rgb).quantize(4), kind) for kind in ("PNG", "TIFF")]
    files += [png(deep, 6), tiff(deep, planar=True, tile=16, predictor=2, tags={338: [1]})]
    files += [saved(rgb, "WEBP", lossless=True), tiff(rgb, 6, tags={530: [1, 1]}), tiff(rgb, 8)]
    files += [
        tiff(rgb[..., :1], 1, tags={256: [11], 258: [12]}),
        tiff(np.int16(rgb), tags={339: [2]}),
    ]
    return [(".bin", content) for content in files]
