"""Painting video frames by a plan, with every pixel's source and share worked out beforehand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from robustcv.jit import kernel
from robustcv.panorama.cameras import inside
from robustcv.panorama.compositing import plan as planning
from robustcv.panorama.compositing.painting import ease
from robustcv.panorama.compositing.plan import Part, Plan, Tones
from robustcv.panorama.photos import Photo
from robustcv.progress import silent
from robustcv.threads import parallel_map, spans

_STRIPE = 64  # rows of the canvas in one task
_INSET = 1.02  # pixels: remap is much slower wherever it has to look past the border
_MOST_PIXELS = 40_000_000  # of a canvas whose maps, at 7 bytes a pixel, are worth holding
_LONGEST_SIDE = 32_766  # that remap accepts


class _Tile(NamedTuple):
    """What one photo adds to one stripe of the canvas."""

    part: int
    step: int
    nodes: tuple[slice, slice]  # the box of the part's nodes that spans the tile
    skipped: tuple[int, int]  # the rows and columns of that box before the tile starts
    pixels: tuple[slice, slice]
    maps: tuple[np.ndarray, np.ndarray]  # for remap, in fixed point
    shares: np.ndarray  # uint8, one for each pixel of the tile


class Rig:
    """Fixed cameras. It holds no state of a frame, so threads can share it."""

    def __init__(self, plan: Plan) -> None:
        self.plan, (width, height) = plan, plan.canvas.size
        longest = max(width, *(max(part.layer.size) for part in plan.parts))
        self.stripes = []
        if width * height <= _MOST_PIXELS and longest <= _LONGEST_SIDE:
            self.stripes = parallel_map(self._tiles, spans(height, _STRIPE))

    def compose(self, photos: Sequence[Photo]) -> np.ndarray:
        """Return the picture of decoded frames."""
        if not self.stripes or any(photo.pixels()[1] is not None for photo in photos):
            return planning.render(self.plan, photos, silent)[0]
        photos, parts = [photos[index] for index in self.plan.order], self.plan.parts
        dtype = planning.common_type(photos)
        sources = [planning.painted_copy(*each, dtype)[0] for each in zip(photos, parts)]

        def prepare(tiles: list[_Tile] | None) -> Any:
            if tiles is not None:
                return [cv2.remap(sources[t.part], *t.maps, cv2.INTER_LINEAR) for t in tiles]
            tones = Tones(self.plan, photos)
            blank = np.zeros((*self.plan.canvas.size[::-1], 3), dtype)
            return tones, [tones.gains(index) for index in range(len(parts))], blank

        # The tones take mostly Python, so one thread finds them while the others start warping.
        (tones, gains, image), *warped = parallel_map(prepare, [None, *self.stripes])
        shoulder = np.array([*tones.shoulder, np.iinfo(dtype).max], np.float32)

        def paint_stripe(index: int) -> None:
            for tile, pixels in zip(self.stripes[index], warped[index]):
                _paint(tile, pixels, tones.curves[tile.part], shoulder, gains[tile.part], image)

        parallel_map(paint_stripe, range(len(warped)))
        return planning.finished(image, photos)

    def _tiles(self, rows: tuple[int, int]) -> list[_Tile]:
        filled = np.zeros((rows[1] - rows[0], self.plan.canvas.size[0]), np.float32)
        tiles = [
            _tile(index, part, corner, rows, filled)
            for index, part in enumerate(self.plan.parts)
            for corner in part.layer.corners()
        ]
        return [tile for tile in tiles if tile is not None]


def _tile(
    index: int, part: Part, corner: tuple[int, int], rows: tuple[int, int], filled: np.ndarray
) -> _Tile | None:
    """Lay one photo on a stripe, adding its weight to `filled`, as `Brush.paint` would."""
    step, (left, top) = part.layer.grid.step, corner
    ys = np.arange(max(rows[0], top), min(rows[1], top + (len(part.nodes) - 1) * step)) - top
    if not len(ys):
        return None
    band = slice(ys[0] // step, ys[-1] // step + 2)
    weighted = part.nodes[band, :, 2].max(0) > 0
    cells = np.flatnonzero(weighted[:-1] | weighted[1:])
    if not len(cells):
        return None
    xs = np.arange(max(cells[0] * step, -left), min((cells[-1] + 1) * step, filled.shape[1] - left))
    if not len(xs):
        return None
    fields = _interpolated(_interpolated(part.nodes, ys, step).swapaxes(0, 1), xs, step)
    fields = np.ascontiguousarray(fields.swapaxes(0, 1))
    weights = (1 + 254 * fields[..., 2]) * inside(fields, part.painted_size) * (fields[..., 2] > 0)
    pixels = slice(ys[0] + top, ys[-1] + top + 1), slice(xs[0] + left, xs[-1] + left + 1)
    total = filled[pixels[0].start - rows[0] : pixels[0].stop - rows[0], pixels[1]]
    total += weights
    shares = np.rint(255 * weights / np.maximum(total, 1)).astype(np.uint8)
    places = fields[..., :2].clip(0, np.array(part.painted_size, np.float32) - np.float32(_INSET))
    maps = cv2.convertMaps(places, None, cv2.CV_16SC2)
    nodes = band, slice(xs[0] // step, xs[-1] // step + 2)
    skipped = ys[0] % step, xs[0] % step
    return _Tile(index, step, nodes, skipped, pixels, maps, shares)


def _interpolated(nodes: np.ndarray, places: np.ndarray, step: int) -> np.ndarray:
    share = (places % step / step).astype(np.float32)[:, None, None]
    return nodes[places // step] * (1 - share) + nodes[places // step + 1] * share


def _paint(
    tile: _Tile,
    warped: np.ndarray,
    curves: np.ndarray,
    shoulder: np.ndarray,
    gains: np.ndarray,
    image: np.ndarray,
) -> None:
    gains = cv2.resize(gains[tile.nodes], None, fx=tile.step, fy=1)
    _tone_and_mix(
        warped.reshape(len(warped), -1),
        curves,
        shoulder,
        gains.reshape(len(gains), -1),
        (int(tile.skipped[0]), 3 * (int(tile.skipped[1]) + tile.step // 2), tile.step),
        tile.shares,
        np.empty((3, tile.shares.shape[1]), np.float32),
        image[tile.pixels[0]].reshape(len(warped), -1),
        3 * int(tile.pixels[1].start),
    )


@kernel(calls=[ease], fastmath=True)
def _tone_and_mix(
    warped: np.ndarray,
    curves: np.ndarray,
    shoulder: np.ndarray,
    gains: np.ndarray,
    layout: tuple[int, int, int],
    shares: np.ndarray,
    tones: np.ndarray,
    stripe: np.ndarray,
    start: int,
) -> None:
    """`gains` has a row for every `step` rows of the tile, which starts some way into it."""
    skipped_rows, skipped_values, step = layout
    count, knee, bend, limit = tones.shape[1], shoulder[0], shoulder[1], shoulder[2]
    for row in range(len(warped)):
        levels = warped[row]
        for i in range(count):
            largest = max(levels[3 * i], levels[3 * i + 1], levels[3 * i + 2])
            for c in range(3):
                tones[c, i] = curves[c, largest]
        band, down = (row + skipped_rows) // step, np.float32((row + skipped_rows) % step / step)
        upper, lower = gains[band, skipped_values:], gains[band + 1, skipped_values:]
        for i in range(count):
            for c in range(3):
                k = 3 * i + c
                tones[c, i] *= np.float32(levels[k]) * (upper[k] + down * (lower[k] - upper[k]))
        values = stripe[row, start:]
        for i in range(count):
            slope, grey = ease(tones, i, knee, bend, limit)
            share = np.float32(shares[row, i]) * np.float32(1 / 255)
            for c in range(3):
                old = np.float32(values[3 * i + c])
                mixed = old + share * (slope * tones[c, i] + grey - old)
                values[3 * i + c] = np.int32(mixed + np.float32(0.5))
