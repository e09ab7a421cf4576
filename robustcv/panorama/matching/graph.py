"""The match graph: which photos overlap, found without matching every pair in full."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.images.features import Features
from robustcv.images.hamming import two_nearest
from robustcv.panorama.cameras import Camera, inside
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.matching.pairs import Edge, Matcher, Outcome
from robustcv.panorama.stages import counted_map
from robustcv.progress import Progress

_VOTERS = 300  # the strongest features of a photo, which vote for its likeliest neighbours
_VOTE_BITS = 120  # a nearest descriptor farther than this casts no vote
_TRIES = 2  # pairs of each group in each round: a photo in a row has two neighbours
_PATIENCE = 4  # rounds without a new edge, after which the groups are taken to be apart
_LEAST_OVERLAP = 0.05  # share of a photo: less leaves no room for patches
_OVERLAP_GRID = 12  # points each way that measure that share, to about 1%
_ROUGH = 5.0  # times the usual noise of an edge: a rougher one may be a period off
_FLAWLESS = 0.93  # an agreement that no repeated pattern reaches
Key = tuple[int, int]  # two photo numbers, the lower first


@dataclass
class Graph:
    """The pairs tried so far, and the edges found."""

    count: int
    progress: Progress
    pairs: dict[Key, Pair] = field(default_factory=dict)
    edges: dict[Key, Edge] = field(default_factory=dict)
    reserve: dict[Key, tuple[Pair, Edge]] = field(default_factory=dict)  # the doubtful
    trusted: set[Key] = field(default_factory=set)  # those of them in use

    def groups(self) -> list[list[int]]:
        """Return the sets of photos that edges join."""
        labels = np.arange(self.count)
        for first, second in self.edges:
            labels[labels == labels[second]] = labels[first]
        return sorted(np.flatnonzero(labels == label).tolist() for label in set(labels.tolist()))

    def join_groups(self, matcher: Matcher) -> None:
        """Let each group try its likeliest outside pairs, round by round, while edges turn up."""
        votes = _votes(matcher.features)
        waiting = sorted(itertools.combinations(range(self.count), 2), key=lambda key: -votes[key])
        idle = 0
        while idle < _PATIENCE:
            groups = self.groups()
            group_of = {photo: label for label, group in enumerate(groups) for photo in group}
            waiting = [key for key in waiting if group_of[key[0]] != group_of[key[1]]]
            chosen = _first_few(waiting, group_of)
            if not chosen:
                break
            idle = 0 if self._try(chosen, lambda key: matcher.match(*key)) else idle + 1
            waiting = [key for key in waiting if key not in chosen]

    def use_reserve(self) -> None:
        """Join the groups that only doubtful edges can, by the best of those."""
        for key in sorted(self.reserve, key=lambda key: -self.reserve[key][1].agreement):
            if not any(key[0] in group and key[1] in group for group in self.groups()):
                self.pairs[key], self.edges[key] = self.reserve[key]
                self.trusted.add(key)

    def drop(self, key: Key) -> None:
        """Drop an edge, and record its pair as tried in vain."""
        del self.edges[key]
        self.pairs[key] = replace(self.pairs[key], matrix=None, rmse=None)

    def close_loops(self, matcher: Matcher, cameras: dict[int, Camera]) -> bool:
        """Link photos that `cameras` lay over each other, where no short chain ties them yet."""
        tied = {photo: {photo} for photo in cameras}
        for first, second in (key for key in self.edges if key[0] in cameras):
            tied[first].add(second)
            tied[second].add(first)
        chosen = []
        for first, second in _overlapping(cameras):
            if tied[first].isdisjoint(tied[second]):
                chosen.append((first, second))
                tied[first].add(second)
                tied[second].add(first)

        def follow(key: Key) -> Outcome:
            return matcher.follow(*key, np.linalg.solve(*(cameras[i].matrix for i in key[::-1])))

        return self._try(chosen, follow)

    def _try(self, keys: Sequence[Key], attempt: Callable[[Key], Outcome]) -> bool:
        before = set(self.edges)
        for key, (pair, edge) in zip(keys, counted_map(attempt, keys, "matching", self.progress)):
            self.pairs[key] = pair
            if edge is not None:
                self.edges[key] = edge
        self._set_doubtful_aside()
        return not before.issuperset(self.edges)

    def _set_doubtful_aside(self) -> None:
        """Keep in reserve the edges that agree little, or fit far worse than the others."""
        noises = sorted(edge.noise for edge in self.edges.values())
        for key, edge in list(self.edges.items()):
            rough = edge.noise > _ROUGH * noises[(len(noises) - 1) // 2]
            if key in self.trusted or not (edge.doubtful or (rough and edge.agreement < _FLAWLESS)):
                continue
            if key not in self.reserve or edge.agreement > self.reserve[key][1].agreement:
                self.reserve[key] = self.pairs[key], edge
            self.drop(key)


def _first_few(keys: Iterable[Key], group_of: dict[int, int]) -> list[Key]:
    """Return the pairs that are among the first `_TRIES` of either of their groups."""
    seen, chosen = [0] * len(group_of), []
    for key in keys:
        if min(seen[group_of[photo]] for photo in key) < _TRIES:
            chosen.append(key)
        for photo in key:
            seen[group_of[photo]] += 1
    return chosen


def _votes(features: Sequence[Features]) -> np.ndarray:
    """Count, for each two photos, the strong features of one whose nearest lies in the other."""
    count = len(features)
    votes = np.zeros((count, count))
    voters = [each.descriptors[:_VOTERS] for each in features]
    homes = np.repeat(np.arange(count), [len(each) for each in voters])
    everyone = np.concatenate(voters)
    for photo in range(count if count > _TRIES + 1 else 0):
        others = homes != photo
        if others.any() and not others.all():
            nearest, distances, _ = two_nearest(voters[photo], everyone[others])
            strength = np.maximum(_VOTE_BITS - distances, 0) ** 2
            votes[photo] = np.bincount(homes[others][nearest], strength, count)
    return votes + votes.T


def _overlapping(cameras: dict[int, Camera]) -> list[Key]:
    """Return the pairs of cameras that overlap, the most first."""
    spots = (np.mgrid[:_OVERLAP_GRID, :_OVERLAP_GRID].reshape(2, -1).T + 0.5) / _OVERLAP_GRID
    photos = sorted(cameras)
    rays = np.array([cameras[photo].rays(spots * cameras[photo].size) for photo in photos])
    shares = np.array([inside(cameras[i].pixels(rays), cameras[i].size).mean(1) for i in photos])
    shares = np.triu(np.maximum(shares, shares.T), 1)
    found = sorted(zip(*np.nonzero(shares >= _LEAST_OVERLAP)), key=lambda key: -shares[key])
    return [(photos[a], photos[b]) for a, b in found]
