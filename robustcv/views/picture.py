"""The still picture: before and after side by side, over a legend and the figures."""

import numpy as np
from PIL import Image, ImageDraw

from robustcv.threads import parallel_map
from robustcv.views import palette
from robustcv.views.camera import Camera, frame
from robustcv.views.captions import Sheet
from robustcv.views.lettering import font, round_below
from robustcv.views.raster import render
from robustcv.views.scene import Discs, Scene

# How strongly each colouring is shaded: a colour that is read off a scale must stay near itself.
RELIEF = {"scan": 1.0, "own": 0.55, "residual": 0.45, "height": 0.6}
_MOST_NOTES, _LETTERS = 6, 88  # sentences; heights of a letter, the unit of the layout, in a width
_LEAST_LETTER, _LARGE = 11, 2000  # pixels: still legible; a panel that needs no supersampling
_SHAPES, _HALF_SHAPES = (0.5, 0.75), (0.62, 1.1)  # height over width: of one panel; of one of two


def draw_picture(scene: Scene, coloring: str, width: int) -> np.ndarray:
    """Return the RGB picture. Its height follows from the scene's shape and the text."""
    letter, across = max(_LEAST_LETTER, round(width / _LETTERS)), width // len(scene.states)
    size = across, round(across * _tallness(scene))
    colors = [scene.colors(state, coloring) for state in scene.states]
    panels = parallel_map(
        lambda job: _panel(scene, job[0], job[1], RELIEF[coloring], size, letter),
        zip(scene.states, colors),
    )
    top = np.full((len(panels[0]) + letter, width, 3), palette.PAPER, np.uint8)
    top[:-letter, : across * len(panels)] = np.concatenate(panels, axis=1)
    top[letter : -2 * letter, across : across + 1] = top[-letter] = palette.RULE
    margin = np.full((letter, width, 3), palette.PAPER, np.uint8)
    return np.concatenate([top, _footer(scene, coloring, width, letter), margin])


def _tallness(scene: Scene) -> float:
    spans = [np.ptp(scene.outline(s) @ scene.viewpoint.basis[:2].T, axis=0) for s in scene.states]
    tallness = max(high / wide if wide else 1 for wide, high in spans)
    return float(np.clip(tallness, *(_HALF_SHAPES if len(spans) > 1 else _SHAPES)))


def _panel(
    scene: Scene, state: str, colors: np.ndarray, relief: float, size: tuple[int, int], letter: int
) -> np.ndarray:
    discs = scene.discs(state)
    if scene.cut is not None:
        kept = discs.points @ scene.viewpoint.up <= scene.cut
        discs, colors = Discs(*(part[kept] for part in discs)), colors[kept]
    camera = frame(scene.outline(state), scene.viewpoint.basis, size)
    fine = 2 if size[0] <= _LARGE else 1  # drawn larger and reduced, for smooth edges
    large = render(discs, colors, camera, (fine * size[0], fine * size[1]), relief, fine)
    head = 3 * letter if len(scene.states) > 1 else letter
    panel = Image.new("RGB", (size[0], head + size[1] + 2 * letter), palette.PAPER)
    panel.paste(Image.fromarray(large).reduce(fine), (0, head))
    draw = ImageDraw.Draw(panel)
    if len(scene.states) > 1:
        title = font(round(1.35 * letter), bold=True)
        draw.text((1.5 * letter, letter), state.capitalize(), palette.INK, title)
    _scale_bar(draw, scene, camera, size, (1.5 * letter, panel.height - letter), letter)
    return np.asarray(panel)


def _scale_bar(
    draw: ImageDraw.ImageDraw,
    scene: Scene,
    camera: Camera,
    size: tuple[int, int],
    start: tuple[float, float],
    letter: int,
) -> None:
    """Draw a round length as it appears at the depth of the camera's target."""
    pixel = scene.unit * camera.distance / camera.focal(size)
    length, (x, y) = round_below(8 * letter * pixel), start
    end, tick = x + length / pixel, y - 0.35 * letter
    draw.line([(x, tick), (x, y), (end, y), (end, tick)], palette.FAINT_INK, max(1, letter // 9))
    draw.text((end + letter / 2, y - 0.85 * letter), f"{length:g}", palette.FAINT_INK, font(letter))


def _footer(scene: Scene, coloring: str, width: int, letter: int) -> np.ndarray:
    sheet = Sheet(width, letter)
    sheet.legend(scene, coloring)
    sheet.new_line()
    for label, value in scene.figures.items():
        sheet.item(label, value)
    sheet.new_line()
    if scene.cut is not None:
        sheet.sentence("The ceiling is cut away.")
    for note in scene.notes[:_MOST_NOTES]:
        sheet.sentence(note)
    if len(scene.notes) > _MOST_NOTES:
        drawn = sum(len(layer) for layer in scene.layers)
        total = sum(len(layer.usable) for layer in scene.layers)
        sheet.sentence(f"In all, {drawn:,} of {total:,} points are drawn.")
    return sheet.pixels()
