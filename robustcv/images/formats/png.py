"""PNG. The chunks are checked here, since Pillow skips the checksums of the pixels."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from robustcv.images.formats import pillow
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, check_size, damaged
from robustcv.images.formats.metadata import Metadata
from robustcv.images.formats.pixels import bands, from_pillow, swap_red_blue
from robustcv.reading import Bytes, cut_off
from robustcv.threads import parallel_map, spans, thread_count

MARK = b"\x89PNG\r\n\x1a\n"
MAX_SIDE = 2**31 - 1
_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGBA = 0, 2, 3, 4, 6
_CHANNELS = {_GREY: 1, _RGB: 3, _PALETTE: 1, _GREY_ALPHA: 2, _RGBA: 4}
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_BEST_DEFLATE = 1032  # the most that deflate can shrink anything
_MAX_PROFILE = 1 << 24
_SUSPECT_RATIO = 20  # photos deflate far less, so such a stream is counted before it is decoded
_ADAM7 = [(0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4)]  # x, y and their steps
_ADAM7 += [(0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)]


def _chunks(data: Bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk's name, and the whole chunk: length, name, content and checksum."""
    position, view = len(MARK), memoryview(data)
    while True:
        length = int.from_bytes(data[position : position + 4], "big")
        name = data[position + 4 : position + 8]
        if name == b"IEND":
            return
        if len(name) == 4 and not name.isalpha():
            raise damaged(f"there is no chunk at byte {position:,}")
        if position + 12 + length > len(data):
            raise cut_off("it ends before its last chunk")
        yield name, view[position : position + 12 + length]
        position += 12 + length


def read_header(data: Bytes) -> Header:
    """Read the size, and find EXIF and the ICC profile."""
    if len(data) < 33:
        raise cut_off("it ends inside its header")
    name, width, height, bits, kind, interlaced = struct.unpack(">4sIIBBxxB", data[12:29])
    if name != b"IHDR" or kind not in _CHANNELS or bits not in (1, 2, 4, 8, 16):
        raise damaged("its header is not valid")
    check_size(width, height)
    exif, profile, packed = None, None, 0
    for name, chunk in _chunks(data):
        if name == b"IDAT":
            packed += len(chunk) - 12
        elif name == b"eXIf":
            exif = bytes(chunk[8:-4])
        elif name == b"iCCP":
            profile = _inflate_profile(bytes(chunk[8:-4]).partition(b"\0")[2][1:])
    unpacked = _unpacked_size(width, height, bits * _CHANNELS[kind], interlaced)
    if packed * _BEST_DEFLATE < unpacked:
        raise cut_off(f"{len(data):,} bytes cannot hold {width:,} x {height:,} pixels")
    return Header(width, height, parse_exif(exif), profile, (bits, kind, unpacked))


def _inflate_profile(packed: bytes) -> bytes | None:
    try:
        inflater = zlib.decompressobj()
        profile = inflater.decompress(packed, _MAX_PROFILE)
    except zlib.error:
        return None
    return profile if inflater.eof else None


def _unpacked_size(width: int, height: int, bits: int, interlaced: int) -> int:
    passes = _ADAM7 if interlaced else [(0, 0, 1, 1)]
    sizes = ((len(range(x, width, dx)), len(range(y, height, dy))) for x, y, dx, dy in passes)
    return sum(rows * (1 + (columns * bits + 7) // 8) for columns, rows in sizes if columns)


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode the first frame."""
    bits, kind, unpacked = header.layout
    chunks = [(name, chunk) for name, chunk in _chunks(data) if name in _PIXEL_CHUNKS]
    for name, chunk in chunks:
        if zlib.crc32(chunk[4:-4]) != int.from_bytes(chunk[-4:], "big"):
            raise damaged(f"the checksum of a {name.decode()} chunk is wrong")
    bare = b"".join([MARK, *(chunk for _, chunk in chunks), _chunk(b"IEND", b"")])
    # Pillow leaves black whatever a stream that ends early does not reach.
    if suspect := unpacked > _SUSPECT_RATIO * len(bare):
        _check_length(chunks, unpacked)
    image = _load(bare)
    if not suspect and _may_be_short(image):
        _check_length(chunks, unpacked)
    return _sixteen_bits(image, bare, kind) if bits == 16 and kind != _GREY else from_pillow(image)


def _load(bare: bytes, unpacker: str | None = None) -> Any:
    with pillow.decoding():
        image = pillow.open_as("PNG", io.BytesIO(bare))
        if unpacker:
            (tile,) = image.tile
            image.tile = [
                tile._replace(args=unpacker) if hasattr(tile, "args") else (*tile[:3], unpacker)
            ]
        image.load()
    return image


def _may_be_short(image: Any) -> bool:
    corner = image.getpixel((image.width - 1, image.height - 1))
    return bool(image.info.get("interlace")) or not np.any(corner)


def _check_length(chunks: list[tuple[bytes, memoryview]], expected: int) -> None:
    inflater, total = zlib.decompressobj(), 0
    with pillow.decoding():
        for content in (chunk[8:-4] for name, chunk in chunks if name == b"IDAT"):
            for start, stop in spans(len(content), 1 << 13):
                total += len(inflater.decompress(content[start:stop]))
                if total >= expected:
                    return
    raise cut_off("its data ends before its last row")


def _sixteen_bits(image: Any, bare: bytes, kind: int) -> np.ndarray:
    """Pillow keeps each sample's high byte. Told the other byte order, it keeps the low one."""
    if kind == _GREY_ALPHA:
        samples = np.asarray(_load(bare, "RGBA")).view(">u2").astype(np.uint16)
        return samples[..., [0, 0, 0, 1]].copy()
    key = image.info.pop("transparency", None)
    pixels = from_pillow(image).astype(np.uint16)
    pixels <<= 8
    image.close()
    low = _load(bare, "RGB;16L" if kind == _RGB else "RGBA;16L")
    low.info.pop("transparency", None)
    pixels |= from_pillow(low)
    if key is None:
        return pixels
    return np.dstack([pixels, (pixels != key[::-1]).any(axis=2) * np.uint16(65535)])


def _chunk(name: bytes, content: bytes) -> bytes:
    checksum = zlib.crc32(content, zlib.crc32(name))
    return struct.pack(">I4s", len(content), name) + content + struct.pack(">I", checksum)


def write(file: BinaryIO, image: np.ndarray, metadata: Metadata, quality: int) -> None:
    """Deflate bands of rows in parallel, into one stream."""
    height, width = image.shape[:2]
    kind = _GREY if image.ndim == 2 else _RGB if image.shape[2] == 3 else _RGBA
    fields = struct.pack(">IIBBxxx", width, height, 8 * image.itemsize, kind)
    file.write(MARK + _chunk(b"IHDR", fields))
    if metadata.icc_profile:
        file.write(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)))
    if metadata.exif:
        file.write(_chunk(b"eXIf", metadata.exif))
    if metadata.xmp:
        file.write(_chunk(b"iTXt", b"XML:com.adobe.xmp" + bytes(5) + metadata.xmp))
    file.write(_chunk(b"IDAT", b"\x78\x01"))
    parts, checksum = bands(width, height), zlib.adler32(b"")
    for start, stop in spans(len(parts), 2 * thread_count()):
        for rows, chunk in parallel_map(lambda part: _deflate(image, *part), parts[start:stop]):
            checksum = zlib.adler32(rows, checksum)
            file.write(chunk)
    last_block = b"\x03\x00"
    file.write(_chunk(b"IDAT", last_block + struct.pack(">I", checksum)) + _chunk(b"IEND", b""))


def _deflate(image: np.ndarray, top: int, bottom: int) -> tuple[memoryview, bytes]:
    """Return a band with each row as its difference from the row above, and that as a chunk."""
    band = swap_red_blue(image[max(top - 1, 0) : bottom])
    raw = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).reshape(len(band), -1).view("u1")
    rows = np.empty((bottom - top, 1 + raw.shape[1]), np.uint8)
    rows[:, 0] = 2  # the filter "up"
    rows[0, 1:] = raw[0]
    np.subtract(raw[1:], raw[:-1], out=rows[0 if top else 1 :, 1:])
    deflater = zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE)
    packed = deflater.compress(rows.data) + deflater.flush(zlib.Z_SYNC_FLUSH)
    return rows.data, _chunk(b"IDAT", packed)
