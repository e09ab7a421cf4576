"""Reading TIFF and BigTIFF: the first image of a file, by the decoder that suits its kind."""

import contextlib
import dataclasses
import logging
import zlib
from collections.abc import Iterator

import numpy as np

from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.images.formats import jpeg_faults, libtiff, pixels, tiff_samples
from robustcv.images.formats import tiff_layout as tiff
from robustcv.images.formats.exif import parse_exif
from robustcv.images.formats.header import Header, damaged
from robustcv.images.formats.jpeg_markers import FRAMES, LOSSLESS, segments
from robustcv.images.formats.tags import Directory
from robustcv.images.formats.tiff_writer import write as write
from robustcv.reading import Bytes

MAX_SIDE = 2**32 - 1
_SUBFILE_TYPE, _SUB_IMAGES, _DNG_VERSION = 254, 330, 50706
_RAW_COLOURS = (32803, 34892)  # a colour filter array, and linear raw
_CHANNELS = {tiff.INVERTED: 1, tiff.GREY: 1, tiff.MASK: 1, tiff.INDEXED: 1}  # before any alpha
_CHANNELS |= {tiff.RGB: 3, tiff.YCBCR: 3, tiff.LAB: 3, tiff.ICC_LAB: 3, tiff.CMYK: 4}
_FAX, _THUNDERSCAN, _SGI_LOG = (2, 3, 4, 32771), 32809, (34676, 34677)
_BY_PILLOW = (*_FAX, _THUNDERSCAN, tiff.OLD_JPEG, tiff.JPEG, *tiff.BEST_RATIO)
_NAMES = {tiff.OLD_JPEG: "old-style JPEG", tiff.JPEG: "JPEG", 32766: "NeXT", 32909: "PixarLog"}
_NAMES |= dict.fromkeys((33003, 33004, 33005, 34712), "JPEG 2000") | {34661: "JBIG", 34887: "LERC"}
_NAMES |= {34933: "PNG", 34934: "JPEG XR", 50001: "WebP", 50002: "JPEG XL", 52546: "JPEG XL"}
_NUMBERS = {2: "signed", 3: "float", 5: "complex", 6: "complex"}
_SILENT = logging.NullHandler()


def read_header(data: Bytes) -> Header:
    """Read the first directory, and check that the file holds all that it points to."""
    tags = Directory(data)
    only_preview = _SUB_IMAGES in tags and tags.integer(_SUBFILE_TYPE) & 1
    mosaic = tags.integer(tiff.COLOUR) in _RAW_COLOURS
    if only_preview or mosaic or _DNG_VERSION in tags or data[8:12] == b"CR\2\0":
        raise InputError("is a camera's raw file; develop it to TIFF or JPEG first")
    layout, profile = tiff.read_layout(tags), None
    with contextlib.suppress(InputError):  # a damaged profile counts as none
        profile = tags.values(tiff.ICC_PROFILE).tobytes() or None
    return Header(layout.width, layout.height, parse_exif(data), profile, layout)


def decode(data: Bytes, header: Header) -> np.ndarray:
    """Decode in the file's depth."""
    layout: tiff.Layout = header.layout
    if layout.compression in _SGI_LOG:
        return _by_opencv(layout)
    if layout.colour not in _CHANNELS:
        raise tiff.unsupported(f"the photometric interpretation {layout.colour}")
    if _NUMBERS.get(layout.source.integer(tiff.SAMPLE_FORMAT)) == "complex":
        raise tiff.unsupported("complex numbers")
    if layout.colour == tiff.CMYK and (
        layout.samples < 4 or layout.source.integer(tiff.INK_SET) == 2
    ):
        raise tiff.unsupported("other inks than CMYK")
    if layout.samples < _CHANNELS[layout.colour]:  # some writers give grey the code of a colour
        layout = dataclasses.replace(layout, colour=tiff.GREY)
    if tiff_samples.can_read(layout) and layout.colour != tiff.YCBCR:
        return _arrange(tiff_samples.read(layout), layout, header.icc_profile)
    if (picture := _by_pillow(layout, header.icc_profile)) is not None:
        return picture
    return _arrange(_by_tifffile(layout), layout, header.icc_profile)


def _by_pillow(layout: tiff.Layout, profile: bytes | None) -> np.ndarray | None:
    """Decode fax, JPEG and YCbCr. None if Pillow does not know this kind."""
    compression, data = layout.compression, layout.source.data
    plain = compression in tiff.BEST_RATIO and layout.colour != tiff.YCBCR
    if plain or compression not in _BY_PILLOW or layout.bits > 8:
        return None
    if compression == tiff.JPEG and (_is_lossless(layout) or layout.samples == 2):
        return None
    if not layout.sizes.all():
        return None
    if compression == tiff.NONE:  # Pillow's own decoder would take no notice of subsampling
        blocks = [zlib.compress(block, 0) for block in _blocks(layout)]
        sizes = np.array([len(block) for block in blocks], np.uint64)
        offsets = np.cumsum(sizes) - sizes + np.uint64(libtiff.START)
        data = b"".join([bytes(libtiff.START), *blocks])
        layout = dataclasses.replace(layout, compression=tiff.DEFLATE, offsets=offsets, sizes=sizes)
    try:
        image = libtiff.load(libtiff.bare_file(data, layout.tags(), layout.source.order))
    except libtiff.UnknownKind:
        return None
    if compression == tiff.JPEG:
        tables = layout.source.values(tiff.JPEG_TABLES).tobytes()[:-2] or b"\xff\xd8"
        for block in _blocks(layout):
            jpeg_faults.check_complete(tables + block[2:])
    if image.mode == "CMYK":
        return pixels.from_cmyk(np.asarray(image), profile)
    return pixels.from_pillow(image)


def _blocks(layout: tiff.Layout) -> Iterator[bytes]:
    places = zip(layout.offsets.tolist(), layout.sizes.tolist())
    return (layout.source.data[offset : offset + size] for offset, size in places)


def _is_lossless(layout: tiff.Layout) -> bool:
    frames = (marker for marker, _, _ in segments(next(_blocks(layout))) if marker in FRAMES)
    return next(frames, None) == LOSSLESS


def _by_opencv(layout: tiff.Layout) -> np.ndarray:
    """Decode LogLuv, whose linear light is shown as libtiff shows it: clipped, with gamma 2."""
    import cv2

    file = libtiff.bare_file(layout.source.data, layout.tags(), layout.source.order)
    level = cv2.utils.logging.setLogLevel(0)
    try:
        image = cv2.imdecode(np.frombuffer(file.getvalue(), np.uint8), cv2.IMREAD_UNCHANGED)
        if image is None:  # grey is read only in 8 bits
            image = cv2.imdecode(np.frombuffer(file.getvalue(), np.uint8), cv2.IMREAD_GRAYSCALE)
    except cv2.error:
        image = None
    finally:
        cv2.utils.logging.setLogLevel(level)
    if image is None:
        raise InputError("is a LogLuv TIFF that OpenCV cannot decode")
    if image.dtype.kind == "f":
        image = np.sqrt(np.nan_to_num(image).clip(0, 1))
    return pixels.standard_depth(image, np.uint16)


def _by_tifffile(layout: tiff.Layout) -> np.ndarray:
    """Return the (h, w, samples) values of the rarer kinds, through the extra `tiff`."""
    source, code = layout.source, layout.compression
    numbers = _NUMBERS.get(source.integer(tiff.SAMPLE_FORMAT), "unsigned")
    depths = "/".join(map(str, dict.fromkeys(source.values(tiff.BITS).tolist()[:4] or [1])))
    feature = f"{depths}-bit {numbers}{' YCbCr' * (layout.colour == tiff.YCBCR)} samples"
    if code not in tiff.BEST_RATIO:
        feature = f"{_NAMES.get(code, f'number {code}')} compression of {feature}"
    elif source.integer(tiff.PREDICTOR) > 1:
        feature += f" and predictor {source.integer(tiff.PREDICTOR)}"
    require("imagecodecs", extra="tiff", purpose=f"a TIFF with {feature}")
    tifffile = require("tifffile", extra="tiff", purpose=f"a TIFF with {feature}")
    logging.getLogger("tifffile").addHandler(_SILENT)  # or Python would print its log
    try:
        with tifffile.TiffFile(libtiff.bare_file(source.data, layout.tags(), source.order)) as file:
            samples = file.pages[0].asarray(squeeze=False, maxworkers=1)[:, 0]
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"is a TIFF with {feature}, which cannot be decoded: {cause}") from None
    return np.concatenate(list(samples), axis=2)


def _arrange(samples: np.ndarray, layout: tiff.Layout, profile: bytes | None) -> np.ndarray:
    """Turn a file's channels into grey, BGR or BGRA."""
    colour, count = layout.colour, _CHANNELS[layout.colour]
    extras = layout.source.values(tiff.EXTRA_SAMPLES)
    meaning = extras[0] if len(extras) else 2  # 0: not alpha; 1: premultiplied; 2: alpha
    stored = samples[..., : count + bool(meaning)]
    rescaled = len(set(layout.source.values(tiff.BITS).tolist())) > 1  # 5, 6 and 5 bits come as 8
    samples = tiff_samples.levels(stored, 8 * stored.itemsize if rescaled else layout.bits)
    full = np.iinfo(samples.dtype).max
    colours, alpha = samples[..., :count], samples[..., count] if samples.shape[2] > count else None
    if colour == tiff.INVERTED:
        colours = full - colours
    if alpha is not None and meaning == 1:
        for top, bottom in pixels.bands(*alpha.shape[::-1]):
            gain = np.float32(full) / np.maximum(alpha[top:bottom, :, None], 1)
            colours[top:bottom] = np.rint(colours[top:bottom] * gain).clip(0, full)
    if colour == tiff.INDEXED:
        colours = _looked_up(stored[..., 0], layout)
    elif colour == tiff.CMYK:
        colours = pixels.from_cmyk(pixels.eight_bits(colours), profile)[..., ::-1]
    elif colour in (tiff.LAB, tiff.ICC_LAB):
        colours = _from_lab(colours, signed=colour == tiff.LAB)
    elif colour == tiff.YCBCR and (layout.compression in tiff.BEST_RATIO or layout.planes > 1):
        import cv2  # the other codecs convert it themselves

        colours = cv2.cvtColor(colours[..., [0, 2, 1]], cv2.COLOR_YCrCb2RGB)
    if alpha is None and colours.shape[2] == 1:
        return np.ascontiguousarray(colours[..., 0])
    channels = [colours[..., min(index, colours.shape[2] - 1)] for index in (2, 1, 0)]
    if alpha is not None:
        channels.append(pixels.eight_bits(alpha) if colours.dtype == np.uint8 else alpha)
    return np.stack(channels, axis=2)


def _looked_up(indices: np.ndarray, layout: tiff.Layout) -> np.ndarray:
    palette = tiff.counts(layout.source, tiff.PALETTE)
    if indices.dtype.kind not in "ub" or len(palette) % 3 or len(palette) <= 3 * int(indices.max()):
        raise damaged("its palette is missing or too short")
    palette = palette >> 8 if palette.max() > 255 else palette  # some writers store bytes
    return palette.astype(np.uint8).reshape(3, -1).T.take(indices.astype(np.uint16), axis=0)


def _from_lab(lab: np.ndarray, signed: bool) -> np.ndarray:
    from PIL import Image

    high = (lab >> 8 * lab.itemsize - 8).astype(np.uint8)
    high ^= np.array([0, 0, 0] if signed else [0, 128, 128], np.uint8)
    return pixels.from_pillow(Image.frombytes("LAB", lab.shape[1::-1], high.tobytes()))[..., ::-1]
