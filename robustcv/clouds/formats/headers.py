"""The lines of text that start a PLY or PCD file."""

import functools
import re
from collections.abc import Iterator

from robustcv import limits, text
from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off


def header_lines(data: Bytes, last: bytes, wanted: str) -> tuple[Iterator[tuple[int, str]], int]:
    """Return the numbered lines up to the one that matches `last`, and where the data starts."""
    most = limits.limit("header")
    found = _line_of(last).search(data, 0, most + 1)
    if found is None:
        limits.enforce("header", len(data), f"the size of its header, which has no {wanted} line,")
        raise cut_off(f"its header has no {wanted} line")
    end = found.end()
    if end > most:
        limits.enforce("header", end, "the size of its header")
    # Binary data may itself begin with 0x0A, so CR LF counts as one only if the header uses it.
    two = data[end : end + 2] == b"\r\n" and data[found.start() : found.start() + 1] == b"\n"
    return enumerate(_lines(data[:end]), 1), min(end + 1 + two, len(data))


@functools.cache
def _line_of(words: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"(?i)[\r\n][ \t]*" + words + rb"[ \t]*(?=[\r\n]|\Z)")


def _lines(header: bytes) -> list[str]:
    if header.isascii() and b"\r" not in header:
        lines = text.plain(header.decode()).split("\n")
    else:  # each line may be in an encoding of its own
        lines = [text.plain(text.decode(line)) for line in header.splitlines()]
    return [line.strip() for line in lines]


def count_in(word: str, what: str) -> int:
    """Return the count that `word` spells."""
    if not re.fullmatch(r"\+?[0-9]{1,30}", word):
        raise InputError(f"{what} must be a count, got {text.quoted(word)}")
    return int(word)
