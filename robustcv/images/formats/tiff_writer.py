"""Writing TIFF and BigTIFF."""

import zlib
from typing import BinaryIO

import numpy as np

from robustcv.images.formats import pixels
from robustcv.images.formats import tiff_layout as tiff
from robustcv.images.formats.metadata import Metadata
from robustcv.images.formats.tags import BYTE, Value, file_start, longs, pack_directory, shorts
from robustcv.threads import parallel_map, spans, thread_count

_LARGEST_CLASSIC = 0xF0000000  # bytes of pixels, which leaves the directory room below 4 GB


def write(file: BinaryIO, image: np.ndarray, metadata: Metadata, quality: int) -> None:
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
    big = end > _LARGEST_CLASSIC
    tags: dict[int, Value] = {tiff.STRIP_OFFSETS: offsets[:-1].astype("u8" if big else "u4")}
    tags |= longs({tiff.WIDTH: width, tiff.HEIGHT: height})
    tags |= longs({tiff.STRIP_ROWS: strips[0][1], tiff.STRIP_SIZES: sizes})
    tags |= shorts({tiff.BITS: [8 * image.itemsize] * channels, tiff.SAMPLES: channels})
    tags |= shorts({tiff.COLOUR: tiff.GREY if channels == 1 else tiff.RGB, tiff.PLANAR: 1})
    tags |= shorts({tiff.COMPRESSION: tiff.DEFLATE, tiff.PREDICTOR: 2})
    tags |= shorts({tiff.EXTRA_SAMPLES: 2} if channels == 4 else {})
    if metadata.icc_profile:
        tags[tiff.ICC_PROFILE] = np.frombuffer(metadata.icc_profile, np.uint8)
    if metadata.xmp:
        tags[tiff.XMP] = BYTE, np.frombuffer(metadata.xmp, np.uint8)
    if metadata.capture:
        main, directories = metadata.capture.directories(big, end)
        tags, end = tags | main, end + file.write(directories)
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
