"""Splatting with eye-dome lighting, in NumPy alone. raster.js does the same in the page."""

import numpy as np

from robustcv.threads import spans
from robustcv.views.camera import Camera
from robustcv.views.palette import PAPER
from robustcv.views.scene import Discs

LIGHT = (-0.36, 0.48, 0.8)  # towards the lamp, as (right, up, back)
_AMBIENT, _LAMP, _AVERAGE = 0.42, 0.72, 0.75  # shares of full light; of the lamp's, with no normal
_CONTOUR, _SURFACE_CONTOUR = 0.04, 0.05  # darkening for each nearer pixel, and more on a surface
_SMALLEST, _LARGEST, _JITTER, _CLIFF = 0.6, 24, 0.05, 12  # pixels: of a disc's radius; of depth
_NEAR, _DOME, _STEEPEST, _SLOPE = 1e-3, 0.3, 0.35, 0.15  # of: the distance, a radius, 1, a cliff
_FRAGMENTS = 2_000_000  # at a time
_EMPTY = np.iinfo(np.int64).max


def render(
    discs: Discs,
    colors: np.ndarray,
    camera: Camera,
    size: tuple[int, int],
    relief: float,
    dot: int,
) -> np.ndarray:
    """Return the RGB picture, shaded with a strength `relief`. A dot is `dot` pixels wide."""
    normals = facing(discs.normals, camera.basis)
    owners, depths = _nearest(camera.seen(discs.points), normals, discs.radii, camera, size, dot)
    drawn = owners >= 0
    # Loose points all lie behind one another, and would turn black.
    contours = (_CONTOUR + _SURFACE_CONTOUR * np.linalg.norm(normals, axis=1))[owners[drawn]]
    shade = brightness(normals)[owners[drawn]]
    shade = shade * (1 - contours * _behind(depths, camera, dot)[drawn])
    picture = np.empty((*drawn.shape, 3), np.uint8)
    picture[:] = PAPER
    picture[drawn] = lit(colors[owners[drawn]], shade, relief)
    return picture


def facing(normals: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return normals as (right, up, back), each turned towards the viewer."""
    local = np.einsum("ij,nj->ni", basis, normals)
    return np.where(local[:, 2:] < 0, -local, local)


def brightness(normals: np.ndarray) -> np.ndarray:
    """Return the lamp's light on each disc. One without a clear normal gets an average light."""
    clarity = np.linalg.norm(normals, axis=1)
    light = np.maximum(np.einsum("nj,j->n", normals, LIGHT), 0) + _AVERAGE * (1 - clarity)
    return _AMBIENT + _LAMP * light


def lit(colors: np.ndarray, shade: np.ndarray, relief: float) -> np.ndarray:
    """Darken colours where `shade` is under 1, and whiten them where it is over."""
    shade = (1 + relief * (shade - 1)).astype(np.float32)[:, None]
    mixed = colors * np.minimum(shade, 1) + (255 - colors) * np.maximum(shade - 1, 0)
    return mixed.astype(np.uint8)


def _nearest(
    seen: np.ndarray,
    normals: np.ndarray,
    radii: np.ndarray,
    camera: Camera,
    size: tuple[int, int],
    dot: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pixel the nearest disc, or -1, and its relative depth, or infinity."""
    (width, height), focal, pad = size, camera.focal(size), 2 * _LARGEST
    depth = np.maximum(seen[:, 2], _NEAR * camera.distance)
    x, y = width / 2 + focal * seen[:, 0] / depth, height / 2 - focal * seen[:, 1] / depth
    inside = (np.abs(x - width / 2) < (width + pad) / 2 - 1) & (seen[:, 2] == depth)
    inside &= np.abs(y - height / 2) < (height + pad) / 2 - 1
    pixel_radii = np.rint(2 * np.clip(focal * radii / depth, _SMALLEST * dot, _LARGEST)) / 2
    # Two scans that coincide exactly take turns in front.
    depth = np.minimum(depth / camera.distance, 1e30)
    depth *= 1 + np.random.default_rng(0).random(len(depth)) * (_JITTER / focal)
    stride = width + 2 * pad
    # A key is a float32 depth above a disc's number, so the least key is the nearest disc.
    keys = np.full((height + 2 * pad) * stride, _EMPTY)
    for radius in np.unique(pixel_radii[inside]):
        group, (dx, dy) = np.flatnonzero(inside & (pixel_radii == radius)), _footprint(radius)
        for start, stop in spans(len(group), _FRAGMENTS // len(dx)):
            part = group[start:stop, None]
            across, down = _slopes(normals[part[:, 0]])
            away = across * (dx + 0.5 - x[part] % 1) + down * (dy + 0.5 - y[part] % 1)
            # A disc is drawn as a shallow dome, so that neighbours meet half-way.
            away += (dx * dx + dy * dy) * (_DOME / radius)
            is_on = dx * dx + dy * dy + (across * dx + down * dy) ** 2 <= radius**2 + dot**2
            bits = (depth[part] * (1 + away / focal)).astype(np.float32).view(np.int32)
            centres = (np.floor(y[part]) + pad) * stride + np.floor(x[part]) + pad
            pixels = centres.astype(np.int64) + (dy * stride + dx)
            np.minimum.at(keys, pixels[is_on], (bits.astype(np.int64) << 32 | part)[is_on])
    keys = keys.reshape(-1, stride)[pad:-pad, pad:-pad]
    depths = (keys >> 32).astype(np.int32).view(np.float32)
    return np.where(keys == _EMPTY, -1, keys & 0xFFFFFFFF), np.where(keys == _EMPTY, np.inf, depths)


def _footprint(radius: float) -> tuple[np.ndarray, np.ndarray]:
    dy, dx = np.mgrid[-int(radius) : int(radius) + 1, -int(radius) : int(radius) + 1]
    inside = dx * dx + dy * dy <= radius * radius
    return dx[inside], dy[inside]


def _slopes(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by how many pixels' widths a disc recedes for one pixel across, and one down."""
    clarity = np.linalg.norm(normals, axis=1, keepdims=True)
    towards = np.maximum(normals[:, 2:] + 1 - clarity, _STEEPEST)
    return normals[:, :1] / towards, -normals[:, 1:2] / towards


def _behind(depths: np.ndarray, camera: Camera, dot: int) -> np.ndarray:
    """Count, from 0 to 8, the nearby pixels that are well in front of each pixel."""
    height, width = depths.shape
    with np.errstate(divide="ignore"):
        levels = np.log(np.minimum(depths, 1e30)) * np.float32(camera.focal((width, height)))
    behind = np.zeros_like(levels)
    for step in (dot, 3 * dot):
        around = np.pad(levels, step, mode="edge")
        for dy, dx in ((0, step), (2 * step, step), (step, 0), (step, 2 * step)):
            rise = (levels - around[dy : dy + height, dx : dx + width]) / step
            behind += np.clip(rise / _CLIFF - _SLOPE, 0, 1)
    return behind
