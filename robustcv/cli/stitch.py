"""``robustcv stitch``: photos in, panorama out."""

import argparse
import itertools
import logging
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from robustcv.cli.arguments import add_solver_flags, solver_keywords
from robustcv.cli.messages import progress_bar
from robustcv.errors import NoSolutionError
from robustcv.reading import naming
from robustcv.solver.options import SolverOptions

if TYPE_CHECKING:
    from robustcv.panorama.alignment import Alignment
    from robustcv.panorama.layout import Layout

log = logging.getLogger(__name__)

DEFAULT_OUTPUT = "panorama.jpg"
_CHOICES = {
    "--model": ("rotation homography affine", "a turning camera, or a flat subject (the last two)"),
    "--projection": ("plane cylinder sphere", "the surface for a turning camera's photos"),
    "--warp": ("global mesh", "one model for each photo, or also a mesh that takes up parallax"),
    "--estimator": ("l1 l2", "l1 and l2 are plain fits of each pair, with no robust start"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="+", metavar="PHOTO", help="photos in any order, a folder, or a video")
    kinds = f".jpg, .png, .tif, .webp or .heic (default: {DEFAULT_OUTPUT}, or the next free name)"
    add("-o", "--output", metavar="FILE", help=kinds)
    add("--crop", action="store_true", help="keep the largest rectangle that is full of picture")
    add("--scale", type=float, default=1.0, help="size of the result; 1 is full size (default)")
    add("--quality", type=int, default=95, help="of JPEG, WebP and HEIC, 1 to 100 (default: 95)")
    add("--keep-position", action="store_true", help="copy the earliest photo's GPS position")
    add("--all", action="store_true", help="make every panorama among the photos, numbered")
    add("--report", metavar="FILE", help="save the alignment as JSON")
    add("--alignment", metavar="FILE", help="place the photos by this report, without matching")
    add("--debug", metavar="DIR", help="write pictures of the matches, outlines and seams there")
    add = parser.add_argument_group("choices that are otherwise made from the photos").add_argument
    for flag, (choices, meaning) in _CHOICES.items():
        add(flag, choices=("auto", *choices.split()), default="auto", help=meaning)
    add("--no-exposure", action="store_true", help="do not even out exposure and vignetting")
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from robustcv.cli.head_start import compiling_ahead
    from robustcv.cli.stitch_outputs import Outputs
    from robustcv.panorama.api import Settings, layouts
    from robustcv.panorama.photos import list_photos

    looks = arguments.model, arguments.projection, arguments.scale, arguments.crop
    solver = SolverOptions(**solver_keywords(arguments))
    settings = Settings(
        *looks, not arguments.no_exposure, arguments.estimator, solver, arguments.warp
    )
    files = _files(arguments)
    outputs = Outputs(arguments, files, DEFAULT_OUTPUT)
    alignment = _alignment(arguments.alignment) if arguments.alignment else None
    with compiling_ahead("stitch"), progress_bar() as progress:
        photos = list_photos(files)
        made = layouts(photos, settings, alignment, progress, outputs.check_size)
        try:
            for number, layout in enumerate(itertools.islice(made, None if arguments.all else 1)):
                path, summary = outputs.write(layout, photos, number + 1, progress)
                if number == 0:
                    _name_the_rest(layout, [photo.name for photo in photos], arguments.all)
                log.info("wrote %s: %s", path, summary)
        except NoSolutionError as error:
            outputs.write_matches(error.result or [], photos)
            raise


def _files(arguments: argparse.Namespace) -> list[Path]:
    """Return the files named, with each folder replaced by its images."""
    from robustcv.images.files import image_files

    photos = []
    for word in arguments.photos:
        if not os.path.isdir(word):
            photos.append(Path(word))
            continue
        files = image_files(word)
        earlier = [file for file in files if _is_earlier_result(file)]
        for file in earlier:
            log.info("skipped %s, which is named as a panorama made earlier", file)
        photos += [file for file in files if file not in earlier]
    return photos


def _is_earlier_result(file: Path) -> bool:
    """Return whether a file in a folder is what ``robustcv stitch .`` would have left there."""
    here = file.parent.resolve() == Path.cwd().resolve()
    return here and re.fullmatch(r"panorama(-[0-9]+)*\.jpg", file.name) is not None


def _alignment(path: str) -> "Alignment":
    from robustcv.cli.reports import read_report
    from robustcv.panorama.alignment import FORMATS, read_alignment

    report = read_report(path, FORMATS)
    with naming(path):
        return read_alignment(report)


def _name_the_rest(layout: "Layout", photos: list[str], making_all: bool) -> None:
    elsewhere = set(itertools.chain(*layout.others))
    for index, reason in layout.reasons.items():
        if index not in elsewhere:
            log.warning("left out %s: %s", photos[index], reason)
    for group in [] if making_all else layout.others:
        names = ", ".join(photos[index] for index in group)
        log.warning("left out %s: they form another panorama, which --all would make", names)
