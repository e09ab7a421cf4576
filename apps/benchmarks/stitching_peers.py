"""Other stitchers' results, in as much of the form of a `Panorama` as the quality measures read."""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

HUGIN_TOOLS = ("pto_gen", "hugin_executor", "pano_modify", "pano_trafo", "enblend")
HUGIN_PATIENCE = 900  # seconds for one of its commands: only a hang may count as a failure


@dataclass(frozen=True)
class Stitched:
    """A peer's picture. Its seams and links are not known, so no measure of those applies."""

    image: np.ndarray
    mask: np.ndarray
    used: list[int]
    locate: Callable[[int, np.ndarray], np.ndarray]
    model: str = "unknown"
    projection: str = "plane"

    def sources(self) -> np.ndarray:
        return np.where(self.mask, np.int16(self.used[0]), np.int16(-1))


@contextmanager
def opencv(paths: Sequence[Path]) -> Iterator[tuple[Stitched | None, float]]:
    """Yield what ``cv2.Stitcher`` makes of some files, or None, and its seconds."""
    start, stitcher = time.perf_counter(), cv2.Stitcher.create()
    photos = [cv2.imread(str(path)) for path in paths]
    try:
        status, image = stitcher.stitch(photos)
    except cv2.error:  # cameras so wrong that their canvas cannot be allocated
        status = cv2.Stitcher_ERR_CAMERA_PARAMS_ADJUST_FAIL
    seconds = time.perf_counter() - start
    if status:
        yield None, seconds
        return
    cameras = dict(zip(map(int, stitcher.component()), stitcher.cameras()))
    zoom = 1 / stitcher.workScale()
    scale = float(np.median([camera.focal for camera in cameras.values()])) * zoom
    K = {i: (np.diag([zoom, zoom, 1]) @ camera.K()).astype("f4") for i, camera in cameras.items()}
    warper = cv2.PyRotationWarper("spherical", scale)
    boxes = [warper.warpRoi(photos[i].shape[1::-1], K[i], c.R) for i, c in cameras.items()]
    corner = np.min(boxes, axis=0)[:2]

    def locate(index: int, points: np.ndarray) -> np.ndarray:
        x, y, z = cameras[index].R @ np.linalg.inv(K[index]) @ np.c_[points, np.ones(len(points))].T
        return scale * np.c_[np.arctan2(x, z), np.pi / 2 + np.arctan2(y, np.hypot(x, z))] - corner

    yield Stitched(image, image.any(2), sorted(cameras), locate), seconds


@contextmanager
def hugin(paths: Sequence[Path]) -> Iterator[tuple[Stitched | None, float]]:
    """Yield what Hugin's assistant makes of some files, uncropped and at full size, likewise."""
    with tempfile.TemporaryDirectory() as folder:

        def call(*words: object, text: str = "") -> str:
            line = [str(word) for word in words]
            options: dict[str, Any] = {"cwd": folder, "timeout": HUGIN_PATIENCE, "check": True}
            return subprocess.run(
                line, input=text, text=True, capture_output=True, **options
            ).stdout

        def locate(index: int, points: np.ndarray) -> np.ndarray:
            text = "".join(f"{x:.3f} {y:.3f}\n" for x, y in points.tolist())
            return np.array(call("pano_trafo", "p.pto", index, text=text).split(), float).reshape(
                -1, 2
            )

        start, project = time.perf_counter(), Path(folder, "p.pto")
        try:
            call("pto_gen", "-o", project, *(path.resolve() for path in paths))
            call("hugin_executor", "--assistant", project)
            call("pano_modify", "--canvas=AUTO", "-o", project, project)
            project.write_text(re.sub(r"(?m)^(p .*) S\d+,\d+,\d+,\d+", r"\1", project.read_text()))
            call("hugin_executor", "--stitching", "--prefix=result", project)
            image = cv2.imread(str(min(Path(folder).glob("result*.tif"))), cv2.IMREAD_UNCHANGED)
        except (subprocess.SubprocessError, ValueError):  # it failed, or left no picture
            yield None, time.perf_counter() - start
            return
        used, seconds = list(range(len(paths))), time.perf_counter() - start
        yield Stitched(image[..., :3].copy(), image[..., 3] > 0, used, locate), seconds
