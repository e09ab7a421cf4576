"""From aligned photos to pixels: plan on the draft once, then paint any frames with the plan."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera
from robustcv.panorama.canvas import Canvas
from robustcv.panorama.compositing import blending
from robustcv.panorama.compositing.exposure import Exposure, fit_exposure, unchanged
from robustcv.panorama.compositing.painting import Brush
from robustcv.panorama.compositing.seam_warp import warp_seams
from robustcv.panorama.compositing.seams import NOBODY, find_seams
from robustcv.panorama.compositing.warp import Layer, choose_grid, colours_at, look_up, make_layer
from robustcv.panorama.photos import MEMORY_BUDGET, Photo
from robustcv.progress import Progress
from robustcv.threads import parallel_map, spans

_STRIPE = 96  # rows of the canvas in one task
_BATCH = 2, 12  # the fewest and the most photos that are painted together
_ALIASING = 1.4  # a photo with more pixels than this for each of the canvas is shrunk first


@dataclass(frozen=True, eq=False)
class Part:
    """All that painting needs to know of one photo's place."""

    layer: Layer
    region: blending.Region
    nodes: np.ndarray  # (rows, columns, 3) float32: x and y in the painted copy, and the weight
    vignetting_gain: np.ndarray  # (rows, columns, 3) float32
    painted_size: tuple[int, int]

    @functools.cached_property
    def edge(self) -> tuple[np.ndarray, np.ndarray]:
        """The photo's pixel and the `vignetting_gain` at each node on its seams."""
        return self.layer.where[self.region.edge], self.vignetting_gain[self.region.edge]


@dataclass(frozen=True, eq=False)
class Plan:
    """The maps, exposure and seams of a panorama."""

    canvas: Canvas
    parts: Sequence[Part]
    exposure: Exposure
    owners: np.ndarray  # the part that each node of the draft belongs to
    edges: blending.Edges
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
    seam_warp: bool,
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
        gain = cv2.merge([exposure.vignetting_gain(layer.where, layer.size)] * 3)
        levels = look_up(photo.thumbnail, photo.factor, layer.where)
        curves = exposure.curves(i, np.dtype(np.uint8), 255).T[None].copy()
        toned = cv2.LUT(cv2.convertScaleAbs(levels, alpha=255 / whites[i]), curves)
        return cv2.multiply(toned, gain, dtype=cv2.CV_8U), gain

    drafts, gains = zip(*parallel_map(draft, indices))
    owners = find_seams(layers, drafts, [photo.grey for photo in photos], progress)
    regions = blending.make_regions(layers, owners)
    edges = blending.number_edges(layers, regions)
    layers = warp_seams(photos, layers, regions, edges.points) if seam_warp else layers
    parts = [_part(*each) for each in zip(layers, regions, gains)]
    return Plan(canvas, parts, exposure, owners, edges, order)


class Tones:
    """The tone curves, and the steps at the seams, of frames in the order of a plan's parts."""

    def __init__(self, plan: Plan, photos: Sequence[Photo]) -> None:
        self.plan, dtype, white = plan, common_type(photos), max(_whites(photos))
        self.curves = [plan.exposure.curves(index, dtype, white) for index in range(len(photos))]
        colours = [_edge_colours(*each) for each in zip(plan.parts, photos, self.curves)]
        self.steps = blending.seam_steps(colours, [p.grey for p in photos], plan.edges, white)

    def gains(self, index: int) -> np.ndarray:
        """Return the factors at a part's nodes, which blend it and undo its vignetting."""
        part = self.plan.parts[index]
        return blending.fade_out(part.region, self.steps[index]) * part.vignetting_gain


def render(
    plan: Plan, photos: Sequence[Photo], progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blended picture, and the boolean mask of where there is one."""
    photos = [photos[index] for index in plan.order]
    tones, dtype, shape = Tones(plan, photos), common_type(photos), plan.canvas.size[::-1]
    image, filled = np.zeros((*shape, 3), dtype), np.zeros(shape, np.uint8)

    def brush(index: int) -> Brush:
        part = plan.parts[index]
        source = painted_copy(photos[index], part, dtype)
        place = part.layer.grid.step, part.layer.corners()
        return Brush(*source, tones.curves[index], part.nodes, tones.gains(index), *place)

    for batch in _batches(photos):
        _paint_batch(parallel_map(brush, batch), image, filled)
        progress("painting", batch[-1] + 1, len(photos))
    mask = cv2.threshold(filled, 0, 1, cv2.THRESH_BINARY, dst=filled)[1].view(bool)
    return finished(image, photos), mask


def common_type(photos: Sequence[Photo]) -> np.dtype:
    """Return the type of the panorama's levels."""
    return np.dtype(np.uint16 if any(photo.dtype == np.uint16 for photo in photos) else np.uint8)


def finished(image: np.ndarray, photos: Sequence[Photo]) -> np.ndarray:
    """Return a painted canvas, as grey if all the photos are."""
    return cv2.extractChannel(image, 0) if all(photo.grey for photo in photos) else image


def _whites(photos: Sequence[Photo]) -> list[int]:
    """Return each photo's level of white. Deep photos share one, so that they stay comparable."""
    mixed = any(photo.white == 255 for photo in photos)
    deep = 65535 if mixed else max(photo.white for photo in photos)
    return [255 if photo.white == 255 else deep for photo in photos]


def _part(layer: Layer, region: blending.Region, gain: np.ndarray) -> Part:
    area = layer.grid.step**2 * max(int(np.count_nonzero(layer.within)), 1)
    density = (layer.size[0] * layer.size[1] / area) ** 0.5
    size, where = layer.size, layer.where
    if density > _ALIASING:
        size = max(4, round(size[0] / density)), max(4, round(size[1] / density))
        where = (where + 0.5) * np.divide(size, layer.size, dtype=np.float32) - 0.5
    return Part(layer, region, np.dstack([where, region.weights]), gain, size)


def _edge_colours(part: Part, photo: Photo, curves: np.ndarray) -> np.ndarray:
    where, gain = part.edge
    deepening = curves.shape[1] // (256**photo.dtype.itemsize - 1)
    levels = colours_at(photo, where).astype(np.intp) * deepening
    return curves.take(levels + np.arange(3) * curves.shape[1]) * gain


def painted_copy(photo: Photo, part: Part, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a photo's colour and mask at the size and depth at which it is painted."""
    (colour, alpha), size = photo.pixels(), part.painted_size
    if size != photo.size:
        colour = cv2.resize(colour, size, interpolation=cv2.INTER_AREA)
        if alpha is not None:
            whole = cv2.resize(alpha, size, interpolation=cv2.INTER_AREA) == 255
            alpha = cv2.erode(whole.view(np.uint8), np.ones((5, 5), np.uint8))
    return colour if colour.dtype == dtype else colour.astype(np.uint16) * np.uint16(257), alpha


def _batches(photos: Sequence[Photo]) -> list[range]:
    """Split the photos into runs whose full-size pixels fit in memory together."""
    largest = max(3 * photo.size[0] * photo.size[1] * photo.dtype.itemsize for photo in photos)
    return [range(*run) for run in spans(len(photos), np.clip(MEMORY_BUDGET // largest, *_BATCH))]


def _paint_batch(brushes: Sequence[Brush], image: np.ndarray, filled: np.ndarray) -> None:
    def paint_stripe(rows: tuple[int, int]) -> None:
        for brush in brushes:
            brush.paint(image, filled, rows)

    step = brushes[0].step
    parallel_map(paint_stripe, spans(len(image), -(-_STRIPE // step) * step))
