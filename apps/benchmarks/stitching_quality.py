"""How panoramas look, beside ``cv2.Stitcher``'s: light, colour, closed circles and parallax."""

import importlib.util
import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration, reference_data
from apps.benchmarks.stitching_peers import Stitched, opencv

PEERS = ("opencv-python-headless",)

Stitcher = Callable[[Sequence[Path]], AbstractContextManager[tuple[Any, float]]]
SETS = ("backlit_360", "pillar_360", "action_360", "fisheye_360", "square_sphere", "bracket_row")
FAR_APART = ("red_car", "lamp_posts")  # pairs that no homography links
TONES = {"darkest": ".2f", "false_colour": ".2f", "steps": ".2f", "gap": ".0f"}
SEAMS = {"p90": ".1f", "ssim": ".3f", "torn": ".0f", "bend": ".2f", "lean": ".1f", "strain": ".2f"}
AVERAGES: dict[str, Any] = {
    "p90": np.nanmedian,
    "ssim": np.nanmean,
    "torn": np.mean,
    "time": np.mean,
}
ANY_STITCHER = ("darkest", "false_colour", "p90", "ssim", "time")  # these need no seam or link


def run() -> list[Table]:
    stitchers = {"robustcv": ours, "cv2.Stitcher": opencv}
    return [
        tone_table(stitchers, SETS),
        parallax_table({**stitchers, 'robustcv, `warp="global"`': partial(ours, warp="global")}),
    ]


@contextmanager
def ours(paths: Sequence[Path], warp: str = "auto") -> Iterator[tuple[Any, float]]:
    start = time.perf_counter()
    try:
        panorama = robustcv.stitch_images(paths, warp=warp)
    except robustcv.NoSolutionError:
        panorama = None
    yield panorama, time.perf_counter() - start


def tone_table(stitchers: Mapping[str, Stitcher], names: Sequence[str]) -> Table:
    """Measure the light and colour of some sets."""
    rows, cases = [], _cases("stitching2")
    robustcv.stitch_images(cases["bracket_row"])  # loads the kernels
    for name in names:
        for label, stitcher in stitchers.items():
            found = _measure("tone_quality", stitcher, cases[name])
            used = f"{found['used']} of {len(cases[name])}"
            rows.append([name, label, used, *_cells(found, TONES), duration(found["time"])])
    method = (
        "`darkest` is the least ratio of the panorama's brightness to a photo's own, where that "
        "photo lies. `false_colour` is the thousandths of the picture that have far more chroma "
        "than any photo there. `steps` is the mean jump in grey level where a seam crosses a "
        "smooth area, and `gap` the degrees of a circle that no link spans (`bracket_row` is no "
        "circle); peers do not tell their seams and links. A time is that of one warm run from "
        "the files, on every core, at full size."
    )
    return Table("Light and colour", method, ["set", "stitcher", "photos", *TONES, "time"], rows)


def parallax_table(stitchers: Mapping[str, Stitcher], every: int = 1) -> Table:
    """Measure the joins of every so many hand-held pairs. The first stitcher is ours."""
    names, cases = zip(*list(_cases("parallax").items())[::every])
    robustcv.stitch_images(cases[0], warp="mesh")  # loads the kernels
    found = {
        k: [_measure("seam_quality", s, paths) for paths in cases] for k, s in stitchers.items()
    }
    (first, own), *others = found.items()
    near = [row for name, row in zip(names, own) if name not in FAR_APART]
    rows = [_summary(first, own, own)]
    if len(near) < len(own):
        rows.append(_summary(f"{first}, without the pairs taken far apart", near, near))
    for label, theirs in others:
        rows.append(_summary(label, theirs, theirs))
        if any(a["used"] != b["used"] for a, b in zip(own, theirs)):
            rows.append(_summary(f"{first}, on those pairs", own, theirs))
    method = (
        f"{len(cases)} hand-held pairs. Lengths are thousandths of a photo's diagonal. `p90` is "
        "the 90th percentile of the distance between the ends of verified SIFT matches (median "
        "of the pairs), `ssim` that of the two photos over their overlap, and `torn` the length "
        "of seam that looks like neither photo (means). `bend` and `lean` (degrees) of straight "
        "lines and local `strain` are the worst of any pair. The last four need the seams, which "
        "peers do not tell. The time is the mean of one warm run of each pair."
    )
    return Table("Parallax", method, ["stitcher", "pairs joined", *SEAMS, "time"], rows)


def _cases(group: str) -> dict[str, list[Path]]:
    folder = reference_data(group)
    cases = json.loads((folder / "cases.json").read_text())
    return {case["name"]: [folder / file for file in case["images"]] for case in cases}


def _measure(name: str, stitcher: Stitcher, paths: Sequence[Path]) -> dict[str, float]:
    """Return the figures of one of the measures that come with the reference data."""
    file = reference_data("parallax").parents[1] / "bench" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    with stitcher(paths) as (panorama, seconds), warnings.catch_warnings():
        if panorama is None:
            return {"used": 0, "time": seconds}
        warnings.simplefilter("ignore", RuntimeWarning)  # means over a peer's unknown seams
        figures = module.measure(panorama, [robustcv.read_image(path) for path in paths])
    known = ANY_STITCHER if isinstance(panorama, Stitched) else figures
    kept = {key: value for key, value in figures.items() if key in known}
    return {**kept, "used": len(panorama.used), "time": seconds}


def _summary(label: str, rows: list[dict[str, float]], joined: list[dict[str, float]]) -> list[str]:
    """Sum up `rows` over the pairs that have a picture in `joined` too."""
    chosen = [row for row, other in zip(rows, joined) if row["used"] and other["used"]]
    if not chosen:
        return [label, f"0 of {len(rows)}", *_cells({}, SEAMS), ""]
    total = {key: AVERAGES.get(key, np.max)([row[key] for row in chosen]) for key in chosen[0]}
    return [label, f"{len(chosen)} of {len(rows)}", *_cells(total, SEAMS), duration(total["time"])]


def _cells(figures: Mapping[str, float], formats: Mapping[str, str]) -> list[str]:
    return [format(figures[key], spec) if key in figures else "" for key, spec in formats.items()]
