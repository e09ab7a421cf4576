"""What the mesh is fitted to: sparse seeds, dense flow, and the straight lines of both photos.

Seeds are upright AKAZE matches. Flow is DIS (Kroeger et al., 2016), and lines are from LSD
(Grompone von Gioi et al., 2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.images.hamming import two_nearest
from robustcv.panorama.compositing.mesh_warp.frame import Frame
from robustcv.threads import parallel_map

_RESPONSE, _OCTAVES = 4e-4, 2  # of AKAZE: faint features too, at the sizes that are precise
_RATIO = 0.85  # of the nearest descriptor's distance to the second's
_NEIGHBOURS, _AGREEING = 8, 4  # a seed moves like this many of its nearest
_ALIKE = 3.0, 0.25  # two seeds move alike within 3 pixels and a quarter of their distance
_FEWEST_SEEDS = 16  # twice what a fundamental matrix needs
_SEED_EPIPOLAR, _FLOW_EPIPOLAR = 1.5, 2.5  # pixels from its epipolar line that a match may lie
_SEED_WEIGHT = 2.25  # against a sample of flow at a strong corner
_SPACING = 6  # pixels between samples of flow
_ROUND_TRIP = 1.0  # pixels by which the flows there and back may differ
_WINDOW, _CORRELATION = (9, 9), 0.6  # a sample's patch, and how well it must correlate
_HALF_WEIGHT = 12.0  # squared grey levels per pixel: the gradient that gives a sample half weight
_SHORTEST_LINE = 18  # pixels


@dataclass(frozen=True, eq=False)
class Matches:
    """Points of the frame that show one thing, in the first photo and in the second."""

    first: np.ndarray  # (n, 2)
    second: np.ndarray
    sqrt_information: np.ndarray  # (n, 2, 2): an edge pulls only across itself

    def __add__(self, other: "Matches") -> "Matches":
        return Matches(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def __getitem__(self, chosen: np.ndarray) -> "Matches":
        return Matches(*(array[chosen] for array in vars(self).values()))


class Flow(NamedTuple):
    """Samples of the flow between two pictures."""

    matches: Matches
    corners: np.ndarray  # which of them are held both ways
    unmatched: np.ndarray  # (n, 2): the textured places that have no match


def find_seeds(
    frame: Frame, greys: Sequence[np.ndarray], masks: Sequence[np.ndarray], box: tuple[slice, slice]
) -> tuple[Matches, np.ndarray] | None:
    """Return the matches in a box that fit their neighbours and a fundamental matrix, and that."""
    corner = np.array([box[1].start, box[0].start])

    def detect(k: int) -> tuple[np.ndarray, np.ndarray]:
        akaze = cv2.AKAZE.create(cv2.AKAZE_DESCRIPTOR_MLDB_UPRIGHT, 0, 3, _RESPONSE, _OCTAVES)
        keys, codes = akaze.detectAndCompute(greys[k][box], masks[k][box].view(np.uint8))
        return np.reshape([key.pt for key in keys], (-1, 2)) + corner, codes

    (first, first_codes), (second, second_codes) = parallel_map(detect, (0, 1))
    if min(len(first), len(second)) < _FEWEST_SEEDS:
        return None
    nearest, best, rival = two_nearest(first_codes, second_codes)
    mutual = two_nearest(second_codes, first_codes)[0][nearest] == np.arange(len(first))
    good = mutual & (best < _RATIO * rival)
    weights = np.tile(np.eye(2) * _SEED_WEIGHT**0.5, (int(good.sum()), 1, 1))
    seeds = Matches(first[good], second[nearest[good]], weights)
    seeds = seeds[like_their_neighbours(seeds.first, seeds.second - seeds.first)]
    if len(seeds.first) < _FEWEST_SEEDS:
        return None
    ends = frame.flattened(seeds.first), frame.flattened(seeds.second)
    try:
        F, fits = cv2.findFundamentalMat(*ends, cv2.USAC_DEFAULT, _SEED_EPIPOLAR, 0.999)
    except cv2.error:  # USAC can lose its model where most matches lie on one plane
        F, fits = cv2.findFundamentalMat(*ends, cv2.FM_RANSAC, _SEED_EPIPOLAR, 0.999)
    return None if F is None else (seeds[fits.ravel() > 0], F)


def like_their_neighbours(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return which of some (n, 2) points move as those around them do."""
    places, moves = (p[:, 0] + 1j * p[:, 1] for p in (points, shifts))
    if len(places) <= _NEIGHBOURS:
        return np.zeros(len(places), bool)
    distances = np.abs(places[:, None] - places)
    near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, : _NEIGHBOURS + 1]  # with itself
    limits = _ALIKE[0] + _ALIKE[1] * np.take_along_axis(distances, near, 1)
    return (np.abs(moves[near] - moves[:, None]) < limits).sum(1) > _AGREEING


def find_flow(first: np.ndarray, second: np.ndarray, both: np.ndarray) -> Flow:
    """Sample the flow between two pictures that are nearly aligned, where `both` show something."""

    def flow(pictures: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        dis.setFinestScale(1)
        dis.setVariationalRefinementIterations(0)  # the mesh does the smoothing
        return dis.calc(*pictures, None)

    there, back = parallel_map(flow, [(first, second), (second, first)])
    pixels = pixel_grid(first.shape)
    ends = pixels + there
    a, b = first.astype(np.float32), cv2.remap(second, ends, None, cv2.INTER_LINEAR).astype("f4")
    spots = slice(_SPACING // 2, None, _SPACING), slice(_SPACING // 2, None, _SPACING)
    ends, inside = ends[spots].copy(), both[spots]

    def mean(values: np.ndarray) -> np.ndarray:
        return cv2.blur(values, _WINDOW)[spots][inside].astype(np.float64)

    mean_a, mean_b = mean(a), mean(b)
    variances = np.maximum((mean(a * a) - mean_a**2) * (mean(b * b) - mean_b**2), 1e-3)
    good = mean(a * b) - mean_a * mean_b > _CORRELATION * np.sqrt(variances)
    round_trip = there[spots] + cv2.remap(back, ends, None, cv2.INTER_LINEAR)
    good &= np.hypot(*round_trip[inside].T) < _ROUND_TRIP
    good &= cv2.remap(both.view(np.uint8), ends, None, cv2.INTER_NEAREST)[inside] > 0
    dx, dy = (cv2.Sobel(a, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    roots, strengths = _edge_weights(mean(dx * dx), mean(dx * dy), mean(dy * dy))
    starts = pixels[spots][inside].astype(np.float64)
    matches = Matches(starts, ends[inside].astype(np.float64), roots)[good]
    return Flow(
        matches, strengths[good, 1] > _HALF_WEIGHT, starts[~good & (strengths[:, 0] > _HALF_WEIGHT)]
    )


def _edge_weights(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows along the axes of structure tensors, and the two eigenvalues, larger first."""
    angle, gap = np.arctan2(2 * xy, xx - yy) / 2, np.hypot(2 * xy, xx - yy)
    strengths = np.maximum(np.column_stack([xx + yy + gap, xx + yy - gap]) / 2, 0)
    axes = np.stack([np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)], 1)
    roots = np.sqrt(strengths / (strengths + _HALF_WEIGHT))
    return roots[:, :, None] * axes.reshape(-1, 2, 2), strengths


def on_epipolar_lines(frame: Frame, F: np.ndarray, matches: Matches) -> np.ndarray:
    """Return which matches could be of a thing that stood still."""
    lines = np.einsum("ij,nj->ni", F[:, :2], frame.flattened(matches.first)) + F[:, 2]
    gaps = (lines[:, :2] * frame.flattened(matches.second)).sum(1) + lines[:, 2]
    return np.abs(gaps) < _FLOW_EPIPOLAR * np.hypot(lines[:, 0], lines[:, 1])


def find_lines(grey: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the (n, 2, 2) ends of the straight segments within a mask."""
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    found = cv2.createLineSegmentDetector(0).detect(grey[y : y + height, x : x + width])[0]
    lines = np.reshape([] if found is None else found, (-1, 2, 2)) + np.array([x, y])
    columns, rows = lines.mean(1).astype(int).clip(0, np.array(mask.shape[::-1]) - 1).T
    return lines[mask[rows, columns] & (np.hypot(*(lines[:, 1] - lines[:, 0]).T) > _SHORTEST_LINE)]


def pixel_grid(shape: tuple[int, ...]) -> np.ndarray:
    """Return the (rows, columns, 2) float32 coordinates of a picture's pixels."""
    return cv2.merge(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in shape[1::-1])))
