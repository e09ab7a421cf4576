"""Sketched IRLS, section 6.1: stitching with l2 and l1 homographies, and the time that l1 takes."""

import contextlib
import json
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

import robustcv
from apps.benchmarks.harness import ROOT, reference_data
from apps.reproduce import plots
from apps.reproduce.measuring import Curve, cpu_timed, fit_curve, ratio
from apps.reproduce.outcome import Outcome, Row
from apps.reproduce.variants import CANONICAL, DEFAULT, USUAL

ESTIMATORS = {"ℓ2": "l2", "ℓ1": "l1", DEFAULT: "auto"}
_RATIO = 0.8  # of the matches that are drawn and timed; the paper does not give its own
_WRONG = 3.0  # pixels
_CLOSE = 0.01  # a cost within this share of the optimum counts as converged


@dataclass(frozen=True)
class Setup:
    real: bool  # whether to take real photos, where the reference data has them
    matches: int = 17_076  # for the timing
    sketch_size: int = 341
    ratios: tuple[float, ...] = (0.7, _RATIO, 0.9, 1.0)
    megapixels: float = 2.0


QUICK, FULL = Setup(real=False), Setup(real=True, megapixels=10.1)


def run(setup: Setup) -> Outcome:
    name, photos, truth = _photos(setup)
    found = robustcv.match_images(*photos, ratio=None, mutual=False, megapixels=setup.megapixels)
    kept = {limit: found.scores <= limit for limit in (*setup.ratios, _RATIO)}
    src, dst = found.src[kept[_RATIO]], found.dst[kept[_RATIO]]
    fits = {
        label: robustcv.find_homography(src, dst, estimator=estimator).matrix
        for label, estimator in ESTIMATORS.items()
    }
    truth = fits[DEFAULT] if truth is None else truth
    errors = [
        {"ratio test": limit, **_error_row(found.src[kept[limit]], found.dst[kept[limit]], truth)}
        for limit in setup.ratios
    ]
    curves, timings = _race(*_resampled(src, dst, setup.matches), truth, setup.sketch_size)
    figure, grid = plots.panels(f"Stitching {name} (6.1)", 4, 2)
    pictures = {label: _overlay(photos, fits[label]) for label in ("ℓ2", "ℓ1")}
    panorama = robustcv.stitch_images(photos, scale=0.25)
    pictures[f"{DEFAULT}: stitch_images"] = np.where(panorama.mask[..., None], panorama.image, 255)
    for axes, (label, picture) in zip(grid, pictures.items()):
        axes.imshow(picture[..., 2::-1])
        axes.set_title(label, fontsize=10)
        axes.set_axis_off()
    title = f"{setup.matches:,} matches"
    plots.draw_curves(grid[3], title, curves, "ℓ1 cost / optimum − 1", floor=1e-6)
    method = (
        f"AKAZE matches of {name}. An error is the mean distance in pixels from the true "
        "homography (for real photos, from the default's) at the right matches. For the timing, "
        f"those that pass a ratio test of {_RATIO} are drawn again, with jitter, to make "
        f"{setup.matches:,}; their DLT rows are sketched to {setup.sketch_size}."
    )
    tables = {"Error in pixels": errors, "The l1 fit": timings}
    return Outcome(method, plots.add_legend(figure), tables, {title: curves})


def _photos(setup: Setup) -> tuple[str, list[np.ndarray], np.ndarray | None]:
    """Return a name, two photos, and the true homography between them if it is known."""
    if setup.real:
        with contextlib.suppress(SystemExit):  # the reference data is absent
            folder = reference_data("stitching") / "river"
            photos = [robustcv.read_image(folder / f"boat{number}.jpg") for number in (1, 2)]
            return "two real photos of a river", photos, None
    folder = ROOT / "data"
    truth = np.array(json.loads((folder / "photos.json").read_text("utf-8"))["left_to_right"])
    photos = [robustcv.read_image(folder / f"{side}.jpg") for side in ("left", "right")]
    return "the sample photos", photos, truth


def _warp(H: np.ndarray, points: np.ndarray) -> np.ndarray:
    moved = points @ H[:, :2].T + H[:, 2]
    return moved[:, :2] / moved[:, 2:]


def _right(src: np.ndarray, dst: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the source points of the right matches."""
    return src[np.linalg.norm(_warp(truth, src) - dst, axis=1) < _WRONG]


def _distance(H: np.ndarray, truth: np.ndarray, points: np.ndarray) -> float:
    return float(np.linalg.norm(_warp(H, points) - _warp(truth, points), axis=1).mean())


def _error_row(src: np.ndarray, dst: np.ndarray, truth: np.ndarray) -> Row:
    right = _right(src, dst, truth)
    row: Row = {"matches": len(src), "wrong, %": 100 * (1 - len(right) / len(src))}
    for label, estimator in ESTIMATORS.items():
        try:
            H = robustcv.find_homography(src, dst, estimator=estimator).matrix
            row[label] = _distance(H, truth, right)
        except robustcv.NoSolutionError:
            row[label] = None
    return row


def _resampled(src: np.ndarray, dst: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    chosen = rng.integers(len(src), size=count)
    jitter = rng.normal(0, 0.2, (2, count, 2))
    return src[chosen] + jitter[0], dst[chosen] + jitter[1]


def _dlt_system(src: np.ndarray, dst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two rows of each normalised match, with the homography's last entry at 1."""
    src, dst = ((p - p.mean(axis=0)) / np.sqrt(p.var(axis=0).mean()) for p in (src, dst))
    A = np.zeros((len(src), 2, 8))
    A[:, 0, 0:3] = A[:, 1, 3:6] = np.column_stack([src, np.ones(len(src))])
    A[:, :, 6:] = -dst[:, :, None] * src[:, None, :]
    return A.reshape(-1, 8), dst.ravel()


def _race(
    src: np.ndarray, dst: np.ndarray, truth: np.ndarray, size: int
) -> tuple[dict[str, Curve], list[Row]]:
    """Follow each l1 solver on the DLT rows, and run `find_homography` with it too."""
    (A, b), right = _dlt_system(src, dst), _right(src, dst, truth)
    optimum = robustcv.solve(A, b).cost
    curves: dict[str, Curve] = {}
    rows = []
    for variant in USUAL:
        job = partial(robustcv.solve, A, b, **variant.options(size))
        curve = fit_curve(job, lambda x: float(abs(A @ x - b).sum() / optimum - 1), repeats=5)
        curves[variant.label] = curve
        estimator = "auto" if variant.label == DEFAULT else "l1"
        options = {"estimator": estimator, **variant.options(size)}
        seconds, estimate = cpu_timed(partial(robustcv.find_homography, src, dst, **options))
        close, canonical = curve.seconds_to(_CLOSE), curves[CANONICAL]
        rows.append(
            {
                "method": variant.label,
                "cost / optimum": 1 + curve.errors[-1],
                "seconds run": curve.seconds[-1],
                "speed-up of the run": ratio(canonical.seconds[-1], curve.seconds[-1]),
                "seconds to within 1%": close,
                "speed-up to 1%": ratio(canonical.seconds_to(_CLOSE), close),
                "find_homography, seconds": seconds,
                "its error, pixels": _distance(estimate.matrix, truth, right),
            }
        )
    return curves, rows


def _overlay(photos: list[np.ndarray], H: np.ndarray, width: int = 400) -> np.ndarray:
    """Lay the first photo over the second, so that a wrong homography shows as a double image."""
    shrink = width / photos[1].shape[1]
    height = round(shrink * len(photos[1]))
    place = np.array([[1, 0, 0.9 * width], [0, 1, 0.25 * height], [0, 0, 1]])
    zoom, canvas = np.diag([shrink, shrink, 1]), (2 * width, round(1.5 * height))
    layers = []
    for photo, matrix in zip(photos, (zoom @ H @ np.linalg.inv(zoom), np.eye(3))):
        small = cv2.resize(photo, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        layer = cv2.cvtColor(small, cv2.COLOR_BGR2BGRA).astype(np.float32)
        layers.append(cv2.warpPerspective(layer, place @ matrix, canvas))
    total = layers[0] + layers[1]
    cover = total[..., 3:] / 255
    return np.where(cover > 0.01, total[..., :3] / np.maximum(cover, 0.01), 255).astype(np.uint8)
