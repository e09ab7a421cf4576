"""The Open3D window. Its keys switch between before, after and the colourings."""

import functools
import logging
import time
from types import ModuleType
from typing import Any

import numpy as np

from robustcv.errors import MissingExtraError
from robustcv.extras import require
from robustcv.views import palette
from robustcv.views.camera import frame
from robustcv.views.captions import Sheet
from robustcv.views.display import NoWindowError, working_display
from robustcv.views.picture import RELIEF
from robustcv.views.raster import brightness, facing, lit
from robustcv.views.scene import Scene

log = logging.getLogger(__name__)

_SIZE = 1200, 860
_FOCAL = 0.5 / np.tan(np.radians(15))  # of Open3D's camera at 30 degrees, in window heights
_LETTER, _DOTS, _POINT = 15, (2, 6), 1.7  # pixels; pixels; radii of a disc
_ROOM, _LIFT = 0.84, 0.07  # of the height: the points stay above the caption
_NEAR, _CAPTION, _WILD, _POLL = 0.02, 0.0202, 100, 0.01  # of the distance; of the outline; seconds
_NAMES = {"scan": "by scan", "own": "own colours", "residual": "residual", "height": "height"}


def show_window(scene: Scene, coloring: str) -> None:
    """Show the scene until the window is closed."""
    with working_display():
        try:
            open3d = require("open3d", extra="open3d", purpose="a window")
        except MissingExtraError as error:
            raise NoWindowError(str(error)) from error
        with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
            visualizer = open3d.visualization.VisualizerWithKeyCallback()
            title = "robustcv: " + ", ".join(layer.name for layer in scene.layers[:3])
            if not visualizer.create_window(title, *_SIZE):
                raise NoWindowError("Open3D could not open a window with OpenGL on this display")
            try:
                _Window(open3d, visualizer, scene, coloring).run()
            finally:
                visualizer.destroy_window()


class _Window:
    """The points, and a caption that is kept in front of the camera: Open3D draws no text."""

    def __init__(self, open3d: ModuleType, visualizer: Any, scene: Scene, coloring: str) -> None:
        self.open3d, self.visualizer, self.scene = open3d, visualizer, scene
        self.state, self.coloring, self.is_cut = "after", coloring, scene.cut is not None
        self.points, self.caption = open3d.geometry.PointCloud(), open3d.geometry.TriangleMesh()
        self.control = visualizer.get_view_control()
        self._corners = np.empty((0, 2))  # of the caption's rectangles, in pixels
        self._caption_depth = 1.0  # just beyond the near plane
        self._captioned: object = None  # what the caption was last written for
        self._seen: object = None  # the camera that it was last placed for

    def run(self) -> None:
        options = self.visualizer.get_render_option()
        options.background_color, options.light_on = np.divide(palette.PAPER, 255), False
        options.mesh_show_back_face = True
        self._fill()
        self.visualizer.add_geometry(self.points)
        self._reset()
        self._follow_camera()
        self.visualizer.add_geometry(self.caption, reset_bounding_box=False)
        for key in " ABCRT0":
            self.visualizer.register_key_callback(ord(key), functools.partial(self._press, key))
        log.info("the window is open; Q closes it")
        # Open3D's own loop would not let Ctrl-C through.
        while self.visualizer.poll_events():
            if not self._follow_camera():
                time.sleep(_POLL)

    def _press(self, key: str, _: object) -> bool:
        scene, was = self.scene, self.state
        has_residual = "residual" in scene.colorings
        plain = "scan" if self.coloring == "residual" else self.coloring
        if key == " " and has_residual and self.state == "after" and self.coloring != "residual":
            self.coloring = "residual"
        elif key == " ":  # before, after, residual, and round again
            self.state, self.coloring = scene.states[0] if was == "after" else "after", plain
        elif key in "BA":
            self.state = scene.states[0] if key == "B" else "after"
        elif key == "R" and has_residual:
            self.coloring = "residual" if self.coloring == plain else plain
        elif key == "C":
            turn = scene.colorings.index(self.coloring) + 1
            self.coloring = scene.colorings[turn % len(scene.colorings)]
        elif key == "T":
            self.is_cut = not self.is_cut and scene.cut is not None
        self._fill()
        if key == "0" or not np.array_equal(scene.outline(was), scene.outline(self.state)):
            self._reset()
        return False

    def _fill(self) -> None:
        """Give Open3D the points of this state, lit from where the first camera stands."""
        scene, vectors = self.scene, self.open3d.utility.Vector3dVector
        discs = scene.discs(self.state)
        light = brightness(facing(discs.normals, scene.viewpoint.basis))
        colors = lit(scene.colors(self.state, self.coloring), light, RELIEF[self.coloring])
        # Open3D takes its steps and its depth range from the bounds, so wild points are left out.
        kept = np.abs(discs.points).max(axis=1) <= _WILD * np.abs(scene.outline(self.state)).max()
        if self.is_cut:
            kept &= discs.points @ scene.viewpoint.up <= scene.cut
        self.points.points = vectors(discs.points[kept])
        self.points.colors = vectors(colors[kept] / 255)
        self.visualizer.update_geometry(self.points)

    def _reset(self) -> None:
        width, height = self._size()
        scene, control = self.scene, self.control
        room = width, int(_ROOM * height)
        camera = frame(scene.outline(self.state), scene.viewpoint.basis, room)
        distance = camera.distance * _FOCAL * height / camera.focal(room)
        self.visualizer.reset_view_point(reset_bounding_box=True)
        control.change_field_of_view((30 - control.get_field_of_view()) / 5)  # in steps of 5
        control.set_lookat(camera.target - _LIFT * distance / _FOCAL * camera.basis[1])
        control.set_front(camera.basis[2])
        control.set_up(camera.basis[1])
        extent = self.points.get_axis_aligned_bounding_box().get_max_extent()
        control.set_zoom(0.5 * distance / _FOCAL / (extent or 1))
        control.set_constant_z_near(_NEAR * distance)
        self._caption_depth = _CAPTION * distance
        diameter = _POINT * np.median(scene.discs(self.state).radii) * _FOCAL * height / distance
        self.visualizer.get_render_option().point_size = float(np.clip(round(diameter), *_DOTS))

    def _size(self) -> tuple[int, int]:
        intrinsic = self.control.convert_to_pinhole_camera_parameters().intrinsic
        return (intrinsic.width, intrinsic.height) if intrinsic.width > 0 else _SIZE

    def _follow_camera(self) -> bool:
        """Keep the caption still on the screen. Tell whether anything changed."""
        camera = self.control.convert_to_pinhole_camera_parameters()
        width, height = camera.intrinsic.width, camera.intrinsic.height
        focal = camera.intrinsic.get_focal_length()[0]
        subject = self.state, self.coloring, self.is_cut, width, height
        seen = subject, focal, self._caption_depth, camera.extrinsic.tobytes()
        if seen == self._seen or width <= 0:  # an orthographic camera has no size
            return False
        if subject != self._captioned:
            self._write_caption(width, height)
        self._captioned, self._seen = subject, seen
        rays = (self._corners - (width / 2, height / 2)) / focal
        local = np.column_stack([rays, np.ones(len(rays))]) * self._caption_depth
        placed = (local - camera.extrinsic[:3, 3]) @ camera.extrinsic[:3, :3]
        self.caption.vertices = self.open3d.utility.Vector3dVector(placed)
        self.visualizer.update_geometry(self.caption)
        self.visualizer.update_renderer()
        return True

    def _write_caption(self, width: int, height: int) -> None:
        pixels = self._sheet(max(width, 400), max(_LETTER, height // 60)).pixels()
        corners, colors = _rectangles(pixels)
        self._corners = corners + np.array([0, height - len(pixels) - _LETTER // 2])
        triangles = 4 * np.arange(len(colors))[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])
        utility = self.open3d.utility
        self.caption.triangles = utility.Vector3iVector(triangles.reshape(-1, 3).astype(np.int32))
        self.caption.vertex_colors = utility.Vector3dVector(np.repeat(colors / 255, 4, axis=0))

    def _sheet(self, width: int, letter: int) -> Sheet:
        scene, sheet = self.scene, Sheet(width, letter)
        keys = ["Space: next view"] if len(scene.states) > 1 or len(scene.layers) > 1 else []
        if len(scene.states) > 1:
            sheet.item("Showing", f"{self.state}, {_NAMES[self.coloring]}")
            keys += ["B: before", "A: after"]
        sheet.legend(scene, self.coloring)
        sheet.new_line()
        for label, value in scene.figures.items():
            sheet.item(label, value)
        sheet.new_line()
        drawn = sum(len(layer) for layer in scene.layers)
        if drawn < (total := sum(np.count_nonzero(layer.usable) for layer in scene.layers)):
            sheet.sentence(f"Thinned to {drawn:,} of {total:,} points.")
        keys += ["R: residual"] if "residual" in scene.colorings else []
        keys += ["T: ceiling"] if scene.cut is not None else []
        for key in [*keys, "C: colours", "0: reset", "Q: close"]:
            sheet.item(key)
        return sheet


def _rectangles(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the four corners and the colour of each run of equal pixels in a row."""
    starts = np.ones(pixels.shape[:2], bool)
    starts[:, 1:] = (pixels[:, 1:] != pixels[:, :-1]).any(axis=2)
    top, left = np.nonzero(starts)
    right = np.where(np.roll(left, -1) > 0, np.roll(left, -1), pixels.shape[1])
    corners = np.stack([left, top, right, top, right, top + 1, left, top + 1], axis=1)
    return corners.reshape(-1, 2), pixels[top, left]
