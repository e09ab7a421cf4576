"""Clouds as rows of text: XYZ, PTS, CSV and their kin."""

import itertools
import re
from typing import BinaryIO

import numpy as np

from robustcv import limits, text
from robustcv.clouds.cloud import Cloud, Columns
from robustcv.clouds.formats import fields, rows
from robustcv.clouds.formats.numbers import count_lines, format_rows, read_numbers, text_cell
from robustcv.clouds.names import NORMAL, RGB, XYZ, triples
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off

_SMALL = 1 << 16  # bytes that Python parses sooner than a kernel loads
_SNIFFED, _SNIFFED_ROWS = 1 << 13, 8  # bytes tried first, and rows that bear a dialect out
_MOST_WASTE = 64  # times its text that a column of words may take, padded to its longest
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_MOST_COLUMNS, _MOST_UNNAMED = 4096, 16
_COMMENT_LINE = re.compile(rb"\n(?:#[ \t]|//|%)[^\r\n]*")
_Read = tuple[list[np.ndarray], int | None]  # the columns, and how many points a PTS file declares


def read(data: Bytes, suffix: str) -> Cloud:
    """Read a table. Plain numbers go through a kernel, and anything odder through Python."""
    head, dialect = _sniff(data)
    if dialect.width > _MOST_COLUMNS:
        raise InputError(
            f"has more than {_MOST_COLUMNS:,} columns; a cloud has a row for each point"
        )
    declared = _declared_count(head[: dialect.first_row], dialect) if suffix == ".pts" else None
    if declared is not None:
        fields.check_count(declared)
        if count_lines(data, 0) <= declared:
            raise cut_off(f"it ends before the {declared:,} points that it declares")
    plain = _read_plain(data, head, dialect, declared) if len(data) > _SMALL else None
    columns, declared = plain or _read_any(rows.table_lines(data), dialect, declared)
    if declared is not None and len(columns[0]) < declared:
        raise cut_off(f"it has {len(columns[0]):,} of the {declared:,} points that it declares")
    return fields.assemble(_named(columns, dialect.names, colours=suffix == ".xyzrgb"))


def _sniff(data: Bytes) -> tuple[list[str], rows.Dialect]:
    """Return the first lines and their dialect, looking as far as a header may reach."""
    for size in (_SNIFFED, limits.limit("header")):
        head = rows.table_lines(_whole_lines(data, size))
        last = size >= min(len(data), limits.limit("header"))
        try:
            dialect = rows.find_dialect(head)
        except InputError:
            if last:
                raise
        else:
            if last or len(head) > dialect.first_row + _SNIFFED_ROWS:
                break
    return head, dialect


def _whole_lines(data: Bytes, size: int) -> bytes:
    start = data[:size]
    end = max(start.rfind(b"\n"), start.rfind(b"\r")) + 1
    return start[:end] if end and size < len(data) else start


def _count_on(cells: list[str]) -> int | None:
    alone = rows.filled(cells) == 1 and re.fullmatch("[0-9]{1,18}", cells[0])
    return int(cells[0]) if alone else None


def _declared_count(above: list[str], dialect: rows.Dialect) -> int | None:
    counts = (_count_on(rows.split(line, dialect.separator)) for line in reversed(above))
    return next((count for count in counts if count is not None), None)


def _read_plain(
    data: Bytes, head: list[str], dialect: rows.Dialect, declared: int | None
) -> _Read | None:
    """Read a table whose rows are all full of plain numbers with one clear decimal mark."""
    _check_last_row(data, dialect)
    from robustcv.clouds.formats.scanning import COMMA, LONG_INTEGER, POINT, SURE_COMMA

    if not all(rows.split(head[dialect.first_row], dialect.separator)[: dialect.width]):
        return None
    ends = itertools.islice(re.finditer(rb"\r{0,2}\n|\r", data), dialect.first_row)
    start = max((end.end() for end in ends), default=0)
    if any(data.find(mark, start) >= 0 for mark in (b'"', b"#", b"/", b"%")):
        data, start = _undressed(data[start:], dialect.separator), 0
    try:
        numbers = read_numbers(data, start, dialect.separator)
    except InputError:
        return None
    values, counts, seen = numbers.values, numbers.counts, numbers.seen
    unclear = seen & (COMMA | SURE_COMMA) and seen & (POINT | SURE_COMMA) != SURE_COMMA
    if seen & LONG_INTEGER or unclear:
        return None
    if declared is not None and (counts == 1).any():  # each further scan starts with its count
        places = np.cumsum(counts)[counts == 1] - 1
        if not all(0 <= value < 1e18 and value.is_integer() for value in values[places]):
            return None
        declared += int(values[places].sum())
        values, counts = np.delete(values, places), counts[counts != 1]
    if ((counts != dialect.width) & (counts != 0)).any():
        return None
    return list(values.reshape(-1, dialect.width).T), declared


def _undressed(body: bytes, separator: str) -> bytes:
    """Drop comment lines, and also the quotes unless they hold a cell together."""
    body = _COMMENT_LINE.sub(b"", body)
    codes = np.frombuffer(body, np.uint8)
    quoted = codes[np.logical_xor.accumulate(codes == ord('"'))]
    return body if ((quoted <= 32) | (quoted == ord(separator))).any() else body.replace(b'"', b"")


def _check_last_row(data: Bytes, dialect: rows.Dialect) -> None:
    """Refuse at once a large file that ends in the middle of a row."""
    *earlier, last = text.lines_of(data[-_SMALL:])
    cells = rows.split(last, dialect.separator)
    is_row = earlier and any(cells) and '"' not in last and not rows.is_comment(last)
    if is_row and len(cells) < dialect.width:
        raise cut_off(f"its last line has {rows.filled(cells)} of {dialect.width} values")


def _read_any(lines: list[str], dialect: rows.Dialect, declared: int | None) -> _Read:
    """Read a table cell by cell, or name the line that is wrong."""
    table, numbers = [], []
    header = None if dialect.header is None else lines[dialect.header]
    for number, line in enumerate(lines[dialect.first_row :], dialect.first_row + 1):
        cells = rows.split(line, dialect.separator)
        if not any(cells) or rows.is_comment(line) or line == header:
            continue
        if declared is not None and (count := _count_on(cells)) is not None:
            declared += count
        elif dialect.width <= len(cells) and not any(cells[dialect.width :]):
            table.append(cells[: dialect.width])
            numbers.append(number)
        else:
            raise InputError(
                f"line {number}, {text.quoted(line.strip())}, has {rows.filled(cells)} values "
                f"where the other rows have {dialect.width}; the file may be cut off or damaged"
            )
    if not table:
        raise InputError("holds no points")
    mark = text.decimal_mark((n, cell) for n, cells in zip(numbers, table) for cell in cells)
    known = [name for triple in triples(tuple(dialect.names or ())) for name in triple or ()]
    # With no header any column may be a coordinate, so only one without a number is a label.
    roles = [name in known for name in dialect.names] if dialect.names else [None] * dialect.width
    columns = [_column(cells, numbers, mark, role) for role, cells in zip(roles, zip(*table))]
    return columns, declared


def _column(
    cells: tuple[str, ...], lines: list[int], mark: str, numeric: bool | None
) -> np.ndarray:
    """Return a column as numbers; or as text, if it has words and need not be `numeric`."""
    values = text.parse_numbers(cells, mark)
    odd = [i for i, v in enumerate(values) if v is None and cells[i].lower() not in _MISSING]
    if odd:
        numbers = len(cells) - values.count(None)
        like_numbers = numbers or re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cells[odd[0]])
        damaged = numbers >= len(odd) and not cells[odd[0]][0].isalpha()
        if numeric or damaged or (numeric is None and like_numbers):
            raise InputError(f"line {lines[odd[0]]}: {text.quoted(cells[odd[0]])} is not a number")
        if len(cells) * max(map(len, cells)) > _MOST_WASTE * sum(map(len, cells)) + (1 << 20):
            raise InputError(f"line {lines[cells.index(max(cells, key=len))]} has an overlong cell")
        return np.array(cells)
    column = np.array(values, np.float64)
    rounded = 2**53 <= np.abs(column).max() < 2**63
    if rounded and all(re.fullmatch("-?[0-9]{1,19}", cell) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)  # such as times in nanoseconds
    return column


def _named(columns: list[np.ndarray], names: list[str] | None, colours: bool) -> Columns:
    if names:
        return dict(zip(names, columns))
    numeric = [c for c in columns if c.dtype.kind != "U" and not np.isnan(c).all()]
    numeric = numeric if len(numeric) >= 3 else [c for c in columns if c.dtype.kind != "U"]
    if len(numeric) < 3:
        raise InputError("is not a point cloud: it does not have three columns of numbers")
    if len(columns) > max(_MOST_UNNAMED, len(columns[0])):
        raise InputError(
            f"has {len(columns)} columns, fewer rows and no header; "
            "a cloud has a row for each point, so it may be transposed"
        )
    if len(numeric) > 3 and _numbers_the_rows(*numeric[:2]):
        raise InputError(
            "its first column counts the rows, so it may be x or a point's number; "
            "add a header line that names the columns, such as: id x y z"
        )
    step = max(1, len(numeric[0]) // fields.SAMPLE)
    guessed = fields.guess_names(np.column_stack([column[::step] for column in numeric]), colours)
    labels = (column for column in columns if column.dtype.kind == "U")
    table: Columns = dict(zip(guessed, numeric))
    for column in labels:
        table[fields.unique("label", table)] = column
    return table


def _numbers_the_rows(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether a column counts up, or holds different whole numbers beside fractions."""
    if len(first) <= 3 or not np.array_equal(first, np.rint(first)):
        return False
    if np.array_equal(first, first[0] + np.arange(len(first))):
        return True
    fractions = np.mean(second != np.rint(second))
    return len(first) > _SNIFFED_ROWS and fractions > 0.5 and len(np.unique(first)) == len(first)


def write(file: BinaryIO, cloud: Cloud, suffix: str) -> list[str]:
    """Write rows that read back to the same bits. Returns what could not be kept."""
    dropped = fields.mesh_parts(cloud)
    columns = fields.keep_plain(fields.point_columns(cloud), dropped, words=suffix == ".csv")
    columns = fields.flattened(columns)
    columns |= {name: columns[name].astype(np.float64) for name in XYZ}
    if suffix == ".pts":  # has no header, so only the columns that other programs expect
        if cloud.colors is not None:
            columns |= dict(zip(RGB, cloud.colors.T))
            columns.setdefault("intensity", np.zeros(len(cloud), np.uint8))
        order = [*XYZ, "intensity", *(RGB if cloud.colors is not None else ())]
        dropped += ["the normals"] * (cloud.normals is not None)
        dropped += [f"the attribute {k!r}" for k in columns if k not in (*order, *NORMAL)]
        columns = {name: columns[name] for name in order if name in columns}
        file.write(b"%d\n" % len(cloud))
    elif suffix == ".csv":
        cells = (name if re.fullmatch(r"\w+", name) else text_cell(name) for name in columns)
        file.write((",".join(cells) + "\n").encode())
    elif len(columns) > 3 or not len(cloud):
        words = fields.header_words(name.replace('"', "'") for name in columns)
        file.write(("# " + " ".join(words) + "\n").encode())
    file.writelines(format_rows(list(columns.values()), "," if suffix == ".csv" else " "))
    return dropped
