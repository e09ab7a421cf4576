"""What a written image carries besides its pixels: a profile, EXIF 2.32 and XMP."""

import contextlib
import math
import re
from dataclasses import dataclass, field

import numpy as np

from robustcv.errors import InputError
from robustcv.images.formats import tags
from robustcv.images.formats.tags import Directory, Value

ORIENTATION, CAMERA_DIRECTORY = 0x0112, 0x8769
_MAKE, _MODEL, _CHANGED, _GPS_DIRECTORY = 0x010F, 0x0110, 0x0132, 0x8825
_VERSION, _TAKEN, _DIGITISED, _TIME_ZONE = 0x9000, 0x9003, 0x9004, 0x9011
# The version; latitude, longitude and altitude, each after its sign; and the datum.
_POSITION = {0: tags.BYTE, 1: tags.ASCII, 2: tags.RATIONAL, 3: tags.ASCII, 4: tags.RATIONAL}
_POSITION |= {5: tags.BYTE, 6: tags.RATIONAL, 18: tags.ASCII}
_LONGEST = 256  # values of a tag that are kept: far above any camera's, and within a JPEG segment
_DATE = re.compile(rb"(?!0000)\d{4}:\d\d:\d\d \d\d:\d\d:\d\d")


@dataclass(frozen=True, order=True)
class Capture:
    """When, with what and where a photo was taken: what holds for a panorama of it too."""

    date: bytes = b""  # as YYYY:MM:DD HH:MM:SS, so that earlier ones sort first
    time_zone: bytes = b""
    make: bytes = b""
    model: bytes = b""
    position: tuple[tuple[int, tuple[int, ...]], ...] = field(default=(), repr=False)  # GPS tags

    def __bool__(self) -> bool:
        return bool(self.date or self.make or self.model or self.position)

    def directories(self, big: bool, offset: int) -> tuple[dict[int, Value], bytes]:
        """Return the main directory's tags, and the directories to be placed at `offset`."""
        main = _texts({_MAKE: self.make, _MODEL: self.model, _CHANGED: self.date})
        main |= tags.shorts({ORIENTATION: 1})  # the pixels were turned as they were read
        camera = _texts({_TAKEN: self.date, _DIGITISED: self.date, _TIME_ZONE: self.time_zone})
        camera[_VERSION] = np.frombuffer(b"0232", np.uint8)
        position: dict[int, Value] = {k: (_POSITION[k], np.array(v)) for k, v in self.position}
        packed = b""
        for pointer, directory in ((CAMERA_DIRECTORY, camera), (_GPS_DIRECTORY, position)):
            if directory:
                main[pointer] = np.array([offset + len(packed)], "u8" if big else "u4")
                packed += tags.pack_directory(directory, "<", big, offset + len(packed))
        return main, packed

    def exif(self) -> bytes:
        """Return the TIFF structure that other formats embed."""
        first = len(tags.file_start("<", False, 0))
        size = len(tags.pack_directory(self.directories(False, 0)[0], "<", False, first))
        main, others = self.directories(False, first + size)
        return (
            tags.file_start("<", False, first)
            + tags.pack_directory(main, "<", False, first)
            + others
        )


@dataclass(frozen=True)
class Metadata:
    """All that a writer embeds."""

    icc_profile: bytes | None = None
    capture: Capture | None = None
    xmp: bytes | None = None

    @property
    def exif(self) -> bytes:
        return self.capture.exif() if self.capture else b""


def read_capture(main: Directory, camera: Directory) -> Capture:
    """Return what can be read. A damaged position does not lose the rest."""
    dates = (camera.text(_TAKEN), camera.text(_DIGITISED), main.text(_CHANGED))
    date = next(filter(_DATE.fullmatch, dates), b"")
    position: dict[int, tuple[int, ...]] = {}
    with contextlib.suppress(InputError):
        if _GPS_DIRECTORY in main:
            gps = Directory(main.data, main.integer(_GPS_DIRECTORY))
            found = {tag: gps.values(tag, divide=False)[:_LONGEST] for tag in _POSITION}
            position = {
                tag: tuple(values.tolist())
                for tag, values in found.items()
                if len(values) and values.dtype.kind in "iu" and values.itemsize <= 4
                if _POSITION[tag] != tags.RATIONAL or len(values) % 2 == 0
            }
    return Capture(
        date,
        camera.text(_TIME_ZONE)[:_LONGEST] if date else b"",
        main.text(_MAKE)[:_LONGEST],
        main.text(_MODEL)[:_LONGEST],
        tuple(position.items()) if {2, 4} <= set(position) else (),
    )


def photo_sphere(
    projection: str, size: tuple[int, int], pixels_per_radian: float, ahead: tuple[float, float]
) -> bytes:
    """Return Google's Photo Sphere XMP for an "equirectangular" or "cylindrical" picture.

    `ahead` is the middle of the full panorama, in pixels from the picture's top left corner.
    """
    (width, height), (middle, horizon) = size, ahead
    full_width = max(round(2 * np.pi * pixels_per_radian), width)
    # Halves are common here, and must all round one way, or a crop would move by a pixel.
    if projection == "cylindrical":  # which has no poles: its rows count from the horizon
        full_height, top = height, math.ceil(-horizon - 0.5)
    else:
        full_height = max(round(full_width / 2), height)
        top = min(max(math.ceil(full_height / 2 - horizon - 0.5), 0), full_height - height)
    values = {
        "UsePanoramaViewer": True,
        "StitchingSoftware": "robustcv",
        "ProjectionType": projection,
        "CroppedAreaImageWidthPixels": width,
        "CroppedAreaImageHeightPixels": height,
        "FullPanoWidthPixels": full_width,
        "FullPanoHeightPixels": full_height,
        "CroppedAreaLeftPixels": min(
            max(math.ceil(full_width / 2 - middle - 0.5), 0), full_width - width
        ),
        "CroppedAreaTopPixels": top,
    }
    properties = "".join(f"<GPano:{k}>{v}</GPano:{k}>\n" for k, v in values.items())
    return (
        '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>\n'
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">\n'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">\n'
        '<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/">\n'
        f'{properties}</rdf:Description>\n</rdf:RDF>\n</x:xmpmeta>\n<?xpacket end="w"?>'
    ).encode()


def _texts(values: dict[int, bytes]) -> dict[int, Value]:
    return {k: (tags.ASCII, np.frombuffer(v + b"\0", np.uint8)) for k, v in values.items() if v}
