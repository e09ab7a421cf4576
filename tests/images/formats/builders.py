"""Image files made by other code than our writers."""

import io
import struct
import zlib

import numpy as np
from PIL import Image


def picture(channels=3, dtype=np.uint8, size=(45, 70)):
    """Smooth and different in each channel and corner, with a little noise in every bit."""
    y, x = np.mgrid[0 : 1 : size[0] * 1j, 0 : 1 : size[1] * 1j]
    values = np.dstack([x, y, (1 - x) * (1 - y), 0.3 + 0.7 * x * y])[..., :channels]
    values = 0.98 * values + 0.02 * np.random.default_rng(0).random(values.shape)
    pixels = (values * np.iinfo(dtype).max).astype(dtype)
    return pixels[..., 0] if channels == 1 else pixels


def saved(image, format, **options):
    stream = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(
        stream, format, **options
    )
    return stream.getvalue()


def chunk(name, content):
    return (
        struct.pack(">I", len(content))
        + name
        + content
        + struct.pack(">I", zlib.crc32(name + content))
    )


def png(samples, kind, size=None, extra=b""):
    """`size` is what the header claims, if not the truth."""
    rows = b"".join(
        b"\0" + row.astype(samples.dtype.newbyteorder(">")).tobytes() for row in samples
    )
    header = struct.pack(">IIBBxxx", *(size or samples.shape[1::-1]), 8 * samples.itemsize, kind)
    body = chunk(b"IHDR", header) + extra + chunk(b"IDAT", zlib.compress(rows))
    return b"\x89PNG\r\n\x1a\n" + body + chunk(b"IEND", b"")


def tiff(samples, colour=2, order="<", planar=False, tile=None, predictor=1, tags=None):
    """Deflated strips of 16 rows, or square tiles. `tags` adds to the true ones or wins."""
    height, width, channels = samples.shape
    down, across = tile or 16, tile or width
    body, offsets, sizes = b"", [], []
    for plane in np.split(samples, channels if planar else 1, axis=2):
        if tile:
            plane = np.pad(plane, ((0, -height % tile), (0, -width % tile), (0, 0)))
        for top in range(0, height, down):
            for left in range(0, width, across):
                block = plane[top : top + down, left : left + across]
                packed = zlib.compress(_predicted(block, predictor, order))
                offsets, sizes, body = (
                    [*offsets, 8 + len(body)],
                    [*sizes, len(packed)],
                    body + packed,
                )
    entries = {256: [width], 257: [height], 258: [8 * samples.itemsize] * channels, 259: [8]}
    entries |= {262: [colour], 277: [channels], 284: [1 + planar], 317: [predictor]}
    entries |= {339: [3 if samples.dtype.kind == "f" else 1] * channels}
    entries |= (
        {322: [tile], 323: [tile], 324: offsets, 325: sizes}
        if tile
        else {273: offsets, 278: [down], 279: sizes}
    )
    entries |= tags or {}
    directory = struct.pack(order + "H", len(entries))
    for tag, values in sorted(entries.items()):
        place = values[0] if len(values) == 1 else 8 + len(body)
        directory += struct.pack(order + "HHII", tag, 4, len(values), place)
        body += struct.pack(f"{order}{len(values)}I", *values)
    start = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8 + len(body))
    return start + body + directory + bytes(4)


def _predicted(block, predictor, order):
    if predictor == 3:
        parts = block.astype(block.dtype.newbyteorder(">")).view("u1")
        planes = parts.reshape(len(block), -1, block.itemsize).transpose(0, 2, 1)
        block = planes.reshape(len(block), -1, block.shape[2])
    if predictor > 1:
        block = np.diff(block, axis=1, prepend=block.dtype.type(0))
    return block.astype(block.dtype.newbyteorder(order)).tobytes()
