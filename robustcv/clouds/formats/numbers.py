"""Numbers from text and back, in bulk."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from robustcv import text
from robustcv.clouds.cloud import Column, Ragged, as_ragged
from robustcv.errors import InputError
from robustcv.reading import Bytes, take
from robustcv.threads import parallel_map, spans

log = logging.getLogger(__name__)

_BLOCK = 1 << 18  # bytes parsed by one call of the kernel
_LONGEST_LINE = 1 << 24  # bytes
_ROWS = 1 << 14  # formatted at a time, so that their strings take a few megabytes


@dataclass(frozen=True, eq=False)
class Numbers:
    """Every number of a text, in order."""

    values: np.ndarray
    counts: np.ndarray  # of numbers on each line, empty lines included
    seen: int  # the bits of `scanning`


class _NotANumber(Exception):
    """Carries the word and the offset of its start."""


def read_numbers(data: Bytes, start: int, separator: str = " ") -> Numbers:
    """Parse all of ``data[start:]``, in parallel. A word that is not a number is an error."""
    edges = [start]
    while edges[-1] < len(data) or len(edges) == 1:
        end = text.LINE_END.search(data, edges[-1] + _BLOCK, edges[-1] + _LONGEST_LINE)
        if end is None and len(data) - edges[-1] > _LONGEST_LINE:
            raise InputError(f"line {line_at(data, edges[-1] + _BLOCK)} is too long to be a point")
        edges.append(end.end() if end else len(data))
    try:
        blocks = parallel_map(lambda span: _block(data, *span, separator), pairwise(edges))
    except _NotANumber as error:
        word, offset = error.args
        line = line_at(data, offset)
        raise InputError(f"line {line}: {text.quoted(word)} is not a number") from None
    return Numbers(
        np.concatenate([block.values for block in blocks]),
        np.concatenate([block.counts for block in blocks]),
        int(np.bitwise_or.reduce([block.seen for block in blocks])),
    )


def count_lines(data: Bytes, start: int) -> int:
    """Return at least the number of lines from `start`, far faster than they can be parsed."""

    def breaks(span: tuple[int, int]) -> int:
        block = np.frombuffer(take(data, start + span[0], start + span[1]), np.uint8)
        feeds, returns = block == ord("\n"), block == ord("\r")
        lone_returns = np.count_nonzero(returns[:-1] > feeds[1:]) + returns[-1]
        return int(np.count_nonzero(feeds) + lone_returns)

    return sum(map(breaks, spans(len(data) - start, _BLOCK))) + (data[-1:] not in b"\r\n")


def line_at(data: Bytes, offset: int) -> int:
    """Return the number, from 1, of the line that holds `offset`."""
    before = data[:offset]
    return 1 + before.count(b"\n") + before.count(b"\r") - before.count(b"\r\n")


def _block(data: Bytes, start: int, stop: int, separator: str) -> Numbers:
    from robustcv.clouds.formats.scanning import scan

    block = take(data, start, stop)
    if not block.isascii():
        block = text.plain(text.decode(block)).encode()
    if not block.endswith((b"\n", b"\r")):
        block += b"\n"
    most = len(block) // 2 + 1
    values, counts = np.empty(most), np.empty(len(block), np.int32)
    hard = np.empty((most, 3), np.int32)
    words, lines, hards, seen = scan(
        np.frombuffer(block, np.uint8), ord(separator), values, counts, hard
    )
    for index, first, last in hard[:hards].tolist():
        word = text.decode(block[first:last])
        value = text.parse_number(word)
        if value is None:
            earlier = text.LINE_END.finditer(data, start, stop)
            ends = [start, *(end.end() for end in earlier)]
            raise _NotANumber(word, ends[min(line_at(block, first), len(ends)) - 1])
        values[index] = value
    return Numbers(values[:words].copy(), counts[:lines].copy(), seen)


def as_declared(values: np.ndarray, dtype: np.dtype, name: str) -> np.ndarray:
    """Return parsed numbers in the type that their header declares, if they fit in it."""
    with np.errstate(all="ignore"):
        cast = values.astype(dtype.newbyteorder("="))
    if dtype.kind == "f":
        return cast
    if dtype.itemsize == 8 and (np.abs(values) > 2**53).any():
        log.warning("%s has whole numbers above 2^53, which are rounded when read from text", name)
    return cast if np.array_equal(cast, values) else values.copy()


def format_rows(
    columns: Sequence[Column], separator: str, *, sizes: bool = False
) -> Iterator[bytes]:
    """Yield lines that read back to the same bits. `sizes` puts each list's length first."""
    for start, stop in spans(len(columns[0]) if columns else 0, _ROWS):
        cells = [_cells(column, start, stop, separator, sizes) for column in columns]
        yield ("\n".join(map(separator.join, zip(*cells))) + "\n").encode()


def _cells(column: Column, start: int, stop: int, separator: str, sizes: bool) -> list[str]:
    if not isinstance(column, Ragged) and column.ndim == 1:
        return _words(column[start:stop])
    rows = column.part(start, stop) if isinstance(column, Ragged) else as_ragged(column[start:stop])
    words, ends = _words(rows.values), np.cumsum(rows.sizes).tolist()
    lists = (words[end - size : end] for size, end in zip(rows.sizes.tolist(), ends))
    return [separator.join([str(len(row)), *row] if sizes else row) for row in lists]


def _words(values: np.ndarray) -> list[str]:
    items = values.tolist()
    if values.dtype.kind == "U":
        return [text_cell(item) for item in items]
    return list(map("{:.9g}".format if values.dtype == np.float32 else repr, items))


def text_cell(word: str) -> str:
    """Return `word` as a quoted cell on one line."""
    return '"' + " ".join(word.splitlines()).replace('"', '""') + '"'
