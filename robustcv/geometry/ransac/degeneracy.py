"""Degenerate sets, which determine no model: points at one place, on one line, or in one plane."""

import numpy as np

from robustcv.errors import InputError
from robustcv.geometry.models.model import Model
from robustcv.jit import kernel

DEGENERACIES = ("coincident (all in one place)", "collinear", "coplanar")
_MOST, _SAMPLE = 0.66, 48  # a degenerate set holds this share of so many of the points
_FARTHEST = 3  # median distances, beyond which only a point's direction counts


def require_spread(model: Model, raw: np.ndarray, thinness: float) -> None:
    """Refuse matches whose source or target points are flat to within `thinness` of their size."""
    for name, points in (("src", raw[:, : model.dim]), ("dst", raw[:, model.dim :])):
        offsets = points - points[0]
        # Directions alone, so that one wild point does not make the rest look flat.
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        cap = _FARTHEST * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        offsets = offsets / np.maximum(lengths, cap)
        squares = np.linalg.eigvalsh(np.einsum("ni,nj->ij", offsets, offsets))
        span = int(np.count_nonzero(squares > thinness**2 * squares[-1]))
        if span < model.span:
            raise InputError(
                f"the points of {name} are {DEGENERACIES[span]}, so they do not determine "
                f"{model.name}"
            )


def degenerate_set(
    points: np.ndarray, members: np.ndarray, span: int, tolerance: float
) -> np.ndarray | None:
    """Return which `points` lie in a subspace that holds most of ``points[members]``, if one does.

    `points` has a row for each coordinate, and `members` is in random order. The subspace passes
    through `span` points: it is a place, a line or a plane.
    """
    sample = np.zeros((min(len(members), _SAMPLE), 3))
    sample[:, : len(points)] = points[:, members[:_SAMPLE]].T
    held, *corners = _fullest_subspace(sample, span, tolerance * tolerance)
    if held <= max(span, _MOST * len(sample)):
        return None
    origin, *others = sample[corners[:span], : len(points)]
    offsets = points.T - origin
    if others:
        basis = np.linalg.qr(np.transpose(others - origin))[0]
        offsets = offsets - np.einsum("ni,ij->nj", offsets, basis @ basis.T)
    return np.einsum("ni,ni->n", offsets, offsets) <= tolerance * tolerance


@kernel(_nrt=False)
def _fullest_subspace(p: np.ndarray, span: int, square: float) -> tuple[int, int, int, int]:
    """Return how many points the best of some subspaces holds, and three points that lie on it."""
    n, most, best = len(p), -1, (0, 0, 0)
    for trial in range(_SAMPLE):
        a, skip = trial % n, 1 + trial // n
        b, c = (a + skip) % n, (a + 2 * skip + trial // (2 * n)) % n
        ux, uy, uz = p[b, 0] - p[a, 0], p[b, 1] - p[a, 1], p[b, 2] - p[a, 2]
        if span == 3:  # u becomes the plane's normal
            vx, vy, vz = p[c, 0] - p[a, 0], p[c, 1] - p[a, 1], p[c, 2] - p[a, 2]
            ux, uy, uz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        inverse, held = 1 / (ux * ux + uy * uy + uz * uz), 0
        for i in range(n):
            x, y, z = p[i, 0] - p[a, 0], p[i, 1] - p[a, 1], p[i, 2] - p[a, 2]
            whole, along = x * x + y * y + z * z, (x * ux + y * uy + z * uz) ** 2 * inverse
            held += (whole if span == 1 else whole - along if span == 2 else along) <= square
        if held > most:
            most, best = held, (a, b, c)
    return most, best[0], best[1], best[2]
