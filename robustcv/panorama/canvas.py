"""Projections, and the canvas that holds every photo under one of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustcv.errors import InputError
from robustcv.limits import enforce
from robustcv.panorama.cameras import Camera, border, border_rays, centre, inside

PROJECTIONS = ("plane", "cylinder", "sphere")
CIRCLE_MULTIPLE = 48  # a full circle's width is a multiple of this, so that grids divide it
_PLANE_ANGLE = math.radians(42)  # from the centre; there a plane stretches lengths 1.8 times
_WIDEST_PLANE = math.radians(45)  # the same for wide photos; there it stretches twice
_GENTLER = 1.05  # times the plane's change of scale that a cylinder's must be, to go that far
_CYLINDER_ANGLE = math.radians(45)  # from the horizon; there a cylinder stretches twice
_NEARLY_INFINITE = math.radians(86)  # a plane or cylinder is 14 focal lengths out by then


@dataclass(frozen=True)
class Canvas:
    """A grid of pixels on a surface: ``pixel = scale * surface(ray) - origin``.

    A `vertical` cylinder or sphere lies on its side, for a tall column of photos. A canvas
    that `wraps` is a full circle, whose right edge continues at its left.
    """

    projection: str
    scale: float
    origin: tuple[float, float] = (0.0, 0.0)
    size: tuple[int, int] = (0, 0)
    vertical: bool = False
    wraps: bool = False

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        """Return the (..., 2) canvas pixels of (..., 3) rays."""
        x, y, z = rays[..., 0], rays[..., 1], rays[..., 2]
        if self.projection == "plane":
            u, v = x / z, y / z
        else:
            around, along = (y, x) if self.vertical else (x, y)
            u, radial = np.arctan2(around, z), np.maximum(np.hypot(around, z), 1e-12)
            v = along / radial if self.projection == "cylinder" else np.arctan2(along, radial)
            u, v = (v, u) if self.vertical else (u, v)
        return self.scale * np.stack([u, v], axis=-1) - self.origin

    def rays(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the (rows, columns, 3) float32 rays of a grid of canvas pixels."""
        u = (columns[None, :] + self.origin[0]) / self.scale
        v = (rows[:, None] + self.origin[1]) / self.scale
        planes = np.empty((3, len(rows), len(columns)), np.float32)
        if self.projection == "plane":
            planes[0], planes[1], planes[2] = u, v, 1
        else:
            u, v = (v, u) if self.vertical else (u, v)
            along, radial = (v, 1.0) if self.projection == "cylinder" else (np.sin(v), np.cos(v))
            around = int(self.vertical)
            planes[around], planes[1 - around] = np.sin(u) * radial, along
            planes[2] = np.cos(u) * radial
        return np.moveaxis(planes, 0, -1)

    def outline(self, camera: Camera) -> np.ndarray:
        """Return a photo's border in canvas pixels, unbroken even where it passes an edge."""
        points = self.pixels(camera.rays(border(camera.size)))
        if self.projection != "plane":
            axis = int(self.vertical)
            points[:, axis] = np.unwrap(points[:, axis], period=2 * np.pi * self.scale)
        return points

    def outlines(self, camera: Camera) -> list[np.ndarray]:
        """Return the outline, and its copy at the other end if it passes a full circle's edge."""
        points, axis = self.outline(camera), int(self.vertical)
        turn = np.eye(2)[axis] * self.size[axis]
        copies = [points + lap * turn for lap in ((0, -1, 1) if self.wraps else ())]
        seen = [p for p in copies if p[:, axis].max() > 0 and p[:, axis].min() < turn[axis]]
        return seen or [points]

    def scaled(self, factor: float) -> "Canvas":
        """Return the same view with `factor` times as many pixels each way."""
        canvas = replace(self, scale=factor * self.scale)
        low, size = factor * np.array(self.origin), factor * np.array(self.size)
        if self.wraps:
            return _full_circle(canvas, low, low + size - 1)
        return _sized(canvas, low, size.round())

    def bounds(self, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest (x, y) that a photo reaches."""
        points = self.outline(camera)
        low, high = points.min(0), points.max(0)
        if self.projection == "plane":
            return low, high
        around, along = int(self.vertical), 1 - self.vertical
        half_turn, zero = np.pi * self.scale, -np.array(self.origin)
        for sign in poles_seen(camera, self.vertical):
            (low if sign < 0 else high)[along] = zero[along] + sign * half_turn / 2
            low[around], high[around] = zero[around] - half_turn, zero[around] + half_turn
        return low, high


def poles_seen(camera: Camera, vertical: bool) -> list[int]:
    """Return which ends of the projection's axis, as -1 and 1, are in the photo."""
    poles = np.outer((-1, 1), np.eye(3)[1 - vertical])
    return [sign for sign, seen in zip((-1, 1), inside(camera.pixels(poles), camera.size)) if seen]


def fit_canvas(cameras: Sequence[Camera], projection: str, scale: float) -> Canvas:
    """Return the smallest canvas that holds the photos at `scale` times their resolution."""
    focals = [camera.focal for camera in cameras if camera.focal is not None]
    if focals:
        canvas = _surface(cameras, projection, scale * float(np.median(focals)))
    else:
        canvas = Canvas("plane", scale)
    bounds = [canvas.bounds(camera) for camera in cameras]
    low, high = np.min([b[0] for b in bounds], 0), np.max([b[1] for b in bounds], 0)
    around = int(canvas.vertical)
    if canvas.projection != "plane" and max(-low[around], high[around]) >= np.pi * canvas.scale:
        return _full_circle(canvas, low, high)
    origin = np.ceil(low - 0.5)
    return _sized(canvas, origin, np.floor(high + 0.5) - origin + 1)


def suits_plane(cameras: Sequence[Camera]) -> bool:
    """Return whether the plane z = 1 shows a turning camera's photos without much stretching.

    Where a photo reaches h from its own axis, a cylinder squeezes its sides by cos² h. A plane that
    reaches t stretches them by cos² h / cos² t, which for wide photos can be the smaller change.
    """
    half_view = min(
        math.atan2(camera.size[0] / 2, camera.focal or math.inf) * (camera.lens == "rectilinear")
        for camera in cameras
    )
    gentler = math.acos(min(math.cos(half_view) ** 2 * _GENTLER**0.5, 1))
    return _plane_angle(cameras) <= max(_PLANE_ANGLE, min(gentler, _WIDEST_PLANE))


def _plane_angle(cameras: Sequence[Camera]) -> float:
    rays = border_rays(cameras, 1)
    return float(np.arctan2(np.abs(rays[:, :2]), rays[:, 2:]).max())


def check_size(width: float, height: float) -> None:
    """Refuse a canvas above the limit."""
    subject = f"a panorama of {width:.0f} x {height:.0f} pixels (a smaller scale would shrink it)"
    enforce("canvas", width * height, subject)


def _surface(cameras: Sequence[Camera], projection: str, scale: float) -> Canvas:
    """Choose the surface that stretches a turning camera's photos least, or check a forced one."""
    x, y, z = border_rays(cameras).T
    beside_axis = np.abs(np.arctan2(y, np.hypot(x, z))).max()
    beside_lying_axis = np.abs(np.arctan2(x, np.hypot(y, z))).max()
    wide, tall, _ = np.ptp([camera.rays(centre(camera.size)) for camera in cameras], axis=0)
    column = tall > wide and not any(poles_seen(camera, True) for camera in cameras)
    vertical = bool(column and beside_lying_axis < min(beside_axis, _CYLINDER_ANGLE))
    latitude = beside_lying_axis if vertical else beside_axis
    if any(poles_seen(camera, vertical) for camera in cameras):
        latitude = np.pi / 2
    if projection == "auto":
        curved = "cylinder" if latitude <= _CYLINDER_ANGLE else "sphere"
        projection = "plane" if suits_plane(cameras) else curved
    angle = {"plane": _plane_angle(cameras), "cylinder": latitude, "sphere": 0}[projection]
    if angle > _NEARLY_INFINITE:
        raise InputError(
            f"the photos reach {math.degrees(angle):.0f} degrees from the middle, too far for the "
            f"{projection} projection; choose sphere, or leave the projection to be chosen"
        )
    return Canvas(projection, scale, vertical=vertical and projection != "plane")


def _full_circle(canvas: Canvas, low: np.ndarray, high: np.ndarray) -> Canvas:
    turn = CIRCLE_MULTIPLE * max(1, round(2 * np.pi * canvas.scale / CIRCLE_MULTIPLE))
    growth = turn / (2 * np.pi * canvas.scale)
    origin = np.ceil(low * growth - 0.5)
    size = np.floor(high * growth + 0.5) - origin + 1
    origin[int(canvas.vertical)], size[int(canvas.vertical)] = -turn / 2, turn
    return _sized(replace(canvas, scale=turn / (2 * np.pi), wraps=True), origin, size)


def _sized(canvas: Canvas, origin: np.ndarray, size: np.ndarray) -> Canvas:
    width, height = np.maximum(size, 1)
    check_size(width, height)
    corner = (float(origin[0]), float(origin[1]))
    return replace(canvas, origin=corner, size=(int(width), int(height)))
