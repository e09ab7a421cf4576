"""What the pipeline needs to know about a kind of transform."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np


@dataclass(frozen=True, eq=False)
class Model:
    """A group of homogeneous matrices that act on points of `dim` coordinates.

    Attributes
    ----------
    name : str
        As messages have it, with its article.
    sample_size : int
        How many matches in general position determine a member.
    span : int
        The dimension that those points must span: 1 a line, 2 a plane, 3 space.
    generators : (parameters, dim + 1, dim + 1) array
        A small step from M is ``(I + sum_k x[k] * generators[k]) @ M``.
    propose : kernel
        ``propose(points, samples, matrices, usable)`` puts in ``matrices[k]`` the member through
        the matches ``points[samples[k]]``, each a row of source then target coordinates. It sets
        ``usable[k]`` to 1, to -1 for a reflection, or to 0 where the sample cannot be right.
    nearest : function, optional
        Takes a (dim, dim) linear part that a step has moved off the group back onto it.
    keeps_size : bool
        Whether members keep lengths, so that both sides must be measured in one unit.
    projective : bool
        Whether the last row of a member is free.
    """

    name: str
    dim: int
    sample_size: int
    span: int
    generators: np.ndarray
    propose: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]
    nearest: Callable[[np.ndarray], np.ndarray] | None = None
    keeps_size: bool = False
    projective: bool = False


def entries(dim: int, places: list[tuple[int, int]]) -> np.ndarray:
    """Return the generators that each change one entry of the matrix."""
    generators = np.zeros((len(places), dim + 1, dim + 1))
    for generator, place in zip(generators, places):
        generator[place] = 1
    return generators


def motions(dim: int) -> np.ndarray:
    """Return the generators of shifts and turns."""
    turns = entries(dim, list(combinations(range(dim), 2)))
    shifts = entries(dim, [(axis, dim) for axis in range(dim)])
    return np.concatenate([shifts, turns - turns.transpose(0, 2, 1)])
