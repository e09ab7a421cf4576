"""Reading PLY.

Text is first parsed into one array of numbers. After that it is read like a binary file in which
every value is one unit wide.
"""

from dataclasses import dataclass

import numpy as np

from robustcv import text
from robustcv.clouds.cloud import Cloud, Column, Columns, Ragged, as_column, values_of
from robustcv.clouds.formats import fields
from robustcv.clouds.formats.numbers import Numbers, as_declared, count_lines, line_at, read_numbers
from robustcv.clouds.formats.ply_header import Element, Header, parse_header
from robustcv.clouds.names import position_names
from robustcv.errors import InputError
from robustcv.reading import Bytes, too_short

_CORNERS = ("vertex_indices", "vertex_index")
_PADDING, _MOST_PADDING = list(b"\0\t\n\r\x1a "), 4096  # bytes that fill a file's last disk block


@dataclass(frozen=True, eq=False)
class _Body:
    """The data after the header: bytes, or the numbers of a text."""

    units: np.ndarray
    ascii: bool

    def width(self, dtype: np.dtype | None) -> int:
        return 0 if dtype is None else 1 if self.ascii else dtype.itemsize

    def view(
        self, dtype: np.dtype, at: int, shape: tuple[int, ...], steps: tuple[int, ...]
    ) -> np.ndarray:
        if self.ascii:
            dtype, unit = self.units.dtype, self.units.itemsize
            at, steps = at * unit, tuple(step * unit for step in steps)
        if 0 in shape:
            return np.empty(shape, dtype)
        return np.ndarray(shape, dtype, self.units, at, steps)


def read(data: Bytes) -> Cloud:
    """Read every element."""
    header = parse_header(data)
    vertex = _vertex_element(header)
    fields.check_count(vertex.count)
    _check_room(header, len(data) - header.end)
    numbers = _read_text(data, header) if header.ascii else None
    units = numbers.values if numbers else np.frombuffer(data, np.uint8)[header.end :]
    units.flags.writeable = False
    body, at = _Body(units, header.ascii), 0
    tables: dict[str, Columns] = {}
    for element in header.elements:
        if numbers and not tables:
            _check_rows(element, numbers.counts, line_at(data, header.end))
        columns, at = _read_element(body, element, at)
        if header.ascii:
            columns = _declared_types(columns, element, exact=element is vertex)
        tables[fields.unique("vertex" if element is vertex else element.name, tables)] = columns
    if at < len(units):
        _check_surplus(body, at)
    return _cloud(tables, header)


def _vertex_element(header: Header) -> Element:
    named = [e for e in header.elements if e.name.lower() == "vertex"]
    candidates = named or [e for e in header.elements if position_names(e.properties)]
    if not candidates:
        raise InputError("has no vertex element")
    if not position_names(candidates[0].properties):
        raise fields.no_coordinates(candidates[0].properties)
    return candidates[0]


def _check_room(header: Header, size: int) -> None:
    """Refuse, before anything is allocated, counts that even empty lists could not fit."""
    least = -1 if header.ascii else 0  # the last line needs no line break
    for element in header.elements:
        for item in element.properties.values():
            first = item.dtype if item.length is None else item.length
            least += element.count * (2 if header.ascii else first.itemsize)
        if least > size:
            raise _too_short(element)


def _read_text(data: Bytes, header: Header) -> Numbers:
    """Parse the body. If it has a record a line, a cut shows sooner from counting the lines."""
    first_line = text.LINE_END.split(data[header.end : header.end + (1 << 16)], 1)[0]
    elements = [element for element in header.elements if element.properties]
    scalars = all(item.length is None for item in elements[0].properties.values())
    if scalars and len(first_line.split()) == len(elements[0].properties):
        lines = count_lines(data, header.end)
        for element in elements:
            if (lines := lines - element.count) < 0:
                raise _too_short(element)
    if any(item.dtype.kind == "b" for e in elements for item in e.properties.values()):
        body = data[header.end :].lower().replace(b"true", b"1").replace(b"false", b"0")
        data = data[: header.end] + body  # pyntcloud writes these words
    return read_numbers(data, header.end)


def _too_short(element: Element) -> InputError:
    return too_short(element.count, f"{element.name} records")


def _check_rows(element: Element, counts: np.ndarray, first_line: int) -> None:
    """Name a line with a value too many or too few, which would shift all that follow it."""
    if not element.properties or any(p.length is not None for p in element.properties.values()):
        return
    width, lines = len(element.properties), np.flatnonzero(counts)[: element.count]
    wrong = lines[counts[lines] != width]
    whole = counts.sum() >= width * element.count
    # The format lets records wrap or share a line. That is taken as meant if every line does it.
    reflowed = (
        whole
        and len(wrong) >= len(lines) - 1 > 0
        and (counts[lines[0]] % width == 0 or counts[lines].max() < width)
    )
    if len(wrong) and not reflowed and (whole or wrong[0] != lines[-1]):
        raise InputError(
            f"line {first_line + wrong[0]} has {counts[wrong[0]]} values, but the header declares "
            f"{element.count:,} {element.name} records of {width}"
        )


def _read_element(body: _Body, element: Element, at: int) -> tuple[Columns, int]:
    if not element.properties:
        return {}, at
    return _read_regular(body, element, at) or _read_ragged(body, element, at)


def _read_regular(body: _Body, element: Element, at: int) -> tuple[Columns, int] | None:
    """Read records as strided views, if all their lists are as long as the first one's."""
    places, end = [], at
    for item in element.properties.values():
        if item.length is None:
            places.append((end, 1))
            end += body.width(item.dtype)
            continue
        size = 0
        if element.count:
            if end + body.width(item.length) > len(body.units):
                raise _too_short(element)
            found = body.view(item.length, end, (1,), (1,))[0]
            if not 0 <= found <= len(body.units):
                return None
            size = int(found)
        places.append((end, size))
        end += body.width(item.length) + size * body.width(item.dtype)
    step, count = end - at, element.count
    if at + step * count > len(body.units):
        return None
    columns: Columns = {}
    for (name, item), (start, size) in zip(element.properties.items(), places):
        if item.length is None:
            columns[name] = body.view(item.dtype, start, (count,), (step,))
        elif (body.view(item.length, start, (count,), (step,)) == size).all():
            first, steps = start + body.width(item.length), (step, body.width(item.dtype))
            columns[name] = body.view(item.dtype, first, (count, size), steps)
        else:
            return None
    return columns, at + step * count


def _read_ragged(body: _Body, element: Element, at: int) -> tuple[Columns, int]:
    items = list(element.properties.values())
    if all(item.length is None for item in items):
        raise _too_short(element)
    from robustcv.clouds.formats.walking import walk

    layout = [
        (body.width(p.length), body.width(p.dtype), p.length is not None and p.length.str[0] == ">")
        for p in items
    ]
    starts, sizes = (np.empty((len(items), element.count), np.int64) for _ in range(2))
    end = walk(body.units, at, np.array(layout, np.int64), starts, sizes)
    if end == -2:
        raise InputError(
            f"is damaged: the length of a list of the {element.name} element is not a count"
        )
    if end < 0:
        raise _too_short(element)
    columns: Columns = {}
    for name, item, start, size in zip(element.properties, items, starts, sizes):
        width = body.width(item.dtype)
        anywhere = body.view(item.dtype, 0, (max(len(body.units) - width + 1, 0),), (1,))
        values = fields.native(anywhere[item_places(start, size, width)])
        columns[name] = values if item.length is None else as_column(Ragged(size.copy(), values))
    return columns, end


def item_places(starts: np.ndarray, sizes: np.ndarray, width: int) -> np.ndarray:
    """Return where each item lies, for lists of `sizes` items that begin at `starts`."""
    places = np.repeat(starts - (np.cumsum(sizes) - sizes) * width, sizes)
    places += np.arange(0, len(places) * width, width)
    return places


def _declared_types(columns: Columns, element: Element, exact: bool) -> Columns:
    """Cast parsed numbers. Coordinates keep every digit, even where declared as float."""
    coordinates = (position_names(columns) or []) if exact else []

    def cast(name: str, column: Column) -> Column:
        values = as_declared(values_of(column), element.properties[name].dtype, name)
        return Ragged(column.sizes, values) if isinstance(column, Ragged) else values

    return {k: v if k in coordinates else cast(k, v) for k, v in columns.items()}


def _check_surplus(body: _Body, at: int) -> None:
    """Refuse data past the last element, which means that the points may have been misread."""
    rest = body.units[at:]
    if body.ascii or not _is_padding(rest, body.units):
        raise InputError(
            f"holds {len(rest):,} more {'numbers' if body.ascii else 'bytes'} than its header "
            "declares, so a count or a type in the header is wrong, or the data is damaged"
        )


def _is_padding(rest: np.ndarray, units: np.ndarray) -> bool:
    if len(rest) > _MOST_PADDING or not np.isin(rest, _PADDING).all():
        return False
    # A transfer as text puts CR before each LF, which pushes the data's own last bytes out.
    breaks = np.flatnonzero(units[: len(units) - len(rest)] == ord("\n"))
    return len(breaks) != len(rest) or not (units[breaks - 1] == ord("\r")).all()


def _cloud(tables: dict[str, Columns], header: Header) -> Cloud:
    vertices = tables.pop("vertex")
    for table in tables.values():
        table |= {k: fields.native(v) for k, v in table.items() if not isinstance(v, Ragged)}
    face_name = next((name for name in tables if name.lower() == "face"), "face")
    face = tables.pop(face_name, {})
    corners = next((name for name in face if name.lower() in _CORNERS), None)
    faces = None if corners is None else _whole(face.pop(corners))
    return fields.assemble(
        vertices,
        faces=faces if faces is not None and len(faces) else None,
        elements=({"face": face} if face else {}) | {k: v for k, v in tables.items() if v},
        metadata={"comments": header.comments} if header.comments else {},
    )


def _whole(corners: Column) -> Column:
    values = values_of(corners)
    if values.dtype.kind == "f":
        values = as_declared(values, np.dtype(np.int32), "a face")
    return Ragged(corners.sizes, values) if isinstance(corners, Ragged) else values
