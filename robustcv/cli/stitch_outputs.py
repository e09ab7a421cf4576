"""The files that ``robustcv stitch`` writes, each checked before the work starts."""

import argparse
import functools
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from robustcv.atomic import check_writable, free_name, probe_folder
from robustcv.checks import whole_number
from robustcv.cli.reports import write_report
from robustcv.errors import InputError
from robustcv.images.files import as_image, check_image_output, write_image
from robustcv.panorama.api import paint, save_in_strips
from robustcv.panorama.layout import Layout
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo
from robustcv.panorama.result import Panorama
from robustcv.progress import Progress

log = logging.getLogger(__name__)

_DEBUG_QUALITY = 90  # of JPEG: enough for thin lines and labels


class Outputs:
    """The picture, the report and the debug folder. A second panorama gets ``-2``, and so on."""

    def __init__(self, arguments: argparse.Namespace, files: Sequence[Path], default: str) -> None:
        self.named = arguments.output is not None
        self.inputs = [*files, *filter(None, [arguments.alignment])]
        self.quality = whole_number(arguments.quality, "--quality", 1, 100)
        self.crop, self.keep_position = arguments.crop, arguments.keep_position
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

    def write(
        self, layout: Layout, photos: Sequence[Photo], number: int, progress: Progress
    ) -> tuple[Path, str]:
        """Paint one panorama and write all its files. Return the picture's name and a summary."""
        picture = self._numbered(self.picture, number)
        report = self.report and self._numbered(self.report, number)
        progress("painting", 0, 1)
        saving = picture, self.quality, self.keep_position
        if self.crop or self.debug or not save_in_strips(layout, photos, *saving):
            layout = paint(layout, photos, self.crop, progress)
            progress("saving", 0, 1)
            layout.save(picture, quality=self.quality, keep_position=self.keep_position)
        if report:
            write_report(report, {"images": [photo.name for photo in photos], **layout.report()})
        if self.debug and isinstance(layout, Panorama):
            self._write_views(layout, photos, number)
        return picture, _summary(layout)

    def _write_views(self, panorama: Panorama, photos: Sequence[Photo], number: int) -> None:
        from robustcv.views.stitching import draw_outlines, draw_seams

        names = [os.path.basename(photo.name) for photo in photos]
        suffix = f"-{number}.jpg" if number > 1 else ".jpg"
        self._write_debug(f"outlines{suffix}", draw_outlines(panorama, names=names))
        self._write_debug(f"seams{suffix}", draw_seams(panorama))
        if number == 1:
            self.write_matches(panorama.pairs, photos)

    def write_matches(self, pairs: Sequence[Pair], photos: Sequence[Photo]) -> None:
        """Draw each pair that was tried, if debug pictures were asked for."""
        if not self.debug:
            return
        from robustcv.views.stitching import draw_matches

        read = functools.lru_cache(4)(lambda index: as_image(photos[index].source, "photo"))
        for pair in pairs:
            verdict = "not linked" if pair.matrix is None else "linked"
            names = (f"{index}: {os.path.basename(photos[index].name)}" for index in pair.images)
            title = f"{' and '.join(names)} ({verdict})"
            drawn = draw_matches(
                read(pair.images[0]), read(pair.images[1]), pair, pair.inliers, title=title
            )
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
        probe_folder(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from None
    return path


def _summary(layout: Layout) -> str:
    width, height = layout.size
    turning = layout.model == "rotation"
    kind = f"on a {layout.projection}" if turning else f"of a flat subject ({layout.model})"
    return f"{width} x {height} pixels from {len(layout.used)} photos, {kind}"
