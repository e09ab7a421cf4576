"""``robustcv background``: the still background of a video or of photos, and foreground masks."""

import argparse
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

from robustcv.cli.arguments import add_solver_flags, solver_keywords
from robustcv.cli.messages import progress_bar
from robustcv.errors import InputError
from robustcv.progress import Progress

if TYPE_CHECKING:
    from robustcv.video.background import Background
    from robustcv.video.frames import Frames

log = logging.getLogger(__name__)

_MOST_FRAMES = 1_000_000  # whose masks' names are checked: a header may announce any number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a video, a folder of photos, or the photos"
    )
    parser.add_argument("-o", "--output", metavar="IMAGE", help="default: background.png")
    parser.add_argument(
        "--masks", metavar="FOLDER", help="also write each frame's foreground mask there, as PNG"
    )
    parser.add_argument(
        "--align", action="store_true", help="register hand-held frames to the first one"
    )
    add_solver_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    # OpenCV and FFmpeg would write their own complaints about a damaged video to stderr.
    os.environ.setdefault("OPENCV_LOG_LEVEL", "OFF")
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    from robustcv.atomic import check_writable, free_name
    from robustcv.images.files import check_image_output, write_image
    from robustcv.solver.options import SolverOptions
    from robustcv.video.frames import open_frames

    options = SolverOptions(**solver_keywords(arguments))
    frames = open_frames(arguments.inputs)
    output = check_writable(arguments.output or free_name("background.png"), inputs=frames.files)
    check_image_output(output, size=frames.size)
    if arguments.masks is not None:
        _check_mask_folder(Path(arguments.masks), frames, output)
    from robustcv.video.background import find_background

    with progress_bar() as progress:
        background = find_background(
            frames, align=arguments.align, options=options, progress=progress
        )
        write_image(output, background.image, icc_profile=frames.icc_profile)
        log.info("wrote %s, from %d of %d frames", output, background.frames_used, frames.count)
        if arguments.masks is not None:
            _write_masks(Path(arguments.masks), frames, background, progress)


def _mask_file(folder: Path, frames: "Frames", index: int) -> Path:
    return folder / f"{frames.label(index)}.png"


def _check_mask_folder(folder: Path, frames: "Frames", output: Path) -> None:
    """Refuse a folder that cannot be written, or where masks would replace an input or output."""
    from robustcv.atomic import check_writable

    if os.path.realpath(folder) == os.path.realpath(output):
        raise InputError(f"{folder}: is also the output; choose another folder for --masks")
    if not os.path.lexists(folder):
        check_writable(folder)
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file; --masks takes a folder")
    check_writable(_mask_file(folder, frames, 0))
    taken = {os.path.realpath(file) for file in (*frames.files, output)}
    for index in range(max(len(frames.files), min(frames.count, _MOST_FRAMES))):
        if os.path.realpath(mask := _mask_file(folder, frames, index)) in taken:
            raise InputError(f"{mask}: a mask would replace it; choose another folder for --masks")
    if len(frames.files) > 1 and any(folder.samefile(file.parent) for file in frames.files):
        raise InputError(f"{folder}: holds the photos; choose another folder for --masks")


def _write_masks(
    folder: Path, frames: "Frames", background: "Background", progress: Progress
) -> None:
    from robustcv.images.files import write_image
    from robustcv.video.foreground import foreground_masks

    folder.mkdir(exist_ok=True)
    written = 0
    for index, mask in enumerate(foreground_masks(frames, background)):
        if mask is not None:
            write_image(_mask_file(folder, frames, index), mask)
            written += 1
        progress("masks", index + 1, frames.count)
    if written < frames.count:
        lost = frames.count - written
        log.warning("%d of %d frames could not be aligned, and have no mask", lost, frames.count)
    log.info("wrote %d masks to %s", written, folder)
