"""Where a TIFF's pixels lie and how they are stored (TIFF 6.0, and BigTIFF)."""

from dataclasses import dataclass

import numpy as np

from robustcv import limits
from robustcv.errors import InputError
from robustcv.images.formats.header import check_size, damaged
from robustcv.images.formats.tags import RATIONAL, Directory, Value, longs, shorts
from robustcv.reading import cut_off

WIDTH, HEIGHT, BITS, COMPRESSION, COLOUR, FILL_ORDER = 256, 257, 258, 259, 262, 266
STRIP_OFFSETS, SAMPLES, STRIP_ROWS, STRIP_SIZES, PLANAR, PREDICTOR = 273, 277, 278, 279, 284, 317
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_SIZES = 322, 323, 324, 325
PALETTE, INK_SET, EXTRA_SAMPLES, SAMPLE_FORMAT, JPEG_TABLES = 320, 332, 338, 339, 347
SUBSAMPLING, XMP, ICC_PROFILE = 530, 700, 34675
_FAX_OPTIONS, _OLD_JPEG_TAGS, _LERC_OPTIONS = (292, 293), range(512, 522), 50674
_YCBCR_FRACTIONS = (529, 532)  # the coefficients of luma, and black and white
_PIXEL_TAGS = (
    *(BITS, SAMPLE_FORMAT, EXTRA_SAMPLES, PLANAR, FILL_ORDER, PALETTE, INK_SET, SUBSAMPLING),
    *(PREDICTOR, JPEG_TABLES, *_FAX_OPTIONS, *_OLD_JPEG_TAGS, _LERC_OPTIONS),
)
INVERTED, GREY, RGB, INDEXED, MASK, CMYK, YCBCR, LAB, ICC_LAB = 0, 1, 2, 3, 4, 5, 6, 8, 9
NONE, LZW, OLD_JPEG, JPEG, DEFLATE, PACKBITS = 1, 5, 6, 7, 8, 32773
# The compressions of plain bytes, and the most that each can shrink them.
BEST_RATIO = {NONE: 1, PACKBITS: 64, DEFLATE: 1032, 32946: 1032, LZW: 2560}
BEST_RATIO |= {34925: 8192, 50000: 1 << 16}  # LZMA and Zstandard
_FREE_SAMPLES = 8  # of a pixel; more count against the pixel limit


@dataclass(frozen=True, eq=False)
class Layout:
    """A file's first image. Its blocks are strips or tiles, plane after plane."""

    source: Directory
    width: int
    height: int
    samples: int
    planes: int
    bits: int  # of a sample
    colour: int
    compression: int
    block: tuple[int, int]  # width and height
    offsets: np.ndarray
    sizes: np.ndarray  # 0 for a block that a sparse file leaves out

    @property
    def tiled(self) -> bool:
        return TILE_WIDTH in self.source

    def row_bytes(self, pixels: int) -> int:
        """Return the size of so many pixels in a row of one plane."""
        return -(-pixels * self.samples // self.planes * self.bits // 8)

    def block_tags(self, width: int, offsets: np.ndarray, sizes: np.ndarray) -> dict[int, Value]:
        """Return the tags that place blocks of this `width`."""
        if self.tiled:
            shape = longs({TILE_WIDTH: width, TILE_HEIGHT: self.block[1]})
            return {**shape, TILE_OFFSETS: offsets, TILE_SIZES: sizes}
        return {**longs({STRIP_ROWS: self.block[1]}), STRIP_OFFSETS: offsets, STRIP_SIZES: sizes}

    def tags(self) -> dict[int, Value]:
        """Return all that a decoder needs, and no metadata for it to warn of or to turn by."""
        tags: dict[int, Value] = {**longs({WIDTH: self.width, HEIGHT: self.height})}
        tags |= shorts({SAMPLES: self.samples, COLOUR: self.colour, COMPRESSION: self.compression})
        tags |= {tag: values for tag in _PIXEL_TAGS if len(values := counts(self.source, tag))}
        for tag in _YCBCR_FRACTIONS if self.colour == YCBCR else ():
            values = self.source.values(tag).astype(np.float64)
            if len(values) and (np.abs(values) < 1 << 16).all():
                fractions = np.column_stack([np.abs(values) * 10_000, np.full(len(values), 10_000)])
                tags[tag] = RATIONAL, np.rint(fractions.ravel())
        return tags | self.block_tags(self.block[0], self.offsets, self.sizes)


def counts(source: Directory, tag: int) -> np.ndarray:
    """Return a tag's values as unsigned ones, which some writers declare signed."""
    values = source.values(tag)
    if values.dtype.kind == "f" or values.min(initial=0) < 0:
        raise damaged("a tag has the wrong type")
    return values.astype(f"u{values.itemsize}")


def read_layout(source: Directory) -> Layout:
    """Read a directory, and check that the file holds all that it points to."""
    width, height, samples = (
        source.integer(WIDTH),
        source.integer(HEIGHT),
        source.integer(SAMPLES, 1),
    )
    check_size(width, height)
    bits, compression = source.integer(BITS, 1), source.integer(COMPRESSION) or NONE
    colour = source.integer(COLOUR, RGB if samples >= 3 else GREY)
    if not all(
        0 <= value < 1 << 16 for value in (samples - 1, samples, bits - 1, colour, compression)
    ):
        raise damaged(f"its header gives {samples} channels of {bits} bits, or an impossible code")
    across = source.integer(TILE_WIDTH, width)
    down = min(source.integer(STRIP_ROWS) or height, height)
    down = source.integer(TILE_HEIGHT, down) if TILE_WIDTH in source else down
    check_size(across, down)
    subject = f"a size of {width:,} x {height:,} pixels with {samples} channels"
    limits.enforce(
        "pixels", max(width, across) * max(height, down) * samples / _FREE_SAMPLES, subject
    )
    planes = samples if source.integer(PLANAR) == 2 else 1
    count = -(-width // across) * -(-height // down) * planes
    offsets, sizes = _blocks(source, count, f"{width:,} x {height:,} pixels")
    layout = Layout(
        source,
        width,
        height,
        samples,
        planes,
        bits,
        colour,
        compression,
        (across, down),
        offsets,
        sizes,
    )
    _check_sizes(layout)
    return layout


def _blocks(source: Directory, count: int, size: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and sizes. The first writers of tiles kept them in the strips' tags."""
    tags = (TILE_OFFSETS, TILE_SIZES) if TILE_OFFSETS in source else (STRIP_OFFSETS, STRIP_SIZES)
    offsets, sizes = (counts(source, tag)[:count].astype(np.uint64) for tag in tags)
    if not len(offsets) and _OLD_JPEG_TAGS[1] in source:  # one whole JPEG stream
        offsets = counts(source, _OLD_JPEG_TAGS[1])[:1].astype(np.uint64)
    if not sizes.any() and offsets.all():  # left out: each block may reach to the next
        ends = np.unique(np.append(offsets, np.uint64(len(source.data))))
        sizes = ends[np.searchsorted(ends, offsets, "right").clip(0, len(ends) - 1)] - offsets
    if min(len(offsets), len(sizes)) < count or not sizes.any() or offsets[sizes == 0].any():
        raise cut_off(f"it has too few strips or tiles for {size}")
    return offsets, sizes


def _check_sizes(layout: Layout) -> None:
    sizes, (across, down) = layout.sizes, layout.block
    rows = np.full(len(sizes), float(down))
    if not layout.tiled:
        rows.reshape(layout.planes, -1)[:, -1] = (layout.height - 1) % down + 1
    needed = rows * layout.row_bytes(across) * (sizes > 0)
    if layout.colour == YCBCR:  # which may have one sample of each colour for 16 of luma
        needed /= 3
    elif len(set(layout.source.values(BITS).tolist())) > 1:
        needed /= layout.bits
    elif layout.compression == NONE:  # some writers overstate a size that follows from the shape
        sizes[:] = np.minimum(sizes, needed)
    if not (layout.offsets.astype(float) + sizes).max() <= len(layout.source.data):
        raise cut_off("some of its pixels lie past the end")
    if sizes.sum(dtype=float) * BEST_RATIO.get(layout.compression, np.inf) < needed.sum():
        raise cut_off(f"its strips cannot hold {layout.width:,} x {layout.height:,} pixels")


def unsupported(feature: str) -> InputError:
    """Return the error for a valid file that cannot be read."""
    return InputError(f"is a TIFF with {feature}, which cannot be read; save it as a plain TIFF")
