"""`stitch_images`: photos in, panorama out.

Nothing imported here loads Numba. That happens on one thread while others decode the photos.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cv2

from robustcv import checks
from robustcv.errors import InputError
from robustcv.panorama.alignment import Alignment, read_alignment
from robustcv.panorama.cameras import MODELS
from robustcv.panorama.canvas import PROJECTIONS
from robustcv.panorama.grouping import Survey, survey
from robustcv.panorama.photos import Photo, fit_in_memory, list_photos, require_sizes
from robustcv.panorama.result import Panorama
from robustcv.panorama.stages import counted_map
from robustcv.progress import Progress, silent
from robustcv.solver.options import ESTIMATORS, SolverOptions
from robustcv.threads import cap_opencv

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
    method: str = "auto"
    sketch: str = "auto"
    sketch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of(self.model, "model", ("auto", *MODELS))
        checks.one_of(self.projection, "projection", ("auto", *PROJECTIONS))
        checks.one_of(self.estimator, "estimator", ESTIMATORS)
        checks.positive_number(self.scale, "scale")
        checks.whole_number(self.seed, "seed")
        SolverOptions(self.method, self.sketch, self.sketch_size)
        if self.sketch_size is not None:  # a homography has eight unknowns
            checks.whole_number(self.sketch_size, "sketch_size", 8)
        if self.model in MODELS[1:] and self.projection in PROJECTIONS[1:]:
            raise InputError(
                f"the {self.model} model is for a flat subject, which has no {self.projection} "
                "projection; leave out one of the two"
            )

    @property
    def fitting(self) -> dict[str, Any]:
        """The keywords of `find_homography`."""
        names = ("estimator", "method", "sketch", "sketch_size", "seed")
        return {name: getattr(self, name) for name in names}


def stitch_images(
    images: Any,
    *,
    model: str = "auto",
    projection: str = "auto",
    scale: float = 1.0,
    crop: bool = False,
    exposure: bool = True,
    alignment: Any = None,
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
    images : list of paths or arrays, or the path of a folder
        Grey, BGR or BGRA, of 8 or 16 bits and any sizes. Alpha is a mask.
    model : {"auto", "rotation", "homography", "affine"}
        A camera that turned on the spot, or a flat subject with or without perspective.
    projection : {"auto", "plane", "cylinder", "sphere"}
        The last two need a turning camera, and so choose that model.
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
    looks = model, projection, scale, crop, exposure
    settings = Settings(*looks, estimator, method, sketch, sketch_size, seed)
    if alignment is not None:
        if isinstance(alignment, Panorama):
            alignment = alignment.report()
        try:
            alignment = read_alignment(alignment)
        except InputError as error:
            raise InputError(f"alignment: {error}") from None
    return next(panoramas(images, settings, alignment, progress or silent))


def panoramas(
    images: Any,
    settings: Settings,
    alignment: Alignment | None = None,
    progress: Progress = silent,
    check_size: Callable[[tuple[int, int]], object] | None = None,
) -> Iterator[Panorama]:
    """Yield each panorama among `images`, the largest first.

    `check_size` may refuse a canvas before it is painted.
    """
    cap_opencv(cv2)
    photos = list_photos(images)
    if alignment is not None:
        yield _apply(alignment, photos, settings, progress, check_size)
        return
    if len(photos) < 2:
        raise InputError(f"a panorama needs at least two photos, got {len(photos)}")
    found = survey(photos, settings.fitting, progress)
    model = "rotation" if settings.projection in PROJECTIONS[1:] else settings.model
    for group in found.groups:
        alignment = found.align(group, model, settings.projection, settings.scale)
        if check_size and not settings.crop:
            check_size(alignment.canvas.size)
        yield _paint(alignment, [photos[i] for i in alignment.used], found, settings, progress)


def _apply(
    alignment: Alignment,
    photos: Sequence[Photo],
    settings: Settings,
    progress: Progress,
    check_size: Callable[[tuple[int, int]], object] | None,
) -> Panorama:
    """Paint photos by a saved alignment."""
    if replace(settings, crop=False, exposure=True, scale=1.0) != Settings():
        raise InputError("an alignment is applied as it is, so no option of the fit goes with it")
    used = require_sizes(photos, alignment)
    if len(photos) < alignment.count:
        alignment = replace(alignment, count=len(used), used=tuple(range(len(used))))
    if settings.scale != 1:
        alignment = alignment.scaled(settings.scale)
    if check_size and not (settings.crop or alignment.crop):
        check_size(alignment.canvas.size)
    loads = list(zip(used, fit_in_memory(used)))
    counted_map(lambda job: job[0].load(keep=job[1]), loads, "reading", progress)
    return _paint(alignment, used, None, settings, progress)


def _paint(
    alignment: Alignment,
    photos: Sequence[Photo],
    found: Survey | None,
    settings: Settings,
    progress: Progress,
) -> Panorama:
    from robustcv.panorama.compositing.cropping import largest_rectangle
    from robustcv.panorama.compositing.plan import make_plan, render

    touches = settings.exposure, settings.estimator == "auto"  # a plain fit is shown unmended
    plan = make_plan(photos, alignment.cameras, alignment.canvas, *touches, progress)
    image, mask = render(plan, photos, progress)
    if not mask.any():
        raise InputError("no photo reaches the canvas; check the scale and the alignment")
    if settings.crop and not alignment.crop:
        alignment = replace(alignment, crop=largest_rectangle(mask))
    reasons = {
        index: found.reason(index) if found else "the alignment has no place for it"
        for index in range(alignment.count)
        if index not in alignment.used
    }
    others = [group for group in found.groups if group[0] in reasons] if found else []
    picture = alignment.cropped(image), alignment.cropped(mask)
    pairs = found.pairs() if found else []
    return Panorama(*picture, reasons, others, pairs, _profile(photos), alignment, plan)


def _profile(photos: Sequence[Photo]) -> bytes | None:
    """Return the ICC profile that most photos have. Grey ones count only if all are grey."""
    voters = [photo for photo in photos if not photo.grey] or photos
    profiles = Counter(photo.icc_profile for photo in voters if photo.icc_profile)
    if len(profiles) > 1:
        log.warning("the photos have different ICC profiles; the commonest is kept")
    return max(sorted(profiles), key=profiles.__getitem__, default=None)
