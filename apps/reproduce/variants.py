"""The ways to run the solver that the sketched IRLS paper compares, and our default."""

from dataclasses import dataclass
from typing import Any

DEFAULT = "robustcv default"
CANONICAL = "canonical IRLS"


@dataclass(frozen=True)
class Variant:
    """A `method` and a `sketch`, as every call of robustcv takes them."""

    method: str
    sketch: str = "auto"

    @property
    def label(self) -> str:
        plain = {"auto": DEFAULT, "irls": CANONICAL}
        return plain.get(self.method) or f"{self.sketch}, {self.method.removeprefix('sketch-')}"

    def options(self, sketch_size: int, **limits: Any) -> dict[str, Any]:
        """Return the keywords of the call. The default is given none, as a user would call it."""
        if self.method == "auto":
            return {}
        size = None if self.method == "irls" else sketch_size
        return {"method": self.method, "sketch": self.sketch, "sketch_size": size, **limits}


def both_modes(*sketches: str) -> tuple[Variant, ...]:
    """Return sketch-once and sketch-iterative for each of these sketches."""
    modes = "sketch-once", "sketch-iterative"
    return tuple(Variant(mode, sketch) for sketch in sketches for mode in modes)


AUTO, IRLS = Variant("auto"), Variant("irls")
# From its section 5.2 on, the paper keeps to these two sketches.
USUAL = (IRLS, *both_modes("uniform", "countsketch"), AUTO)
