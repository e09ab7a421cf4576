"""From aligned photos to pixels: plan on the draft once, then paint any frames with the plan."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from robustcv.panorama.cameras import Camera
from robustcv.panorama.canvas import Canvas
from robustcv.panorama.compositing import blending
from robustcv.panorama.compositing.painting import Brush
from robustcv.panorama.compositing.samples import top_channel
from robustcv.panorama.compositing.seam_warp import warp_seams
from robustcv.panorama.compositing.seams import NOBODY, Draft, find_seams
from robustcv.panorama.compositing.tone import Tone, as_shot, fit_tone
from robustcv.panorama.compositing.warp import Layer, choose_grid, look_up, make_layer
from robustcv.panorama.photos import MEMORY_BUDGET, Photo
from robustcv.progress import Progress
from robustcv.solver.options import SolverOptions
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
    gain: np.ndarray  # (rows, columns, 3) float32: undoes vignetting, and gives back the shade
    painted_size: tuple[int, int]

    @functools.cached_property
    def edge(self) -> tuple[np.ndarray, np.ndarray]:
        """The photo's pixel and the `gain` at each node on its seams."""
        return self.layer.where[self.region.edge], self.gain[self.region.edge]


class Plan(NamedTuple):
    """The maps, exposure and seams of a panorama."""

    canvas: Canvas
    parts: Sequence[Part]
    tone: Tone
    owners: np.ndarray  # the part that each node of the draft belongs to
    edges: blending.Edges
    order: Sequence[int]  # the photo of each part
    tears: Mapping[tuple[int, int], int]  # the torn patches on the seam between two parts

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
    options: SolverOptions,
    progress: Progress,
) -> Plan:
    """Settle the exposure and the seams of aligned photos."""
    # An order that follows from the content makes the result the same for any order of input.
    order = sorted(range(len(photos)), key=lambda index: photos[index].fingerprint)
    photos, cameras = [photos[i] for i in order], [cameras[i] for i in order]
    indices, grid = range(len(photos)), choose_grid(canvas, cameras)
    layers = parallel_map(lambda i: make_layer(grid, cameras[i], photos[i]), indices)
    whites, tone = _whites(photos), as_shot(len(photos))
    if even_exposure:
        tone = fit_tone(photos, whites, cameras, layers, options)
    coloured = not all(photo.grey for photo in photos)

    def draft(i: int) -> tuple[Draft, np.ndarray]:
        photo, gain = photos[i], tone.gains(layers[i])
        levels = look_up(photo.thumbnail, photo.factor, layers[i].where)
        levels = cv2.convertScaleAbs(levels, alpha=255 / whites[i])
        tops, curves = top_channel(levels), tone.curves(i, levels.dtype, 255).T[None].copy()
        factors = cv2.LUT(cv2.merge([tops] * 3), curves) * gain
        ceiling = tone.exposure.factors(i, np.ones(1)).mean()
        filler = bool(tone.spare[i]) or (photo.grey and coloured)
        return Draft(cv2.multiply(levels, factors, dtype=cv2.CV_8U), tops, ceiling, filler), gain

    drafts, gains = zip(*parallel_map(draft, indices))
    owners = find_seams(layers, drafts, progress)
    regions = blending.make_regions(layers, owners)
    edges = blending.number_edges(layers, regions)
    warped, tears = warp_seams(photos, layers, regions, edges.points)
    parts = [_part(*each) for each in zip(warped if seam_warp else layers, regions, gains)]
    return Plan(canvas, parts, tone, owners, edges, order, tears)


class Tones:
    """The tone curves, and the steps at the seams, of frames in the order of a plan's parts."""

    def __init__(self, plan: Plan, photos: Sequence[Photo]) -> None:
        self.plan, dtype, white = plan, common_type(photos), max(_whites(photos))
        self.curves = [plan.tone.curves(index, dtype, white) for index in range(len(photos))]
        colours = [_edge_colours(*each) for each in zip(plan.parts, photos, self.curves)]
        grey, self.shoulder = [photo.grey for photo in photos], plan.tone.shoulder(white)
        self.steps = blending.seam_steps(colours, grey, plan.tone.spare, plan.edges, white)

    def gains(self, index: int) -> np.ndarray:
        """Return the factors at a part's nodes, its own `gain` and those that blend it."""
        part = self.plan.parts[index]
        return blending.fade_out(part.region, self.steps[index]) * part.gain


def render(
    plan: Plan, photos: Sequence[Photo], progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blended picture, and the boolean mask of where there is one."""
    photos = [photos[index] for index in plan.order]
    tones, dtype, shape = Tones(plan, photos), common_type(photos), plan.canvas.size[::-1]
    image, filled = np.zeros((*shape, 3), dtype), np.zeros(shape, np.uint8)
    for batch in _batches(photos):
        _paint_batch(_brushes(tones, photos, batch), image, filled)
        progress("painting", batch[-1] + 1, len(photos))
    mask = cv2.threshold(filled, 0, 1, cv2.THRESH_BINARY, dst=filled)[1].view(bool)
    return finished(image, photos), mask


class Strips:
    """The picture of `render`, painted as its rows are asked for, and never held whole."""

    def __init__(self, plan: Plan, photos: Sequence[Photo]) -> None:
        self._photos = [photos[index] for index in plan.order]
        self._brushes = _brushes(Tones(plan, self._photos), self._photos, range(len(photos)))
        channels = () if all(photo.grey for photo in photos) else (3,)
        self.shape, self.dtype = (*plan.canvas.size[::-1], *channels), common_type(photos)

    @staticmethod
    def suit(plan: Plan, photos: Sequence[Photo]) -> bool:
        """Return whether there is a picture, and its photos fit in memory together."""
        return len(_batches(photos)) == 1 and bool((plan.owners != NOBODY).any())

    def __getitem__(self, rows: slice) -> np.ndarray:
        shape = rows.stop - rows.start, self.shape[1]
        image, filled = np.zeros((*shape, 3), self.dtype), np.zeros(shape, np.uint8)
        for brush in self._brushes:
            brush.paint(image, filled, rows.start)
        return finished(image, self._photos)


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
    return Part(layer, region, cv2.merge([where, region.weights]), gain, size)


def _edge_colours(part: Part, photo: Photo, curves: np.ndarray) -> np.ndarray:
    where, gain = part.edge
    deepening = curves.shape[1] // (256**photo.dtype.itemsize - 1)
    levels = look_up(photo.thumbnail, photo.factor, where).astype(np.intp) * deepening
    return levels * curves.T[top_channel(levels)] * gain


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


def _brushes(tones: Tones, photos: Sequence[Photo], batch: range) -> list[Brush]:
    def brush(index: int) -> Brush:
        part = tones.plan.parts[index]
        colour, alpha = painted_copy(photos[index], part, common_type(photos))
        grids = part.nodes, tones.gains(index), part.layer.grid.step, part.layer.corners()
        return Brush(colour, alpha, tones.curves[index], tones.shoulder, *grids)

    return parallel_map(brush, batch)


def _paint_batch(brushes: Sequence[Brush], image: np.ndarray, filled: np.ndarray) -> None:
    def paint_stripe(rows: tuple[int, int]) -> None:
        for brush in brushes:
            brush.paint(image[slice(*rows)], filled[slice(*rows)], rows[0])

    step = brushes[0].step
    parallel_map(paint_stripe, spans(len(image), -(-_STRIPE // step) * step))
