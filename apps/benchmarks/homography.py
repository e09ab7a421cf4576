"""`find_homography` against OpenCV's RANSAC and USAC_MAGSAC, PoseLib and SupeRANSAC."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import poselib
import pysuperansac

from apps.benchmarks.harness import Table, duration, reference_data, timed
from robustcv import RobustCVError, find_homography, set_threads

PEERS = ("opencv-python-headless", "poselib", "pysuperansac")
THRESHOLD, ITERATIONS = 3.0, 10_000
OURS = "robustcv"
TRUTH = np.array([[0.95, 0.1, 60], [-0.07, 1.04, 25], [6e-5, -4e-5, 1]])
SIZE = np.array([2000, 1500])
CORNERS = SIZE * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def ours(src: np.ndarray, dst: np.ndarray) -> np.ndarray | None:
    try:
        return find_homography(src, dst).matrix
    except RobustCVError:
        return None


def opencv(method: int, src: np.ndarray, dst: np.ndarray) -> np.ndarray | None:
    return cv2.findHomography(src, dst, method, THRESHOLD, maxIters=ITERATIONS)[0]


def pose_lib(src: np.ndarray, dst: np.ndarray) -> np.ndarray | None:
    options = {"max_reproj_error": THRESHOLD, "max_iterations": ITERATIONS}
    return poselib.estimate_homography(src, dst, options)[0]


def superansac(src: np.ndarray, dst: np.ndarray) -> np.ndarray | None:
    config = pysuperansac.RANSACSettings()
    config.inlier_threshold, config.max_iterations = THRESHOLD, ITERATIONS
    config.sampler = pysuperansac.SamplerType.Uniform  # its default needs matches sorted by score
    sizes = [*(src.max(axis=0) + 1), *(dst.max(axis=0) + 1)]
    matrix, inliers, *_ = pysuperansac.estimateHomography(np.hstack([src, dst]), sizes, [], config)
    return matrix if len(inliers) else None


ESTIMATORS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray | None]] = {
    OURS: ours,
    "RANSAC": functools.partial(opencv, cv2.RANSAC),
    "USAC_MAGSAC": functools.partial(opencv, cv2.USAC_MAGSAC),
    "PoseLib": pose_lib,
    "SupeRANSAC": superansac,
}
HEADER = ["measure", *ESTIMATORS]


@dataclass(frozen=True)
class Problem:
    """Matches, and points known to correspond on which an answer is scored."""

    name: str
    src: np.ndarray
    dst: np.ndarray
    check_src: np.ndarray
    check_dst: np.ndarray


def apply(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    mapped = np.column_stack([points, np.ones(len(points))]) @ np.transpose(matrix)
    with np.errstate(all="ignore"):
        return mapped[:, :2] / mapped[:, 2:]


def measure(problems: list[Problem], repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """Return errors and times, each (estimators, problems). With no answer the error is NaN."""
    errors, times = np.full((2, len(ESTIMATORS), len(problems)), np.nan)
    for j, problem in enumerate(problems):
        for i, estimator in enumerate(ESTIMATORS.values()):
            job = functools.partial(estimator, problem.src, problem.dst)
            times[i, j], matrix = timed(job, repeats, warm=j == 0)
            if matrix is not None:
                offsets = apply(matrix, problem.check_src) - problem.check_dst
                errors[i, j] = np.nan_to_num(np.linalg.norm(offsets, axis=1).mean(), nan=np.inf)
    return errors, times


@functools.cache
def features(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return OpenCV's own AKAZE points and descriptors, and the photo's corners."""
    image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    keys, descriptors = cv2.AKAZE_create().detectAndCompute(image, None)
    corners = CORNERS // SIZE * (np.array(image.shape[::-1]) - 1)
    return np.array([key.pt for key in keys]), descriptors, corners


def real_problems() -> tuple[list[Problem], list[Problem]]:
    """Return every reference pair with the ratio test, and every one without it."""
    folder = reference_data("homography")
    with_test, without = [], []
    for case in json.loads((folder / "cases.json").read_text("utf-8")):
        if "matches" in case:
            table = np.loadtxt(folder / case["matches"], delimiter=",", skiprows=1)
            src, dst, clear = table[:, :2], table[:, 2:4], np.ones(len(table), bool)
        else:
            src, query, corners = features(folder / case["image1"])
            points, train, _ = features(folder / case["image2"])
            pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(query, train, k=2)
            dst = points[[best.trainIdx for best, _ in pairs]]
            clear = np.array([best.distance < 0.8 * second.distance for best, second in pairs])
        if "check_points" in case:
            checks = np.hsplit(np.array(case["check_points"]), 2)
        else:
            checks = [corners, apply(case["H"], corners)]
        with_test.append(Problem(case["name"], src[clear], dst[clear], *checks))
        without.append(Problem(case["name"], src.copy(), dst.copy(), *checks))
    return with_test, without


def time_rows(name: str, times: np.ndarray) -> list[list[object]]:
    """Return a row of median times, and one of ours over each peer's."""
    ours, *peers = np.median(times, axis=1)
    ratios = [f"{ours / peer:.2g}" for peer in peers]
    return [[name, *map(duration, (ours, *peers))], ["our time over the peer's", "", *ratios]]


def real_table(title: str, problems: list[Problem], repeats: int) -> Table:
    errors, times = measure(problems, repeats)
    solved, wild = (errors < 5).sum(axis=1), (errors > 50).sum(axis=1)
    share = np.mean([(errors < limit).mean(axis=1) for limit in range(1, 11)], axis=0)
    lost = [
        f"{problem.name} ({'refused' if np.isnan(mine) else f'{mine:.1f} px'})"
        for problem, (mine, *theirs) in zip(problems, errors.T)
        if not mine < 5 and any(error < 5 for error in theirs)
    ]
    return Table(
        title,
        f"{len(problems)} pairs of the Oxford, homogr and EVD sets. All get the same matches, with "
        "no scores: OpenCV's AKAZE matches, or for EVD its own. The peers get a 3 px threshold and "
        f"{ITERATIONS:,} iterations; robustcv gets no options. SupeRANSAC samples uniformly, as "
        "the matches are not sorted, and keeps its default of at least 1,000 iterations. One "
        "thread. The error is the mean "
        "over the corners, or over a pair's check points. Solved by a peer but not by robustcv: "
        f"{', '.join(lost) or 'none'}.",
        HEADER,
        [
            ["pairs solved (under 5 px)", *solved],
            ["share solved, over limits of 1 to 10 px", *(f"{value:.3f}" for value in share)],
            ["matrices returned over 50 px off", *wild],
            *time_rows("median time", times),
        ],
    )


def synthetic(count: int, wrong: float, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    src = rng.uniform(0, SIZE, (count, 2))
    dst = apply(TRUTH, src) + rng.normal(size=src.shape)
    spoilt = rng.permutation(count)[: round(wrong * count)]
    dst[spoilt] = rng.uniform(0, SIZE, (len(spoilt), 2))
    return Problem("synthetic", src, dst, CORNERS, apply(TRUTH, CORNERS))


def two_planes(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    src = rng.uniform(0, (1280, 720), (500, 2))
    dst = apply(TRUTH, src) + rng.normal(0, 0.5, src.shape)
    dst[:, 0] += 0.08 * np.maximum(src[:, 0] - 768, 0)
    larger = src[src[:, 0] < 768]
    return Problem("two planes", src, dst, larger, apply(TRUTH, larger))


def synthetic_table() -> Table:
    errors, many_times = measure([synthetic(17_076, 0.5, seed) for seed in range(20)], 1)
    error = errors.mean(axis=1)
    fold = np.median(measure([two_planes(seed) for seed in range(20)], repeats=1)[0], axis=1)
    errors, times = measure([synthetic(2000, 0.9, seed) for seed in range(50)], repeats=1)
    solved = (errors < 5).sum(axis=1)
    sizes = np.geomspace(5, 500, 1000).round().astype(int).tolist()
    noise = (synthetic(size, 1.0, seed) for seed, size in enumerate(sizes))
    fooled = sum(ours(problem.src, problem.dst) is not None for problem in noise)
    return Table(
        "Synthetic matches",
        f"Points in {SIZE[0]} × {SIZE[1]} px with 1 px of Gaussian noise; wrong matches have a "
        "uniformly random target. The two planes are 500 points in 1280 × 720 px with 0.5 px of "
        "noise, folded at x = 768 by a slope of 0.08. The estimators are set up as above.",
        HEADER,
        [
            ["17,076 matches, 50% wrong, 20 seeds: mean error", *(f"{e:.3f} px" for e in error)],
            *time_rows("their median time", many_times),
            ["2,000 matches, 90% wrong: solved of 50", *solved],
            *time_rows("their median time", times),
            ["1,000 sets of 5 to 500 random matches: models returned", fooled, *["not run"] * 4],
            ["two planes, 20 seeds: median error on the larger", *(f"{e:.2f} px" for e in fold)],
        ],
    )


def run() -> list[Table]:
    with_test, without = real_problems()
    set_threads(1)
    tables = [
        real_table("Real pairs, with a ratio test of 0.8", with_test, repeats=5),
        real_table("Real pairs, with no ratio test", without, repeats=1),
        synthetic_table(),
    ]
    set_threads(None)
    return tables
