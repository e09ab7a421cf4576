"""Views of point clouds and of registrations."""

import io
import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from robustcv.atomic import atomic_write, check_writable
from robustcv.checks import PathLike, one_of, whole_number
from robustcv.clouds.cloud import Cloud, as_pose
from robustcv.clouds.files import CloudLike, as_cloud
from robustcv.errors import InputError
from robustcv.threads import serial_blas
from robustcv.views.camera import AXES
from robustcv.views.layers import moved, scale_of
from robustcv.views.lettering import number, one_line
from robustcv.views.page import inline_frame, write_page
from robustcv.views.picture import draw_picture
from robustcv.views.scene import Scene

MAX_POINTS = 500_000  # at 28 bytes each, a page stays under 15 MB
WIDTH, _NOTEBOOK_WIDTH, _WIDTHS = 1600, 1000, (400, 8000)  # pixels
_SKEW, _SCALED = 1e-3, 1e-5  # beyond these a pose is no rotation, and changes the scale
_PAGES, _PICTURES = (".html", ".htm"), (".png",)
_LACKS = {"own": "colours or intensities in a cloud", "residual": "two or more clouds"}


class CloudView:
    """Clouds that are ready to be shown, as `view_clouds` and `view_registration` return them.

    In Jupyter it shows itself as the interactive page. `color` is "scan", "own", "residual" or
    "height"; by default it is "scan" for several clouds, and what suits it for one.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    @property
    def notes(self) -> list[str]:
        """What the view leaves out or changes, such as the points lost to thinning."""
        return list(self._scene.notes)

    def save(self, path: PathLike, *, color: str = "auto", width: int = WIDTH) -> None:
        """Write the page to an .html file, or the picture, `width` pixels wide, to a .png file."""
        file = check_view_output(path)
        is_page = file.suffix.lower() in _PAGES
        content = self.html(color=color).encode() if is_page else self._png(color, width)
        with atomic_write(file) as stream:
            stream.write(content)

    @serial_blas()
    def html(self, *, color: str = "auto") -> str:
        """Return the interactive page, which needs no other file and no network."""
        return write_page(self._scene, self._coloring(color))

    @serial_blas()
    def image(self, *, color: str = "auto", width: int = WIDTH) -> np.ndarray:
        """Return the picture as a BGR array. It needs no display, OpenGL or Open3D."""
        width = whole_number(width, "width", *_WIDTHS)
        picture = draw_picture(self._scene, self._coloring(color), width)
        return np.ascontiguousarray(picture[..., ::-1])

    def show(self, *, color: str = "auto") -> None:
        """Open an Open3D window, and return once it is closed.

        Raises
        ------
        InputError
            If there is no display, or Open3D is missing or cannot open a window.
        """
        from robustcv.views.window import show_window

        show_window(self._scene, self._coloring(color))

    def _coloring(self, color: str) -> str:
        if one_of(color, "color", ("auto", "scan", "own", "residual", "height")) == "auto":
            return self._scene.colorings[0]
        if color not in self._scene.colorings:
            raise InputError(f"the color {color!r} needs {_LACKS[color]}")
        return color

    def _png(self, color: str, width: int) -> bytes:
        stream = io.BytesIO()
        Image.fromarray(self.image(color=color, width=width)[..., ::-1]).save(stream, "PNG")
        return stream.getvalue()

    def __repr__(self) -> str:
        layers = self._scene.layers
        total = sum(len(layer.usable) for layer in layers)
        clouds = f"{len(layers)} cloud{'s' * (len(layers) > 1)}"
        return f"CloudView({clouds}, {sum(map(len, layers)):,} of {total:,} points)"

    def _repr_html_(self) -> str:
        return inline_frame(self.html())

    def _repr_png_(self) -> bytes:
        """Serve the viewers that run no scripts, such as a notebook's PDF export."""
        return self._png("auto", _NOTEBOOK_WIDTH)


@serial_blas()
def view_clouds(
    clouds: CloudLike | Iterable[CloudLike],
    poses: Iterable[ArrayLike] | None = None,
    *,
    names: Iterable[object] | None = None,
    figures: Mapping[str, object] | None = None,
    up: str = "auto",
    max_points: int = MAX_POINTS,
) -> CloudView:
    """Prepare a view of one or more point clouds.

    Parameters
    ----------
    clouds : cloud, or list of clouds
        Each a path, an array, a `Cloud`, a `Target` or an Open3D cloud.
    poses : list of (4, 4) arrays, optional
        One for each cloud, into a common frame. The view then has a before and an after.
    names : list of str, optional
        For the legend. By default, the names of the files.
    figures : dict, optional
        Text or numbers to show beside the clouds, by label. A "Warning" is highlighted.
    up : {"auto", "x", "y", "z", "-x", "-y", "-z"}
        The axis that points up. "auto" judges it from the shape of the first cloud that stays put.
    max_points : int
        Of all the clouds together. Larger ones are thinned, and the view says so.

    Returns
    -------
    CloudView
    """
    given = _as_list(clouds)
    one_of(up, "up", ("auto", *AXES))
    max_points = whole_number(max_points, "max_points", len(given))
    texts = texts_of(figures)
    labels = default_names(given) if names is None else _one_each(names, "names", given)
    if poses is not None:
        poses = [as_pose(p, f"poses[{i}]") for i, p in enumerate(_one_each(poses, "poses", given))]
    labels = [one_line(str(label)) for label in labels]
    loaded = [load_cloud(cloud, label) for cloud, label in zip(given, labels)]
    scene = Scene(loaded, poses, labels, texts, up, max_points)
    if len(scene.moving) == 1:
        known = {label.lower() for label in texts}
        scene.figures |= {k: v for k, v in _motion(scene).items() if k.lower() not in known}
    return CloudView(scene)


def view_registration(
    source: CloudLike,
    target: CloudLike,
    registration: Any,
    *,
    names: Iterable[object] | None = None,
    figures: Mapping[str, object] | None = None,
    up: str = "auto",
    max_points: int = MAX_POINTS,
) -> CloudView:
    """Prepare a view of `source` and `target`, before and after they were aligned.

    `registration` is a `Registration`, whose figures are shown too, or a 4x4 matrix from the
    source to the target. The options are those of `view_clouds`.
    """
    matrix = as_pose(getattr(registration, "matrix", registration), "registration")
    if names is None:
        names = default_names([source, target], ["source", "target"])
    if isinstance(figures, Mapping | None):
        figures = {**_verdict(registration), **(figures or {})}
    poses = [matrix, np.eye(4)]
    return view_clouds(
        [source, target], poses, names=names, figures=figures, up=up, max_points=max_points
    )


def check_view_output(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before the work starts, a file that a view cannot be saved as."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file to write, got {type(path).__name__}")
    if Path(path).suffix.lower() not in _PAGES + _PICTURES:
        raise InputError(f"{path}: a view is saved as an .html or a .png file")
    return check_writable(path, inputs=inputs)


def default_names(clouds: Sequence[object], unnamed: Sequence[str] = ()) -> list[str]:
    """Name files by as little of their paths as tells them apart, and other clouds by number."""
    unnamed = unnamed or [f"cloud {index + 1}" for index in range(len(clouds))]
    paths = [
        Path(cloud if isinstance(cloud, str | os.PathLike) else name).parts
        for cloud, name in zip(clouds, unnamed)
    ]
    depth = 1
    while len({parts[-depth:] for parts in paths}) < len(set(paths)):
        depth += 1
    return [str(Path(*parts[-depth:])) for parts in paths]


def texts_of(figures: Mapping[str, object] | None) -> dict[str, str]:
    """Return the labels and values of figures, each as one line."""
    if not isinstance(figures, Mapping | None):
        raise InputError(f"figures must be a dict of values by label, got {type(figures).__name__}")
    return {one_line(label): one_line(value) for label, value in (figures or {}).items()}


def _as_list(clouds: object) -> list[Any]:
    if not isinstance(clouds, list | tuple | Iterator):
        return [clouds]
    listed = list(clouds)
    if not listed:
        raise InputError("clouds is empty; give at least one cloud")
    first = listed[0]
    is_row = isinstance(first, list | tuple | np.ndarray) and len(first) > 0
    return [listed] if is_row and isinstance(first[0], numbers.Real) else listed


def load_cloud(cloud: CloudLike, name: str) -> Cloud:
    """Take a `Target` too, without importing it and Numba with it."""
    points = None if isinstance(cloud, Cloud) else getattr(cloud, "points", None)
    return as_cloud(points if isinstance(points, np.ndarray) else cloud, name)


def _one_each(values: object, name: str, clouds: Sequence[object]) -> list[Any]:
    listed = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if len(listed) != len(clouds):
        raise InputError(f"{name} must have one entry for each of the {len(clouds)} clouds")
    return listed


def _verdict(registration: Any) -> dict[str, object]:
    if not hasattr(registration, "overlap"):
        return {}
    figures = {"Overlap": f"{registration.overlap:.0%}", "RMSE": registration.rmse}
    if not math.isnan(confidence := getattr(registration, "confidence", math.nan)):
        figures["Confidence"] = f"{confidence:.2f}"
    if not registration.converged:
        figures["Converged"] = False
    if len(registration.unconstrained):
        figures["Free motions"] = len(registration.unconstrained)
    return figures


def _motion(scene: Scene) -> dict[str, str]:
    """Describe the one pose that moves. Far from the origin, its last column tells nothing."""
    pose, layer = scene.poses["after"][scene.moving[0]], scene.layers[scene.moving[0]]
    points = scene.clouds[scene.moving[0]]
    scale, centre = scale_of(pose), points[layer.usable].mean(0, np.float64, keepdims=True)
    turn = pose[:3, :3] / scale
    figures = {}
    if np.allclose(turn @ turn.T, np.eye(3), atol=_SKEW) and np.linalg.det(turn) > 0:
        sine = float(np.linalg.norm(turn - turn.T)) / math.sqrt(2)
        figures["Rotation"] = f"{math.degrees(math.atan2(sine, np.trace(turn) - 1)):.2f}°"
    figures["Centre moved"] = number(float(np.linalg.norm(moved(centre, pose) - centre)))
    return figures | ({"Scale": f"{scale:.6g}"} if abs(scale - 1) > _SCALED else {})
