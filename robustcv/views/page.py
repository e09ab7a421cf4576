"""The interactive page: viewer.html with its style, its scripts and the scene inside it."""

import base64
import hashlib
import html
import json
import string
from importlib import resources

import numpy as np

from robustcv.views import palette
from robustcv.views.camera import FOCAL
from robustcv.views.picture import RELIEF
from robustcv.views.raster import LIGHT
from robustcv.views.residuals import HEADROOM
from robustcv.views.scene import Scene

_SCRIPTS = ("camera.js", "raster.js", "colors.js", "gestures.js", "panel.js", "viewer.js")
_OUTLINE = 4000  # points from which the page frames a state


def write_page(scene: Scene, coloring: str) -> str:
    """Return the page. Names and figures enter it only as JSON, and are shown only as text."""
    script = '"use strict";\n' + "\n".join(_asset(name) for name in _SCRIPTS)
    content = json.dumps(_content(scene, coloring), allow_nan=False, separators=(",", ":"))
    return string.Template(_asset("viewer.html")).substitute(
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=_asset("viewer.css"),
        scene=content.replace("<", "\\u003c"),
        script=script,
    )


def inline_frame(page: str) -> str:
    """Wrap the page for a notebook, where it can touch neither the notebook nor another view."""
    return (
        '<iframe title="Point clouds" sandbox="allow-scripts" allow="fullscreen; clipboard-write" '
        'style="width:100%;height:600px;border:1px solid #8884;border-radius:8px" '
        f'srcdoc="{html.escape(page)}"></iframe>'
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _content(scene: Scene, coloring: str) -> dict[str, object]:
    scales = {name: scene.scale(name) for name in scene.colorings}
    outlines = {state: scene.outline(state) for state in scene.states}
    return {
        "layers": [_layer(scene, index) for index in range(len(scene.layers))],
        "states": scene.states,
        "outlines": {
            state: _packed(points[:: 1 + len(points) // _OUTLINE], "<f8")
            for state, points in outlines.items()
        },
        "oneCamera": np.array_equal(outlines[scene.states[0]], outlines["after"]),
        "origin": scene.origin.tolist(),
        "unit": scene.unit,
        "up": scene.viewpoint.up.tolist(),
        "back": scene.viewpoint.back.tolist(),
        "cut": scene.cut,
        "coloring": coloring,
        "colorings": scene.colorings,
        "scales": {name: vars(scale) for name, scale in scales.items() if scale},
        "figures": list(scene.figures.items()),
        "notes": scene.notes,
        "ramp": palette.ramp(np.linspace(0, 1, 256)).tolist(),
        "beyond": palette.BEYOND,
        "headroom": HEADROOM,
        "relief": RELIEF,
        "light": LIGHT,
        "focal": FOCAL,
    }


def _layer(scene: Scene, index: int) -> dict[str, object]:
    layer, is_moved = scene.layers[index], index in scene.moving
    largest = float(layer.radii.max()) or 1.0
    return {
        "name": layer.name,
        "count": len(layer),
        "total": len(layer.usable),
        "color": scene.marks.get(index, palette.scan_color(index)),
        "marked": index in scene.marks,
        "matrix": scene.poses["after"][index].tolist() if is_moved else None,
        "places": {state: places[index].tolist() for state, places in scene.placements.items()},
        "frame": layer.T_cloud_layer.tolist(),
        "points": _packed(layer.points, "<f4"),
        "normals": _packed(np.rint(127 * layer.normals), "i1"),
        "radii": _packed(np.rint(255 * (layer.radii / largest)), "u1"),
        "radiusStep": largest / 255,
        "colors": None if layer.colors is None else _packed(layer.colors, "u1"),
        "residuals": _residual_codes(scene, index) if "residual" in scene.colorings else None,
    }


def _residual_codes(scene: Scene, index: int) -> dict[str, str]:
    """A byte a point: 254 times the root of its share of the range, or 255 if beyond it."""
    limit = HEADROOM * scene.residuals.top
    return {
        state: _packed(np.minimum(np.rint(254 * np.sqrt(distances[index] / limit)), 255), "u1")
        for state, distances in scene.residuals.distances.items()
    }


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()
