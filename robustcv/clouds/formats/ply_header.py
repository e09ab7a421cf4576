"""The header of a PLY file."""

from dataclasses import dataclass, field

import numpy as np

from robustcv import text
from robustcv.clouds.formats.fields import unique
from robustcv.clouds.formats.headers import count_in, header_lines
from robustcv.errors import InputError
from robustcv.reading import Bytes

TYPE_NAMES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort"}
TYPE_NAMES |= {"i4": "int", "u4": "uint", "f4": "float", "f8": "double"}
_TYPES = {name: code for code, name in TYPE_NAMES.items()}
_TYPES |= {np.dtype(code).name: code for code in (*TYPE_NAMES, "i8", "u8", "f2", "b1")}
_TYPES["half"] = "f2"
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_MOST_PROPERTIES = 4096


@dataclass(frozen=True)
class Property:
    """One value of each record, or a list if it has a `length` type."""

    dtype: np.dtype
    length: np.dtype | None = None


_SCALARS = {
    order: {name: Property(np.dtype(order + code)) for name, code in _TYPES.items()}
    for order in _ORDERS.values()
}


@dataclass(frozen=True)
class Element:
    """A table of `count` records."""

    name: str
    count: int
    properties: dict[str, Property] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    """What the file declares, and where its data starts."""

    ascii: bool
    elements: list[Element]
    comments: tuple[str, ...]  # whole lines, each starting with "comment" or "obj_info"
    end: int


def parse_header(data: Bytes) -> Header:
    """Parse a header. Lines with no keyword, which several programs write, count as comments."""
    lines, end = header_lines(data, rb"end_header", "end_header")
    order, comments = None, []
    elements: list[Element] = []
    for number, line in lines:
        keyword, *words = line.split() or [""]
        keyword = keyword.lower()
        if keyword == "format":
            order = _ORDERS.get(words[0].lower() if words else "")
        elif keyword == "element":
            if len(words) != 2:
                raise InputError(f"line {number}: an element needs a name and a count")
            elements.append(Element(words[0], count_in(words[1], f"line {number}: its size")))
        elif keyword == "property":
            if not elements or order is None:
                raise InputError(
                    f"line {number}: a property needs a known format and an element before it"
                )
            _add_property(elements[-1], words, order, number)
        elif keyword not in ("", "ply", "end_header"):
            comments.append(line if keyword in ("comment", "obj_info") else f"comment {line}")
    if len(elements) > _MOST_PROPERTIES:
        raise InputError(f"has more than {_MOST_PROPERTIES:,} elements")
    return Header(order == "=", elements, tuple(comments), end)


def _add_property(element: Element, words: list[str], order: str, number: int) -> None:
    typed = 3 if words and words[0].lower() == "list" else 1  # words before the name
    if len(words) <= typed:
        raise InputError(f"line {number}: a property needs a type and a name")
    item = _scalar(words[typed - 1], order, number)
    if typed == 3:
        length = _scalar(words[1], order, number).dtype
        if length.kind == "f" and order != "=":
            raise InputError(f"line {number}: the length of a list must have an integer type")
        item = Property(item.dtype, length)
    if len(element.properties) == _MOST_PROPERTIES:
        raise InputError(f"line {number}: more than {_MOST_PROPERTIES:,} properties")
    element.properties[unique(" ".join(words[typed:]), element.properties)] = item


def _scalar(word: str, order: str, number: int) -> Property:
    if item := _SCALARS[order].get(word.lower()):
        return item
    raise InputError(f"line {number}: {text.quoted(word)} is not a PLY type")
