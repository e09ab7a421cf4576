"""The names under which files and arrays keep coordinates, colours and normals."""

import functools
import re
from collections.abc import Iterable, Sequence

XYZ, RGB, NORMAL = ("x", "y", "z"), ("red", "green", "blue"), ("nx", "ny", "nz")
_POSITIONS = (
    XYZ,
    *(tuple(stem + axis for axis in XYZ) for stem in ("pos", "position", "point", "coord")),
    *(tuple(axis + stem for axis in XYZ) for stem in ("coord", "coordinate", "m", "mm")),
    ("points0", "points1", "points2"),  # ParaView
    ("pointsmxyz0", "pointsmxyz1", "pointsmxyz2"),  # VeloView
    *(("easting", "northing", up) for up in ("elevation", "height", "altitude", "z")),
    *(("east", "north", up) for up in ("up", "elevation", "height")),
    ("e", "n", "z"),
    ("e", "n", "h"),
)
_COLOURS = (RGB, ("r", "g", "b"), ("rf", "gf", "bf"), tuple("diffuse" + name for name in RGB))
_NORMALS = (NORMAL, ("normalx", "normaly", "normalz"), ("normals0", "normals1", "normals2"))
_LONGEST_NAME = 100  # characters of a name that are matched, which bounds the pattern's work


@functools.lru_cache(1024)
def _key(name: str) -> str:
    """Return ``x`` for ``X [m]``, and ``normalx`` for ``Normal_X``."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$|[\W_]", "", name[:_LONGEST_NAME].lower())


def _find(names: Iterable[str], choices: Iterable[Sequence[str]]) -> tuple[str, ...] | None:
    names = list(names)
    by_key = {_key(name): name for name in reversed(names)} | {name: name for name in names}
    found = (choice for choice in choices if all(key in by_key for key in choice))
    return next((tuple(by_key[key] for key in choice) for choice in found), None)


@functools.lru_cache(8)  # the files of one sensor or program all have the same columns
def triples(names: tuple[str, ...]) -> tuple[tuple[str, ...] | None, ...]:
    """Return the names of the coordinates, of the colours and of the normals."""
    return tuple(_find(names, choices) for choices in (_POSITIONS, _COLOURS, _NORMALS))


def position_names(names: Iterable[str]) -> list[str] | None:
    """Return which of `names` are the three coordinates."""
    found = triples(tuple(names))[0]
    return list(found) if found else None
