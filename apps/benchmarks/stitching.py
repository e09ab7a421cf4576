"""Stitching against ``cv2.Stitcher``: the photos used, time, memory and accuracy."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

import robustcv
from apps.benchmarks.harness import ROOT, Table, duration, reference_data, timed
from data.render_photos import paint_world, photograph, turned

PEERS = ("opencv-python-headless",)

PEER_COMMAND = """import sys, cv2
status, picture = cv2.Stitcher.create().stitch([cv2.imread(path) for path in sys.argv[2:]])
sys.exit(status or not cv2.imwrite(sys.argv[1], picture))"""
# A child's peak memory starts at its parent's, so a small process stands between.
STOPWATCH = """import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
LARGE = ("river_pair_10mp", "river_row_10mp")
SMALL = ("tower_pair", "walker_pair", "pier_row")
SCENES = (*SMALL, "weir_pair", "berlin_row", "mountain_grid")


def run() -> list[Table]:
    folder = reference_data("stitching")
    cases = {case["name"]: case for case in json.loads((folder / "cases.json").read_text())}
    paths = {name: [str(folder / file) for file in case["images"]] for name, case in cases.items()}
    table, rows = _cases(cases, paths)
    rows.append(_unrelated(paths))
    world = paint_world(6144)
    with tempfile.TemporaryDirectory() as scratch:
        rows += _commands(paths, Path(scratch))
        rows += [_first_run(paths["tower_pair"], Path(scratch))]
        rows += [_rig(world), _many(world, Path(scratch)), _hundreds(Path(scratch)), _circle(world)]
    method = (
        "The peer is `cv2.Stitcher`. Both use every core and paint at the photos' full resolution. "
        "A command is a whole process from JPEG files to a JPEG file, with a warm kernel cache; "
        "its time is the median of seven runs, taken in turn with the peer's. The first run has an "
        "empty cache. It and the hundreds of photos, which are 320 × 240 and fill a circle in "
        "five or ten rows, are timed once. The last four rows use rendered photos."
    )
    return [Table("In all", method, ("measure", "robustcv", "compared with", "ratio"), rows), table]


def _cases(cases: dict[str, Any], paths: dict[str, list[str]]) -> tuple[Table, list[list[str]]]:
    rows, ratios, right, closed, refusal = [], [], np.zeros(2, int), False, []
    for name, case in cases.items():
        photos = [cv2.imread(path) for path in paths[name]]
        repeats = 1 if len(photos) > 7 or name in LARGE else 3
        ours, panorama = timed(partial(_ours, photos), repeats)
        theirs, (kept, size) = timed(partial(_peer, name, photos), repeats, warm=False)
        used = panorama.used if panorama else []
        right += [group in (case["expected"] or [[]]) for group in (used, kept)]
        ratios.append(theirs / ours)
        if name == "parrington_360":
            links = [pair.images for pair in panorama.pairs if pair.matrix is not None]
            closed = panorama.report()["canvas"]["wraps"] and (0, len(photos) - 1) in links
        if name == "no_overlap":
            refusal = [duration(ours), duration(theirs), f"{ours / theirs:.1f}× the time"]
        expected = len(case["expected"][0]) if case["expected"] else 0
        sizes = [_size(panorama.image.shape if panorama else ()), _size(size)]
        times = [duration(ours), duration(theirs), f"{ours / theirs:.2f}×"]
        rows.append([name, expected, len(used), len(kept), *sizes, *times])
    header = ["case", "photos expected", "used", "used by OpenCV", "size", "OpenCV's size"]
    method = (
        "`stitch_images` and `cv2.Stitcher.stitch` in a warm process, on decoded arrays, with no "
        "options, except that OpenCV is told that the scans are scans. Where photos stay apart, "
        "robustcv searches larger copies before it gives up on them, and so can be the slower."
    )
    median, count = statistics.median(ratios), len(cases)
    counts = [f"{found} of {count}" for found in right]
    return Table("Each case", method, [*header, "time", "OpenCV's time", "time ratio"], rows), [
        ["cases with exactly the expected photos", *counts, ""],
        ["parrington_360 closes", "yes" if closed else "no", "", ""],
        ["warm call, median case", "", "", f"{median:.2f}× faster"],
        ["warm call, refusing two unrelated photos", *refusal],
    ]


def _unrelated(paths: dict[str, list[str]]) -> list[str]:
    """Refuse each two of the first photos of different scenes."""
    photos = [cv2.imread(paths[name][0]) for name in SCENES]
    pairs = [list(pair) for pair in itertools.combinations(photos, 2)]
    seconds, found = zip(*(timed(partial(_ours, pair), 1, warm=False) for pair in pairs))
    theirs = statistics.median(timed(partial(_peer, "", pair), 1, warm=False)[0] for pair in pairs)
    ours, refused = statistics.median(seconds), found.count(None)
    return [
        f"warm call, {len(pairs)} unrelated pairs ({refused} refused): the median",
        f"{duration(ours)}; at most {duration(max(seconds))}",
        duration(theirs),
        f"{ours / theirs:.1f}× the time",
    ]


def _ours(photos: list[np.ndarray]) -> Any:
    try:
        return robustcv.stitch_images(photos)
    except robustcv.NoSolutionError:
        return None


def _peer(name: str, photos: list[np.ndarray]) -> tuple[list[int], tuple[int, ...]]:
    stitcher = cv2.Stitcher.create(cv2.Stitcher_SCANS if "scans" in name else cv2.Stitcher_PANORAMA)
    status, picture = stitcher.stitch(photos)
    return ([], ()) if status else (sorted(map(int, stitcher.component())), picture.shape)


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} × {shape[0]}" if shape else "refused"


def _commands(paths: dict[str, list[str]], scratch: Path) -> list[list[str]]:
    rows, output = [], str(scratch / "panorama.jpg")
    for name in (*LARGE, *SMALL):
        peer = ["-c", PEER_COMMAND, output, *paths[name]]
        (ours, our_peak), (theirs, their_peak) = _in_turn(_stitch(paths[name], output), peer)
        row = [f"command, {name}", duration(ours), duration(theirs)]
        if name in SMALL:
            rows.append([*row, f"{ours - theirs:+.2f} s"])
            continue
        rows.append([*row, f"{theirs / ours:.2f}× faster"])
        row = [f"peak memory, {name}", f"{our_peak:.0f} MB", f"{their_peak:.0f} MB"]
        rows.append([*row, f"{our_peak / their_peak:.0%}"])
    return rows


def _stitch(paths: list[str], output: str) -> list[str]:
    return ["-m", "robustcv.stitch", "-q", *paths, "-o", output]


def _first_run(paths: list[str], scratch: Path) -> list[str]:
    command = _stitch(paths, str(scratch / "panorama.jpg"))
    cache = {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    (first, _), (second, _) = _in_turn(command, command, runs=1, variables=cache)
    row = ["first command after an install, tower_pair", duration(first)]
    return [*row, f"the second: {duration(second)}", f"{first - second:+.1f} s"]


def _in_turn(
    *commands: list[str], runs: int = 7, variables: dict[str, str] | None = None
) -> np.ndarray:
    """Return the median seconds and peak megabytes of each Python command line."""

    def measure(words: list[str]) -> list[float]:
        line = [sys.executable, "-c", STOPWATCH, sys.executable, *words]
        seconds, peak = subprocess.check_output(
            line, cwd=ROOT, env=os.environ | (variables or {})
        ).split()
        return [float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6]

    return np.median([[measure(words) for words in commands] for _ in range(runs)], axis=0)


def _rig(world: np.ndarray) -> list[str]:
    frames = [photograph(world, turned(yaw, 2), 1100, (1280, 720)) for yaw in (-20, 20)]
    panorama = robustcv.stitch_images(frames)
    height, width = panorama.mask.shape
    across, down = np.linspace(0, 1279, width, dtype="f4"), np.linspace(0, 719, height, dtype="f4")
    maps = np.meshgrid(across, down)
    jobs = partial(panorama.compose, frames), partial(cv2.remap, frames[0], *maps, cv2.INTER_LINEAR)
    ours, remap = np.median([[timed(job, 9)[0] for job in jobs] for _ in range(15)], axis=0)
    row = ["`compose`, two 720p frames", duration(ours), f"bilinear remap: {duration(remap)}"]
    return [*row, f"{ours / remap:.2f}×"]


def _many(world: np.ndarray, scratch: Path) -> list[str]:
    """Two rows of twenty photos, shuffled, against two rows of two."""
    paths = []
    for index in range(40):
        rotation = turned(index // 2 * 18, 9 if index % 2 else -6)
        paths.append(str(scratch / f"{index}.jpg"))
        cv2.imwrite(paths[-1], photograph(world, rotation, 1400, (800, 600)))
    shuffled = np.random.default_rng(0).permutation(paths).tolist()
    used = len(robustcv.stitch_images(shuffled).used)
    output = str(scratch / "panorama.jpg")
    (many, _), (few, _) = _in_turn(_stitch(shuffled, output), _stitch(paths[:4], output))
    warm = timed(lambda: robustcv.stitch_images(shuffled), 1, warm=False)[0]
    warm /= timed(lambda: robustcv.stitch_images(paths[:4]), 3)[0]
    result = f"{many / few:.1f}× ({warm:.1f}× in a warm process)"
    row = [f"command, 40 photos ({used} used)", duration(many), f"4 photos: {duration(few)}"]
    return [*row, result]


def _hundreds(scratch: Path) -> list[str]:
    """Shuffled circles of 125 and of 500 photos, with the same overlaps and detail."""
    rng, seconds, used = np.random.default_rng(0), [], []
    for rows in (5, 10):
        width, height = 820 * rows, 205 * rows
        noise = (rng.normal(0, 22, (height // grain, width // grain, 3)) for grain in (6, 16, 64))
        layers = [
            cv2.resize(n.astype("f4"), (width, height), None, 0, 0, cv2.INTER_CUBIC) for n in noise
        ]
        globe = cv2.convertScaleAbs(sum(layers), beta=128)
        paths = [str(scratch / f"{index}.jpg") for index in range(5 * rows * rows)]
        for place, path in zip(rng.permutation(len(paths)), paths):
            rotation = turned(
                place // rows * 72 / rows, (place % rows - (rows - 1) / 2) * 60 / rows
            )
            cv2.imwrite(path, photograph(globe, rotation, 130 * rows, (320, 240)))
        job = partial(robustcv.stitch_images, paths)
        took, panorama = timed(job, 1, warm=rows == 5)  # large sets have a kernel of their own
        seconds.append(took)
        used.append(len(panorama.used))
    row = [f"warm call, 500 photos ({used[1]} used)", duration(seconds[1])]
    return [
        *row,
        f"125 ({used[0]} used): {duration(seconds[0])}",
        f"{seconds[1] / seconds[0]:.1f}×",
    ]


def _circle(world: np.ndarray) -> list[str]:
    rng = np.random.default_rng(0)
    truth = [turned(30 * k + rng.normal(0, 2), *rng.normal(0, 2, 2)) for k in rng.permutation(12)]
    photos = [photograph(world, rotation, 800, (800, 600)) for rotation in truth]
    noisy = [photo * rng.uniform(0.8, 1) + rng.normal(0, 2, photo.shape) for photo in photos]
    cameras = robustcv.stitch_images([photo.clip(0, 255).astype("u1") for photo in noisy]).cameras
    frames = [camera.rotation @ rotation.T for camera, rotation in zip(cameras, truth)]
    worst = max(np.degrees(np.linalg.norm(cv2.Rodrigues(frames[0].T @ f)[0])) for f in frames)
    return [
        f"worst camera in a circle of 12 ({len(cameras)} used)",
        f"{worst:.4f}°",
        "the truth",
        "",
    ]
