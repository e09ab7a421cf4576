"""The choice of method and sketch, which every front-end passes through to the solver."""

from dataclasses import dataclass

from robustcv.checks import one_of, whole_number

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


@dataclass(frozen=True)
class SolverOptions:
    """The `method`, `sketch` and `sketch_size` of `solve`, checked."""

    method: str = "auto"
    sketch: str = "auto"
    sketch_size: int | None = None

    def __post_init__(self) -> None:
        one_of(self.method, "method", METHODS)
        one_of(self.sketch, "sketch", SKETCHES)
        if self.sketch_size is not None:
            whole_number(self.sketch_size, "sketch_size", 1)

    @property
    def automatic(self) -> bool:
        """Whether every choice is left to the solver."""
        return self.method == "auto" and self.sketch == "auto" and self.sketch_size is None


AUTOMATIC = SolverOptions()
