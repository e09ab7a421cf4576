"""AKAZE features (Alcantarilla, Nuevo and Bartoli, 2013), on a reduced copy of any picture.

Nothing here imports Numba, so a command can load that on another thread meanwhile.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.errors import MissingExtraError
from robustcv.threads import cap_opencv

DESCRIPTOR_BYTES = 64  # AKAZE's 61, padded to eight 64-bit words
_RESPONSE, _FAINTEST_RESPONSE = 1e-3, 1e-5  # AKAZE's own threshold suits a picture of full contrast
_FAINTER, _FAINT_FEATURES = 30, 1500  # a second search divides the threshold, and keeps so many
_RANGE, _HEADROOM, _CLAHE = (0.5, 99.5), 0.25, (3.0, (4, 4))  # percentiles; of that; limit, tiles
_ROUNDING = 1e-5  # resizing leaves relative ripples this small in a blank picture
_SHORTEST_SIDE, _BLIND_BORDER = 32, 32  # pixels: AKAZE ignores a border
_SMALL_PIXELS, _MOST_ENLARGEMENT = 120_000, 4.0  # so smaller pictures are enlarged
_HALVINGS = 8  # AKAZE halves a picture three times, and misplaces features if a side was odd


@dataclass(frozen=True, eq=False)
class Features:
    """The features of one picture, strongest first."""

    points: np.ndarray  # (n, 2) float64, (x, y) in full-size pixels
    descriptors: np.ndarray  # (n, 64) uint8
    pixel: float  # the side of a pixel of the searched copy, in full-size pixels

    def __len__(self) -> int:
        return len(self.points)


def find_features(
    image: np.ndarray,
    *,
    megapixels: float | None = 0.6,
    effort: int = 0,
    full_size: tuple[int, int] | None = None,
    limit: int = 8000,
    response: float = _RESPONSE,
    enough: int = 500,
    cutout: bool = False,
) -> Features:
    """Find AKAZE features in a grey, BGR or BGRA `image` of any depth. Alpha is a mask.

    Parameters
    ----------
    megapixels : float or None
        A larger image is reduced to this size first. None keeps it as it is.
    effort : int
        From 1 up, local contrast is evened out, and each step accepts fainter features.
    full_size : (width, height), optional
        The size of the original, if `image` is already a reduced copy of it.
    limit : int
        The most features to keep.
    response : float
        AKAZE's threshold at no effort, on a picture stretched to full contrast.
    enough : int
        With fewer features than this, a second search accepts much fainter ones.
    cutout : bool
        Search a small image at its own scale, up to its edges, instead of enlarging it.
    """
    cap_opencv(cv2)
    full_size = full_size or (image.shape[1], image.shape[0])
    grey, opaque = _working_copy(image, megapixels, 1.0 if cutout else _MOST_ENLARGEMENT)
    margin = _BLIND_BORDER if cutout else 0
    stretch = np.divide(full_size, grey.shape[::-1])
    table, descriptors = np.empty((0, 4)), np.empty((0, DESCRIPTOR_BYTES), np.uint8)
    if min(grey.shape) >= _SHORTEST_SIDE and (opaque is None or opaque.any()):
        grey = _full_contrast(grey, opaque, local=effort > 0)
        response /= 4**effort
        table, descriptors = _detect(grey, opaque, response, margin, limit)
        if len(table) < min(enough, limit) and response > _FAINTEST_RESPONSE:
            limit = min(limit, max(3 * enough, _FAINT_FEATURES))
            response = max(response / _FAINTER, _FAINTEST_RESPONSE)
            table, descriptors = _detect(grey, opaque, response, margin, limit)
    order = np.lexsort((table[:, 0], table[:, 1], -table[:, 3]))[:limit]
    points = (table[order, :2] + 0.5) * stretch - 0.5  # pixel centres lie at whole numbers
    return Features(points, descriptors[order], float(stretch.mean()))


def create_akaze(response: float = _RESPONSE) -> cv2.Feature2D:
    """Return an AKAZE detector from OpenCV 4, or from the contrib build of OpenCV 5."""
    for home in (cv2, getattr(cv2, "xfeatures2d", None)):
        create = getattr(home, "AKAZE_create", None)
        create = create or getattr(getattr(home, "AKAZE", None), "create", None)
        if create is not None:
            return create(threshold=response)
    raise MissingExtraError(
        f"OpenCV {cv2.__version__} was built without AKAZE; uninstall it, then run: "
        'pip install opencv-contrib-python (with windows), or "opencv-python-headless<5"'
    )


def _working_copy(
    image: np.ndarray, megapixels: float | None, most_zoom: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the grey picture at the size to search, and where it is opaque if not everywhere."""
    if image.dtype not in (np.uint8, np.uint16):
        image = np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0, copy=False)
    height, width = image.shape[:2]
    channels = image.shape[2] if image.ndim == 3 else 1
    pixels = width * height
    wanted = min(max(pixels, _SMALL_PIXELS), 1e6 * (megapixels or math.inf))
    zoom = min(math.sqrt(wanted / pixels), most_zoom)
    size = max(round(width * zoom), 1), max(round(height * zoom), 1)
    if channels >= 3:
        grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY if channels == 3 else cv2.COLOR_BGRA2GRAY)
    else:
        grey = image[..., 0] if image.ndim == 3 else image
    if zoom > 1:
        grey = cv2.resize(grey.astype(np.float32), size, interpolation=cv2.INTER_CUBIC)
    elif zoom < 1:
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    opaque = None
    if channels in (2, 4):
        alpha = cv2.resize(image[..., -1], size, interpolation=cv2.INTER_NEAREST)
        opaque = alpha > alpha.max() / 2
    return grey.astype(np.float32), None if opaque is None or opaque.all() else opaque


def _full_contrast(grey: np.ndarray, opaque: np.ndarray | None, local: bool) -> np.ndarray:
    """Stretch to the range 0 to 1, so that dark, hazy and 12-bit pictures are like any other."""
    values = grey[::3, ::3] if opaque is None else grey[opaque]
    low, high = (float(value) for value in np.percentile(values, _RANGE))
    if high - low <= _ROUNDING * abs(high):  # a few marks on a blank ground, or none
        values = grey if opaque is None else values
        low, high = float(values.min()), float(values.max())
    span = high - low if high - low > _ROUNDING * abs(high) else math.inf
    grey = np.clip((grey - low) / span, -_HEADROOM, 1 + _HEADROOM)
    if opaque is not None:
        grey[~opaque] = grey[opaque].mean()
    if local:
        levels = (np.clip(grey, 0, 1) * 255 + 0.5).astype(np.uint8)
        grey = cv2.createCLAHE(*_CLAHE).apply(levels).astype(np.float32) / 255
    return grey


def _detect(
    grey: np.ndarray, opaque: np.ndarray | None, response: float, margin: int, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of x, y, size and response, and their descriptors."""
    below, right = (margin + -side % _HALVINGS for side in grey.shape)
    padded = cv2.copyMakeBorder(grey, margin, below, margin, right, cv2.BORDER_REPLICATE)
    akaze = create_akaze(response)
    if opaque is None and hasattr(akaze, "setMaxPoints"):  # from OpenCV 4.9: describes no more
        akaze.setMaxPoints(limit)
    keys, found = akaze.detectAndCompute(padded, None)
    table = np.array([(*key.pt, key.size, key.response) for key in keys]).reshape(-1, 4)
    descriptors = np.zeros((len(keys), DESCRIPTOR_BYTES), np.uint8)
    if len(keys):
        descriptors[:, : found.shape[1]] = found
    table[:, :2] -= margin
    inside = ((table[:, :2] >= 0) & (table[:, :2] < grey.shape[::-1])).all(axis=1)
    table, descriptors = table[inside], descriptors[inside]
    if opaque is None:
        return table, descriptors
    # The edge of the mask makes features of its own, which are no part of the scene.
    room = cv2.distanceTransform(opaque.astype(np.uint8), cv2.DIST_L2, 3)
    clear = room[table[:, 1].astype(int), table[:, 0].astype(int)] > 2 * table[:, 2]
    return table[clear], descriptors[clear]
