"""Linking tiles whose overlaps are too narrow or too bare for features.

Each two borders give their best shift. One that stands far above all others is believed, and so
are less distinct ones that repeat its step, as a stage does, or that agree round a loop.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from robustcv.panorama.cameras import radius
from robustcv.panorama.matching.borders import Borders, Peak, refine_offset
from robustcv.panorama.matching.edge import Edge, Key, Outcome
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.photos import Photo
from robustcv.panorama.stages import counted_map

_SMALLEST = 32  # pixels of a thumbnail's side: a smaller tile has no border to search
_SHIFTED = 0.005  # half-diagonals: matches farther from one shift are not those of tiles
# A peak's lead, and its correlation. On cut-up facades, repeated windows reached a lead of 1.5 at
# a correlation of 0.67, and 2.4 at 0.57.
_SURE_LEAD, _REPEAT_LEAD, _LOOP_LEAD = 2.0, 1.3, 1.15  # alone, as a known step, and in a loop
_CLEAR, _FAINT, _LOOP_CORRELATION = 0.7, 0.6, 0.4  # faint will do once a closer look has failed
_SAME_STEP = 0.02  # share of a tile to which a stage repeats its step
_LOOP_ERROR = 1.5  # pixels of the searched copy, to which a loop must close
_STACKED = 0.5  # share of a side: tiles that overlap by more would have matched by features
_ROUND = 800  # pairs searched at a time, which is all of 40 tiles
_PATIENCE = 3  # rounds without a new edge
_NOISE = 0.25  # pixels of the finest copy: the error of a refined shift
_POINTS = 4  # each way, that stand for an overlap in bundle adjustment


class Tiles:
    """The photos of the commonest size, and the peaks found between them so far."""

    def __init__(self, photos: Sequence[Photo]) -> None:
        self.photos = photos
        self.size = Counter(photo.size for photo in photos).most_common(1)[0][0]
        self.members = [
            index
            for index, photo in enumerate(photos)
            if photo.size == self.size and min(photo.thumbnail.shape[:2]) >= _SMALLEST
        ]
        self.borders: dict[int, Borders] = {}
        self.peaks: dict[Key, Peak] = {}

    def join_groups(self, graph: Graph, faint: bool) -> None:
        """Add the edges that borders give. Unless `faint`, one that stands alone must be clear."""
        if len(set(graph.labels()[self.members].tolist())) < 2:
            return
        misfits = [edge.shift()[1] for edge in graph.edges.values()]
        if misfits and np.median(misfits) > _SHIFTED * radius(self.size):
            return
        self.borders = self.borders or {i: Borders(self.photos[i]) for i in self.members}
        tolerance = _LOOP_ERROR * self.borders[self.members[0]].factor
        layout = _Layout(graph, self.size, tolerance)
        # A stage takes its tiles in order, so in a large set those are tried first.
        waiting = sorted(itertools.combinations(self.members, 2), key=self._apart_in_input)
        idle = 0
        while True:
            grown = layout.grow(self.peaks, _FAINT if faint else _CLEAR)
            idle = 0 if grown else idle + 1
            waiting = [key for key in waiting if key not in self.peaks and layout.apart(key)]
            if not waiting or idle > _PATIENCE:
                break
            keys = waiting[:_ROUND]
            self.peaks.update(zip(keys, counted_map(self._peak, keys, "matching", graph.progress)))
        found = [
            k for k, peak in self.peaks.items() if k not in graph.edges and layout.fits(k, peak)
        ]
        graph.attempt(sorted(found), self._link)

    def _apart_in_input(self, key: Key) -> int:
        return abs(self.photos[key[0]].position - self.photos[key[1]].position)

    def _peak(self, key: Key) -> Peak:
        """Return the best of the four sides on which the second tile may lie."""
        first, second = (self.borders[index] for index in key)
        peaks = [first.peak(second, axis) for axis in (0, 1)]
        for peak in (second.peak(first, axis) for axis in (0, 1)):
            peaks.append(peak._replace(offset=-peak.offset))
        return max(peaks, key=lambda peak: (_possible(peak), peak.score))

    def _link(self, first: int, second: int) -> Outcome:
        a, b = self.photos[first], self.photos[second]
        offset = refine_offset(a, b, self.peaks[first, second].offset)
        spots = (np.indices((_POINTS, _POINTS)).reshape(2, -1).T + 0.5) / _POINTS
        src = np.maximum(offset, 0) + spots * (self.size - np.abs(offset))
        matrix = np.eye(3)
        matrix[:2, 2] = -offset
        edge = Edge(first, second, matrix, src, src - offset, _NOISE * min(a.greys))
        return edge.record(edge.src, edge.dst, edge.noise), edge


def _possible(peak: Peak) -> bool:
    return peak.lead >= _LOOP_LEAD and peak.correlation >= _LOOP_CORRELATION


class _Layout:
    """The corner of each photo within its group."""

    def __init__(self, graph: Graph, size: tuple[int, int], tolerance: float) -> None:
        self.size, self.tolerance = np.array(size), tolerance
        self.labels, self.corners = np.arange(graph.count), np.zeros((graph.count, 2))
        self.steps: list[np.ndarray] = []  # between the tiles joined so far, both ways
        for key, edge in graph.edges.items():
            if self.apart(key):
                self._merge(key, -edge.shift()[0])

    def apart(self, key: Key) -> bool:
        return bool(self.labels[key[0]] != self.labels[key[1]])

    def fits(self, key: Key, peak: Peak) -> bool:
        """Return whether a peak agrees with the places that its tiles have."""
        near = np.abs(self._move(key, peak.offset)).max() <= self.tolerance
        return bool(near and _possible(peak) and not self.apart(key))

    def grow(self, peaks: dict[Key, Peak], least_correlation: float) -> bool:
        """Join groups by the peaks that can be trusted, the best first. Return whether any were."""
        ranked = [(key, peak) for key, peak in peaks.items() if _possible(peak)]
        ranked.sort(key=lambda each: -each[1].score)
        before = self.labels.copy()
        for key, peak in ranked:
            sure = peak.lead >= _SURE_LEAD and peak.correlation >= least_correlation
            if sure and self._has_room(key, peak.offset):
                self._merge(key, peak.offset)
        while seconded := self._seconded(ranked) or self._repeated(ranked):
            self._merge(*seconded)
        return not np.array_equal(before, self.labels)

    def _seconded(self, ranked: Sequence[tuple[Key, Peak]]) -> tuple[Key, np.ndarray] | None:
        """Return a peak that puts two groups where another does, which closes a loop."""
        proposed: dict[tuple[int, ...], list[np.ndarray]] = defaultdict(list)
        for key, peak in ranked:
            if self.apart(key):
                first, second = self.labels[list(key)].tolist()
                move = self._move(key, peak.offset)
                agreed = any(
                    np.abs(move - m).max() <= self.tolerance for m in proposed[first, second]
                )
                if agreed and self._has_room(key, peak.offset):
                    return key, peak.offset
                proposed[first, second].append(move)
                proposed[second, first].append(-move)
        return None

    def _repeated(self, ranked: Sequence[tuple[Key, Peak]]) -> tuple[Key, np.ndarray] | None:
        """Return a clear peak whose step the stage has made between other tiles."""
        steps = np.reshape(self.steps, (-1, 2))
        for key, peak in ranked:
            if self.apart(key) and peak.lead >= _REPEAT_LEAD and peak.correlation >= _CLEAR:
                known = (np.abs(steps - peak.offset) <= _SAME_STEP * self.size).all(1).any()
                if known and self._has_room(key, peak.offset):
                    return key, peak.offset
        return None

    def _move(self, key: Key, offset: np.ndarray) -> np.ndarray:
        """Return how far the second tile's group must move to put it at `offset` in the first."""
        return self.corners[key[0]] + offset - self.corners[key[1]]

    def _has_room(self, key: Key, offset: np.ndarray) -> bool:
        """Return whether two groups can be joined so, without laying a tile on top of another."""
        if not self.apart(key):
            return False
        fixed, moved = (self.corners[self.labels == self.labels[index]] for index in key)
        distances = np.abs(fixed[:, None] - (moved + self._move(key, offset)))
        return not (distances < _STACKED * self.size).all(2).any()

    def _merge(self, key: Key, offset: np.ndarray) -> None:
        moved = self.labels == self.labels[key[1]]
        self.corners[moved] += self._move(key, offset)
        self.labels[moved] = self.labels[key[0]]
        self.steps += [offset, -offset]
