"""From aligned photos to pixels: plan on the draft once, then paint any frames with the plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.panorama import blending
from robustcv.panorama.cameras import Camera
from robustcv.panorama.canvas import Canvas
from robustcv.panorama.exposure import Exposure, fit_exposure, unchanged
from robustcv.panorama.layers import Layer, choose_grid, colours_at, look_up, make_layer
from robustcv.panorama.mending import mend_tears
from robustcv.panorama.painting import paint
from robustcv.panorama.photos import MEMORY_BUDGET, Photo
from robustcv.panorama.seams import NOBODY, find_seams
from robustcv.progress import Progress
from robustcv.threads import parallel_map, spans

_STRIPE = 96  # rows of the canvas in one task
_ALIASING = 1.4  # a photo with more pixels than this for each of the canvas is shrunk first


@dataclass(frozen=True, eq=False)
class Part:
    """All that painting needs to know of one photo's place."""

    layer: Layer
    region: blending.Region
    nodes: np.ndarray  # (rows, columns, 3) float32: x and y in the painted copy, and the weight
    lift: np.ndarray  # (rows, columns, 3) float32: the factor that undoes vignetting
    painted_size: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Plan:
    """The maps, exposure and seams of a panorama."""

    canvas: Canvas
    parts: Sequence[Part]
    exposure: Exposure
    owners: np.ndarray  # the part that each node of the draft belongs to
    points: np.ndarray  # see `meeting_points`
    order: Sequence[int]  # the photo of each part

    def nearest_owners(self) -> np.ndarray:
        """Return `owners`, carried on to the nodes just outside the picture."""
        owners = self.owners.copy()
        for index, part in enumerate(self.parts):
            window = part.layer.window
            outside = (owners[window] == NOBODY) & (part.region.weights > 0)
            owners[window] = np.where(outside, index, owners[window])
        return owners


def make_plan(
    photos: Sequence[Photo],
    cameras: Sequence[Camera],
    canvas: Canvas,
    even_exposure: bool,
    mend: bool,
    progress: Progress,
) -> Plan:
    """Settle the exposure and the seams of aligned photos."""
    # An order that follows from the content makes the result the same for any order of input.
    order = sorted(range(len(photos)), key=lambda index: photos[index].fingerprint)
    photos, cameras = [photos[i] for i in order], [cameras[i] for i in order]
    indices, grid = range(len(photos)), choose_grid(canvas, cameras)
    layers = parallel_map(lambda i: make_layer(grid, cameras[i], photos[i]), indices)
    whites = _whites(photos)
    exposure = fit_exposure(photos, layers, whites) if even_exposure else unchanged(len(photos))

    def draft(i: int) -> tuple[np.ndarray, np.ndarray]:
        photo, layer = photos[i], layers[i]
        lift = cv2.merge([exposure.lift(layer.where, layer.size)] * 3)
        levels = look_up(photo.thumbnail, photo.factor, layer.where)
        curves = exposure.curves(i, np.dtype(np.uint8), 255).T[None].copy()
        toned = cv2.LUT(cv2.convertScaleAbs(levels, alpha=255 / whites[i]), curves)
        return cv2.multiply(toned, lift, dtype=cv2.CV_8U), lift

    drafts, lifts = zip(*parallel_map(draft, indices))
    owners = find_seams(layers, drafts, [photo.grey for photo in photos], progress)
    regions = blending.make_regions(layers, owners)
    points = blending.meeting_points(layers, regions)
    layers = mend_tears(photos, layers, regions, points) if mend else layers
    parts = [_part(*each) for each in zip(layers, regions, lifts)]
    return Plan(canvas, parts, exposure, owners, points, order)


def render(
    plan: Plan, photos: Sequence[Photo], progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blended picture, and the boolean mask of where there is one."""
    photos = [photos[index] for index in plan.order]
    dtype, white = np.result_type(*(photo.dtype for photo in photos)), max(_whites(photos))
    curves = [plan.exposure.curves(i, dtype, white) for i in range(len(photos))]
    colours = [_edge_colours(*each) for each in zip(plan.parts, photos, curves)]
    steps = blending.seam_steps(colours, [photo.grey for photo in photos], plan.points, white)
    width, height = plan.canvas.size
    image, filled = np.zeros((height, width, 3), dtype), np.zeros((height, width), np.uint8)

    def prepare(i: int) -> tuple:
        part = plan.parts[i]
        gains = blending.fade_out(part.region, steps[i]) * part.lift
        return *_source(photos[i], part.painted_size, dtype), curves[i], part.nodes, gains

    for batch in _batches(photos):
        layers = [plan.parts[i].layer for i in batch]
        _paint_batch(parallel_map(prepare, batch), layers, image, filled)
        progress("painting", batch[-1] + 1, len(photos))
    if all(photo.grey for photo in photos):
        image = cv2.extractChannel(image, 0)
    return image, cv2.threshold(filled, 0, 1, cv2.THRESH_BINARY, dst=filled)[1].view(bool)


def _whites(photos: Sequence[Photo]) -> list[int]:
    """Return each photo's level of white. Deep photos share one, so that they stay comparable."""
    mixed = any(photo.white == 255 for photo in photos)
    deep = 65535 if mixed else max(photo.white for photo in photos)
    return [255 if photo.white == 255 else deep for photo in photos]


def _part(layer: Layer, region: blending.Region, lift: np.ndarray) -> Part:
    cell = layer.grid.step**2 * max(np.count_nonzero(layer.within), 1)
    density = (layer.size[0] * layer.size[1] / cell) ** 0.5
    size, where = layer.size, layer.where
    if density > _ALIASING:
        size = max(4, round(size[0] / density)), max(4, round(size[1] / density))
        where = (where + 0.5) * np.divide(size, layer.size, dtype=np.float32) - 0.5
    return Part(layer, region, np.dstack([where, region.weights]), lift, size)


def _edge_colours(part: Part, photo: Photo, curves: np.ndarray) -> np.ndarray:
    levels = colours_at(photo, part.layer.where[part.region.edge]).astype(np.intp)
    levels *= (curves.shape[1] - 1) // np.iinfo(photo.dtype).max
    colours = curves[np.arange(3), levels] * part.lift[part.region.edge]
    return np.minimum(colours, curves.shape[1] - 1)


def _source(
    photo: Photo, size: tuple[int, int], dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray | None]:
    colour, alpha = photo.pixels()
    if size != photo.size:
        colour = cv2.resize(colour, size, interpolation=cv2.INTER_AREA)
        if alpha is not None:
            whole = cv2.resize(alpha, size, interpolation=cv2.INTER_AREA) == 255
            alpha = cv2.erode(whole.view(np.uint8), np.ones((5, 5), np.uint8))
    return colour if colour.dtype == dtype else colour.astype(np.uint16) * np.uint16(257), alpha


def _batches(photos: Sequence[Photo]) -> Iterator[range]:
    """Split the photos into runs whose full-size pixels fit in memory together."""
    largest = max(3 * photo.size[0] * photo.size[1] * photo.dtype.itemsize for photo in photos)
    for start, stop in spans(len(photos), min(max(MEMORY_BUDGET // largest, 2), 12)):
        yield range(start, stop)


def _paint_batch(
    sources: Sequence[tuple], layers: Sequence[Layer], image: np.ndarray, filled: np.ndarray
) -> None:
    step = layers[0].grid.step
    placed = [(source, at) for source, layer in zip(sources, layers) for at in layer.corners()]

    def paint_stripe(rows: tuple[int, int]) -> None:
        for source, corner in placed:
            paint(*source, corner, step, rows, image, filled)

    parallel_map(paint_stripe, spans(len(image), -(-_STRIPE // step) * step))
