"""IRLS for a subspace, as in Lerman and Maunu's Fast Median Subspace (2018): reweighted PCA."""

from dataclasses import dataclass, replace

import numpy as np

from robustcv.matrix.points import Plane, Points
from robustcv.solver.losses import L1, Cauchy, Loss, ScaledLoss, Tukey, evaluate, scaled_to_noise
from robustcv.solver.quantiles import MAD_TO_SIGMA, weighted_median

_DRAWS, _MOST_DRAWN_DIM = 200, 4  # random starts, which only find a clean subset in a low dim
_ROUGH_TOL, _TOL, _STEPS, _SCALE_STEPS, _FINALISTS = 3e-3, 1e-3, 20, 5, 4  # enough to rank starts
# Of a point's length. Sparse distances are differences of squares, and have half the digits.
_ROUNDING, _SPARSE_ROUNDING, _LEAST_NOISE = 1e-14, 1e-8, 1e-7
_SMOOTHING, _CLOSING_IN, _CORE = 1e-3, 0.9, 0.1  # of the median distance; the last, of its square
_NARROW = 24  # coordinates, up to which the whole scatter matrix is cheaper than a power step


@dataclass(frozen=True, eq=False)
class Problem:
    """Points, each standing for `counts` of the input's, and what to minimise over them."""

    points: Points
    counts: np.ndarray
    loss: Loss
    affine: bool

    def distances(self, plane: Plane) -> np.ndarray:
        return self.points.measure(plane)[0]

    def cost(self, distances: np.ndarray) -> float:
        return float(self.counts @ point_costs(self.loss, distances))

    def median(self, values: np.ndarray) -> float:
        return weighted_median(values, self.counts)


def point_costs(loss: Loss, distances: np.ndarray) -> np.ndarray:
    """Return what each distance costs."""
    return distances if loss == L1 else evaluate(loss._shape(), distances)[0]


def descend(problem: Problem, plane: Plane, tol: float, steps: int) -> tuple[Plane, bool]:
    """Reweight until the cost falls by less than `tol` of itself. Also returns whether it did."""
    distances, length = problem.points.measure(plane)
    cost = problem.cost(distances)
    rounding = _SPARSE_ROUNDING if problem.points.sparse else _ROUNDING
    least = rounding * problem.median(length) + 1e-150
    for _ in range(steps):
        typical = problem.median(distances)
        shape = problem.loss._shape()._replace(smoothing=max(_SMOOTHING * typical, least))
        weights = problem.counts * evaluate(shape, distances)[1]
        if not weights.any():
            return plane, False
        better = principal_axes(problem, weights / weights.max(), plane.basis)
        distances, before = problem.distances(better), cost
        cost = problem.cost(distances)
        if cost <= before:
            plane = better
        # Outliers' costs can dwarf what is still to be gained on exact inliers.
        closing_in = least < problem.median(distances) < _CLOSING_IN * typical
        if cost >= (1 - tol) * before and not (closing_in and cost <= before):
            return plane, True
    return plane, False


def principal_axes(problem: Problem, weights: np.ndarray, basis: np.ndarray) -> Plane:
    """Return the weighted least-squares subspace, or in many dimensions a step towards it."""
    points, dim = problem.points, len(basis)
    center = points.mean(weights) if problem.affine else np.zeros(points.width)
    if points.width <= max(4 * dim, _NARROW):
        space = np.eye(points.width)
    else:
        space = _orthonormal(np.vstack([basis, points.spread(weights, center, basis)]))
    axes = np.linalg.eigh(points.scatter(weights, center, space))[1]
    return Plane(center, axes[:, ::-1][:, :dim].T @ space)


def first_fit(
    problem: Problem, dim: int, rng: np.random.Generator, *known: Plane
) -> tuple[Problem, Plane]:
    """Try several starts. Returns the best fit, and the problem with its loss's scale settled."""
    convex = replace(problem, loss=L1) if isinstance(problem.loss, ScaledLoss) else problem
    starts = _spectral_starts(problem, dim, rng)
    planes = [descend(convex, start, _ROUGH_TOL, _STEPS)[0] for start in starts] + list(known)
    if isinstance(problem.loss, Tukey | Cauchy):  # far outliers mislead l1 but not these
        planes += starts[1:] + _drawn_starts(problem, dim, rng)
    if isinstance(problem.loss, ScaledLoss) and problem.loss.delta is None:
        problem = _with_scale(problem, problem.loss, planes)
    planes.sort(key=lambda plane: problem.cost(problem.distances(plane)))
    if problem.loss != convex.loss:
        planes = [descend(problem, plane, _TOL, _STEPS)[0] for plane in planes[:_FINALISTS]]
    return problem, min(planes, key=lambda plane: problem.cost(problem.distances(plane)))


def _spectral_starts(problem: Problem, dim: int, rng: np.random.Generator) -> list[Plane]:
    """Return the principal axes of the points, and those of their directions from the middle."""
    points = problem.points
    middle = np.zeros(points.width)
    if problem.affine and not points.sparse:
        middle = np.array([problem.median(column) for column in points.rows.T], np.float64)
    squares = problem.distances(Plane(middle, np.empty((0, points.width)))) ** 2
    directions = problem.counts / (squares + _CORE * problem.median(squares) + 1e-300)
    starts = []
    for weights in problem.counts, directions / directions.max():
        plane = Plane(middle, _orthonormal(rng.standard_normal((dim, points.width))))
        for _ in range(3):
            plane = principal_axes(problem, weights, plane.basis)
        starts.append(plane)
    return starts


def _drawn_starts(problem: Problem, dim: int, rng: np.random.Generator) -> list[Plane]:
    """Return subspaces through as few random points as fix one."""
    if dim > _MOST_DRAWN_DIM:
        return []
    chances = problem.counts / problem.counts.sum()
    planes = []
    for which in rng.choice(len(chances), (_DRAWS, dim + 1), p=chances):
        first, *others = problem.points.dense(which)
        center = first if problem.affine else np.zeros_like(first)
        planes.append(Plane(center, _orthonormal(np.array(others) - center)))
    return planes


def _with_scale(problem: Problem, loss: ScaledLoss, planes: list[Plane]) -> Problem:
    """Scale `loss` to the median distance from the closest of `planes`, to which one is added."""
    plane = min(planes, key=lambda plane: problem.median(problem.distances(plane)))
    least = _LEAST_NOISE * problem.median(problem.points.measure(plane)[1])
    for _ in range(3):
        deviation = max(problem.median(problem.distances(plane)) * MAD_TO_SIGMA, least)
        problem = replace(problem, loss=scaled_to_noise(loss, deviation))
        plane = descend(problem, plane, _TOL, _SCALE_STEPS)[0]
    planes.append(plane)
    return problem


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.linalg.qr(rows.T)[0].T
