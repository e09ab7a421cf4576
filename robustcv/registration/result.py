"""What a registration returns, in the caller's frames and units."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.clouds.spatial.surfels import COLUMNS, POINT
from robustcv.geometry.sim3 import AXES, SCALE, Pivot, apply, scale_of, shift_by
from robustcv.registration.hypothesis import Hypothesis
from robustcv.registration.icp.degeneracy import name_of, plain_twists
from robustcv.registration.icp.residuals import plane_rows
from robustcv.registration.verify.decision import Verdict
from robustcv.registration.verify.evidence import SharedPoints
from robustcv.threads import thread_count

_MEASURED = 300  # source points behind `overlap` and `rmse`


@dataclass(frozen=True, eq=False)
class Registration:
    """The pose of one cloud on another.

    A twist is (rx, ry, rz, tx, ty, tz): a small rotation vector in radians about the origin of
    the target's frame, then a shift, applied after `matrix`. It moves a point x by r × x + t.

    Attributes
    ----------
    matrix : (4, 4) array
        Takes source points onto the target. Its linear part is a rotation times `scale`.
    scale : float
    overlap : float
        The share of the source's points that lie on the target's surface, from a sample.
    rmse : float
        The RMS distance of those points from that surface, in the target's units.
    information : (6, 6) array
        The inverse covariance of a twist, from the scatter of the residuals.
    unconstrained : (k, 6) array
        Twists that the clouds leave free. The pose keeps its start along them.
    free_motions : tuple of str
        Those twists in words, such as ``"shift along x"``, and then ``"scale"`` if it is free.
    converged : bool
        False if the pose was still moving when the time or the iterations ran out.
    iterations : int
    confidence : float
        The chance that the pose is right, from 0 to 1. See docs/confidence.md.
    doubtful : bool
        That chance is below 0.9: the scans agree only narrowly, or other poses fit as well.
    nearest, distances : (n,) arrays or None
        With ``correspondences=True``, the index of each source point's nearest target point, and
        its distance. A point that was skipped has -1 and infinity.
    """

    matrix: np.ndarray
    scale: float
    overlap: float
    rmse: float
    information: np.ndarray
    unconstrained: np.ndarray
    free_motions: tuple[str, ...]
    converged: bool
    iterations: int
    doubtful: bool = False
    nearest: np.ndarray | None = None
    distances: np.ndarray | None = None
    _previews: tuple[np.ndarray, ...] = field(default=(), repr=False)
    confidence: float = field(default=math.nan, kw_only=True)

    def __repr__(self) -> str:
        parts = [f"overlap={self.overlap:.2f}", f"rmse={self.rmse:.3g}"]
        parts += [f"scale={self.scale:.6g}"] if self.scale != 1 else []
        parts += [f"{len(self.free_motions)} free motions"] if self.free_motions else []
        parts += [] if math.isnan(self.confidence) else [f"confidence={self.confidence:.2f}"]
        parts += ["doubtful"] if self.doubtful else []
        return f"Registration({', '.join(parts)}, converged={self.converged})"

    def _repr_html_(self) -> str | None:
        if not self._previews:
            return None
        from robustcv.views.clouds import view_registration

        source, target = self._previews
        figures = {"Drawn": "a sample of each cloud"}
        view = view_registration(source, target, self, figures=figures)
        return view._repr_html_()


def to_registration(source: Scan, target: Scan, found: Hypothesis, iterations: int) -> Registration:
    """Express a hypothesis in the clouds' own coordinates."""
    matrix = shift_by(target.origin) @ found.T_target_source @ shift_by(-source.origin)
    scale = scale_of(matrix)
    pivot = Pivot(found.pivot.centre + target.origin, found.pivot.lever)
    information, twists, names = about_origin(
        found.constrained_information(), found.unconstrained, pivot
    )
    overlap, rmse = _figures(source, found)
    return Registration(
        matrix=matrix,
        scale=1.0 if abs(scale - 1) < 1e-12 else scale,
        overlap=overlap,
        rmse=rmse,
        information=information,
        unconstrained=twists,
        free_motions=names,
        converged=bool(found.converged),
        iterations=iterations,
        confidence=found.decision.confidence,
        doubtful=found.decision.verdict is not Verdict.ACCEPT,
        _previews=(source.preview, target.preview),
    )


def about_origin(
    information: np.ndarray, free: np.ndarray, pivot: Pivot
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the information and the free twists about the origin, and those twists' names."""
    from_origin = _about_origin(Pivot(pivot.centre / -pivot.lever, 1 / pivot.lever))
    information = from_origin.T.dot(information[:SCALE, :SCALE]).dot(from_origin)
    information = (information + information.T) / 2
    if not len(free):
        return information, np.empty((0, SCALE)), ()
    free = plain_twists(free)
    names = tuple(name_of(twist) for twist in free)
    twists = free[[name != "scale" for name in names], :SCALE] @ _about_origin(pivot).T
    for twist in twists:
        twist /= np.linalg.norm(twist[:3]) or np.linalg.norm(twist)
    return information, twists, names


def _about_origin(pivot: Pivot) -> np.ndarray:
    """Return the matrix that turns a twist at the pivot into one in radians about the origin."""
    per, matrix = 1 / pivot.lever, AXES[:SCALE, :SCALE].copy()
    x, y, z = (per * pivot.centre).tolist()
    matrix[:, :3] = (per, 0, 0), (0, per, 0), (0, 0, per), (0, -z, y), (z, 0, -x), (-y, x, 0)
    return matrix


def _figures(source: Scan, found: Hypothesis) -> tuple[float, float]:
    """Return the overlap and the RMSE."""
    if isinstance(found.evidence, SharedPoints) and found.point_rmse is not None:
        shared = found.evidence.extent * len(found.pairing.query)
        return min(shared / len(found.pairing.source), 1.0), found.point_rmse
    pose, points = found.T_target_source, source.sample(_MEASURED)
    if len(points) < _MEASURED // 10:  # nearly all its points are missing returns
        points = source.base_level.points[source.base_level.spread(_MEASURED)]
    pairing = found.pairing if not found.pairing.swapped else found.pairing.reversed
    sample = np.zeros((len(points), COLUMNS))
    sample[:, POINT] = points
    spacing = pairing.spacing(pose)
    pairs = pairing.pairs(sample, pose, 4 * spacing)
    rows = plane_rows(pairs.source, pairs.target, pose, found.pivot, 0.0)
    distances = abs(
        rows.residuals[
            (rows.tangential < 0.5) & (abs(rows.residuals) < 0.5 * spacing + 2 * rows.thicknesses)
        ]
    )
    if not len(distances):
        return 0.0, math.nan
    rmse = math.sqrt(np.mean(distances**2)) if found.point_rmse is None else found.point_rmse
    return len(distances) / len(points), rmse


def with_correspondences(result: Registration, source: Scan, target: Scan) -> Registration:
    """Add each source point's nearest target point and its distance."""
    tree, indices = target.tree
    usable = source.usable(source.points)
    nearest, distances = np.full(len(usable), -1), np.full(len(usable), np.inf)
    distances[usable], found = tree.query(
        apply(result.matrix, source.points[usable]), workers=thread_count()
    )
    nearest[usable] = indices[found]
    return replace(result, nearest=nearest, distances=distances)
