"""What stitching returns."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cv2
import numpy as np

from robustcv.checks import PathLike
from robustcv.images.files import as_image, check_image_output, names_jpeg, save_image
from robustcv.panorama.layout import Layout
from robustcv.panorama.photos import Photo, Source, list_photos, require_sizes
from robustcv.threads import parallel_map

if TYPE_CHECKING:
    from robustcv.panorama.compositing.rig import Rig

_PREVIEW_SIDE = 1600  # pixels: fills a notebook's width


@dataclass(frozen=True, eq=False, repr=False)
class Panorama(Layout):
    """A stitched picture, and how it was made. Photos are named by their position in the input.

    Attributes
    ----------
    image : (h, w, 3) BGR array, or (h, w) if every photo is grey
        uint16 if any photo is, else uint8. It is black where there is no picture.
    mask : (h, w) boolean array
        Where there is a picture.
    used, left_out : lists of int
    cameras : list of Camera
        One for each of `used`.
    reasons : dict
        Why each of `left_out` was left out.
    others : list of lists of int
        The photos of each other panorama in the input.
    pairs : list of Pair
        Every pair of photos that was tried.
    model : {"rotation", "homography", "affine"}
    projection : {"plane", "cylinder", "sphere"}
    icc_profile : bytes or None
    """

    image: np.ndarray
    mask: np.ndarray

    def compose(self, frames: Iterable[Source]) -> np.ndarray:
        """Stitch new frames of the same fixed cameras, reusing the maps, exposure and seams.

        `frames` are paths or arrays: one for each input, or for each of `used`, in order.
        Returns a picture of the size of `image`, to which `mask` applies. For speed it is
        interpolated bilinearly, and so is a little softer than `image`.
        """
        photos = require_sizes(list_photos(frames, "frames"), self._alignment)
        for photo in photos:
            if isinstance(photo.source, np.ndarray):  # too little work to hand to a thread
                photo.decode()
        parallel_map(Photo.decode, [photo for photo in photos if photo.kept is None])
        return self._alignment.cropped(self._rig.compose(photos))

    def sources(self) -> np.ndarray:
        """Return, for each pixel, the position of the input it mainly comes from, or -1."""
        step, (height, width) = self._plan.parts[0].layer.grid.step, self.mask.shape
        positions = np.array([*(self.used[i] for i in self._plan.order), -1], np.int16)
        owners = positions[self._plan.nearest_owners()]
        rows = (np.arange(height) + self._corner[1] + step // 2) // step % owners.shape[0]
        columns = (np.arange(width) + self._corner[0] + step // 2) // step % owners.shape[1]
        return np.where(self.mask, owners[rows][:, columns], np.int16(-1))

    def save(self, path: PathLike, *, quality: int = 95, keep_position: bool = False) -> None:
        """Write the picture. All but JPEG is transparent outside `mask`.

        It carries the ICC profile, and the earliest photo's date, make and model; its GPS position
        only if `keep_position`. A sphere or a full circle gets the GPano XMP of 360° viewers.
        """
        image = self.image
        if not names_jpeg(check_image_output(path)) and not self.mask.all():
            colour = cv2.COLOR_GRAY2BGRA if image.ndim == 2 else cv2.COLOR_BGR2BGRA
            image = cv2.cvtColor(image, colour)
            image[..., 3] *= self.mask
        save_image(path, as_image(image, "image"), self._metadata(keep_position), quality)

    @functools.cached_property
    def _rig(self) -> "Rig":
        from robustcv.panorama.compositing.rig import Rig

        return Rig(self._plan)

    def __repr__(self) -> str:
        height, width = self.mask.shape
        photos = f"{len(self.used)} of {self._alignment.count} photos"
        return f"Panorama({width}x{height}, {photos}, {self.model}, {self.projection})"

    def _repr_jpeg_(self) -> bytes:
        """Show a reduced copy in Jupyter."""
        shrink = min(1, _PREVIEW_SIDE / max(self.mask.shape))
        size = [max(1, round(side * shrink)) for side in self.mask.shape[::-1]]
        small = cv2.resize(self.image, size, interpolation=cv2.INTER_AREA)
        if small.dtype == np.uint16:
            small = cv2.convertScaleAbs(small, alpha=255 / max(int(small.max()), 1))
        return cv2.imencode(".jpg", small)[1].tobytes()
