"""Multiway registration: pairwise links, loop closures and a pose graph (Choi et al., 2015)."""

import itertools
import logging
import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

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
_MOST_MISFIT = 2.0  # spacings, more than drift leaves on a right link

Hypotheses = dict[tuple[int, int], Hypothesis]  # by the positions of the source and the target


class Placement(NamedTuple):
    """The scans' poses in the first one's frame, and the registrations that they rest on."""

    poses: np.ndarray
    pairs: dict[tuple[int, int], Registration]


def register_scans(
    clouds: Iterable[ScanLike],
    *,
    init: str = "auto",
    scale: bool = False,
    motion: str = "free",
    metric: str = "symmetric",
    estimator: str = "auto",
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> np.ndarray:
    """Find the pose of every scan in the first one's frame. The scans may come in any order.

    Pairs are registered until all scans are connected, and then every other pair that overlaps.
    A robust pose graph shares out what the loops leave over, and ignores a pair that is wrong.

    Parameters
    ----------
    clouds : sequence of paths, arrays, Clouds, Targets or Open3D clouds
    init : {"auto", "identity", "global"}
        How a pair is started.
    scale, motion, metric, estimator, method, sketch, sketch_size, seed
        As for `register_clouds`.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    (n, 4, 4) array
        Entry i takes the points of scan i to the first scan's frame.

    Raises
    ------
    NoSolutionError
        If some scan cannot be connected to the first. Its `result` has NaN for such scans.
    """
    solver = SolverOptions(method, sketch, sketch_size, seed)
    options = Options(scale, motion, metric, estimator, solver)
    if isinstance(clouds, str | os.PathLike) or not isinstance(clouds, Iterable):
        raise InputError("clouds must be a list of clouds")
    one_of(init, "init", SEARCHES)
    scans = [as_scan(cloud, f"clouds[{i}]") for i, cloud in enumerate(clouds)]
    if not scans:
        raise InputError("clouds is empty")
    return place_scans(scans, init, options, progress or silent).poses


@serial_blas()
def place_scans(
    scans: Sequence[Scan], init: str, options: Options, progress: Progress
) -> Placement:
    """Do the work of `register_scans`, and keep the pairs."""
    scans = with_faces_sampled(scans)
    found = _connect(scans, SEARCHES[init], options, progress)
    poses = _chain(found)
    if len(poses) < len(scans):
        lost = ", ".join(scan.name for i, scan in enumerate(scans) if i not in poses)
        raise NoSolutionError(
            f"cannot place {lost}: no overlap to trust with {scans[0].name} or the scans joined "
            "to it; leave that out, or add a scan that overlaps both by about a third or more",
            _in_first_frame(scans, poses),
        )
    found |= _close_loops(scans, poses, found, options, progress)
    links = [_link(*pair, hypothesis) for pair, hypothesis in found.items()]
    relaxed = [poses[i] for i in range(len(scans))]
    if len(links) >= len(scans):
        relaxed = relax(relaxed, links, options)
    pairs = {}
    for link in links:
        source, target = scans[link.source], scans[link.target]
        if misfit(link, relaxed) > _MOST_MISFIT:
            log.warning(
                "%s on %s disagrees with the other pairs; ignored", source.name, target.name
            )
            continue
        hypothesis = found[link.source, link.target]
        pairs[link.source, link.target] = to_registration(source, target, hypothesis, 0)
    for i, j in (pair for pair, result in pairs.items() if result.doubtful):
        others = {pair: found[pair] for pair in pairs if pair != (i, j)}
        if len(_chain(others)) < len(scans):  # no loop confirms this pair
            warn_of_doubt(scans[i], scans[j], found[i, j])
    return Placement(_in_first_frame(scans, dict(enumerate(relaxed))), pairs)


def _connect(
    scans: Sequence[Scan], search: str, options: Options, progress: Progress
) -> Hypotheses:
    """Register pairs, neighbours in the list first, until sure poses join all the scans."""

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
            if not (hypothesis.decision.keep_searching or len(hypothesis.unconstrained)):
                groups[groups == groups[pair[0]]] = groups[pair[1]]
    return found


def _align(
    source: Scan, target: Scan, start: np.ndarray, init: str, options: Options
) -> Hypothesis:
    rng = np.random.default_rng(options.solver.seed)
    return align(Problem(source, target, start, options, Budget(), rng), init)


def _chain(found: Hypotheses) -> dict[int, np.ndarray]:
    """Return the local poses that the best tree of pairs gives, for the scans that it reaches."""
    poses = {0: np.eye(4)}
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
    poses: dict[int, np.ndarray],
    known: Hypotheses,
    options: Options,
    progress: Progress,
) -> Hypotheses:
    """Register the other pairs that the chained poses lay near each other."""
    pairs = [(i, j) for i in range(len(scans)) for j in range(i) if (i, j) not in known]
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
    return Link(
        source,
        target,
        hypothesis.T_target_source,
        hypothesis.pivot,
        root,
        hypothesis.evidence.extent,
    )


def _in_first_frame(scans: Sequence[Scan], poses: dict[int, np.ndarray]) -> np.ndarray:
    matrices = np.full((len(scans), 4, 4), np.nan)
    for i, pose in poses.items():
        matrices[i] = shift_by(scans[0].origin) @ pose @ shift_by(-scans[i].origin)
    return matrices
