"""The match graph: which photos overlap, found without matching every pair in full."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from robustcv.images.features import Features
from robustcv.images.hamming import two_nearest
from robustcv.panorama.matching.edge import Edge, Key, Outcome
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.matching.pairs import Matcher
from robustcv.panorama.stages import counted_map
from robustcv.progress import Progress

_VOTERS = 300  # the strongest features of a photo, which vote for its likeliest neighbours
_FULL_VOTE = 100  # photos: with more, each has fewer voters, so that time grows only in proportion
_BATCH = 32  # photos that search all others at once, since each search first copies those
_VOTE_BITS = 120  # a nearest descriptor farther than this casts no vote
_TRIES = 2  # pairs of each group in each round: a photo in a row has two neighbours
_PATIENCE = 4  # rounds without a new edge, after which the groups are taken to be apart
_ROUGH = 5.0  # times the usual noise of an edge: a rougher one may be a period off
_FLAWLESS = 0.93  # an agreement that no repeated pattern reaches


@dataclass
class Graph:
    """The pairs tried so far, and the edges found."""

    count: int
    progress: Progress
    pairs: dict[Key, Pair] = field(default_factory=dict)
    edges: dict[Key, Edge] = field(default_factory=dict)
    reserve: dict[Key, tuple[Pair, Edge]] = field(default_factory=dict)  # the doubtful
    trusted: set[Key] = field(default_factory=set)  # those of them in use

    def labels(self) -> np.ndarray:
        """Return, for each photo, a number that the photos of its group share."""
        labels = np.arange(self.count)
        for first, second in self.edges:
            labels[labels == labels[second]] = labels[first]
        return labels

    def groups(self) -> list[list[int]]:
        """Return the sets of photos that edges join."""
        labels = self.labels()
        return sorted(np.flatnonzero(labels == label).tolist() for label in set(labels.tolist()))

    def failed(self) -> list[Pair]:
        """Return the attempts to match photos of different groups."""
        labels = self.labels()
        return [pair for (a, b), pair in self.pairs.items() if labels[a] != labels[b]]

    def join_groups(self, matcher: Matcher) -> None:
        """Let each group try its likeliest outside pairs, round by round, while edges turn up."""
        waiting = np.transpose(np.triu_indices(self.count, 1))
        waiting = waiting[np.argsort(-_votes(matcher.features)[tuple(waiting.T)], kind="stable")]
        idle = 0
        while idle < _PATIENCE:
            ends = self.labels()[waiting]
            apart = ends[:, 0] != ends[:, 1]
            if not apart.any():
                break
            waiting, chosen = waiting[apart], _among_first_few(ends[apart])
            before = set(self.edges)
            self.attempt([(a, b) for a, b in waiting[chosen].tolist()], matcher.match)
            self._set_doubtful_aside()
            idle = idle + 1 if before.issuperset(self.edges) else 0
            waiting = waiting[~chosen]

    def attempt(self, keys: Sequence[Key], match: Callable[[int, int], Outcome]) -> None:
        """Try some pairs on the thread pool, and record what comes of each."""
        outcomes = counted_map(lambda key: match(*key), keys, "matching", self.progress)
        for key, (pair, edge) in zip(keys, outcomes):
            self.pairs[key] = pair
            if edge is not None:
                self.edges[key] = edge

    def use_reserve(self) -> None:
        """Join the groups that only doubtful edges can, by the best of those."""
        labels = self.labels()
        for key in sorted(self.reserve, key=lambda key: -self.reserve[key][1].agreement):
            if labels[key[0]] != labels[key[1]]:
                labels[labels == labels[key[1]]] = labels[key[0]]
                self.pairs[key], self.edges[key] = self.reserve[key]
                self.trusted.add(key)

    def drop(self, key: Key) -> None:
        """Drop an edge, and record its pair as tried in vain."""
        del self.edges[key]
        self.pairs[key] = replace(self.pairs[key], matrix=None, rmse=None)

    def _set_doubtful_aside(self) -> None:
        """Keep in reserve the edges that agree little, or fit far worse than the others."""
        noises = sorted(edge.noise for edge in self.edges.values())
        for key, edge in list(self.edges.items()):
            rough = edge.noise > _ROUGH * noises[(len(noises) - 1) // 2]
            if key in self.trusted or not (edge.doubtful or (rough and edge.agreement < _FLAWLESS)):
                continue
            if key not in self.reserve or edge.rank > self.reserve[key][1].rank:
                self.reserve[key] = self.pairs[key], edge
            self.drop(key)


def _among_first_few(ends: np.ndarray) -> np.ndarray:
    """Return which (n, 2) pairs of groups are among the first `_TRIES` of either group."""
    order = np.argsort(ends.ravel(), kind="stable")
    grouped = ends.ravel()[order]
    chosen = np.zeros(len(ends), bool)
    chosen[order[np.arange(len(order)) - np.searchsorted(grouped, grouped) < _TRIES] // 2] = True
    return chosen


def _votes(features: Sequence[Features]) -> np.ndarray:
    """Count, for each two photos, the strong features of one whose nearest lies in the other."""
    count = len(features)
    votes = np.zeros((count, count))
    strongest = round(_VOTERS * min(1, math.sqrt(_FULL_VOTE / count)))
    voters = [each.descriptors[:strongest] for each in features]
    homes = np.repeat(np.arange(count), [len(each) for each in voters])
    everyone = np.concatenate(voters)

    def nearest(queries: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Return the distance to each query's nearest descriptor `among` all, and its photo."""
        if not (len(queries) and among.any()):
            return np.full((2, len(queries)), [[_VOTE_BITS], [0]])
        found, distances, _ = two_nearest(queries, everyone[among])
        return np.array([distances, homes[among][found]])

    for start in range(0, count if count > _TRIES + 1 else 0, _BATCH):
        batch = (homes >= start) & (homes < start + _BATCH)
        outside = nearest(everyone[batch], ~batch)
        for photo in range(start, min(start + _BATCH, count)):
            far, near = (
                outside[:, homes[batch] == photo],
                nearest(voters[photo], batch & (homes != photo)),
            )
            distances, choices = np.where(far[0] < near[0], far, near)
            votes[photo] = np.bincount(choices, np.maximum(_VOTE_BITS - distances, 0) ** 2, count)
    return votes + votes.T
