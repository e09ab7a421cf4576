"""Multiway registration: pairwise links, loop closures and a pose graph (Choi et al., 2015)."""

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
from robustcv.geometry.sim3 import shift_by
from robustcv.progress import Progress, silent
from robustcv.registration.api import SEARCHES, warn_of_doubt
from robustcv.registration.coarse.starts import remoteness
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.multiway.distortion import undistorted
from robustcv.registration.multiway.forest import join
from robustcv.registration.multiway.links import (
    Hypotheses,
    Poses,
    close_loops,
    connect,
    implied,
    reached,
)
from robustcv.registration.multiway.pose_graph import Link, misfit, relax, sqrt_information
from robustcv.registration.options import Options
from robustcv.registration.result import Registration, to_registration
from robustcv.registration.target import ScanLike, as_scan
from robustcv.solver.options import SolverOptions
from robustcv.threads import serial_blas

log = logging.getLogger(__name__)

_MOST_DRIFT = 0.5  # remoteness of a right link from where the others put it; no graph mends more
_LEAST_DOUBT = 0.05  # a link weighs as its odds, up to about one over this
_LEAST_WEIGHT = 1e-6  # so that a link with no chance still holds a scan that has no other
_MOST_MISFIT = 2.0  # spacings, more than drift leaves on a right link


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
    found = connect(scans, SEARCHES[init], options, progress)
    groups = join(scans, found, options)
    group = max(groups, key=len) if partial and len(groups[0]) == 1 else groups[0]
    frame = min(group)
    poses = {i: implied(group, (i, frame)) for i in group} | {frame: np.eye(4)}
    unplaced = tuple(i for i in range(len(scans)) if i not in poses)
    if unplaced and not partial:
        raise NoSolutionError(
            f"{why_unplaced(scans, unplaced, 0)}; leave that out, or add a scan that overlaps "
            "both by about a third or more",
            _in_frame_of(0, scans, poses),
        )
    found = {
        pair: h
        for pair, h in found.items()
        if poses.keys() >= set(pair)
        and remoteness(h.T_target_source, implied(poses, pair), h.pivot.lever) < _MOST_DRIFT
    }
    found |= close_loops(scans, poses, found, options, progress)
    poses, agreeing = _relaxed(poses, found, options)
    poses = undistorted(scans, poses, agreeing, options)
    for i, j in (pair for pair in found if pair not in agreeing):
        log.warning(
            "%s on %s disagrees with the other pairs; ignored", scans[i].name, scans[j].name
        )
    links = {(i, j): to_registration(scans[i], scans[j], agreeing[i, j], 0) for i, j in agreeing}
    for i, j in (pair for pair, result in links.items() if result.doubtful):
        if j not in reached(links.keys() - {(i, j)}, i):  # no loop confirms this pair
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
    widths = {frame: 1.0}
    while frontier := [pair for pair in links if (pair[0] in widths) != (pair[1] in widths)]:
        pair = max(frontier, key=lambda pair: links[pair].confidence)
        old, new = pair if pair[0] in widths else pair[::-1]
        widths[new] = min(widths[old], links[pair].confidence)
    return np.array([widths.get(scan, 0.0) for scan in range(count)])


def _link(source: int, target: int, hypothesis: Hypothesis) -> Link:
    root = sqrt_information(
        hypothesis.constrained_information(), hypothesis.pairing.spacing(hypothesis.T_target_source)
    )
    chance = hypothesis.decision.confidence
    weight = hypothesis.evidence.extent * chance / (1 - chance + _LEAST_DOUBT) + _LEAST_WEIGHT
    return Link(source, target, hypothesis.T_target_source, hypothesis.pivot, root, weight)


def _in_frame_of(first: int, scans: Sequence[Scan], poses: Poses) -> np.ndarray:
    matrices = np.full((len(scans), 4, 4), np.nan)
    for i, pose in poses.items():
        matrices[i] = shift_by(scans[first].origin) @ pose @ shift_by(-scans[i].origin)
    return matrices
