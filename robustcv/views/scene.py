"""What the window, the page and the picture all show: layers, their places and their colours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustcv.clouds.cloud import Cloud
from robustcv.views import camera, palette
from robustcv.views.layers import Layer, make_layer, moved, scale_of, surface_of, usable_rows
from robustcv.views.lettering import number
from robustcv.views.residuals import Residuals, measure_residuals

_SAMPLE, _ONE_CAMERA = 6000, 1.4  # points of a layer that decide it; both states' size over one's
_LEAST_RANGE = 1e-3  # radii that a scale of heights spans, even on a flat floor
_APART = 8  # scans this many radii apart, or this many times unequal in size, would be specks


@dataclass(frozen=True)
class Scale:
    """What the two ends of the colour ramp stand for."""

    title: str
    low: float
    high: float
    beyond: str = ""  # the meaning of grey


class Discs(NamedTuple):
    """Every drawn point on the stage, layer after layer."""

    points: np.ndarray
    normals: np.ndarray
    radii: np.ndarray


class Scene:
    """Clouds in one or two states: "before" as they came, and "after" their poses.

    The stage is the common frame less `origin`, over `unit`, so that its numbers are near 1.
    """

    marks: Mapping[int, tuple[int, int, int]] = {}  # layers that have one colour in any colouring

    def __init__(
        self,
        clouds: Sequence[Cloud],
        poses: Sequence[np.ndarray] | None,
        names: Sequence[str],
        figures: dict[str, str],
        up: str,
        max_points: int,
    ) -> None:
        given, clouds = clouds, [surface_of(cloud) for cloud in clouds]
        self.figures, self.clouds = figures, [cloud.points for cloud in clouds]
        usable = [usable_rows(cloud.points, name) for cloud, name in zip(clouds, names)]
        shares = _fair_shares([int(np.count_nonzero(rows)) for rows in usable], max_points)
        self.layers = [make_layer(*parts) for parts in zip(clouds, names, usable, shares)]
        still = [np.eye(4)] * len(clouds)
        self.poses = {"after": still} if poses is None else {"before": still, "after": list(poses)}
        self.moving = [i for i, pose in enumerate(self.poses["after"]) if (pose != still[0]).any()]
        if poses is not None and not self.moving:
            self.moving = [0]  # the identity is a result too, and is shown as one
        self._anchor = next((i for i in range(len(clouds)) if i not in self.moving), 0)
        T_world_anchor = self.poses["after"][self._anchor] @ self.layers[self._anchor].T_cloud_layer
        self.origin, self.unit = T_world_anchor[:3, 3], scale_of(T_world_anchor)
        self.notes = [note for layer in self.layers for note in _omissions(layer)]
        self.notes += [
            f"{name}: a mesh, drawn by points on its faces."
            for name, mesh, cloud in zip(names, given, clouds)
            if cloud is not mesh
        ]
        self.placements = {state: self._place(state) for state in self.poses}
        self.viewpoint, self.cut = self._choose_view(up)
        self._bring_closer()

    @property
    def states(self) -> list[str]:
        return list(self.poses)

    @property
    def colorings(self) -> list[str]:
        """Return the ways to colour this scene, the best first."""
        own = ["own"] if any(layer.colors is not None for layer in self.layers) else []
        if len(self.layers) > 1:
            return ["scan", *own, "residual", "height"]
        return ["height", "scan", *own] if self._is_bare_site() else [*own, "scan", "height"]

    @cached_property
    def residuals(self) -> Residuals:
        return measure_residuals(self.clouds, self.layers, self.poses)

    def discs(self, state: str) -> Discs:
        """Return all the layers as they lie in `state`."""
        placed = list(zip(self.layers, self.placements[state]))
        return Discs(
            np.concatenate([moved(layer.points, place) for layer, place in placed]),
            np.concatenate([_turned(layer.normals, place) for layer, place in placed]),
            np.concatenate(
                [layer.radii.astype(float) * scale_of(place) for layer, place in placed]
            ),
        )

    def colors(self, state: str, coloring: str) -> np.ndarray:
        """Return the RGB colour of each of `discs`."""
        scale, indices = self.scale(coloring), range(len(self.layers))
        return np.concatenate([self._colors(state, coloring, scale, i) for i in indices])

    def scale(self, coloring: str) -> Scale | None:
        """Return the scale of a colouring that has one, in the units of the scans."""
        if coloring == "residual":
            other = "the other scan" if len(self.layers) == 2 else "the nearest other scan"
            return Scale(f"Distance to {other}", 0.0, self.residuals.top, "farther")
        if coloring == "height":
            heights = self._heights(self.outline("after"))
            low, high = (float(end) for end in np.percentile(heights, [1, 99]))
            least = max(_LEAST_RANGE * self.unit, 1e-9 * abs(low))
            return Scale("Height", low, max(high, low + least))
        return None

    def outline(self, state: str) -> np.ndarray:
        """Return the points that a camera should take in: of both states, if one camera suits."""
        return self._outlines[state]

    @cached_property
    def _outlines(self) -> dict[str, np.ndarray]:
        is_site = self.viewpoint.is_site
        cores = [
            camera.without_outliers(one.points[:_SAMPLE], is_site=is_site) for one in self.layers
        ]
        own = {
            state: np.concatenate([moved(core, place) for core, place in zip(cores, places)])
            for state, places in self.placements.items()
        }
        both = np.concatenate(list(own.values()))
        whole, *parts = (np.linalg.norm(np.ptp(points, axis=0)) for points in (both, *own.values()))
        return dict.fromkeys(own, both) if whole <= _ONE_CAMERA * min(parts) else own

    def _colors(self, state: str, coloring: str, scale: Scale | None, index: int) -> np.ndarray:
        layer = self.layers[index]
        if index in self.marks:
            return np.tile(np.array(self.marks[index], np.uint8), (len(layer), 1))
        if scale and coloring == "residual":
            shares = self.residuals.distances[state][index] / scale.high
            grey = np.array(palette.BEYOND, np.uint8)
            return np.where(shares[:, None] <= 1, palette.ramp(shares), grey)
        if scale:
            heights = self._heights(moved(layer.points, self.placements[state][index]))
            return palette.ramp((heights - scale.low) / (scale.high - scale.low))
        if coloring == "own" and layer.colors is not None:
            return layer.colors
        return np.tile(np.array(palette.scan_color(index), np.uint8), (len(layer), 1))

    def _heights(self, points: np.ndarray) -> np.ndarray:
        return (points * self.unit + self.origin) @ self.viewpoint.up

    def _is_bare_site(self) -> bool:
        """Height tells more about a site than grey intensities do."""
        colors = self.layers[0].colors
        return self.viewpoint.is_site and (colors is None or not np.ptp(colors, axis=1).any())

    def _place(self, state: str) -> list[np.ndarray]:
        """Return T_stage_layer of each layer."""
        places = [pose @ layer.T_cloud_layer for pose, layer in zip(self.poses[state], self.layers)]
        for place in places:
            place[:3, 3] -= self.origin
            place[:3] /= self.unit
        return places

    def _bring_closer(self) -> None:
        """Keep a scan that starts in another frame or unit from being a speck before its pose."""
        for index in (index for index in self.moving if index != self._anchor):
            name, factor = self.layers[index].name, scale_of(self.poses["after"][index])
            place, anchor = (self.placements["before"][i] for i in (index, self._anchor))
            if not 1 / _APART < factor < _APART:
                place[:3, :3] *= factor
                self.notes.append(f"{name}: Before draws it at {number(factor)} times its size.")
            gap = float(np.linalg.norm(place[:3, 3] - anchor[:3, 3]))
            radii = scale_of(place) + scale_of(anchor)
            if gap > _APART * radii + np.linalg.norm(self.placements["after"][index][:3, 3]):
                place[:3, 3] = anchor[:3, 3] + 2 * radii * self.viewpoint.basis[0]
                far = number(gap * self.unit)
                self.notes.append(f"{name}: starts {far} away; Before draws it closer.")

    def _choose_view(self, up: str) -> tuple[camera.Viewpoint, float | None]:
        layer, place = self.layers[self._anchor], self.placements["after"][self._anchor]
        points = moved(layer.points[:_SAMPLE], place)
        normals = _turned(layer.normals[:_SAMPLE], place)
        sensor = (self.poses["after"][self._anchor][:3, 3] - self.origin) / self.unit
        viewpoint = camera.choose_viewpoint(points, normals, sensor, up)
        cut = camera.ceiling_cut(points, normals, viewpoint.up) if viewpoint.is_site else None
        return viewpoint, cut


def _turned(normals: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.einsum("ij,nj->ni", place[:3, :3] / scale_of(place), normals)


def _fair_shares(counts: Sequence[int], budget: int) -> list[int]:
    """Split `budget` evenly, passing on what the smaller clouds do not need."""
    shares = [0] * len(counts)
    for done, index in enumerate(np.argsort(counts, kind="stable")):
        shares[index] = max(1, min(int(counts[index]), budget // (len(counts) - done)))
        budget -= shares[index]
    return shares


def _omissions(layer: Layer) -> list[str]:
    usable, notes = np.count_nonzero(layer.usable), []
    if len(layer) < usable:
        notes.append(f"{layer.name}: thinned to {len(layer):,} of {usable:,} points.")
    if missing := len(layer.usable) - usable:
        notes.append(f"{layer.name}: skipped {missing:,} zero or non-finite points.")
    return notes
