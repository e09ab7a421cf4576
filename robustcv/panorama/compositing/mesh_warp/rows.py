"""The mesh as rows for the solver: matches under an l1 loss, and a stiffness under squares.

The unknown is a shift f at each node. A point u of the frame shows the first photo at u - f/2
and the second at u + f/2, so a match (p, q) asks that f((p + q) / 2) = q - p. Straight lines are
kept as in content-preserving warps (Liu et al., 2009).
"""

from typing import Any

import cv2
import numpy as np
from scipy import sparse

from robustcv.panorama.compositing.mesh_warp.matches import Matches
from robustcv.panorama.mesh import corners, interpolate
from robustcv.solver.irls_step import fit_blocks
from robustcv.solver.options import SolverOptions

CELL = 20  # pixels between nodes
# Weights of squares: second differences; first differences and f, which fade the warp away.
_BENDING, _STRETCHING, _SHIFTING = 1.5, 0.04, 1.5e-4
_HELD = 10.0  # the weight of f where a third photo is shown, which must not be torn from these two
_LINE_WEIGHT, _LINE_UNIT, _LONG_LINE = 25, 60, 180  # 25 for each 60 pixels of length, up to 180
_LINE_STEPS = 12, 24  # pixels between the three points of a line that stay in line
_FLOOR, _OUTLIER = 0.5, 4.0  # pixels: l1 weights stop growing, and Cauchy weights are halved
_STEPS = 3  # of reweighting in each fit
_ROUGH_STIFFNESS = 0.1  # of the usual: a few seeds must bring the mesh within reach of the flow
_MISFIT = 2.0  # pixels: a match that stays further off counts as none
_OCCLUSION = 100  # stretching is stiffer by this times the squared share of places with no match
_OCCLUSION_BLUR = 1.5  # cells: the deviation over which that share is taken
_STEEP, _STEEP_STIFFNESS = 0.15, 300  # and by this times the slope of f beyond 0.15, a lean of 4°


class Mesh:
    """The shifts of a frame's nodes, and the stiffness that their next fit will have."""

    def __init__(self, size: tuple[int, int], options: SolverOptions) -> None:
        self.shape = -(-size[1] // CELL) + 1, -(-size[0] // CELL) + 1
        self.shifts, self.options = np.zeros((*self.shape, 2)), options
        count = self.shape[0] * self.shape[1]
        # Numbering the short side first keeps the band of the normal equations narrow.
        self._numbers = np.arange(count).reshape(
            self.shape, order="F" if size[0] > size[1] else "C"
        )
        nodes = self._numbers
        self._pairs = np.vstack([_runs(nodes, 2), _runs(nodes.T, 2)])
        triples = np.vstack([_runs(nodes, 3), _runs(nodes.T, 3)])
        self._bending = _gram(triples, np.array([1, -2, 1]) * _BENDING**0.5, count)
        self._fixed = sparse.csr_matrix((2 * count,) * 2)
        self._held, self._stiffening = np.zeros(count), np.ones(len(self._pairs))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return f at (..., 2) points."""
        return interpolate(self.shifts, (CELL, CELL), points)

    def hold(self, nodes: np.ndarray) -> None:
        """Keep the nodes of a boolean mask in place."""
        self._held[self._numbers] = _HELD * nodes

    def keep_straight(self, first: np.ndarray, second: np.ndarray) -> None:
        """Penalise the bending of each photo's (n, 2, 2) segments, where they lie at present."""
        lines, sides = np.vstack([first, second]), np.repeat([0.5, -0.5], [len(first), len(second)])
        along = lines[:, 1] - lines[:, 0]
        lengths = np.hypot(*along.T)
        normals = along[:, ::-1] * (1, -1) / lengths[:, None]
        roots = np.sqrt(_LINE_WEIGHT * np.minimum(lengths, _LONG_LINE) / _LINE_UNIT)
        self._fixed = sparse.csr_matrix(self._fixed.shape)
        for step in _LINE_STEPS:
            parts = np.rint(lengths / step).astype(int)
            line = np.repeat(np.arange(len(lines)), np.maximum(parts - 1, 0))
            middles = np.arange(len(line)) - np.searchsorted(line, line) + 1
            shares = (middles[:, None] + (-1, 0, 1)) / parts[line, None]
            points = lines[line, :1] + shares[..., None] * along[line, None]
            columns, weights = self._unknowns(points + sides[line, None, None] * self.at(points))
            off_chord = weights * np.array([-0.5, 1, -0.5])[:, None] * roots[line, None, None]
            values = off_chord[..., None] * normals[line, None, None]
            self._fixed += _gram(
                columns.reshape(-1, 24), values.reshape(-1, 24), 2 * self._held.size
            )

    def stiffen(self, matches: Matches, unmatched: np.ndarray) -> None:
        """Resist stretching where things hide each other, and where the mesh is steep already."""
        middles = (matches.first + matches.second) / 2
        misses = matches.second - matches.first - self.at(middles)
        misfit = np.hypot(*np.einsum("nij,nj->in", matches.sqrt_information, misses)) > _MISFIT
        lost, found = (
            self._density(np.vstack([unmatched, middles[misfit]])),
            self._density(middles[~misfit]),
        )
        share, shifts = np.empty(self._held.size), np.empty((self._held.size, 2))
        share[self._numbers], shifts[self._numbers] = lost / (lost + found + 0.5), self.shifts
        slopes = np.hypot(*(shifts[self._pairs[:, 1]] - shifts[self._pairs[:, 0]]).T) / CELL
        steep = np.maximum(slopes - _STEEP, 0)
        self._stiffening = (
            1 + _OCCLUSION * share[self._pairs].mean(1) ** 2 + _STEEP_STIFFNESS * steep
        )

    def fit(self, matches: Matches, *, rough: bool = False) -> None:
        """Refit from the present shifts. A `rough` fit is supple, and lets go of no match."""
        stiffness, scale = (_ROUGH_STIFFNESS, np.inf) if rough else (1.0, _OUTLIER)
        columns, weights = self._unknowns((matches.first + matches.second) / 2)
        values = np.einsum("ngk,nc->ngck", matches.sqrt_information, weights).reshape(-1, 2, 8)
        b = np.einsum("ngk,nk->ng", matches.sqrt_information, matches.second - matches.first)
        roots = np.sqrt(_STRETCHING * self._stiffening)[:, None]
        smooth = self._bending + _gram(self._pairs, roots * (1, -1), self._held.size)
        own = stiffness * smooth + sparse.diags(stiffness * _SHIFTING + self._held)
        penalty = sparse.kron(own, sparse.identity(2), "csr") + self._fixed
        x = np.empty((self._held.size, 2))
        x[self._numbers] = self.shifts
        rows = values, columns.reshape(-1, 8), b, penalty
        loss: dict[str, Any] = {"floor": _FLOOR, "scale": scale, "options": self.options}
        x = fit_blocks(*rows, start=x.ravel(), steps=_STEPS, **loss)
        self.shifts = x.reshape(-1, 2)[self._numbers]

    def _unknowns(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (..., 4, 2) unknowns around some points, and their (..., 4) weights."""
        nodes, weights = (np.moveaxis(a, 0, -1) for a in corners(self.shape, (CELL, CELL), points))
        return 2 * self._numbers.ravel()[nodes][..., None] + (0, 1), weights

    def _density(self, points: np.ndarray) -> np.ndarray:
        nodes, weights = corners(self.shape, (CELL, CELL), points)
        counts = np.bincount(nodes.ravel(), weights.ravel(), self._held.size).astype(np.float64)
        return cv2.GaussianBlur(counts.reshape(self.shape), (0, 0), _OCCLUSION_BLUR)


def _runs(nodes: np.ndarray, length: int) -> np.ndarray:
    """Return every run of `length` nodes along a row."""
    return np.lib.stride_tricks.sliding_window_view(nodes, length, 1).reshape(-1, length)


def _gram(columns: np.ndarray, values: np.ndarray, count: int) -> sparse.csr_matrix:
    """Return S'S, for the rows S that have `values` in their (n, k) `columns`."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.broadcast_to(values, columns.shape).ravel(), columns.ravel(), starts
    rows = sparse.csr_matrix(entries, (len(columns), count))
    return rows.T.tocsr() @ rows
