"""Among bracketed frames of one view, choosing the best exposed. The others only fill gaps."""

from collections.abc import Sequence

import numpy as np

from robustcv.panorama.compositing.samples import Samples, top_channel
from robustcv.panorama.compositing.warp import Layer

_SAME_VIEW = 0.88  # the share of each frame that the other covers; a hand drifts less in a burst
_BRACKET_STEP = 0.15  # between the logarithms of two frames' mean levels: about half a stop


def spare_frames(samples: Sequence[Samples], layers: Sequence[Layer]) -> np.ndarray:
    """Return which photos repeat another's view at a worse exposure."""
    spare = np.zeros(len(samples), bool)
    tops = [top_channel(each.levels) for each in samples]
    middles = np.array([(layer.rows.mean(), layer.columns.mean()) for layer in layers])
    # Well exposed is far from both black and white, as in Mertens, Kautz and Van Reeth (2007).
    merits = [np.mean(top * (1 - top)) if len(top) else 0 for top in tops]
    ranked = np.argsort(merits, kind="stable")[::-1]
    for rank, best in enumerate(ranked):
        if spare[best] or not len(tops[best]):
            continue
        rivals, drift = ranked[rank + 1 :], (1 - _SAME_VIEW) * max(layers[best].within.shape)
        for other in rivals[np.abs(middles[rivals] - middles[best]).max(1) < drift]:
            nodes = samples[best].nodes, samples[other].nodes
            _, mine, theirs = np.intersect1d(*nodes, return_indices=True)
            if len(mine) >= _SAME_VIEW * max(map(len, nodes)):
                low, high = sorted((tops[best][mine].mean(), tops[other][theirs].mean()))
                spare[other] |= high > low * np.exp(_BRACKET_STEP)
    return spare
