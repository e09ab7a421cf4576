"""Registration of one cloud onto another."""

import logging
import math
import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import positive_number, whole_number
from robustcv.clouds.cloud import as_pose
from robustcv.clouds.spatial.outline import as_outline
from robustcv.clouds.spatial.resampling import with_faces_sampled
from robustcv.clouds.spatial.scan import Scan
from robustcv.errors import InputError, NoSolutionError
from robustcv.registration.coarse.starts import local_start
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.options import Budget, Options, Problem
from robustcv.registration.pipeline import align
from robustcv.registration.result import Registration, to_registration, with_correspondences
from robustcv.registration.target import ScanLike, as_scan
from robustcv.registration.verify.decision import Reason
from robustcv.solver.options import SolverOptions
from robustcv.threads import parallel_map, serial_blas

log = logging.getLogger(__name__)

SEARCHES = {"auto": "auto", "identity": "local", "global": "global"}
_MOST_SHEAR = 0.05  # of a start, far above what rounding its entries leaves
_DOUBTS = {
    Reason.SYMMETRIC: "the shape is symmetric: other poses of %s on %s fit as well; this is "
    "nearest to the start",
    Reason.NARROW: "%s fits %s only just well enough; look at the result, as a part that "
    "resembles another can fit like this",
}


@serial_blas()
def register_clouds(
    source: ScanLike,
    target: ScanLike,
    *,
    init: str | ArrayLike | Registration = "auto",
    scale: bool = False,
    motion: str = "free",
    metric: str = "symmetric",
    estimator: str = "auto",
    min_confidence: float | None = None,
    max_time: float | None = None,
    max_iterations: int | None = None,
    correspondences: bool = False,
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
) -> Registration:
    """Find the pose that lays `source` on `target`. Every length is taken from the data.

    Parameters
    ----------
    source, target : path, array, Cloud, Target or Open3D cloud
        An array is (n, 3), (n, 4) with intensity, or (h, w, 3). Points that are not finite, and
        repeated points at exactly (0, 0, 0), are skipped.
    init : {"auto", "identity", "global"} or (4, 4) array
        A matrix, or "identity", is a start from which only nearby poses are tried. "global"
        needs no start. "auto" starts from the identity, and searches globally if in doubt.
    scale : bool
        Also fit one factor of scale. Otherwise the scale is 1, or that of `init`.
    motion : {"free", "planar", "upright", "translation"}
        How the pose may differ from the start, along the target's axes: in any way; by x, y and
        yaw; by x, y, z and yaw; or by x, y and z.
    metric : {"symmetric", "plane", "point", "color"}
        The distance that is minimised: along both clouds' normals, along the target's, or from
        point to point. "color" adds the difference in brightness to "symmetric". The first two
        do so too where both clouds have colours or intensities and the shape leaves a motion free.
    estimator : {"auto", "l1", "l2"}
        "auto" fits the pairs within a shrinking distance, in l1, and polishes. "l1" and "l2" are
        plain ICP, in which every source point is paired however far its neighbour is.
    min_confidence : float, optional
        From 0 to 1: a pose with a lower chance of being right is refused. The default is in
        docs/confidence.md.
    max_time : float, optional
        Seconds after which no further step is started. The best pose so far is then returned
        with ``converged=False``, and may be wrong.
    max_iterations : int, optional
        Ends the work in the same way.
    correspondences : bool
        Fill the result's `nearest` and `distances`.
    method, sketch, sketch_size, seed
        As for `solve`, which fits the rows.

    Returns
    -------
    Registration
        Its `matrix` takes source points to the target's frame.

    Raises
    ------
    InputError
        If a cloud cannot be read or has fewer than three distinct points, or an option is wrong.
    NoSolutionError
        If no pose can be trusted. Its `result` is the best that was tried.
    """
    began = time.perf_counter()
    solver, budget = SolverOptions(method, sketch, sketch_size, seed), Budget()
    options = Options(scale, motion, metric, estimator, solver, min_confidence)
    if max_time is not None:
        budget.deadline = began + positive_number(max_time, "max_time")
    if max_iterations is not None:
        budget.max_iterations = whole_number(max_iterations, "max_iterations", 1)
    search, matrix = _checked_start(init)
    given = parallel_map(lambda named: as_scan(*named), [(source, "source"), (target, "target")])
    problem = make_problem(given, matrix, options, budget)
    found, scans = align(problem, search), (problem.source, problem.target)
    if any(scan.faces is not None for scan in given):
        from robustcv.registration.cad.model import fit_to_model  # few jobs need its kernels

        found = fit_to_model(problem, given, found, search)
    stopped = budget.spent and (found.decision.keep_searching or not found.converged)
    result = to_registration(
        *scans, replace(found, converged=False) if stopped else found, budget.iterations
    )
    if correspondences:
        result = with_correspondences(result, *given)
    if not found.trusted and not stopped:
        raise NoSolutionError(_refusal(problem, found, search), result)
    if not stopped:
        warn_of_doubt(*scans, found)
    return result


def warn_of_doubt(source: Scan, target: Scan, found: Hypothesis) -> None:
    """Log why a pose that passed its check may still be wrong, if it may."""
    if found.decision.reason in _DOUBTS:
        log.warning(_DOUBTS[found.decision.reason], source.name, target.name)


def make_problem(
    given: list[Scan], matrix: np.ndarray, options: Options, budget: Budget
) -> Problem:
    """Return the scans to work on, and the start between their local frames."""
    for scan in given if options.metric == "color" else ():
        if scan.shades is None:
            raise InputError(
                f"{scan.name} has no colours or intensities, which metric 'color' needs"
            )
    source, target = with_faces_sampled(given)
    stays_level = source.level and target.level and abs(matrix[2, :2]).max() < 1e-9
    if stays_level and (ours := as_outline(source)) and (theirs := as_outline(target)):
        matrix = matrix.copy()
        if options.motion != "planar":
            matrix[2, 3] = target.origin[2] - matrix[2, 2] * source.origin[2]
        if options.motion != "translation":
            options = replace(options, motion="planar")
        source, target = ours, theirs
    rng = np.random.default_rng(options.solver.seed)
    return Problem(source, target, local_start(source, target, matrix), options, budget, rng)


def _checked_start(init: str | ArrayLike | Registration) -> tuple[str, np.ndarray]:
    if isinstance(init, str):
        if init not in SEARCHES:
            raise InputError(
                f"init must be a 4x4 matrix or one of {', '.join(SEARCHES)}; got {init!r}"
            )
        return SEARCHES[init], np.eye(4)
    matrix = as_pose(init.matrix if isinstance(init, Registration) else init, "init")
    turn = matrix[:3, :3] / abs(matrix[:3, :3]).max()
    squares = turn.T @ turn
    if np.linalg.det(turn) < 0:
        raise InputError("init is a reflection; it must be a rotation, a shift and at most a scale")
    if abs(3 * squares / squares.trace() - np.eye(3)).max() > _MOST_SHEAR:
        raise InputError("init shears or stretches; it must be a rotation, a shift and one scale")
    return "local", matrix


def _refusal(problem: Problem, found: Hypothesis, search: str) -> str:
    (source, target, _, options, *_), reason = problem, found.decision.reason
    cause: str = reason.value
    if reason is Reason.DISAGREE and (source.volumetric or target.volumetric):
        name = (source if source.volumetric else target).name
        cause = f"{name} shows no surface, and they share too few points"
    advice = ["check that they overlap by about a third or more"]
    sizes = target.radius / (source.radius * found.pairing.scale)
    if not options.scale and abs(math.log(sizes)) > math.log(2):
        advice.append("allow a scale if their units differ")
    if options.motion != "free":
        advice.append(f"allow more than {options.motion} motion")
    if search == "local":
        advice.append("start nearer, or search globally")
    elif reason is not Reason.DISAGREE:
        advice.append("give a starting pose")
    return f"cannot align {source.name} with {target.name}: {cause}; {', or '.join(advice)}"
