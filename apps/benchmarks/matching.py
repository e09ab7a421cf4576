"""The Hamming matcher against OpenCV's brute-force one."""

import cv2
import numpy as np

from apps.benchmarks.harness import Table, duration, reference_data, timed
from robustcv import read_image, set_threads
from robustcv.images.features import find_features
from robustcv.images.hamming import two_nearest
from robustcv.threads import thread_count

PEERS = ("opencv-python-headless",)
COUNT = 8000


def descriptors(name: str) -> np.ndarray:
    """Return `COUNT` AKAZE descriptors of a reference photo, 61 bytes each as OpenCV has them."""
    image = read_image(reference_data("stitching") / "budapest" / name)
    found = find_features(image, megapixels=None, response=1e-4, limit=COUNT).descriptors
    if len(found) < COUNT:
        raise SystemExit(f"{name} gave only {len(found)} features")
    return np.ascontiguousarray(found[:, :61])


def row(query: np.ndarray, train: np.ndarray, threads: int) -> list[object]:
    set_threads(threads)
    ours, (_, *distances) = timed(lambda: two_nearest(query, train), repeats=15)
    theirs, pairs = timed(lambda: cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(query, train, k=2))
    set_threads(None)
    same = np.array_equal(np.transpose(distances), [(a.distance, b.distance) for a, b in pairs])
    times = duration(ours), duration(theirs), f"{ours / theirs:.2g}"
    return [threads, *times, "yes" if same else "no"]


def run() -> list[Table]:
    query, train = descriptors("budapest1.jpg"), descriptors("budapest2.jpg")
    return [
        Table(
            "Two nearest neighbours by Hamming distance",
            f"{COUNT:,} × {COUNT:,} AKAZE descriptors of two photos, with the search that "
            "`match_images` runs and with `knnMatch(k=2)`. Median wall time.",
            ["threads", "robustcv", "cv2.BFMatcher", "our time over its", "same distances"],
            [row(query, train, threads) for threads in sorted({1, thread_count()})],
        )
    ]
