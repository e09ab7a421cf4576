"""All that is known of a panorama before its pixels are painted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from robustcv.checks import real_array
from robustcv.errors import InputError
from robustcv.images.formats.metadata import Capture, Metadata, photo_sphere
from robustcv.panorama.alignment import Alignment
from robustcv.panorama.cameras import Camera
from robustcv.panorama.matching.pair import Pair

if TYPE_CHECKING:
    from robustcv.panorama.compositing.plan import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """A `Panorama` without its picture."""

    reasons: Mapping[int, str]
    others: Sequence[Sequence[int]]
    pairs: Sequence[Pair]
    icc_profile: bytes | None
    _alignment: Alignment
    _plan: "Plan"
    _capture: Capture | None  # of the earliest photo

    @property
    def used(self) -> list[int]:
        return list(self._alignment.used)

    @property
    def left_out(self) -> list[int]:
        return sorted(self.reasons)

    @property
    def cameras(self) -> list[Camera]:
        return list(self._alignment.cameras)

    @property
    def model(self) -> str:
        return self._alignment.model

    @property
    def projection(self) -> str:
        return self._alignment.canvas.projection

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of the picture."""
        crop = self._alignment.crop
        return crop[2:] if crop else self._alignment.canvas.size

    def locate(self, index: int, points: ArrayLike) -> np.ndarray:
        """Return where (n, 2) pixels of the input `index` lie in `image`, as (x, y)."""
        pixels = real_array(points, "points")
        if index not in self.used:
            raise InputError(f"index must be one of the used photos {self.used}; got {index!r}")
        if pixels.shape[-1:] != (2,):
            raise InputError(f"points must have shape (n, 2), got {pixels.shape}")
        rays = self.cameras[self.used.index(index)].rays(pixels)
        return self._alignment.canvas.pixels(rays) - self._corner

    def outlines(self) -> list[list[np.ndarray]]:
        """Return each used photo's border as (n, 2) pixels of `image`.

        A photo has one such polygon, or two where it crosses the ends of a full circle.
        """
        canvas = self._alignment.canvas
        return [[part - self._corner for part in canvas.outlines(c)] for c in self.cameras]

    def report(self) -> dict[str, Any]:
        """Return the alignment and the linked pairs as plain data, as ``--report`` saves them."""
        pairs = [
            {
                "images": list(pair.images),
                "inliers": int(pair.inliers.sum()),
                "rmse": pair.rmse,
                "matrix": pair.matrix.tolist(),
            }
            for pair in self.pairs
            if pair.matrix is not None and pair.images[0] in self.used
        ]
        reasons = {str(index): reason for index, reason in self.reasons.items()}
        notes = {"reasons": reasons, "others": [list(group) for group in self.others]}
        return {**self._alignment.fields(), "pairs": pairs, **notes}

    def _metadata(self, keep_position: bool) -> Metadata:
        capture = self._capture
        if capture and not keep_position:
            capture = replace(capture, position=())
        return Metadata(self.icc_profile, capture, self._xmp())

    def _xmp(self) -> bytes | None:
        canvas = self._alignment.canvas
        if canvas.vertical or not (canvas.wraps or canvas.projection == "sphere"):
            return None
        projection = "equirectangular" if canvas.projection == "sphere" else "cylindrical"
        x, y = 0.5 - self._corner - canvas.origin  # from the first pixel's corner, not its centre
        return photo_sphere(projection, self.size, canvas.scale, (x, y))

    @property
    def _corner(self) -> np.ndarray:
        return np.array((self._alignment.crop or (0, 0))[:2])
