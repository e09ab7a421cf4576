"""Text as people, Windows and spreadsheets save it: encodings, and the spellings of numbers."""

import codecs
import contextlib
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off

LINE_END = re.compile(rb"\r\n?|\n")
_UTF16_ZEROS = 0.3  # share of bytes: Latin text in UTF-16 has a half, and other text none
_QUOTED = 40  # characters of a file that a message shows
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typeset minus signs, spaces and quotes; marks of no width; the end-of-file mark of DOS.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+"))
)
_SPECIAL = re.compile(
    r"([+-]?)(?:(?:1[.,]#)?(inf)(?:inity|0*)|1[.,]#(?:ind|[qs]nan)0*|[qs]?nan(?:\(\w*\))?)"
)
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")


def ascii_compatible(data: Bytes) -> Bytes:
    """Return UTF-16 and UTF-32 text as UTF-8, and other data as it is, less a byte-order mark."""
    start = data[:64]
    if start.startswith(codecs.BOM_UTF8):
        return data[3:]
    marked = (name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark))
    encoding = next(marked, None) or _unmarked_utf16(start)
    if encoding is None:
        return data
    try:
        return str(data, encoding).encode()
    except UnicodeError:
        raise cut_off(f"it is not whole {encoding.upper()} text") from None


def _unmarked_utf16(start: bytes) -> str | None:
    for low, high, name in ((0, 1, "utf-16-le"), (1, 0, "utf-16-be")):
        if 0 not in start[low::2] and start[high::2].count(0) > _UTF16_ZEROS * len(start):
            return name
    return None


def decode(data: Bytes) -> str:
    """Decode UTF-8, or else Windows-1252. Digits are the same in every code page."""
    try:
        return str(data, "utf-8")
    except UnicodeError:
        return str(data, "cp1252", "replace")


def plain(text: str) -> str:
    """Replace what word processors and web pages put in the place of ASCII."""
    return text.replace("\x1a", "") if text.isascii() else text.translate(_PLAIN)


def lines_of(data: Bytes) -> list[str]:
    """Return the lines of ASCII-compatible text, made plain."""
    if data.find(b"\0") >= 0:
        raise InputError("is not text, or is damaged: it holds zero bytes")
    return re.split(r"\r{0,2}\n|\r", plain(decode(data)))


def parse_number(word: str, decimal: str | None = None) -> float | None:
    """Return the number that `word` spells, or None.

    `decimal` is the file's decimal mark, "." or ",", and lets thousands be grouped. Without it a
    single mark of either kind is the decimal one.
    """
    word = word.strip().lower()
    if decimal and (grouped := _GROUPED.fullmatch(word)) and grouped[1] != decimal:
        word = word.replace(grouped[1], "")
    if _NUMBER.fullmatch(word) and not (decimal and {".": ",", ",": "."}[decimal] in word):
        return float(word.replace(",", ".").replace("d", "e"))
    if special := _SPECIAL.fullmatch(word):
        return float(special[1] + "inf") if special[2] else float("nan")
    return None


def is_number(word: str) -> bool:
    """Say whether `word` is a number with either decimal mark."""
    return parse_number(word, ".") is not None or parse_number(word, ",") is not None


def parse_numbers(words: Sequence[str], decimal: str) -> list[float | None]:
    """Return `parse_number` of each word, and quickly where they are all plain."""
    joined = "".join(words)
    if joined.isascii() and "_" not in joined and {".": ",", ",": "."}[decimal] not in joined:
        with contextlib.suppress(ValueError):
            return [float(word.replace(",", ".")) for word in words]
    return [parse_number(word, decimal) for word in words]


def decimal_mark(words: Iterable[tuple[int, str]]) -> str:
    """Return the decimal mark of a file's (line number, word) pairs, or say why it is unclear."""
    proofs: dict[str, str] = {}
    doubt = None
    for line, word in words:
        if ("." not in word or "." in proofs) and ("," not in word or "," in proofs):
            continue  # it cannot tell anything new
        fits = [mark for mark in ".," if parse_number(word, mark) is not None]
        if len(fits) == 1:
            proofs.setdefault(fits[0], f"{quoted(word)} on line {line}")
        elif fits and "," in word:
            doubt = doubt or f"{quoted(word)} on line {line}"
    if len(proofs) == 2:
        raise InputError(
            f"has both a decimal point ({proofs['.']}) and a decimal comma ({proofs[',']})"
        )
    if doubt and not proofs:
        raise InputError(
            f"the comma in {doubt} may mark decimals or thousands; "
            "save the file with decimal points and no thousands separators"
        )
    return next(iter(proofs), ".")


def parse_json(data: Bytes) -> dict[str, Any]:
    """Return the JSON object in ASCII-compatible text."""
    try:
        value = json.loads(decode(data).strip("\ufeff\x1a"))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"is cut off or is not valid JSON: {place}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError("is not usable JSON: it has a huge number or too many levels") from None
    if not isinstance(value, dict):
        raise InputError("is not a report: its JSON is not an object")
    return value


def quoted(word: str) -> str:
    """Return a piece of a file, short enough for a message."""
    return repr(word if len(word) <= _QUOTED else word[: _QUOTED - 3] + "...")
