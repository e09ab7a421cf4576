"""The colours of every view, as RGB. Colour-blind readers can tell them apart."""

import numpy as np

# Okabe and Ito's set, "Color Universal Design" (2008).
ORANGE = (230, 159, 0)
BLUE = (0, 114, 178)
GREEN = (0, 158, 115)
PURPLE = (204, 121, 167)
SKY = (86, 180, 233)
VERMILION = (213, 94, 0)
YELLOW = (240, 228, 66)
SCANS = (ORANGE, BLUE, GREEN, PURPLE, SKY, VERMILION, YELLOW)

PAPER = (255, 255, 255)
INK = (28, 33, 40)
FAINT_INK = (92, 101, 112)
RULE = (221, 225, 230)
BEYOND = (178, 178, 178)  # a point that is off the scale

# Viridis (van der Walt and Smith, CC0) at 1/8, 2/8, ... 1. Its darkest end would hide the shading.
_VIRIDIS = np.array(
    [
        (71, 45, 123),
        (59, 82, 139),
        (44, 114, 142),
        (33, 145, 140),
        (40, 174, 128),
        (94, 201, 98),
        (173, 220, 48),
        (253, 231, 37),
    ]
)


def ramp(shares: np.ndarray) -> np.ndarray:
    """Return a uint8 colour for each share from 0 to 1. Lightness rises with the share."""
    stops = np.linspace(0, 1, len(_VIRIDIS))
    channels = [np.interp(shares, stops, channel) for channel in _VIRIDIS.T]
    return np.rint(np.stack(channels, axis=-1)).astype(np.uint8)


def scan_color(index: int) -> tuple[int, int, int]:
    """Return the colour of a scan. Past the seventh, the set returns in paler tints."""
    turn, place = divmod(index, len(SCANS))
    white = (0.0, 0.5, 0.25)[turn % 3]
    red, green, blue = (round(value + white * (255 - value)) for value in SCANS[place])
    return red, green, blue
