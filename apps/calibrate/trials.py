"""The jobs that the rule is fitted on: each pair as it is, and made harder or impossible."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from apps import scenes
from apps.calibrate import shapes, sources
from apps.calibrate.sources import Source
from apps.scenes import Pair

NO_TRUTH = np.full((4, 4), np.nan)
# A pose is right within these degrees, and this RMS error over the source's diagonal. They are
# wider than the references' own errors, and narrower than a slip onto the next thing.
_LIMITS = {
    "objects": (6, 0.03),
    "rooms": (12, 0.07),
    "parts": (12, 0.12),
    "LiDAR": (3, 0.012),
    "vegetation": (3, 0.015),
    "2-D": (3, 0.012),
    "plain": (6, 0.05),
}
_ROOM_DEGREES, _ROOM_METRES = 15, 0.3
_REGRIDDED = 10  # copies of a pair that is the only real one of its kind, beside hundreds of rooms


class Job(NamedTuple):
    pair: Pair
    init: np.ndarray | None = None
    scale: bool = False


class Trial(NamedTuple):
    name: str
    kind: str
    fold: int
    job: Callable[[], Job]
    overlap: float | None = None  # of a room pair as the benchmark lists it

    def is_right(self, matrix: np.ndarray, pair: Pair) -> bool:
        if self.overlap is not None:
            return is_right_room(matrix, pair.truth)
        solvable = not np.isnan(pair.truth).any()
        return solvable and bool(np.less(scenes.errors(matrix, pair), _LIMITS[self.kind]).all())


def is_right_room(
    matrix: np.ndarray,
    truth: np.ndarray,
    degrees: float = _ROOM_DEGREES,
    metres: float = _ROOM_METRES,
) -> bool:
    """Apply 3DMatch's usual rule. A truth of NaN, for scans that share nothing, fits no pose."""
    cosine = (np.trace(matrix[:3, :3].T @ truth[:3, :3]) - 1) / 2
    shift = np.linalg.norm(matrix[:3, 3] - truth[:3, 3])
    return bool(cosine > np.cos(np.radians(degrees)) and shift < metres)


Change = Callable[[Pair, np.random.Generator], Job]


def as_given(pair: Pair, rng: np.random.Generator) -> Job:
    return Job(pair)


def regridded(pair: Pair, rng: np.random.Generator) -> Job:
    """The same job in another frame, so that other points share a voxel."""
    frame = scenes.pose(rng.normal(0, 20, 3))
    source, target = (scenes.move(frame, points) for points in pair[:2])
    return Job(Pair(source, target, frame @ pair.truth @ frame.T))


def anywhere(pair: Pair, rng: np.random.Generator) -> Job:
    return Job(scenes.started_at(pair, _away(pair, rng, rng.uniform(30, 180), 0.3)))


def good_start(pair: Pair, rng: np.random.Generator) -> Job:
    return Job(pair, _away(pair, rng, rng.uniform(0, 12), rng.uniform(0, 0.03)))


def poor_start(pair: Pair, rng: np.random.Generator) -> Job:
    """ICP then ends in a near miss as often as not."""
    return Job(pair, _away(pair, rng, rng.uniform(15, 90), rng.uniform(0.03, 0.25)))


def stale_start(pair: Pair, rng: np.random.Generator) -> Job:
    """The sensor is taken not to have moved, so that its floor and its own pattern agree."""
    return Job(pair, np.eye(4))


def mirrored(pair: Pair, rng: np.random.Generator) -> Job:
    return _any_start(flipped(pair, rng).pair, rng)


def flipped(pair: Pair, rng: np.random.Generator) -> Job:
    """A mirror image that starts in place, as when one survey's y points south."""
    source = scenes.move(pair.truth, pair.source)
    middle = np.median(source, axis=0)
    return Job(Pair((source - middle) * (1, -1, 1) + middle, pair.target, NO_TRUTH), np.eye(4))


def cropped(pair: Pair, rng: np.random.Generator) -> Job:
    return _any_start(_cut(pair, rng, rng.uniform(0.1, 0.25)), rng)


def disjoint(pair: Pair, rng: np.random.Generator) -> Job:
    """Two ends of one scene, with the start laying one on the other."""
    source, target, _ = _cut(pair, rng, -0.05)
    source = source + np.median(target, axis=0) - np.median(source, axis=0)
    return _any_start(Pair(source, target, NO_TRUTH), rng)


def sparse(pair: Pair, rng: np.random.Generator) -> Job:
    count = int(10 ** rng.uniform(2.4, 3.4))
    source, target = (rng.permutation(points)[:count] for points in pair[:2])
    if rng.random() < 0.5:  # two samplings of one scan, with stray points
        halves, share = rng.permutation(pair.target), rng.uniform(0, 0.3)
        source, target = (scenes.with_strays(halves[i::2][:count], share, rng) for i in (0, 1))
        pair = pair._replace(truth=np.eye(4))
    return rng.choice(np.array([cropped, mirrored, _any_start, _any_start]))(
        Pair(source, target, pair.truth), rng
    )


def probed(pair: Pair, rng: np.random.Generator) -> Job:
    """A few points against a whole scan."""
    pair = pair._replace(source=rng.permutation(pair.source)[: int(10 ** rng.uniform(1.6, 3))])
    return rng.choice(np.array([mirrored, poor_start, good_start, good_start]))(pair, rng)


def rescaled(pair: Pair, rng: np.random.Generator) -> Job:
    """With a free scale, a wrong pose has more ways to fit."""
    pair = scenes.started_at(pair, scenes.pose(scale=2 ** rng.uniform(-1, 1)))
    return rng.choice(np.array([mirrored, anywhere]))(pair, rng)._replace(scale=True)


def noisy(pair: Pair, rng: np.random.Generator) -> Job:
    sigma = rng.uniform(0.005, 0.025) * np.sqrt(pair.source.var(axis=0).sum())
    source, target = (rng.normal(points, sigma) for points in pair[:2])
    return rng.choice(np.array([mirrored, _any_start, _any_start]))(
        Pair(source, target, pair.truth), rng
    )


def part(pair: Pair, rng: np.random.Generator) -> Job:
    """A small piece of the source, which the target shows too, or its mirror image."""
    from scipy.spatial import cKDTree

    source = scenes.move(pair.truth, pair.source)
    middles = source[rng.integers(len(source), size=4)]
    middle = middles[cKDTree(pair.target).query(middles)[0].argmin()]
    order = np.linalg.norm(source - middle, axis=1).argsort()
    piece = source[order[: int(len(source) * rng.uniform(0.04, 0.2))]]
    change = rng.choice(np.array([mirrored, anywhere, anywhere, good_start]))
    return change(Pair(piece, pair.target, np.eye(4)), rng)


def trials() -> Iterator[Trial]:
    """Yield them all, the same on every call."""
    rooms = sources.rooms()
    for source, overlap in rooms:
        yield _trial(source, as_given)._replace(overlap=overlap)
    starts = itertools.cycle((good_start, poor_start, mirrored, poor_start))
    yield from (_trial(s, next(starts)) for s, overlap in rooms[::2] if overlap)
    yield from (
        _trial(s, stale_start) for n, (s, overlap) in enumerate(rooms) if not overlap or n % 6 == 1
    )
    wide = [source for source, overlap in rooms if overlap > 0.5]
    yield from (
        _trial(s, change) for s, change in zip(wide, itertools.cycle((part, probed, part, sparse)))
    )
    usual = (anywhere, good_start, poor_start, mirrored)
    harder = itertools.cycle((cropped, disjoint, sparse, noisy, part, probed, part, rescaled))
    flat = itertools.cycle((anywhere, poor_start, mirrored, disjoint))
    for source in *sources.surveyed(), *sources.simulated(6):
        more: list[Change] = [] if source.kind == "2-D" else [next(harder) for _ in range(3)]
        more += [sparse] * (source.kind == "objects" and sparse not in more)
        yield from (_trial(source, change) for change in (*usual, *more))
    woods = [source for source in sources.simulated(18) if source.name.startswith("wood")]
    yield from (_trial(source, flipped) for source in woods)
    sensed = [s for s in (*sources.surveyed(), *sources.simulated(12)) if s.kind != "objects"]
    sensed += list(sources.laser_scans())[::3]
    yield from (_trial(s, stale_start) for s in sensed if s.kind in ("LiDAR", "2-D"))
    for source, other in zip(sensed, sensed[sources.FOLDS :]):
        if (source.kind, source.fold) == (other.kind, other.fold) and _apart(source, other):
            yield _trial(
                source._replace(pair=functools.partial(_unrelated, source, other)),
                stale_start,
                "unrelated",
            )
    for source in sources.singles():
        yield _trial(source, as_given)
        for turn in range(_REGRIDDED):
            yield _trial(source._replace(name=f"{source.name}/{turn}"), regridded)
        for turn, change in itertools.product(range(2), usual):
            yield _trial(source._replace(name=f"{source.name}/{turn}"), change)
    for source in sources.laser_scans():
        yield _trial(source, lambda pair, _, guess=source.guess: Job(pair, guess), "wheels")  # type: ignore[misc]
        yield _trial(source, next(flat))
    for shape, seed in itertools.product([*shapes.PLAIN, *shapes.SYMMETRIC], range(12)):
        job = functools.partial(_shape, shape, seed)
        yield Trial(f"{shape.__name__}/{seed}", "plain", seed % sources.FOLDS, job)
    for seed in range(18):
        job = functools.partial(_sweeps, seed)
        yield Trial(f"place/{seed}", "plain", seed // 3 % sources.FOLDS, job)
    for seed in range(72):  # what chance alone gives, where clouds show no surface
        yield Trial(f"fog/{seed}", "plain", seed % sources.FOLDS, functools.partial(_fog, seed))


def _trial(source: Source, change: Change, name: str = "") -> Trial:
    name = f"{source.name} {name or change.__name__}"

    def job() -> Job:
        return change(source.pair(), np.random.default_rng(zlib.crc32(name.encode())))

    return Trial(name, "parts" if change is part else source.kind, source.fold, job)


def _apart(source: Source, other: Source) -> bool:
    """Tell whether two pairs can share no surface: they are of two scenes, or of two seeds."""
    (scene, place), (other_scene, _) = source.name.split("/"), other.name.split("/")
    return scene != other_scene or (place.isdigit() and scene != "hills")  # those are one range


def _unrelated(source: Source, other: Source) -> Pair:
    return Pair(source.pair().source, other.pair().target, NO_TRUTH)


def _shape(shape: shapes.Shape, seed: int) -> Job:
    """Two samplings of one shape, or every fourth time of two shapes."""
    rng = np.random.default_rng([seed, len(shape.__name__)])
    count, noise = int(10 ** rng.uniform(2.7, 4.3)), 10 ** rng.uniform(-4, -1.7)
    others = [other for other in (*shapes.PLAIN, *shapes.SYMMETRIC) if other is not shape]
    first = shape if seed % 4 else others[rng.integers(len(others))]
    source, target = (rng.normal(draw(rng, count), noise) for draw in (first, shape))
    pair = Pair(source, target, np.eye(4) if first is shape else NO_TRUTH)
    if shape not in shapes.PLAIN:
        return _any_start(pair, rng)
    away = rng.choice([0.04, 0.04, 0.7])
    pair = scenes.started_at(pair, scenes.pose(shift=rng.normal(0, away, 3) * shapes.PLAIN[shape]))
    return Job(pair, np.eye(4) if rng.random() < 0.5 else None)


def _sweeps(seed: int) -> Job:
    """A spinning LiDAR that has moved a metre through a plain place, and knows that it has."""
    rng, place = np.random.default_rng(seed), shapes.plain_place(seed)
    rays = scenes.lidar_rays(int(rng.choice([16, 32, 64])), 600)
    views = [scenes.pose(shift=(x, 0, 1.5)) for x in (1, 0)]
    sweeps = (scenes.cast(place, view, rays, 0.02, rng) for view in views)
    source, target = (points[np.linalg.norm(points, axis=1) < 40] for points in sweeps)
    truth = scenes.pose(shift=(1, 0, 0))
    return Job(Pair(source, target, truth), scenes.pose(shift=rng.normal(0, 0.1, 3)) @ truth)


def _fog(seed: int) -> Job:
    rng = np.random.default_rng(seed)
    count = int(10 ** rng.uniform(2.2, 3.6))
    return Job(Pair(shapes.fog(rng, count), shapes.fog(rng, count), NO_TRUTH))


def _any_start(pair: Pair, rng: np.random.Generator) -> Job:
    """Give no start, or a good one, or leave the scans near each other."""
    known = pair._replace(truth=np.eye(4)) if np.isnan(pair.truth).any() else pair
    way = rng.integers(3)
    start = _away(
        known,
        rng,
        *((rng.uniform(30, 180), 0.3) if way == 0 else rng.random() * np.array([8, 0.03])),
    )
    return Job(pair, start) if way == 1 else Job(scenes.started_at(pair, start))


def _away(pair: Pair, rng: np.random.Generator, degrees: float, shift: float) -> np.ndarray:
    """Return the true pose, turned and shifted by a share of the diagonal. 2-D scans stay level."""
    if np.ptp(pair.source[:, 2]):
        return scenes.disturbed(pair, int(rng.integers(2**31)), degrees, shift)
    heading = rng.uniform(0, 2 * np.pi)
    step = shift * scenes.diagonal(pair.source) * np.array([np.cos(heading), np.sin(heading), 0])
    return pair.truth @ scenes.pose((0, 0, rng.choice([-1, 1]) * degrees), step)


def _cut(pair: Pair, rng: np.random.Generator, reach: float) -> Pair:
    """Cut the scans at a plane, so that each keeps a half and a further share `reach`."""
    source = scenes.move(pair.truth, pair.source)
    direction = rng.normal(size=3) * source.std(axis=0)
    both = np.concatenate([source @ direction, pair.target @ direction])
    low, high = np.quantile(both, (0.5 - reach, 0.5 + reach))
    ours, theirs = source[source @ direction < high], pair.target[pair.target @ direction > low]
    return Pair(ours, theirs, np.eye(4))
