"""A TIFF's samples of any depth, where its compression is one of plain bytes.

Each plane goes to libtiff as one wide 8-bit grey image, since Pillow knows few sample layouts
and keeps only 8 bits of colour.
"""

import logging

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import libtiff
from robustcv.images.formats import tiff_layout as tiff
from robustcv.images.formats.pixels import bands, from_pillow, standard_depth
from robustcv.images.formats.tags import Value, longs, shorts

log = logging.getLogger(__name__)

_KINDS = {1: "u", 2: "i", 3: "f", 4: "u"}  # of SampleFormat; 4 leaves it open
_WHOLE = (8, 16, 32, 64)  # bits of NumPy's types
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3  # predictors


def can_read(layout: tiff.Layout) -> bool:
    """Say whether `read` knows the compression and the type of the samples."""
    kind, predictor = _kind(layout), _predictor(layout)
    if layout.bits in _WHOLE:
        typed = kind is not None and (kind, layout.bits) != ("f", 8)
    else:
        typed = kind == "u" and layout.bits < 32 and predictor == 1
    alike = len(set(layout.source.values(tiff.BITS).tolist())) <= 1
    return typed and alike and layout.compression in tiff.BEST_RATIO and predictor in (1, 2, 3)


def read(layout: tiff.Layout) -> np.ndarray:
    """Return the (h, w, samples) values as they are stored."""
    planes = [_plane(layout, plane) for plane in range(layout.planes)]
    return planes[0] if len(planes) == 1 else np.dstack(planes)


def levels(samples: np.ndarray, bits: int) -> np.ndarray:
    """Return stored values as uint8 or uint16. Measurements beyond both are stretched to fit."""
    if samples.dtype.kind in "ub" and bits not in _WHOLE:
        depth = 8 if bits < 8 else 16
        if bits > depth:
            return (samples >> bits - depth).astype(np.uint16)
        top = samples.astype(f"u{depth // 8}") << depth - bits
        return np.bitwise_or.reduce([top >> shift for shift in range(0, depth, bits)])
    if samples.dtype == np.uint32 and samples.max() > 65535:
        return (samples >> 16).astype(np.uint16)
    if samples.dtype.kind == "f" and not (finite := np.isfinite(samples)).all():
        log.warning("a TIFF has values that are NaN or infinite; they are read as its lowest")
        samples = np.where(finite, samples, samples[finite].min() if finite.any() else 0)
    try:
        return standard_depth(samples, np.uint16)
    except InputError:
        low, high = float(samples.min()), float(samples.max())
        log.warning("a TIFF's values from %g to %g are stretched to 16 bits", low, high)
        shares = (samples.astype(np.float64) / 2 - low / 2) / (high / 2 - low / 2 or 1)
        return np.rint(shares * 65535).astype(np.uint16)


def _kind(layout: tiff.Layout) -> str | None:
    return _KINDS.get(layout.source.integer(tiff.SAMPLE_FORMAT) or 1)


def _predictor(layout: tiff.Layout) -> int:
    predicted = layout.compression not in (tiff.NONE, tiff.PACKBITS)
    return (predicted and layout.source.integer(tiff.PREDICTOR)) or 1


def _plane(layout: tiff.Layout, plane: int) -> np.ndarray:
    across, channels = layout.block[0], layout.samples // layout.planes
    # One row of one tile after another; a strip is as wide as the image.
    rows = _bytes(layout, plane).reshape(-1, layout.row_bytes(across))
    if layout.bits in _WHOLE:
        samples = _whole(rows, layout, channels)
    else:
        samples = _unpacked(rows, across * channels, layout.bits, layout.source.order)
    return samples.reshape(layout.height, -1, channels)[:, : layout.width]


def _bytes(layout: tiff.Layout, plane: int) -> np.ndarray:
    (across, down), source = layout.block, layout.source
    step, tiles = layout.row_bytes(across), -(-layout.width // across)
    if step * tiles >= 2**31:
        raise tiff.unsupported("rows of over 2 GB")
    offsets, sizes = (
        part.reshape(layout.planes, -1)[plane] for part in (layout.offsets, layout.sizes)
    )
    if not sizes.any():
        return np.zeros((layout.height, step * tiles), np.uint8)
    stand_in = np.where(sizes > 0, np.arange(len(sizes)), np.argmax(sizes > 0))
    tags: dict[int, Value] = {**longs({tiff.WIDTH: step * tiles, tiff.HEIGHT: layout.height})}
    tags |= shorts({tiff.BITS: 8, tiff.COLOUR: tiff.GREY, tiff.COMPRESSION: layout.compression})
    tags |= shorts({tiff.FILL_ORDER: 2} if source.integer(tiff.FILL_ORDER) == 2 else {})
    tags |= layout.block_tags(step, offsets[stand_in], sizes[stand_in])
    raw = from_pillow(libtiff.load(libtiff.bare_file(source.data, tags, "<")))
    if not sizes.all():
        log.warning("a sparse TIFF leaves out some of its strips or tiles; they are read as 0")
    for row, column in (divmod(index, tiles) for index in np.flatnonzero(sizes == 0).tolist()):
        raw[row * down : (row + 1) * down, column * step : (column + 1) * step] = 0
    return raw


def _whole(rows: np.ndarray, layout: tiff.Layout, channels: int) -> np.ndarray:
    size, order, predictor = layout.bits // 8, layout.source.order, _predictor(layout)
    if predictor == _FLOAT_DIFFERENCES:  # a row holds every float's highest byte, then the next
        planes = np.cumsum(rows.reshape(len(rows), -1, channels), axis=1, dtype=np.uint8)
        rows = planes.reshape(len(rows), size, -1).transpose(0, 2, 1).reshape(rows.shape)
        rows, order = np.ascontiguousarray(rows), ">"
    kind = f"{_kind(layout)}{size}"
    samples = rows.view(order + kind).astype("=" + kind, copy=False)
    if predictor == _DIFFERENCES:
        steps = samples.view(f"u{size}").reshape(len(rows), -1, channels)
        np.cumsum(steps, axis=1, dtype=steps.dtype, out=steps)
    return samples


def _unpacked(rows: np.ndarray, count: int, bits: int, order: str) -> np.ndarray:
    """Return `count` values of each row, packed with their highest bit first."""
    if bits == 24 and order == "<":  # whole bytes follow the file's order
        rows = rows.reshape(len(rows), -1, 3)[..., ::-1].reshape(rows.shape)
    values = np.zeros((len(rows), count), np.min_scalar_type((1 << bits) - 1))
    for top, bottom in bands(count, len(rows)):
        digits = np.unpackbits(rows[top:bottom], axis=1, count=count * bits)
        band = values[top:bottom]
        for place in range(bits):
            band <<= 1
            band |= digits[:, place::bits]
    return values
