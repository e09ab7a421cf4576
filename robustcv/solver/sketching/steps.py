"""The sketches of a front-end's reweighted steps, as the caller's `SolverOptions` choose them."""

from collections.abc import Iterator

import numpy as np

from robustcv.solver.options import SolverOptions
from robustcv.solver.rows.tiles import Matrix, draw_key
from robustcv.solver.sketching.operators import OBLIVIOUS, LeverageSampling, Sketch
from robustcv.solver.sketching.randomized import scaled_leverages

_ROWS_PER_UNKNOWN, _LEAST_ROWS = 100, 1000  # of a sketch whose size was not given
_FEWEST_PER_UNKNOWN = 20  # the error of a step is then about a fifth of the noise
_SLOW = ("gaussian", "sparse-sign", "cauchy")  # their cost grows with the size
_USUAL = {"sketch-once": "uniform", "sketch-iterative": "countsketch"}
_FIXED = {"sampled": "leverage", "irrlr": "srht"}


def choose_sketch(options: SolverOptions, count: int, width: int) -> tuple[str, int]:
    """Return the kind and the size of the sketch of `count` rows with `width` unknowns."""
    kind = _FIXED.get(options.method, options.sketch)
    if kind == "auto":
        kind = _USUAL.get(options.method, "countsketch")
    usual = max(_ROWS_PER_UNKNOWN * width, _LEAST_ROWS, count // 100)
    return kind, options.sketch_size or (_FEWEST_PER_UNKNOWN * width if kind in _SLOW else usual)


def step_size(options: SolverOptions, count: int, width: int) -> int | None:
    """Return the rows of each step's sketch, or None if the steps should take all the rows.

    One `sketch_size` serves fits of very different widths, so here it has a floor.
    """
    size = max(choose_sketch(options, count, width)[1], _FEWEST_PER_UNKNOWN * width)
    return size if options.method in _USUAL | _FIXED and size < count else None


def step_sketches(options: SolverOptions, rows: Matrix, size: int) -> Iterator[Sketch]:
    """Yield each step's sketch: a new one for "sketch-iterative", and else always the first."""
    rng, count = np.random.default_rng(options.seed), rows.shape[0]
    kind = choose_sketch(options, *rows.shape)[0]
    if kind == "cauchy":  # it keeps l1 norms, and a step is least squares
        kind = "countsketch"
    scores = scaled_leverages(rows, None, "l2", rng) + 1 / count if kind == "leverage" else None
    key = draw_key(rng)
    while True:
        if scores is None:
            yield OBLIVIOUS[kind](count, size, seed=key)
        else:
            yield LeverageSampling(scores, size, seed=key)
        if options.method == "sketch-iterative":
            key = draw_key(rng)
