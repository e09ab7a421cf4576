"""Directories of tagged values, the structure of TIFF files and of EXIF.

Pillow reads these too, but reports faults through `warnings`, which a thread cannot silence.
"""

import struct
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from robustcv.errors import InputError
from robustcv.reading import Bytes, cut_off

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # the last two are BigTIFF
_TYPES = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4"}
_TYPES |= {10: "i4", 11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}
_FRACTIONS = (5, 10)
_MOST_TAGS = 4096  # of one directory, as in libtiff
_CODES = {"u1": 7, "u2": 3, "u4": 4, "u8": 16}
BYTE, ASCII, RATIONAL = 1, 2, 5
# Unsigned values; or a type and its values, two for each fraction.
Value: TypeAlias = np.ndarray | tuple[int, np.ndarray]


class Directory:
    """The directory at `offset` of a TIFF structure, or its first. Values are read on demand."""

    def __init__(self, data: Bytes, offset: int | None = None) -> None:
        if data[:4] not in MARKS:
            raise InputError("not a TIFF structure")
        self.data = data
        self.order = "<" if data[:2] == b"II" else ">"
        self.big = b"+" in data[2:4]
        self._word = "Q" if self.big else "I"
        size = struct.calcsize(self._word)
        if offset is None:
            (offset,) = self._unpack(self._word, size)
        (count,) = self._unpack("Q" if self.big else "H", offset)
        first, step = offset + (8 if self.big else 2), 4 + 2 * size
        self._entries = {}
        for start in range(first, first + min(count, _MOST_TAGS) * step, step):
            tag, kind, length, place = self._unpack("HH" + 2 * self._word, start)
            if kind in _TYPES:
                dtype = np.dtype(self.order + _TYPES[kind])
                length *= 2 if kind in _FRACTIONS else 1
                inline = length * dtype.itemsize <= size
                self._entries[tag] = kind, dtype, length, start + 4 + size if inline else place

    def _unpack(self, layout: str, offset: int) -> tuple[int, ...]:
        end = offset + struct.calcsize(self.order + layout)
        if offset < 0 or end > len(self.data):
            raise cut_off("its directory lies past the end")
        return struct.unpack(self.order + layout, self.data[offset:end])

    def __contains__(self, tag: int) -> bool:
        return tag in self._entries

    def values(self, tag: int, *, divide: bool = True) -> np.ndarray:
        """Return a tag's values, or none. Without `divide`, a fraction is two of them."""
        if tag not in self._entries:
            return np.empty(0, np.uint8)
        kind, dtype, length, offset = self._entries[tag]
        if offset + length * dtype.itemsize > len(self.data):
            raise cut_off(f"tag {tag} lies past the end")
        values = np.frombuffer(self.data, dtype, length, offset)
        if kind in _FRACTIONS and divide:
            top, bottom = values[::2], values[1::2]
            return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom != 0)
        return values

    def number(self, tag: int, default: float = 0) -> float:
        """Return a tag's first value, or `default` if it has no finite one."""
        values = self.values(tag)
        return float(values[0]) if len(values) and np.isfinite(values[0]) else default

    def text(self, tag: int) -> bytes:
        """Return a tag's text, without its padding."""
        return self.values(tag).tobytes().partition(b"\0")[0].strip()

    def integer(self, tag: int, default: int = 0) -> int:
        """Return a tag's first value as an integer."""
        return int(self.number(tag, default))


def shorts(values: Mapping[int, int | list[int]]) -> dict[int, np.ndarray]:
    """Return tags of 16-bit values."""
    return {tag: np.array(value, np.uint16, ndmin=1) for tag, value in values.items()}


def longs(values: Mapping[int, int | list[int]]) -> dict[int, np.ndarray]:
    """Return tags of 32-bit values."""
    return {tag: np.array(value, np.uint32, ndmin=1) for tag, value in values.items()}


def file_start(order: str, big: bool, offset: int) -> bytes:
    """Return the first bytes of a TIFF whose directory is at `offset`."""
    mark = b"II" if order == "<" else b"MM"
    if big:
        return mark + struct.pack(order + "HHHQ", 43, 8, 0, offset)
    return mark + struct.pack(order + "HI", 42, offset)


def pack_directory(tags: Mapping[int, Value], order: str, big: bool, offset: int) -> bytes:
    """Return a last directory, to be placed at the even `offset`."""
    word, size = ("Q", 8) if big else ("I", 4)
    entries = struct.pack(order + ("Q" if big else "H"), len(tags))
    heap_start, heap = offset + len(entries) + len(tags) * (4 + 2 * size) + size, b""
    for tag, value in sorted(tags.items()):
        code, values = value if isinstance(value, tuple) else (_CODES[value.dtype.str[1:]], value)
        content = values.astype(order + _TYPES[code]).tobytes()
        count = len(values) // 2 if code in _FRACTIONS else len(values)
        entries += struct.pack(order + "HH" + word, tag, code, count)
        if len(content) <= size:
            entries += content.ljust(size, b"\0")
        else:
            entries += struct.pack(order + word, heap_start + len(heap))
            heap += content + bytes(len(content) % 2)
    return entries + bytes(size) + heap
