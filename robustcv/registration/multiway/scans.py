"""Multiway registration: pairwise links, loop closures and a pose graph (Choi et al., 2015)."""

import itertools
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np

from robustcv.checks import one_of
from robustcv.clouds.spatial.resampling import with_faces_sampled
from robustcv.clouds.spatial.scan import Scan
from robustcv.errors import InputError, NoSolutionError
from robustcv.geometry.sim3 import inverse, shift_by
from robustcv.progress import Progress, silent
from robustcv.registration.api import SEARCHES, warn_of_doubt
from robustcv.registration.coarse.starts import local_start
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.multiway.pose_graph import Link, misfit, relax, sqrt_information
from robustcv.registration.options import Budget, Options, Problem
from robustcv.registration.pipeline import align
from robustcv.registration.result import Registration, to_registration
from robustcv.registration.target import ScanLike, as_scan
from robustcv.solver.options import SolverOptions
from robustcv.threads import parallel_map, serial_blas

log = logging.getLogger(__name__)

_BATCH = 4  # pairs searched at once; fixed, so that threads do not change which are tried
_LEAST_OVERLAP, _OVERLAP_SAMPLE = 0.2, 200  # a share, and points: less seldom gives a link
_MOST_GAP = 4.0  # spacings that three right links leave open; a wrong one leaves dozens
_LEAST_DOUBT = 0.05  # a link weighs as its odds, up to about one over this
_MOST_MISFIT = 2.0  # spacings, more than drift leaves on a right link

Hypotheses = dict[tuple[int, int], Hypothesis]  # by the positions of the source and the target
Poses = dict[int, np.ndarray]  # between local frames, by the position of the scan


@dataclass(frozen=True, eq=False)
class Placement:
    """The poses of many scans in one frame, and the registrations that they rest on.

    Attributes
    ----------
    poses : (n, 4, 4) array
        Entry i takes the points of scan i to the common frame. It is NaN for an unplaced scan.
    confidence : (n,) array
        Of each scan, that of the weakest link on its surest chain of links to the scan `frame`.
        It is 1 for that scan, and 0 for an unplaced one.
    links : dict
        The `Registration` of each pair that was used, by ``(source, target)`` positions, as it
        was measured before the pose graph.
    unplaced : tuple of int
        The positions of the scans that no chain of links reaches.
    frame : int
        The scan whose frame is the common one: 0, or, if that joins no other, the first of the
        largest group.
    """

    poses: np.ndarray
    confidence: np.ndarray
    links: dict[tuple[int, int], Registration]
    unplaced: tuple[int, ...]
    frame: int

    def __repr__(self) -> str:
        placed = len(self.poses) - len(self.unplaced)
        return f"Placement({placed} of {len(self.poses)} scans, {len(self.links)} links)"


@overload
def register_scans(
    clouds: Iterable[ScanLike], *, details: Literal[False] = False, **options: Any
) -> np.ndarray: ...


@overload
def register_scans(
    clouds: Iterable[ScanLike], *, details: Literal[True], **options: Any
) -> Placement: ...


def register_scans(  # type: ignore[misc]  # the overloads do not list the options again
    clouds: Iterable[ScanLike],
    *,
    init: str = "auto",
    scale: bool = False,
    motion: str = "free",
    metric: str = "symmetric",
    estimator: str = "auto",
    min_confidence: float | None = None,
    details: bool = False,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> np.ndarray | Placement:
    """Find the pose of every scan in the first one's frame. The scans may come in any order.

    Pairs are registered until all scans are connected, and then every other pair that overlaps.
    A robust pose graph shares out what the loops leave over, and ignores a pair that is wrong.

    Parameters
    ----------
    clouds : sequence of paths, arrays, Clouds, Targets or Open3D clouds
    init : {"auto", "identity", "global"}
        How a pair is started.
    scale, motion, metric, estimator, min_confidence, method, sketch, sketch_size, seed
        As for `register_clouds`.
    details : bool
        Return a `Placement`, which names the scans that cannot be placed instead of raising.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    (n, 4, 4) array, or Placement
        Entry i takes the points of scan i to the first scan's frame.

    Raises
    ------
    NoSolutionError
        If some scan cannot be connected to the first. Its `result` has NaN for such scans.
    """
    solver = SolverOptions(method, sketch, sketch_size, seed)
    options = Options(scale, motion, metric, estimator, solver, min_confidence)
    if isinstance(clouds, str | os.PathLike) or not isinstance(clouds, Iterable):
        raise InputError("clouds must be a list of clouds")
    one_of(init, "init", SEARCHES)
    scans = [as_scan(cloud, f"clouds[{i}]") for i, cloud in enumerate(clouds)]
    if not scans:
        raise InputError("clouds is empty")
    placement = place_scans(scans, init, options, progress or silent, partial=details)
    return placement if details else placement.poses


@serial_blas()
def place_scans(
    scans: Sequence[Scan], init: str, options: Options, progress: Progress, *, partial: bool
) -> Placement:
    """Do the work of `register_scans`. Unless `partial`, every scan must be placed."""
    scans = with_faces_sampled(scans)
    found = _connect(scans, SEARCHES[init], options, progress)
    poses = _chain(found, 0)
    if partial and len(poses) == 1:
        poses = max((_chain(found, first) for first in range(len(scans))), key=len)
    unplaced = tuple(i for i in range(len(scans)) if i not in poses)
    if unplaced and not partial:
        raise NoSolutionError(
            f"{why_unplaced(scans, unplaced, 0)}; leave that out, or add a scan that overlaps "
            "both by about a third or more",
            _in_frame_of(0, scans, poses),
        )
    frame = min(poses)
    found = {pair: hypothesis for pair, hypothesis in found.items() if pair[0] in poses}
    found |= _close_loops(scans, poses, found, options, progress)
    poses, agreeing = _relaxed(poses, found, options)
    for i, j in (pair for pair in found if pair not in agreeing):
        log.warning(
            "%s on %s disagrees with the other pairs; ignored", scans[i].name, scans[j].name
        )
    links = {(i, j): to_registration(scans[i], scans[j], agreeing[i, j], 0) for i, j in agreeing}
    for i, j in (pair for pair, result in links.items() if result.doubtful):
        others = {pair: agreeing[pair] for pair in agreeing if pair != (i, j)}
        if j not in _chain(others, i):  # no loop confirms this pair
            warn_of_doubt(scans[i], scans[j], found[i, j])
    confidence = _confidence(links, frame, len(scans))
    return Placement(_in_frame_of(frame, scans, poses), confidence, links, unplaced, frame)


def why_unplaced(scans: Sequence[Scan], unplaced: Sequence[int], frame: int) -> str:
    """Name the scans that could not be placed, and the cause."""
    lost = ", ".join(scans[i].name for i in unplaced)
    return (
        f"cannot place {lost}: no overlap to trust with {scans[frame].name} or the scans joined "
        "to it"
    )


def _relaxed(poses: Poses, found: Hypotheses, options: Options) -> tuple[Poses, Hypotheses]:
    """Return the poses after the pose graph, and the pairs that agree with them."""
    places = {scan: place for place, scan in enumerate(sorted(poses))}
    links = {(i, j): _link(places[i], places[j], found[i, j]) for i, j in found}
    relaxed = [poses[scan] for scan in places]
    if len(links) >= len(poses):
        relaxed = relax(relaxed, list(links.values()), options)
    agreeing = {pair: found[pair] for pair in found if misfit(links[pair], relaxed) <= _MOST_MISFIT}
    return dict(zip(places, relaxed)), agreeing


def _confidence(links: dict[tuple[int, int], Registration], frame: int, count: int) -> np.ndarray:
    """Return the width of the widest path from `frame` to each scan, by Prim's algorithm."""
    reached = {frame: 1.0}
    while frontier := [pair for pair in links if (pair[0] in reached) != (pair[1] in reached)]:
        pair = max(frontier, key=lambda pair: links[pair].confidence)
        old, new = pair if pair[0] in reached else pair[::-1]
        reached[new] = min(reached[old], links[pair].confidence)
    return np.array([reached.get(scan, 0.0) for scan in range(count)])


def _connect(
    scans: Sequence[Scan], search: str, options: Options, progress: Progress
) -> Hypotheses:
    """Register pairs, neighbours in the list first, until all scans are joined beyond doubt."""

    def register(pair: tuple[int, int]) -> Hypothesis:
        source, target = scans[pair[0]], scans[pair[1]]
        start = local_start(source, target, np.eye(4))
        return _align(source, target, start, search, options)

    n = len(scans)
    groups = np.arange(n)
    pairs = ((i + step, i) for step in range(1, n) for i in range(n - step))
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


def _joined_by(pair: tuple[int, int], found: Hypotheses) -> set[int]:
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


def _align(
    source: Scan, target: Scan, start: np.ndarray, init: str, options: Options
) -> Hypothesis:
    rng = np.random.default_rng(options.solver.seed)
    return align(Problem(source, target, start, options, Budget(), rng), init)


def _chain(found: Hypotheses, first: int) -> Poses:
    """Return the local poses that the best tree of pairs gives, for the scans that it reaches."""
    poses = {first: np.eye(4)}
    while frontier := [pair for pair in found if (pair[0] in poses) != (pair[1] in poses)]:
        source, target = max(frontier, key=lambda p: found[p].rank - len(found[p].unconstrained))
        pose = found[source, target].T_target_source
        if target in poses:
            poses[source] = poses[target] @ pose
        else:
            poses[target] = poses[source] @ inverse(pose)
    return poses


def _close_loops(
    scans: Sequence[Scan],
    poses: Poses,
    known: Hypotheses,
    options: Options,
    progress: Progress,
) -> Hypotheses:
    """Register the other pairs that the chained poses lay near each other."""
    pairs = [(i, j) for i in sorted(poses) for j in range(i) if j in poses and (i, j) not in known]
    done = itertools.count(1)

    def register(pair: tuple[int, int]) -> Hypothesis | None:
        source, target = scans[pair[0]], scans[pair[1]]
        start = inverse(poses[pair[1]]) @ poses[pair[0]]
        progress("closing loops", next(done), len(pairs))
        if (
            max(_near(source, target, start), _near(target, source, inverse(start)))
            < _LEAST_OVERLAP
        ):
            return None
        hypothesis = _align(source, target, start, "close", options)
        return hypothesis if hypothesis.trusted else None

    return {pair: h for pair, h in zip(pairs, parallel_map(register, pairs)) if h}


def _near(source: Scan, target: Scan, pose: np.ndarray) -> float:
    """Return the share of the source that is within a few spacings of the target."""
    points = source.base_level.points[source.base_level.spread(_OVERLAP_SAMPLE)]
    return float(
        np.mean(target.base_level.nearest(points, pose, 3 * target.base_level.spacing)[0] >= 0)
    )


def _link(source: int, target: int, hypothesis: Hypothesis) -> Link:
    root = sqrt_information(
        hypothesis.constrained_information(), hypothesis.pairing.spacing(hypothesis.T_target_source)
    )
    chance = hypothesis.decision.confidence
    weight = hypothesis.evidence.extent * chance / (1 - chance + _LEAST_DOUBT)
    return Link(source, target, hypothesis.T_target_source, hypothesis.pivot, root, weight)


def _in_frame_of(first: int, scans: Sequence[Scan], poses: Poses) -> np.ndarray:
    matrices = np.full((len(scans), 4, 4), np.nan)
    for i, pose in poses.items():
        matrices[i] = shift_by(scans[first].origin) @ pose @ shift_by(-scans[i].origin)
    return matrices
