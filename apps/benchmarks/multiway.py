"""Groups of room fragments, each placed in one frame by `register_scans`."""

import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

import robustcv
from apps.benchmarks.harness import Table, duration
from apps.calibrate import sources
from apps.calibrate.trials import is_right_room

PEERS = ()
_SCENES, _FIRST, _STRIDE, _LENGTH = ("lab", "hotel3", "home_md"), 4, 6, 12
_LOST_DEGREES, _LOST_METRES = 25, 1.2  # more than drift leaves in a group


def groups(shuffled: bool) -> Iterator[dict[str, np.ndarray]]:
    """Yield runs of a scene's fragments with their poses, or every second of them in any order."""
    for scene in _SCENES:
        poses = sources.room_poses(scene)
        names = list(poses)
        for first in range(_FIRST, len(names) - _LENGTH + 1, _STRIDE):
            run = names[first : first + _LENGTH]
            if shuffled:
                run = list(np.random.default_rng(first).permutation(run[::2]))
            yield {name: poses[name] for name in run}


def outcomes(found: robustcv.Placement, truth: np.ndarray) -> Iterator[str]:
    """Yield what became of each scan but the one whose frame is used."""
    for i, (pose, true) in enumerate(zip(found.poses, np.linalg.solve(truth[found.frame], truth))):
        if i in found.unplaced:
            yield "left out"
        elif not is_right_room(pose, true, _LOST_DEGREES, _LOST_METRES):
            yield "wrong"
        elif i != found.frame:
            yield "right" if is_right_room(pose, true) else "drifted"


def run() -> list[Table]:
    rows, kinds = [], ("right", "drifted", "left out", "wrong")
    for label, shuffled in ("twelve in order", False), ("six of twelve, shuffled", True):
        counts: Counter[str] = Counter()
        seconds = []
        for group in groups(shuffled):
            scans = [sources.scan("scans2", name) for name in group]
            began = time.perf_counter()
            found = robustcv.register_scans(scans, details=True)
            seconds.append(time.perf_counter() - began)
            counts.update(outcomes(found, np.array(list(group.values()))))
        times = duration(float(np.median(seconds)))
        rows.append((label, len(seconds), *(counts[kind] for kind in kinds), times))
    return [
        Table(
            "Groups of room fragments",
            "Overlapping runs of the three scenes of [Rooms](#rooms), on all cores. Each scan but "
            "the first is right within 15° and 0.3 m, has drifted within 25° and 1.2 m, or is "
            "wrong. Some runs have a gap that no pair spans, so some scans should be left out. The "
            "checks of links were set on other runs of these scenes.",
            ("fragments", "groups", *kinds, "median time"),
            rows,
        )
    ]
