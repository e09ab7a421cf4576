"""Fonts, and numbers as a legend writes them."""

import contextlib
import math
import numbers
import unicodedata

import numpy as np
from PIL import ImageFont

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont
_REGULAR = ("DejaVuSans.ttf", "segoeui.ttf", "Arial.ttf", "LiberationSans-Regular.ttf")
_BOLD = ("DejaVuSans-Bold.ttf", "segoeuib.ttf", "Arial Bold.ttf", "LiberationSans-Bold.ttf")


def font(size: int, *, bold: bool = False) -> Font:
    """Return a system font, which has more alphabets than Pillow's own, or else that one."""
    for name in _BOLD if bold else _REGULAR:
        with contextlib.suppress(OSError, ImportError):
            return ImageFont.truetype(name, size)
    try:
        return ImageFont.load_default(size)
    except (TypeError, ImportError):  # Pillow 10.0, or no FreeType
        return ImageFont.load_default()


def drawable(text: str, face: Font) -> str:
    """Return `text` with a question mark for each letter that a bitmap font would fail on."""
    if isinstance(face, ImageFont.FreeTypeFont):
        return text
    return text.encode("latin-1", "replace").decode("latin-1")


def shortened(text: str, face: Font, width: float) -> str:
    """Cut the middle out of `text` until it fits `width`: file names differ at both ends."""
    text = drawable(text, face)
    short, half = text, min(len(text) // 2, 200)
    while half > 1 and face.getlength(short) > width:
        half -= 1
        short = f"{text[:half]}...{text[-half:]}"
    return short


def one_line(value: object) -> str:
    """Return a name or a figure as text, with control codes and undecodable bytes spelt out."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        return number(float(value))
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in str(value))


def number(value: float) -> str:
    """Write three significant digits, or the whole part of a large number."""
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:.3g}"


def round_below(value: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most `value`."""
    power = math.floor(math.log10(value) + 1e-9)
    return max(step for lead in (1, 2, 5) if (step := float(f"{lead}e{power}")) <= value * 1.000001)


def ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Return two to five round values of a range, each as its share of the range and its text."""
    step = round_below((high - low) / 2)
    counts = range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    return [((count * step - low) / (high - low), f"{count * step:.10g}") for count in counts]
