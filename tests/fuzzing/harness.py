"""Fuzzing the readers: any bytes must give a result or an `InputError`, and no warning.

The tests run a short seeded version. For a coverage-guided one, install atheris and run::

    NUMBA_BOUNDSCHECK=1 python -m tests.fuzzing.harness clouds -max_total_time=60

The targets are clouds, poses, intrinsics and images. Further arguments go to libFuzzer.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from robustcv.errors import InputError

SUFFIXES = (".ply", ".pcd", ".xyz", ".pts", ".csv", ".npy", ".bin", ".stl", ".obj", ".ptx")


def check_cloud(file):
    """What can be read can also be written, and comes back the same."""
    from robustcv.clouds.files import read_cloud, write_cloud

    cloud, copy = read_cloud(file), file.with_name("copy.ply")
    assert cloud.points.shape == (len(cloud), 3)
    write_cloud(copy, cloud)
    try:
        assert np.array_equal(read_cloud(copy).points, cloud.points, equal_nan=True)
    except InputError as error:
        raise AssertionError(f"our own file was refused: {error}") from None


def check_pose(file):
    from robustcv.clouds.files import read_pose

    pose = read_pose(file)
    assert pose.shape == (4, 4) and np.isfinite(pose).all()


def check_intrinsics(file):
    from robustcv.clouds.intrinsics import as_intrinsics

    camera = as_intrinsics(file)
    assert np.isfinite([camera.fx, camera.fy, camera.cx, camera.cy]).all()


def check_image(file):
    from robustcv.images.files import image_info, read_image

    info, image = image_info(file), read_image(file)
    assert info.capture.exif().startswith(b"II")
    assert image.shape[:2] == (info.height, info.width)
    assert image.dtype in (np.uint8, np.uint16) and image.shape[2:] in ((), (3,), (4,))


CHECKS = {"clouds": check_cloud, "poses": check_pose, "images": check_image}
CHECKS["intrinsics"] = check_intrinsics


def attempt(target, data, folder):
    """Read `data`, whose last byte picks the file's suffix. Returns whether it was accepted."""
    file = folder / f"input{SUFFIXES[data[-1] % len(SUFFIXES)] if data else ''}"
    file.write_bytes(data[:-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            CHECKS[target](file)
        except InputError as error:
            assert str(error).startswith(f"{file}: ")
            return False
    return True


def main():
    import atheris

    os.environ["ROBUSTCV_MAX_PIXELS"] = "1e6"  # large valid images only slow the search
    target = sys.argv.pop(1)
    kernels = [f"robustcv.clouds.formats.{name}" for name in ("scanning", "walking", "lzf")]
    for module in kernels:  # Numba cannot compile instrumented code
        __import__(module)
    with atheris.instrument_imports(include=["robustcv"]):
        for module in (
            "clouds.files",
            "images.files",
            "images.formats.png",
            "images.formats.tiff",
            "images.formats.webp",
        ):
            __import__(f"robustcv.{module}")
    from tests.fuzzing.seeds import seeds

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "corpus").mkdir()
        for number, data in enumerate(seeds(target)):
            (folder / "corpus" / str(number)).write_bytes(data)
        atheris.Setup(
            [*sys.argv, str(folder / "corpus")], lambda data: attempt(target, data, folder)
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
