"""Closing loops: edges sought where the cameras predict them, as at the two ends of a circle."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.panorama.cameras import Camera, border, centre, inside, radius
from robustcv.panorama.matching.edge import Edge, Key, Outcome
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.matching.guides import guide_between
from robustcv.panorama.matching.pairs import Matcher

_LEAST_OVERLAP = 0.05  # share of a photo: less leaves no room for patches
_PLAIN_OVERLAP = 0.15  # the same, where a missing edge is worth a closer look, and then a warning
_OVERLAP_GRID = 12  # points each way that measure that share, to about 1%
_ALL_TIED = 3  # photos: among so few, only a circle of fisheyes has a loop to close
_FIRM = 0.3  # of two photos' own overlap: a third ties them only by overlaps at least as large
_LONG_CHAIN = 4  # edges between two photos, over which errors add up to a visible step
_TURNING_DRIFT, _FLAT_DRIFT = 0.1, 0.03  # half-diagonals that each edge of a chain may add
_FOCAL_ERROR = 0.25  # of a row that is not closed, and so of the angle that it seems to span


@dataclass
class Loops:
    """The search for further edges in one group of a `graph`."""

    graph: Graph
    matcher: Matcher
    tried: set[Key] = field(default_factory=set)
    cameras: dict[int, Camera] = field(default_factory=dict)
    shares: dict[Key, float] = field(default_factory=dict)  # of the photos that `cameras` overlap

    def place(self, cameras: dict[int, Camera]) -> None:
        """Take the group's latest cameras."""
        self.cameras = cameras
        self.shares = _overlaps(cameras) if len(cameras) > _ALL_TIED else {}

    def close(self) -> bool:
        """Link photos that overlap and that no short chain ties. Return whether any were."""
        cameras, shares, neighbours = self.cameras, dict(self.shares), self._neighbours()
        ends = _ends_of_circle(cameras) if len(cameras) >= _ALL_TIED else []
        for key in ends:
            shares[key] = max(shares.get(key, 0), _PLAIN_OVERLAP)

        def seek(first: int, second: int) -> Outcome:
            guide = guide_between(cameras[first], cameras[second])
            if found := self.matcher.follow(first, second, guide):
                return found
            chain = _chain_length(neighbours, first, second)
            drift = chain * (_TURNING_DRIFT if cameras[first].focal else _FLAT_DRIFT)
            if (first, second) in ends:  # a wrong focal length adds up all the way round
                drift = math.inf
            outcome = _vouched(self.matcher.match(first, second), cameras, drift)
            worth_more = chain >= _LONG_CHAIN and shares[first, second] >= _PLAIN_OVERLAP
            if outcome[1] is None and worth_more and not self.matcher.look.effort:
                outcome = _vouched(self.matcher.match_closer(first, second), cameras, drift)
            return outcome

        before = len(self.graph.edges)
        while len(self.graph.edges) == before and (chosen := self._untied(shares)):
            self.tried.update(chosen)
            self.graph.attempt(chosen, seek)
        return len(self.graph.edges) > before

    def retrack(self) -> None:
        """Find each edge's patches anew. Through a curved lens, a homography found only some."""
        cameras = self.cameras

        def seek(first: int, second: int) -> Outcome:
            found = self.matcher.follow(
                first, second, guide_between(cameras[first], cameras[second])
            )
            return found or (self.graph.pairs[first, second], None)

        self.graph.attempt([key for key in self.graph.edges if key[0] in cameras], seek)

    def left_open(self) -> list[Key]:
        """Return the photos that plainly overlap, though only a long chain ties them."""
        neighbours = self._neighbours()
        plain = (key for key, share in self.shares.items() if share >= _PLAIN_OVERLAP)
        return [key for key in plain if _chain_length(neighbours, *key) >= _LONG_CHAIN]

    def _untied(self, shares: dict[Key, float]) -> list[Key]:
        """Return untried pairs that no third photo ties, supposing that those before will link."""
        tied, chosen = self._neighbours(), []
        for (first, second), share in shares.items():
            if (first, second) in self.tried or second in tied[first]:
                continue
            weakest = (
                min(shares.get((min(end, third), max(end, third)), 0) for end in (first, second))
                for third in tied[first] & tied[second]
            )
            if max(weakest, default=0) < _FIRM * share:
                chosen.append((first, second))
                tied[first].add(second)
                tied[second].add(first)
        return chosen

    def _neighbours(self) -> dict[int, set[int]]:
        """Return each photo with those that it has an edge to."""
        neighbours = {photo: {photo} for photo in self.cameras}
        for first, second in (key for key in self.graph.edges if key[0] in neighbours):
            neighbours[first].add(second)
            neighbours[second].add(first)
        return neighbours


def _vouched(outcome: Outcome, cameras: dict[int, Camera], drift: float) -> Outcome:
    """Believe a doubtful edge if it lies within `drift` half-diagonals of its predicted place."""
    pair, edge = outcome
    if edge is None or not edge.doubtful:
        return outcome
    if _miss(edge, cameras[edge.first], cameras[edge.second]) > drift:
        return replace(pair, matrix=None, rmse=None), None
    return pair, edge._replace(agreement=1.0)


def _miss(edge: Edge, first: Camera, second: Camera) -> float:
    """Return how far apart two cameras put an edge's matches, in half-diagonals."""
    rays, partners = first.rays(edge.src), second.rays(edge.dst)
    if second.focal is None:
        apart = second.pixels(rays) - edge.dst
    else:  # in angles, since the place may lie far outside the photo
        apart = second.focal * (_unit(rays) - _unit(partners))
    return float(np.median(np.linalg.norm(apart, axis=1))) / radius(second.size)


def _chain_length(neighbours: dict[int, set[int]], first: int, second: int) -> int:
    reached, front, length = {first}, {first}, 0
    while front and second not in reached:
        front = set().union(*(neighbours[photo] for photo in front)) - reached
        reached |= front
        length += 1
    return length


def _overlaps(cameras: dict[int, Camera]) -> dict[Key, float]:
    """Return the pairs of cameras that overlap, with the share of a photo, the most first."""
    spots = (np.indices((_OVERLAP_GRID,) * 2).reshape(2, -1).T + 0.5) / _OVERLAP_GRID
    photos = sorted(cameras)
    rays = _unit(np.array([cameras[i].rays(spots * cameras[i].size) for i in photos]))
    middles = _unit(rays.mean(1))
    extents = np.linalg.norm(rays - middles[:, None], axis=2).max(1)
    shares = np.zeros((len(photos), len(photos)))
    for row, camera in enumerate(cameras[i] for i in photos):
        near = np.linalg.norm(middles - middles[row], axis=1) <= extents + extents[row]
        shares[row, near] = inside(camera.pixels(rays[near]), camera.size).mean(1)
    shares = np.triu(np.maximum(shares, shares.T), 1)
    found = sorted(zip(*np.nonzero(shares >= _LEAST_OVERLAP)), key=lambda key: -shares[key])
    return {(photos[a], photos[b]): float(shares[a, b]) for a, b in found}


def _ends_of_circle(cameras: dict[int, Camera]) -> list[Key]:
    """Return the two ends of a levelled row, if a shorter focal length would make them meet."""
    photos = sorted(cameras)
    lead = cameras[photos[0]]
    if lead.focal is None:
        return []
    axes = np.array([cameras[photo].rays(centre(cameras[photo].size)) for photo in photos])
    yaws = np.arctan2(axes[:, 0], axes[:, 2])
    order = np.argsort(yaws)
    gaps = np.diff(yaws[order], append=yaws[order[0]] + 2 * np.pi)
    sides = _unit(lead.rays(border(lead.size, 2)[[3, 7]]))  # the middles of right and left
    view = math.acos(np.clip(sides[0] @ sides[1], -1, 1))
    widest = int(gaps.argmax())
    if not view / 2 < gaps[widest] < view + _FOCAL_ERROR * (2 * np.pi - gaps[widest]):
        return []
    first, second = sorted(photos[order[place % len(order)]] for place in (widest, widest + 1))
    return [(first, second)]


def _unit(rays: np.ndarray) -> np.ndarray:
    return rays / np.linalg.norm(rays, axis=-1, keepdims=True)
