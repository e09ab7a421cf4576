"""The two nearest neighbours of binary descriptors, by Hamming distance.

With c ones in common, two descriptors are ``ones(query) + ones(train) - 2 c`` apart. Bit-sliced
sums bound that for a tile of 256 at once, and only those that could be among the nearest two are
measured one by one. The result is exact.
"""

import numpy as np

from robustcv.images.bitplanes import BIAS_PLANE, CHOSEN, LANES, count_ones, screen
from robustcv.jit import INNER, kernel
from robustcv.threads import parallel_map, spans

WORDS = 8
NONE = 1023  # the distance given where there is no such neighbour; real ones end at 512
_TILE = 64 * LANES  # its planes stay in the first-level cache
_PLANES = 64 * (WORDS + 1)  # the last word is the bias, so its top plane is empty
_FIRST = 24  # measured without screening, to have a distance to screen by
_QUERIES = 256  # for each task of the thread pool
_FEW_PAIRS = 1_500_000  # are all measured, in 2 ms more at most: that spares a second's compiling
_TASK_PAIRS = 100_000  # of those, for each task


def two_nearest(query: np.ndarray, train: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each query's nearest train row, its distance, and the second-nearest's distance.

    Both are uint8 arrays with up to 64 bytes in a row. Of equally near rows the first is taken.
    """
    queries, words, found = _words(query), _words(train), _nothing_found(len(query))
    if len(query) * len(train) < _FEW_PAIRS:
        parts = [slice(*span) for span in spans(len(query), _TASK_PAIRS // (len(train) + 1) + 1)]
        parallel_map(lambda part: _search_all(queries[part], words, found[part]), parts)
        return found[:, 0], found[:, 1], found[:, 2]
    ones = np.unpackbits(query, axis=1).sum(axis=1, dtype=np.uint16)
    # Inverting both sides keeps the distances, and leaves no query with more than half ones.
    tasks = []
    for inverted in (False, True):
        rows = np.flatnonzero((ones > CHOSEN) == inverted)
        if len(rows):
            side = ~words if inverted else words
            tiles = _sliced(side)
            tasks += [(rows[a:b], inverted, side, tiles) for a, b in spans(len(rows), _QUERIES)]

    def search(task: tuple[np.ndarray, bool, np.ndarray, np.ndarray]) -> None:
        rows, inverted, side, tiles = task
        part, best = queries[rows], found[rows]
        chosen = np.empty((len(rows), CHOSEN + 1), np.uint16)
        _search_tiles(
            ~part if inverted else part, side, tiles, chosen, np.empty(LANES, np.uint64), best
        )
        found[rows] = best

    parallel_map(search, tasks)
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


def _sliced(words: np.ndarray) -> np.ndarray:
    """Return a row of planes for each tile, aligned so that no plane straddles cache lines."""
    count = -(-len(words) // _TILE)
    memory = np.zeros(count * _PLANES * LANES + 8, np.uint64)
    start = -memory.ctypes.data % 64 // 8
    tiles = memory[start : start + count * _PLANES * LANES].reshape(count, -1)
    _slice_tiles(words, tiles)
    return tiles


@kernel
def _slice_tiles(words: np.ndarray, tiles: np.ndarray) -> None:
    for i in range(len(words)):
        place, zeros = i % 64 * LANES + i % _TILE // 64, 64 * WORDS
        for word in range(WORDS):
            tiles[i // _TILE, 64 * word * LANES + place] = words[i, word]
            zeros -= count_ones(words[i, word])
        tiles[i // _TILE, BIAS_PLANE * LANES + place] = zeros // 2
    # Transpose each 64 x 64 square of bits, by swapping ever smaller blocks across its diagonal.
    for t in range(len(tiles)):
        width, mask = 32, np.uint64(0xFFFFFFFF)
        while width:
            shift = np.uint64(width)
            for plane in range(_PLANES):
                if not plane & width:
                    for upper in range(plane * LANES, (plane + 1) * LANES):
                        lower = upper + width * LANES
                        swap = ((tiles[t, upper] >> shift) ^ tiles[t, lower]) & mask
                        tiles[t, upper] ^= swap << shift
                        tiles[t, lower] ^= swap
            width //= 2
            mask ^= mask << np.uint64(width)


@kernel(**INNER)
def _consider(queries: np.ndarray, i: int, train: np.ndarray, j: int, found: np.ndarray) -> None:
    distance = 0
    for word in range(WORDS):
        distance += count_ones(queries[i, word] ^ train[j, word])
    if distance < found[i, 1]:
        found[i, 0], found[i, 1], found[i, 2] = j, distance, found[i, 1]
    elif distance < found[i, 2]:
        found[i, 2] = distance


@kernel
def _search_all(queries: np.ndarray, train: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(queries)):
        for j in range(len(train)):
            _consider(queries, i, train, j, found)


@kernel
def _search_tiles(
    queries: np.ndarray,
    train: np.ndarray,
    tiles: np.ndarray,
    chosen: np.ndarray,
    passed: np.ndarray,
    found: np.ndarray,
) -> None:
    one = np.uint64(1)
    for i in range(len(queries)):
        # List the planes where the query has ones, then the empty plane, and last their number.
        ones = 0
        for word in range(WORDS):
            bits = queries[i, word]
            while bits:
                chosen[i, ones] = (64 * word + count_ones(~bits & (bits - one))) * LANES
                ones, bits = ones + 1, bits & (bits - one)
        for k in range(ones, CHOSEN):
            chosen[i, k] = (_PLANES - 1) * LANES
        chosen[i, CHOSEN] = ones
        for j in range(min(_FIRST, len(train))):
            _consider(queries, i, train, j, found)
    for t in range(len(tiles)):
        for i in range(len(queries)):
            # The distance is at least ones(query) + 511 - 2 (c + bias).
            least = max((chosen[i, CHOSEN] + 64 * WORDS + 1 - found[i, 2]) // 2, 0)
            screen(tiles[t], chosen[i], least, passed)
            for lane in range(LANES):
                bits = passed[lane]
                while bits:
                    j = t * _TILE + 64 * lane + count_ones(~bits & (bits - one))
                    bits &= bits - one
                    if _FIRST <= j < len(train):
                        _consider(queries, i, train, j, found)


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
                _consider(queries, i, train, order[place], found)
