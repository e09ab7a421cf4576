"""Legends and lines of text, drawn with Pillow for the picture and the window."""

import functools
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from robustcv.views import palette
from robustcv.views.lettering import drawable, font, shortened, ticks
from robustcv.views.scene import Scale, Scene

Color = tuple[int, int, int]
_MOST_NAMES = 21  # three rounds of the palette. Lengths below are in heights of a letter.


class Sheet:
    """A strip of paper that is written from left to right, then down, and cut to what it holds."""

    def __init__(self, width: int, letter: int) -> None:
        self.width, self.letter = width, letter
        self._font = functools.cache(lambda bold: font(letter, bold=bold))
        self._lines: list[Image.Image] = []
        self._x = self._right = width - 1.5 * letter

    def new_line(self) -> None:
        """Make the next item start a line."""
        self._x = self._right

    def item(self, label: str, value: str = "", swatch: Color | None = None) -> None:
        """Write a faint label and a bold value, or a label after a colour, kept on one line."""
        plain, bold, letter = self._font(False), self._font(True), self.letter
        label = shortened(label, plain, (self.width - 5 * letter) / (2 if value else 1))
        indent = 1.4 * letter if swatch else 0
        lead = indent + plain.getlength(label + " ")
        first, *rest = self._wrapped(value, True, self.width - 3 * letter - lead)
        draw, x = self._room(lead + bold.getlength(first), gap=1.5 * letter)
        if swatch:
            draw.ellipse((x, 0.4 * letter, x + 0.95 * letter, 1.35 * letter), swatch)
        draw.text(
            (x + indent, letter / 4), label, palette.INK if swatch else palette.FAINT_INK, plain
        )
        ink = palette.VERMILION if label == "Warning" else palette.INK
        draw.text((x + lead, letter / 4), first, ink, bold)
        for line in rest:
            self.new_line()
            draw, x = self._room(0)
            draw.text((x + lead, letter / 4), line, ink, bold)
            self.new_line()

    def sentence(self, text: str) -> None:
        """Write faint text, over several lines if it needs them."""
        for line in self._wrapped(text, False, self.width - 3 * self.letter):
            draw, x = self._room(self._font(False).getlength(line), gap=self.letter)
            draw.text((x, self.letter / 4), line, palette.FAINT_INK, self._font(False))

    def ramp(self, scale: Scale) -> None:
        """Draw a colour scale with its numbers below it."""
        letter, plain = self.letter, self._font(False)
        marks = ticks(scale.low, scale.high)
        widest = max(plain.getlength(text) for _, text in marks)
        length = int(min(max(20 * letter, 5 * widest + 4 * letter), self.width - 10 * letter))
        self.item(f"{scale.title}, in the scans' units")
        self.new_line()
        draw, left = self._room(length, gap=1.5 * letter)
        for column, color in enumerate(palette.ramp(np.linspace(0, 1, length)).tolist()):
            draw.line((left + column, 0.4 * letter, left + column, 1.35 * letter), tuple(color))
        for share, _ in marks:
            x = left + share * (length - 1)
            draw.line((x, 1.35 * letter, x, 1.7 * letter), palette.INK)
        if scale.beyond:
            self.item(scale.beyond, swatch=palette.BEYOND)
        self.new_line()
        draw, _ = self._room(length)
        for share, text in marks:
            x = max(left + share * length - plain.getlength(text) / 2, 2)
            draw.text((x, 0), text, palette.INK, plain)
        self.new_line()

    def legend(self, scene: Scene, coloring: str) -> None:
        """Say what the colours mean."""
        if scale := scene.scale(coloring):
            for index, color in scene.marks.items():
                self.item(scene.layers[index].name, swatch=color)
            self.ramp(scale)
            return
        for index, layer in enumerate(scene.layers[:_MOST_NAMES]):
            if coloring == "own" and layer.colors is not None:
                self.item(layer.name)
            else:
                self.item(layer.name, swatch=scene.marks.get(index, palette.scan_color(index)))
        if len(scene.layers) > _MOST_NAMES:
            self.item(f"and {len(scene.layers) - _MOST_NAMES} more")

    def pixels(self) -> np.ndarray:
        """Return what was written, as RGB."""
        return np.concatenate([np.asarray(line) for line in self._lines])

    def _room(self, width: float, gap: float = 0) -> tuple[ImageDraw.ImageDraw, float]:
        """Return the pen of a line that has `width` free, and where the free part starts."""
        if self._x + width >= self._right:
            size = self.width, round(1.75 * self.letter)
            self._lines.append(Image.new("RGB", size, palette.PAPER))
            self._x = 1.5 * self.letter
        start, self._x = self._x, self._x + width + gap
        return ImageDraw.Draw(self._lines[-1]), start

    def _wrapped(self, text: str, bold: bool, width: float) -> Sequence[str]:
        face, lines = self._font(bold), [""]
        for word in drawable(text, face).split():
            longer = f"{lines[-1]} {word}".strip()
            if lines[-1] and face.getlength(longer) > width:
                lines.append("")
                longer = word
            lines[-1] = shortened(longer, face, width)
        return lines
