"""The two nearest neighbours of binary descriptors, by Hamming distance."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from robustcv.jit import kernel
from robustcv.threads import parallel_map, spans

WORDS = 8
NONE = 1023  # the distance given where there is no such neighbour; real ones end at 512
_TILE = 256  # train descriptors that stay in the first-level cache together
_QUERIES = 256  # for each task of the thread pool


def two_nearest(query: np.ndarray, train: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each query's nearest train row, its distance, and the second-nearest's distance.

    Both are uint8 arrays with up to 64 bytes in a row. Of equally near rows the first is taken.
    """
    queries, tiles = _words(query), _tiles(_words(train))
    found = _nothing_found(len(query))

    def search(span: tuple[int, int]) -> None:
        part = slice(*span)
        _search_tiles(queries[part], tiles, len(train), found[part], np.empty(_TILE, np.int32))

    parallel_map(search, spans(len(query), _QUERIES))
    return found[:, 0], found[:, 1], found[:, 2]


def two_nearest_within(
    query: np.ndarray, train: np.ndarray, expected: np.ndarray, points: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `two_nearest`, among the train `points` within `radius` of where a query is `expected`."""
    order = np.argsort(points[:, 0], kind="stable")
    ordered = np.array(points[order], np.float64, order="C")
    expected = np.array(expected, np.float64, order="C")
    strips = np.searchsorted(ordered[:, 0], expected[:, :1] + np.array([-radius, radius]))
    found = _nothing_found(len(query))
    _search_strips(
        _words(query), _words(train), expected, ordered, order, strips, float(radius), found
    )
    return found[:, 0], found[:, 1], found[:, 2]


def _nothing_found(count: int) -> np.ndarray:
    return np.tile(np.array([-1, NONE, NONE], np.int64), (count, 1))


def _words(descriptors: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(descriptors), 8 * WORDS), np.uint8)
    padded[:, : descriptors.shape[1]] = descriptors
    return padded.view(np.uint64)


def _tiles(words: np.ndarray) -> np.ndarray:
    """Transpose each run of `_TILE` descriptors, so that a loop over them vectorises."""
    padded = np.zeros((-(-len(words) // _TILE) * _TILE, WORDS), np.uint64)
    padded[: len(words)] = words
    return padded.reshape(-1, _TILE, WORDS).transpose(0, 2, 1).copy().reshape(-1, WORDS * _TILE)


@intrinsic
def _ctpop(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), generate


_ones: Any = (lambda word: int(word).bit_count()) if numba.config.DISABLE_JIT else _ctpop


@kernel
def _search_tiles(
    queries: np.ndarray, tiles: np.ndarray, count: int, found: np.ndarray, distances: np.ndarray
) -> None:
    for t in range(len(tiles)):
        tile = tiles[t]
        size = min(_TILE, count - t * _TILE)
        for i in range(len(queries)):
            query = queries[i]
            for j in range(size):
                total = 0
                for word in range(WORDS):
                    total += _ones(query[word] ^ tile[word * _TILE + j])
                distances[j] = total
            least = np.int32(NONE)
            for j in range(size):
                least = min(least, distances[j])
            if least < found[i, 2]:
                for j in range(size):
                    if distances[j] < found[i, 1]:
                        found[i, 2] = found[i, 1]
                        found[i, 1] = distances[j]
                        found[i, 0] = t * _TILE + j
                    elif distances[j] < found[i, 2]:
                        found[i, 2] = distances[j]


@kernel
def _search_strips(
    queries: np.ndarray,
    train: np.ndarray,
    expected: np.ndarray,
    ordered: np.ndarray,
    order: np.ndarray,
    strips: np.ndarray,
    radius: float,
    found: np.ndarray,
) -> None:
    for i in range(len(queries)):
        for place in range(strips[i, 0], strips[i, 1]):
            dx, dy = ordered[place, 0] - expected[i, 0], ordered[place, 1] - expected[i, 1]
            if dx * dx + dy * dy <= radius * radius:
                j, distance = order[place], 0
                for word in range(WORDS):
                    distance += _ones(queries[i, word] ^ train[j, word])
                if distance < found[i, 1]:
                    found[i, 2] = found[i, 1]
                    found[i, 1] = distance
                    found[i, 0] = j
                elif distance < found[i, 2]:
                    found[i, 2] = distance
