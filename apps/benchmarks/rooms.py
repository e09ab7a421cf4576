"""Room fragments from no start, against KISS-Matcher and Open3D, each followed by ICP."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable

import kiss_matcher
import numpy as np
from threadpoolctl import threadpool_limits

import robustcv
from apps.benchmarks import registration_peers as peers
from apps.benchmarks.harness import Table, duration
from apps.calibrate import sources
from apps.calibrate.trials import is_right_room

PEERS = ("kiss-matcher", "open3d")
VOXEL = 0.05  # metres, the benchmark's usual one
_BASE = VOXEL / 3  # the peers' ICP ends at this voxel
_FEWEST_INLIERS = 5  # below which KISS-Matcher's own examples take its answer for a failure

Answer = tuple[np.ndarray, bool] | None  # the pose and whether it is doubtful, or a refusal


def ours(source: np.ndarray, target: np.ndarray) -> Answer:
    try:
        result = robustcv.register_clouds(source, target)
    except robustcv.NoSolutionError:
        return None
    return result.matrix, result.doubtful


def kiss(source: np.ndarray, target: np.ndarray) -> Answer:
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(VOXEL))
    found = matcher.estimate(source.astype(np.float32), target.astype(np.float32))
    if not found.valid or matcher.get_num_final_inliers() < _FEWEST_INLIERS:
        return None
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = found.rotation, found.translation
    return peers.open3d_refine(source, target, pose, _BASE), False


def open3d(source: np.ndarray, target: np.ndarray) -> Answer:
    return peers.open3d_global(source, target, np.eye(4), _BASE), False


METHODS: dict[str, Callable[[np.ndarray, np.ndarray], Answer]] = {
    "robustcv": ours,
    "KISS-Matcher + ICP": kiss,
    "Open3D RANSAC + ICP": open3d,
}


def run() -> list[Table]:
    bands = "over 30%", "10 to 30%", "none"
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    robustcv.warm_up()
    peers.use_one_thread()
    robustcv.set_threads(1)
    with threadpool_limits(1):
        for source, overlap in sources.rooms():
            band, pair = bands[0 if overlap > 0.3 else 1 if overlap else 2], source.pair()
            for name, method in METHODS.items():
                began = time.process_time()
                answer = method(pair.source, pair.target)
                seconds[band, name].append(time.process_time() - began)
                counts[band, name].update(_outcome(answer, pair.truth))
    robustcv.set_threads(None)
    rows = []
    for band in bands:
        own = np.mean(seconds[band, "robustcv"])
        for name in METHODS:
            count, mean = counts[band, name], np.mean(seconds[band, name])
            right, wrong = (
                f"{count[key]}" + f" ({count[key + '?']} doubtful)" * (name == "robustcv")
                for key in ("right", "wrong")
            )
            label = f"{band}, {len(seconds[band, name])} pairs"
            times = duration(float(mean)), f"{mean / own:.1f}"
            rows.append((label, name, right, count["refused"], wrong, *times))
    return [
        Table(
            "Room fragments from no start",
            "Three scenes of 3DMatch and 3DLoMatch (Zeng et al., 2017; Huang et al., 2021). A pose "
            "is right within 15° and 0.3 m. One thread each, in processor time. The peers get a "
            "voxel of 5 cm; Open3D never refuses. robustcv's rule was fitted on these scenes among "
            "others: [confidence](confidence.md#verdicts) has its counts with each one left out.",
            ("overlap", "method", "right", "refused", "wrong", "mean time", "over robustcv's"),
            rows,
        )
    ]


def _outcome(answer: Answer, truth: np.ndarray) -> list[str]:
    if answer is None:
        return ["refused"]
    key = "right" if is_right_room(answer[0], truth) else "wrong"
    return [key, key + "?"] if answer[1] else [key]
