"""The files that ``robustcv stitch`` writes, each checked before the work starts."""

import argparse
import functools
import logging
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from robustcv.atomic import check_writable, free_name
from robustcv.checks import whole_number
from robustcv.cli.reports import write_report
from robustcv.errors import InputError
from robustcv.images.files import check_image_output, read_image, write_image
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.result import Panorama

log = logging.getLogger(__name__)

_DEBUG_QUALITY = 90  # of JPEG: enough for thin lines and labels


class Outputs:
    """The picture, the report and the debug folder. A second panorama gets ``-2``, and so on."""

    def __init__(self, arguments: argparse.Namespace, photos: Sequence[Path], default: str) -> None:
        self.photos, self.named = photos, arguments.output is not None
        self.inputs = [*photos, *filter(None, [arguments.alignment])]
        self.quality = whole_number(arguments.quality, "--quality", 1, 100)
        self.picture = Path(arguments.output) if self.named else free_name(default)
        check_image_output(check_writable(self.picture, inputs=self.inputs))
        self.report = None
        if arguments.report is not None:
            self.report = check_writable(arguments.report, inputs=self.inputs)
            if os.path.realpath(self.report) == os.path.realpath(self.picture):
                raise InputError(f"{self.report}: is named for both the picture and the report")
        self.debug = None if arguments.debug is None else _folder(Path(arguments.debug))

    def check_size(self, size: tuple[int, int]) -> None:
        """Refuse a canvas that the picture's format cannot hold."""
        check_image_output(self.picture, size=size)

    def write(self, panorama: Panorama, number: int) -> Path:
        """Write all the files of one panorama, and return the picture's name."""
        picture = self._numbered(self.picture, number)
        report = self.report and self._numbered(self.report, number)
        panorama.save(picture, quality=self.quality)
        if report:
            write_report(report, {"images": self.photos, **panorama.report()})
        if self.debug:
            from robustcv.views.stitching import draw_outlines, draw_seams

            names = [photo.name for photo in self.photos]
            suffix = f"-{number}.jpg" if number > 1 else ".jpg"
            self._write_debug(f"outlines{suffix}", draw_outlines(panorama, names=names))
            self._write_debug(f"seams{suffix}", draw_seams(panorama))
            if number == 1:
                self.write_matches(panorama.pairs)
        return picture

    def write_matches(self, pairs: Sequence[Pair]) -> None:
        """Draw each pair that was tried, if debug pictures were asked for."""
        if not self.debug:
            return
        from robustcv.views.stitching import draw_matches

        read = functools.lru_cache(4)(read_image)
        for pair in pairs:
            first, second = (self.photos[index] for index in pair.images)
            verdict = "not linked" if pair.matrix is None else "linked"
            names = (f"{index}: {self.photos[index].name}" for index in pair.images)
            title = f"{' and '.join(names)} ({verdict})"
            drawn = draw_matches(read(first), read(second), pair, pair.inliers, title=title)
            self._write_debug("matches-{}-{}.jpg".format(*pair.images), drawn)
        log.info("wrote the debug pictures to %s", self.debug)

    def _write_debug(self, name: str, picture: np.ndarray) -> None:
        path = check_writable(Path(self.debug or "", name), inputs=[*self.inputs, self.picture])
        write_image(path, picture, quality=_DEBUG_QUALITY)

    def _numbered(self, path: Path, number: int) -> Path:
        if number == 1:
            return path
        if path == self.picture and not self.named:
            return free_name(path.with_name(path.stem.partition("-")[0] + path.suffix))
        numbered = path.with_name(f"{path.stem}-{number}{path.suffix}")
        return check_writable(numbered, inputs=self.inputs)


def _folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from None
    return path
