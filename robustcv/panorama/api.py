"""`stitch_images`: photos in, panorama out.

Nothing imported here loads Numba. That happens on one thread while others decode the photos.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cv2

from robustcv import checks
from robustcv.checks import PathLike
from robustcv.errors import InputError
from robustcv.images.files import names_jpeg, save_image
from robustcv.panorama.alignment import WARPS, Alignment, read_alignment
from robustcv.panorama.cameras import MODELS
from robustcv.panorama.canvas import PROJECTIONS, fit_canvas
from robustcv.panorama.grouping import PhotoSet, link_photos
from robustcv.panorama.layout import Layout
from robustcv.panorama.matching.edge import Join
from robustcv.panorama.matching.pair import Pair
from robustcv.panorama.photos import Photo, Source, fit_in_memory, list_photos, require_sizes
from robustcv.panorama.result import Panorama
from robustcv.panorama.stages import counted_map
from robustcv.progress import Progress, silent
from robustcv.reading import naming
from robustcv.solver.options import AUTOMATIC, ESTIMATORS, SolverOptions
from robustcv.threads import cap_opencv

if TYPE_CHECKING:
    from robustcv.panorama.compositing.plan import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `stitch_images`, checked."""

    model: str = "auto"
    projection: str = "auto"
    scale: float = 1.0
    crop: bool = False
    exposure: bool = True
    estimator: str = "auto"
    solver: SolverOptions = AUTOMATIC
    warp: str = "auto"

    def __post_init__(self) -> None:
        checks.one_of(self.model, "model", ("auto", *MODELS))
        checks.one_of(self.projection, "projection", ("auto", *PROJECTIONS))
        checks.one_of(self.warp, "warp", WARPS)
        checks.one_of(self.estimator, "estimator", ESTIMATORS)
        checks.positive_number(self.scale, "scale")
        if self.solver.sketch_size is not None:  # a homography has eight unknowns
            checks.whole_number(self.solver.sketch_size, "sketch_size", 8)
        if self.model in MODELS[1:] and self.projection in PROJECTIONS[1:]:
            raise InputError(
                f"the {self.model} model is for a flat subject, which has no {self.projection} "
                "projection; leave out one of the two"
            )


def stitch_images(
    images: PathLike | Iterable[Source],
    *,
    model: str = "auto",
    projection: str = "auto",
    warp: str = "auto",
    scale: float = 1.0,
    crop: bool = False,
    exposure: bool = True,
    alignment: Panorama | Mapping[str, Any] | None = None,
    estimator: str = "auto",
    method: str = "auto",
    sketch: str = "auto",
    sketch_size: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Panorama:
    """Join overlapping photos, given in any order, into the largest panorama among them.

    Parameters
    ----------
    images : list of paths or arrays, or the path of a folder or a video
        Grey, BGR or BGRA, of 8 or 16 bits and any sizes. Alpha is a mask.
    model : {"auto", "rotation", "homography", "affine"}
        A camera that turned on the spot, or a flat subject with or without perspective.
    projection : {"auto", "plane", "cylinder", "sphere"}
        The last two need a turning camera, and so choose that model.
    warp : {"auto", "global", "mesh"}
        Whether photos are also bent by a mesh, to close the tears of parallax: where a seam is
        torn and that clearly helps, never, or wherever it helps at all.
    scale : float
        The size of the result. At 1 it has the resolution of the photos.
    crop : bool
        Keep only the largest rectangle that is full of picture.
    exposure : bool
        Even out exposure, white balance and vignetting. Seams are blended either way.
    alignment : Panorama, or the dict of its report, optional
        Place the photos as they were placed there, without matching.
    estimator : {"auto", "l1", "l2"}
        How each pair's homography is fitted. The last two are plain fits, with no robust start.
    method, sketch, sketch_size, seed
        Passed to the solver for those fits.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Panorama

    Raises
    ------
    InputError
        For a photo that cannot be read, or a canvas above the limit.
    NoSolutionError
        If no two photos overlap, or no cameras fit them. Its `result` lists each `Pair` tried.
    """
    solver = SolverOptions(method, sketch, sketch_size, seed)
    settings = Settings(model, projection, scale, crop, exposure, estimator, solver, warp)
    saved = None
    if alignment is not None:
        with naming("alignment"):
            report = alignment.report() if isinstance(alignment, Panorama) else alignment
            saved = read_alignment(report)
    photos, progress = list_photos(images), progress or silent
    return paint(next(layouts(photos, settings, saved, progress)), photos, crop, progress)


def layouts(
    photos: Sequence[Photo],
    settings: Settings,
    alignment: Alignment | None = None,
    progress: Progress = silent,
    check_size: Callable[[tuple[int, int]], object] = lambda size: None,
) -> Iterator[Layout]:
    """Plan each panorama among `photos`, the largest first. `check_size` may refuse a canvas."""
    cap_opencv(cv2)
    if alignment is not None:
        alignment, used = _adapted(alignment, photos, settings)
        if not (settings.crop or alignment.crop):
            check_size(alignment.canvas.size)
        loads = list(zip(used, fit_in_memory(used)))
        counted_map(lambda job: job[0].load(keep=job[1]), loads, "reading", progress)
        yield _lay_out(alignment, used, None, settings, progress)[0]
        return
    if len(photos) < 2:
        raise InputError(f"a panorama needs at least two photos, got {len(photos)}")
    found = link_photos(photos, settings.estimator, settings.solver, progress)
    model = "rotation" if settings.projection in PROJECTIONS[1:] else settings.model
    for group in found.groups:
        alignment, doubts = found.align(group, model, settings.projection, settings.scale)
        if not settings.crop:
            check_size(alignment.canvas.size)
        layout, mended = _lay_out(alignment, [photos[i] for i in group], found, settings, progress)
        doubts.warn(mended, photos)
        yield layout


def paint(layout: Layout, photos: Sequence[Photo], crop: bool, progress: Progress) -> Panorama:
    """Paint one of the `layouts` of `photos`."""
    from robustcv.panorama.compositing.cropping import largest_rectangle
    from robustcv.panorama.compositing.plan import render

    image, mask = render(layout._plan, [photos[index] for index in layout.used], progress)
    if not mask.any():
        raise InputError("no photo reaches the canvas; check the scale and the alignment")
    alignment = layout._alignment
    if crop and not alignment.crop:
        alignment = replace(alignment, crop=largest_rectangle(mask))
    layout = replace(layout, _alignment=alignment)
    return Panorama(**vars(layout), image=alignment.cropped(image), mask=alignment.cropped(mask))


def save_in_strips(
    layout: Layout, photos: Sequence[Photo], path: PathLike, quality: int, keep_position: bool
) -> bool:
    """Write the file of ``paint(...).save(...)`` without holding the picture, if that can be."""
    from robustcv.panorama.compositing.plan import Strips

    job = layout._plan, [photos[index] for index in layout.used]
    if layout._alignment.crop or not (names_jpeg(path) and Strips.suit(*job)):
        return False
    save_image(path, Strips(*job), layout._metadata(keep_position), quality)
    return True


def _adapted(
    alignment: Alignment, photos: Sequence[Photo], settings: Settings
) -> tuple[Alignment, list[Photo]]:
    """Return a saved alignment as it applies to these photos, and the photo of each camera."""
    if replace(settings, crop=False, exposure=True, scale=1.0) != Settings():
        raise InputError("an alignment is applied as it is, so no option of the fit goes with it")
    used = require_sizes(photos, alignment)
    if len(photos) < alignment.count:
        alignment = replace(alignment, count=len(used), used=tuple(range(len(used))))
    return alignment if settings.scale == 1 else alignment.scaled(settings.scale), used


def _lay_out(
    alignment: Alignment,
    photos: Sequence[Photo],
    found: PhotoSet | None,
    settings: Settings,
    progress: Progress,
) -> tuple[Layout, dict[Join, bool]]:
    for photo in photos:
        photo.release_finest_greys()
    pairs = found.pairs() if found else []
    alignment, plan, mended = _plan(alignment, photos, pairs if found else None, settings, progress)
    reasons = {
        index: found.reason(index) if found else "the alignment has no place for it"
        for index in range(alignment.count)
        if index not in alignment.used
    }
    others = [group for group in found.groups if group[0] in reasons] if found else []
    captures = [photo.capture for photo in photos if photo.capture]
    capture = min(captures, key=lambda capture: (not capture.date, capture), default=None)
    return Layout(reasons, others, pairs, _profile(photos), alignment, plan, capture), mended


def _plan(
    alignment: Alignment,
    photos: Sequence[Photo],
    pairs: Sequence[Pair] | None,
    settings: Settings,
    progress: Progress,
) -> tuple[Alignment, "Plan", dict[Join, bool]]:
    """Plan the picture, and again if meshes help. Saved alignments have no `pairs`."""
    from robustcv.panorama.compositing.mesh_warp.guard import fit_meshes
    from robustcv.panorama.compositing.plan import make_plan

    robust, guarded = settings.estimator == "auto", settings.warp == "auto"
    choices = settings.exposure, robust, settings.solver, progress  # a plain fit is shown unbent
    plan = make_plan(photos, alignment.cameras, alignment.canvas, *choices)
    if pairs is None or settings.warp == "global" or (guarded and not robust):
        return alignment, plan, {}
    job = plan, photos, alignment.cameras, pairs, guarded, settings.solver, progress
    cameras, mended = fit_meshes(*job)
    if cameras == list(alignment.cameras):
        return alignment, plan, mended
    canvas = fit_canvas(cameras, alignment.canvas.projection, settings.scale)
    warped = make_plan(photos, cameras, canvas, *choices)
    return replace(alignment, cameras=tuple(cameras), canvas=canvas), warped, mended


def _profile(photos: Sequence[Photo]) -> bytes | None:
    """Return the ICC profile that most photos have. Grey ones count only if all are grey."""
    voters = [photo for photo in photos if not photo.grey] or photos
    profiles = Counter(photo.icc_profile for photo in voters if photo.icc_profile)
    if len(profiles) > 1:
        log.warning("the photos have different ICC profiles; the commonest is kept")
    return max(sorted(profiles), key=profiles.__getitem__, default=None)
