"""The choice of method and sketch, which every front-end passes through to the solver."""

import logging
from dataclasses import dataclass
from typing import Any

from robustcv.checks import one_of, whole_number

log = logging.getLogger(__name__)

METHODS = ("auto", "exact", "irls", "sketch-once", "sketch-iterative", "irrlr", "sampled")
ESTIMATORS = ("auto", "l1", "l2")  # of the front-ends: their own robust fit, or a plain norm
SKETCHES = (
    "auto",
    "uniform",
    "countsketch",
    "leverage",
    "srht",
    "gaussian",
    "sparse-sign",
    "cauchy",
)
# The sketches of the methods that leave no choice.
OWN_SKETCHES = {
    "exact": ("uniform", "leverage"),
    "irls": (),
    "irrlr": ("srht",),
    "sampled": ("leverage",),
}


@dataclass(frozen=True)
class SolverOptions:
    """The `method`, `sketch`, `sketch_size` and `seed` of `solve`, checked.

    A sketch that is named without a method brings "sketch-iterative" with it.
    """

    method: str = "auto"
    sketch: str = "auto"
    sketch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of(self.method, "method", METHODS)
        one_of(self.sketch, "sketch", SKETCHES)
        if self.sketch_size is not None:
            whole_number(self.sketch_size, "sketch_size", 1)
        object.__setattr__(self, "seed", whole_number(self.seed, "seed"))
        if self.sketch == "auto":
            return
        if self.method == "auto":
            object.__setattr__(self, "method", "sketch-iterative")
        elif self.sketch not in OWN_SKETCHES.get(self.method, SKETCHES):
            log.warning(
                "method %r does not use the %s sketch; sketch-once and sketch-iterative do",
                self.method,
                self.sketch,
            )
            object.__setattr__(self, "sketch", "auto")  # so that a job's many fits say it once

    @property
    def automatic(self) -> bool:
        """Whether every choice is left to the solver."""
        return self.method == "auto" and self.sketch == "auto" and self.sketch_size is None

    @property
    def keywords(self) -> dict[str, Any]:
        """The same choices, for a public function."""
        return dict(vars(self))


AUTOMATIC = SolverOptions()
