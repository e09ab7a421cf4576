"""TIFF and BigTIFF: the first image of a file."""

import zlib
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import jpeg_faults, libtiff, pixels
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, check_size, damaged
from robustcv.images.formats.tags import Directory, file_start, pack_directory
from robustcv.reading import Bytes, cut_off
from robustcv.threads import parallel_map, spans, thread_count

MAX_SIDE = 2**32 - 1
WIDTH, HEIGHT, BITS, COMPRESSION, COLOUR, FILL_ORDER = 256, 257, 258, 259, 262, 266
STRIP_OFFSETS, SAMPLES, STRIP_ROWS, STRIP_SIZES, PLANAR, PREDICTOR = 273, 277, 278, 279, 284, 317
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_SIZES = 322, 323, 324, 325
EXTRA_SAMPLES, SAMPLE_FORMAT, JPEG_TABLES, ICC_PROFILE = 338, 339, 347, 34675
SUBFILE_TYPE, SUB_IMAGES, DNG_VERSION = 254, 330, 50706
FAX_OPTIONS, PALETTE, INK_SET, SUBSAMPLING = (292, 293), 320, 332, 530
_PIXEL_TAGS = (
    *(WIDTH, HEIGHT, BITS, SAMPLES, SAMPLE_FORMAT, EXTRA_SAMPLES, PLANAR, FILL_ORDER),
    *(COLOUR, PALETTE, INK_SET, SUBSAMPLING, COMPRESSION, PREDICTOR, JPEG_TABLES, *FAX_OPTIONS),
    *(STRIP_OFFSETS, STRIP_SIZES, STRIP_ROWS, TILE_OFFSETS, TILE_SIZES, TILE_WIDTH, TILE_HEIGHT),
)
_INVERTED, _GREY, _RGB, _CMYK = 0, 1, 2, 5
_COLOUR_SAMPLES = {_INVERTED: 1, _GREY: 1, _RGB: 3, _CMYK: 4}
_NONE, _LZW, _JPEG, _DEFLATE, _PACKBITS = 1, 5, 7, 8, 32773
# The most that each compression of plain bytes can shrink them.
_BEST_RATIO = {_NONE: 1, _PACKBITS: 64, _DEFLATE: 1032, 32946: 1032, _LZW: 2560, 34925: 8192}
_BEST_RATIO[50000] = 1 << 16  # Zstandard


@dataclass(frozen=True)
class _Layout:
    tags: Directory
    offsets_tag: int
    sizes_tag: int
    planes: int
    samples: int  # of a pixel, in each plane


def read_header(data: Bytes) -> Header:
    """Read the first directory, and check that the file holds all that it points to."""
    tags = Directory(data)
    only_preview = SUB_IMAGES in tags and tags.integer(SUBFILE_TYPE) & 1
    if only_preview or DNG_VERSION in tags or data[8:12] == b"CR\2\0":
        raise InputError("is a camera's raw file; develop it to TIFF or JPEG first")
    width, height, samples = tags.integer(WIDTH), tags.integer(HEIGHT), tags.integer(SAMPLES, 1)
    check_size(width, height)
    if not 1 <= samples <= 8:
        raise InputError(f"has {samples} channels; only grey, RGB and CMYK are supported")
    planes = samples if tags.integer(PLANAR) == 2 else 1
    pair = (TILE_OFFSETS, TILE_SIZES) if TILE_OFFSETS in tags else (STRIP_OFFSETS, STRIP_SIZES)
    layout = _Layout(tags, *pair, planes, samples // planes)
    _check_blocks(layout, width, height)
    profile = tags.values(ICC_PROFILE).tobytes() or None
    return Header(width, height, parse_exif(data), profile, layout)


def _check_blocks(layout: _Layout, width: int, height: int) -> None:
    tags = layout.tags
    offsets, sizes = tags.values(layout.offsets_tag), tags.values(layout.sizes_tag)
    across = tags.integer(TILE_WIDTH, width)
    down = tags.integer(TILE_HEIGHT, min(tags.integer(STRIP_ROWS) or height, height))
    check_size(across, down)
    count = -(-width // across) * -(-height // down) * layout.planes
    if min(len(offsets), len(sizes)) < count or not sizes[:count].all():
        raise cut_off(f"it has too few strips or tiles for {width:,} x {height:,} pixels")
    if not (offsets[:count].astype(float) + sizes[:count]).max() <= len(tags.data):
        raise cut_off("some of its pixels lie past the end")
    if tags.integer(COLOUR) != 6:  # YCbCr has fewer colour samples than pixels
        needed = width * height * layout.samples * layout.planes * tags.integer(BITS, 1) // 8
        ratio = _BEST_RATIO.get(tags.integer(COMPRESSION, _NONE), np.inf)
        if sizes[:count].sum(dtype=float) * ratio < needed:
            raise cut_off(f"its strips cannot hold {width:,} x {height:,} pixels")


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode in the file's depth."""
    layout, source = header.layout, header.layout.tags
    tags = {tag: source.values(tag) for tag in _PIXEL_TAGS if len(source.values(tag))}
    if any(values.dtype.kind != "u" for values in tags.values()):
        raise damaged("a tag has the wrong type")
    colour, bits = source.integer(COLOUR, _GREY), source.integer(BITS, 1)
    plain = source.integer(COMPRESSION, _NONE) in _BEST_RATIO
    if not (plain and colour in _COLOUR_SAMPLES and bits in (8, 16, 32, 64)):
        return _read_special(header, tags)
    planes = [_read_plane(header, tags, plane) for plane in range(layout.planes)]
    samples = planes[0] if len(planes) == 1 else np.dstack(planes)
    if samples.dtype == np.uint32 and samples.max() > 65535:
        samples = (samples >> 16).astype(np.uint16)
    samples = pixels.standard_depth(samples, np.uint16)
    return _arrange(samples, colour, source.values(EXTRA_SAMPLES), header.icc_profile)


def _read_special(header: Header, tags: dict[int, np.ndarray]) -> np.ndarray:
    """Leave palettes, packed bits, YCbCr, Lab and JPEG compression to Pillow."""
    source = header.layout.tags
    image = libtiff.load(source, tags)
    if source.integer(COMPRESSION) == _JPEG:
        _check_jpeg_blocks(header.layout)
    if image.mode == "CMYK":
        return pixels.from_cmyk(np.asarray(image), header.icc_profile)
    samples = pixels.from_pillow(image)
    return samples << 4 | samples >> 8 if source.integer(BITS) == 12 else samples


def _check_jpeg_blocks(layout: _Layout) -> None:
    source = layout.tags
    tables = source.values(JPEG_TABLES).tobytes()[:-2] or b"\xff\xd8"
    offsets, sizes = (source.values(tag).tolist() for tag in (layout.offsets_tag, layout.sizes_tag))
    for offset, size in zip(offsets, sizes):
        jpeg_faults.check_complete(tables + source.data[int(offset) + 2 : int(offset + size)])


def _read_plane(header: Header, tags: dict[int, np.ndarray], plane: int) -> np.ndarray:
    """Read a plane as one wide 8-bit grey image, since Pillow keeps only 8 bits of colour."""
    layout, source = header.layout, header.layout.tags
    size, kind = source.integer(BITS) // 8, {2: "i", 3: "f"}.get(source.integer(SAMPLE_FORMAT), "u")
    if (kind, size) == ("f", 1):
        raise damaged("its samples are 8-bit floats")
    across, stretch = source.integer(TILE_WIDTH, header.width), layout.samples * size
    if max(across, header.width) * stretch > MAX_SIDE:
        raise InputError("its rows are too long")
    kept = (HEIGHT, COMPRESSION, FILL_ORDER, STRIP_ROWS, TILE_HEIGHT)
    wide = {tag: tags[tag] for tag in kept if tag in tags} | _shorts({BITS: 8, COLOUR: _GREY})
    wide[WIDTH] = np.array([header.width * stretch], np.uint32)
    if TILE_WIDTH in tags:
        wide[TILE_WIDTH] = np.array([across * stretch], np.uint32)
    for tag in (layout.offsets_tag, layout.sizes_tag):
        wide[tag] = np.array_split(tags[tag], layout.planes)[plane]
    raw = pixels.from_pillow(libtiff.load(source, wide)).reshape(
        header.height, header.width, stretch
    )
    predicted = source.integer(COMPRESSION, _NONE) not in (_NONE, _PACKBITS)
    predictor = source.integer(PREDICTOR) if predicted else 1
    if predictor == 3 and header.width % across:
        raise InputError("is a tiled TIFF of predicted floats, which is not supported")
    tiles = [slice(*span) for span in spans(header.width, across)]
    for tile in tiles if predictor == 3 else ():
        raw[:, tile] = _undo_float_predictor(raw[:, tile], layout.samples, size)
    stored = raw.view(f"{'>' if predictor == 3 else source.order}{kind}{size}")
    samples = stored.astype(f"={kind}{size}", copy=False)
    for tile in tiles if predictor == 2 else ():
        steps = samples.view(f"u{size}")[:, tile]
        np.cumsum(steps, axis=1, dtype=steps.dtype, out=steps)
    return samples


def _undo_float_predictor(raw: np.ndarray, samples: int, size: int) -> np.ndarray:
    """Each row holds every float's highest byte, then the next ones, all as differences."""
    planes = np.cumsum(raw.reshape(len(raw), -1, samples), axis=1, dtype=np.uint8)
    return planes.reshape(len(raw), size, -1).transpose(0, 2, 1).reshape(raw.shape)


def _arrange(
    samples: np.ndarray, colour: int, extras: np.ndarray, profile: bytes | None
) -> np.ndarray:
    """Turn a file's channels into grey, BGR or BGRA."""
    count, full = _COLOUR_SAMPLES[colour], np.iinfo(samples.dtype).max
    if samples.shape[2] < count:
        raise damaged("it has too few channels for its colour space")
    meaning = int(extras[0]) if len(extras) else 2  # 0: not alpha; 1: premultiplied; 2: alpha
    alpha = samples[..., count] if samples.shape[2] > count and meaning else None
    colours = samples[..., :count]
    if colour == _INVERTED:
        colours = full - colours
    if alpha is not None and meaning == 1:
        for top, bottom in pixels.bands(*alpha.shape[::-1]):
            gain = np.float32(full) / np.maximum(alpha[top:bottom, :, None], 1)
            colours[top:bottom] = np.rint(colours[top:bottom] * gain).clip(0, full)
    if colour == _CMYK:
        colours = pixels.from_cmyk(pixels.eight_bits(colours), profile)[..., ::-1]
        alpha = None if alpha is None else pixels.eight_bits(alpha)
    if alpha is None and count == 1:
        return np.ascontiguousarray(colours[..., 0])
    channels = [colours[..., min(index, colours.shape[2] - 1)] for index in (2, 1, 0)]
    return np.stack(channels if alpha is None else [*channels, alpha], axis=2)


def _shorts(values: dict[int, int | list[int]]) -> dict[int, np.ndarray]:
    return {tag: np.array(value, np.uint16, ndmin=1) for tag, value in values.items()}


def write(file: BinaryIO, image: np.ndarray, profile: bytes | None, quality: int) -> None:
    """Write deflated strips, compressed in parallel; as BigTIFF if they pass 4 GB."""
    height, width = image.shape[:2]
    channels = 1 if image.ndim == 2 else image.shape[2]
    strips, sizes = pixels.bands(width, height), []
    start = file.write(bytes(16))
    for first, last in spans(len(strips), 2 * thread_count()):
        packed = parallel_map(lambda rows: _deflate(image[slice(*rows)]), strips[first:last])
        sizes += [file.write(strip) for strip in packed]
    offsets = start + np.cumsum([0, *sizes])
    end = int(offsets[-1]) + file.write(bytes(int(offsets[-1]) % 2))
    big = end > 0xF0000000
    tags = _shorts({BITS: [8 * image.itemsize] * channels, SAMPLES: channels, PLANAR: 1})
    tags |= _shorts({COMPRESSION: _DEFLATE, PREDICTOR: 2, COLOUR: _GREY if channels == 1 else _RGB})
    tags |= _shorts({EXTRA_SAMPLES: 2} if channels == 4 else {})
    longs = {WIDTH: width, HEIGHT: height, STRIP_ROWS: strips[0][1], STRIP_SIZES: sizes}
    tags |= {tag: np.array(value, np.uint32, ndmin=1) for tag, value in longs.items()}
    tags[STRIP_OFFSETS] = offsets[:-1].astype(np.uint64 if big else np.uint32)
    if profile:
        tags[ICC_PROFILE] = np.frombuffer(profile, np.uint8)
    file.write(pack_directory(tags, "<", big, end))
    file.seek(0)
    file.write(file_start("<", big, end))


def _deflate(band: np.ndarray) -> bytes:
    band = pixels.swap_red_blue(band)
    steps = np.empty(band.shape, band.dtype.newbyteorder("<"))
    steps[:, 0] = band[:, 0]
    np.subtract(band[:, 1:], band[:, :-1], out=steps[:, 1:])
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return deflater.compress(steps.data) + deflater.flush()
