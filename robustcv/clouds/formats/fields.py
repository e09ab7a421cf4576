"""Between a file's named columns and a `Cloud`."""

import itertools
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeGuard

import numpy as np

from robustcv import limits
from robustcv.clouds.cloud import Cloud, Columns, Ragged, byte_colors, values_of
from robustcv.clouds.names import NORMAL, RGB, XYZ, triples
from robustcv.errors import InputError
from robustcv.threads import parallel_map, spans

BLOCK = 1 << 16  # points that are copied or written at a time
SAMPLE = 4096  # rows, enough to tell what a column holds
_LISTED = 120  # characters of column names that a message shows
_GUESSED = 13  # columns: a point, its intensity and three more triples
_UNIT_ERROR = 0.02  # of a normal's length, where it was printed with two decimals


def check_count(count: int) -> None:
    """Refuse a cloud with more points than the limit."""
    limits.enforce("points", count, f"a count of {count:,} points")


def unique(name: str, taken: Collection[str]) -> str:
    """Return `name`, or ``name_2``, ``name_3``, ... if it is taken."""
    if name not in taken:
        return name
    numbers = itertools.chain(range(2, 10), itertools.count(len(taken) + 1))  # quick for many
    return next(f"{name}_{n}" for n in numbers if f"{name}_{n}" not in taken)


def is_scalar(column: object) -> TypeGuard[np.ndarray]:
    """Say whether a column has one number for each point."""
    return isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind != "U"


def assemble(columns: Columns, **rest: Any) -> Cloud:
    """Make a cloud of a file's columns, copying them. Those it does not know are attributes."""
    flat = {name: column for name, column in columns.items() if is_scalar(column)}
    xyz, rgb, normal = triples(tuple(flat))
    if xyz is None:
        raise no_coordinates(columns)
    check_count(len(flat[xyz[0]]))
    used, colors, normals = list(xyz), None, None
    if rgb:
        stored = _stack([flat[name] for name in rgb])
        colors = byte_colors(stored)
        if stored.itemsize == 1 or np.array_equal(stored, colors):
            used += rgb  # finer colours stay among the attributes too
    if normal:
        normals = _stack([flat[name] for name in normal])
        used += normal
    attributes = {
        k: v if isinstance(v, Ragged) else native(v) for k, v in columns.items() if k not in used
    }
    points = _stack([flat[name] for name in xyz], np.float64)
    return Cloud(points, colors, normals, attributes, **rest)


def no_coordinates(names: Iterable[str]) -> InputError:
    """Return the error for a file whose columns are not known."""
    listed = textwrap.shorten(", ".join(names), _LISTED, placeholder=" ...")
    return InputError(f"has no columns named x, y and z; it has: {listed or 'none'}")


def native(array: np.ndarray) -> np.ndarray:
    """Return an array that owns its data, in this machine's byte order."""
    owned = array.flags.owndata and array.dtype.isnative
    return array if owned else array.astype(array.dtype.newbyteorder("="), order="C")


def _stack(columns: list[np.ndarray], dtype: type | None = None) -> np.ndarray:
    stacked = np.empty((len(columns[0]), 3), dtype or np.result_type(*columns).newbyteorder("="))
    if len(stacked) <= BLOCK:
        _fill(stacked, *columns)
    else:
        parts = [slice(*span) for span in spans(len(stacked), BLOCK)]
        parallel_map(lambda part: _fill(stacked[part], *(c[part] for c in columns)), parts)
    return stacked


def _fill(rows: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):  # signalling NaNs
        rows[:, 0], rows[:, 1], rows[:, 2] = first, second, third


def guess_names(table: np.ndarray, colours: bool = False) -> list[str]:
    """Name the columns of a table with no header: x, y, z, and the others by their values.

    `colours` says that the file's kind promises colours straight after the coordinates.
    """
    width = table.shape[1]
    names = [*XYZ, *(RGB if colours and width >= 6 else ())]
    names += [""] * (width - len(names))
    sample = table[:: max(1, len(table) // SAMPLE)]
    sample = sample[np.isfinite(sample).all(axis=1)].astype(np.float64)
    for triple, fits in ((NORMAL, are_normals), (RGB, are_colours)):
        for first in range(min(width, _GUESSED) - 3, 2, -1):  # PTS has the colour last
            free = triple[0] not in names and not any(names[first : first + 3])
            if free and len(sample) and fits(sample[:, first : first + 3]):
                names[first : first + 3] = triple
    if names.count("") == 1:
        names[names.index("")] = "intensity"
    return [name or f"column_{index + 1}" for index, name in enumerate(names)]


def are_normals(values: np.ndarray) -> bool:
    """Say whether finite triples are of length 1, or else 0."""
    lengths = np.linalg.norm(values.clip(-2, 2), axis=1)
    return bool(lengths.any() and ((np.abs(lengths - 1) < _UNIT_ERROR) | (lengths == 0)).all())


def are_colours(values: np.ndarray) -> bool:
    """Say whether finite triples are bytes, or lie from 0 to 1."""
    whole = (values == np.rint(values)).all()
    return bool(values.min() >= 0 and values.max() <= (255 if whole else 1))


def point_columns(cloud: Cloud, normal: Sequence[str] = NORMAL) -> Columns:
    """Return a cloud's values for each point as named columns, for a writer."""
    columns: Columns = dict(zip(XYZ, cloud.points.T))
    attributes = dict(cloud.attributes)
    if cloud.normals is not None:
        columns |= dict(zip(normal, cloud.normals.T))
    if cloud.colors is not None:
        columns |= dict(zip(RGB, cloud.colors.T))
        _, fine, _ = triples(tuple(name for name in attributes if is_scalar(attributes[name])))
        if fine:  # the file's own finer colours, unless the user has recoloured the cloud since
            stored = np.column_stack([values_of(attributes[name]) for name in fine])
            if np.array_equal(byte_colors(stored), cloud.colors):
                columns |= {new: attributes.pop(old) for new, old in zip(RGB, fine)}
    for name, column in attributes.items():
        columns[unique(name, columns)] = column
    flags = [name for name, column in columns.items() if getattr(column, "dtype", None) == np.bool_]
    return columns | {name: values_of(columns[name]).astype(np.uint8) for name in flags}


def narrowed(columns: Columns, slack: float = 0.0) -> Columns:
    """Store the coordinates as float32, which more programs read, if none moves by over `slack`."""
    with np.errstate(all="ignore"):
        singles = {name: values_of(columns[name]).astype(np.float32) for name in XYZ}
        moved = any((np.abs(singles[k] - values_of(columns[k])) > slack).any() for k in XYZ)
    return columns if moved else columns | singles


def header_words(names: Iterable[str]) -> list[str]:
    """Return each name as one distinct printable word, so that it cannot break a header."""
    words: list[str] = []
    for name in names:
        word = "".join(c if c.isprintable() and not c.isspace() else "_" for c in name.strip())
        words.append(unique(word, words))
    return words


def keep_plain(
    columns: Columns, dropped: list[str], *, words: bool = False
) -> dict[str, np.ndarray]:
    """Return the columns that are arrays of numbers, or of `words`; add others to `dropped`."""
    kept = {
        name: column
        for name, column in columns.items()
        if isinstance(column, np.ndarray)
        and column.shape[1:] != (0,)
        and (words or column.dtype.kind != "U")
    }
    dropped += [f"the attribute {name!r}" for name in columns if name not in kept]
    return kept


def flattened(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split each (n, k) column into ``name_0``, ``name_1``, ..."""
    flat: dict[str, np.ndarray] = {}
    for name, column in columns.items():
        if column.ndim == 1:
            flat[unique(name, flat)] = column
        else:
            for index, values in enumerate(column.T):
                flat[unique(f"{name}_{index}", flat)] = values
    return flat


def mesh_parts(cloud: Cloud) -> list[str]:
    """Name what of a cloud only PLY can hold."""
    faces = ["the faces"] if cloud.faces is not None and len(cloud.faces) else []
    others = [name for name, table in cloud.elements.items() if any(map(len, table.values()))]
    return faces + [f"the element {name!r}" for name in others if name != "face"]


def records(columns: dict[str, np.ndarray], start: int, stop: int) -> np.ndarray:
    """Interleave some rows of the columns as little-endian records."""
    layout = [(name, c.dtype.newbyteorder("<"), c.shape[1:]) for name, c in columns.items()]
    block = np.empty(stop - start, layout)
    for name, column in columns.items():
        block[name] = column[start:stop]
    return block
