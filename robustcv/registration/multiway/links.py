"""The pairs of scans that are registered: by a search until all are joined, then from a start."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.geometry.sim3 import inverse
from robustcv.progress import Progress
from robustcv.registration.coarse.starts import local_start
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Budget, Options, Problem
from robustcv.registration.pipeline import align
from robustcv.threads import parallel_map

_BATCH = 4  # pairs searched at once; fixed, so that threads do not change which are tried
_LEAST_OVERLAP, _OVERLAP_SAMPLE = 0.2, 200  # a share, and points: less seldom gives a link
_MOST_GAP = 4.0  # spacings that three right links leave open; a wrong one leaves dozens

Pair = tuple[int, int]  # the positions of the source and the target
Hypotheses = dict[Pair, Hypothesis]
Poses = dict[int, np.ndarray]  # between local frames, by the position of the scan


def turn_of(pair: Pair) -> tuple[int, int]:
    """Return the key of the order in which pairs are searched: neighbours in the list first."""
    return abs(pair[0] - pair[1]), min(pair)


def connect(scans: Sequence[Scan], search: str, options: Options, progress: Progress) -> Hypotheses:
    """Search pairs in turn, until all scans are joined beyond doubt."""

    def register(pair: Pair) -> Hypothesis:
        source, target = scans[pair[0]], scans[pair[1]]
        start = local_start(source, target, np.eye(4))
        return align_pair(source, target, start, search, options)

    n = len(scans)
    groups = np.arange(n)
    pairs = sorted(((i, j) for i in range(n) for j in range(i)), key=turn_of)
    useful = (pair for pair in pairs if groups[pair[0]] != groups[pair[1]])
    found: Hypotheses = {}
    while batch := list(itertools.islice(useful, _BATCH)):
        progress("joining scans", n - len(set(groups)), n - 1)
        for pair, hypothesis in zip(batch, parallel_map(register, batch)):
            if hypothesis.trusted:
                found[pair] = hypothesis
                for scan in _joined_by(pair, found):
                    groups[groups == groups[scan]] = groups[pair[0]]
    return found


def _joined_by(pair: Pair, found: Hypotheses) -> set[int]:
    """Return the scans that a new pair settles: by being sure, or by closing a triangle."""
    (i, j), new = pair, found[pair]
    if len(new.unconstrained):
        return set()
    if not new.decision.keep_searching:
        return {i, j}
    firm = {ends: h.T_target_source for ends, h in found.items() if not len(h.unconstrained)}
    firm |= {(target, source): inverse(pose) for (source, target), pose in firm.items()}
    thirds = {
        k
        for source, k in firm
        if source == i
        and (k, j) in firm
        and new.pairing.moved_by(firm[pair], firm[k, j] @ firm[i, k]) < _MOST_GAP
    }
    return thirds and thirds | {i, j}


def close_loops(
    scans: Sequence[Scan], poses: Poses, known: Hypotheses, options: Options, progress: Progress
) -> Hypotheses:
    """Register the other pairs that the poses lay on each other."""
    pairs = [(i, j) for i in sorted(poses) for j in range(i) if j in poses and (i, j) not in known]
    done = itertools.count(1)

    def register(pair: Pair) -> Hypothesis | None:
        source, target, start = scans[pair[0]], scans[pair[1]], implied(poses, pair)
        progress("closing loops", next(done), len(pairs))
        if overlap(source, target, start) < _LEAST_OVERLAP:
            return None
        hypothesis = align_pair(source, target, start, "close", options)
        return hypothesis if hypothesis.trusted else None

    return {pair: h for pair, h in zip(pairs, parallel_map(register, pairs)) if h}


def reached(pairs: Collection[Pair], first: int) -> set[int]:
    """Return the scans that a chain of these pairs ties to one."""
    found = {first}
    while more := {scan for pair in pairs if found & set(pair) for scan in pair} - found:
        found |= more
    return found


def implied(poses: Poses, pair: Pair) -> np.ndarray:
    """Return the T_target_source that the poses give a pair."""
    return inverse(poses[pair[1]]) @ poses[pair[0]]


def align_pair(
    source: Scan, target: Scan, start: np.ndarray, plan: str, options: Options
) -> Hypothesis:
    """Return the best hypothesis for one pair, whatever other pairs came before."""
    rng = np.random.default_rng(options.solver.seed)
    return align(Problem(source, target, start, options, Budget(), rng), plan)


def overlap(source: Scan, target: Scan, pose: np.ndarray) -> float:
    """Return the share of a scan within a few spacings of the other: the larger of the two."""
    shares = []
    for asked, other, T in (source, target, pose), (target, source, inverse(pose)):
        points = asked.base_level.points[asked.base_level.spread(_OVERLAP_SAMPLE)]
        shares.append(
            np.mean(other.base_level.nearest(points, T, 3 * other.base_level.spacing)[0] >= 0)
        )
    return float(max(shares))
