"""One pose that was tried, with the evidence for it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from robustcv.clouds.pairing import Pairing
from robustcv.clouds.poses import Pivot
from robustcv.clouds.verdict import NO_VOTES, SURE, TRUSTED, Agreement


@dataclass(eq=False)
class Attempt:
    """A pose between the two scans' local frames."""

    pose: np.ndarray
    pairing: Pairing
    votes: Agreement = NO_VOTES
    score: float = 0.0
    extent: float = 0.0  # the share of a scan that lies on the other
    converged: bool = False
    free: np.ndarray = field(default_factory=lambda: np.empty((0, 7)))
    certainty: np.ndarray = field(default_factory=lambda: np.zeros((7, 7)))  # of a twist
    twin_rmse: float | None = None  # if the scans hold the very same points
    twin_overlap: float | None = None
    symmetric: bool = False  # other poses fit as well
    objection: str = ""  # a reason to refuse the pose whatever its score

    @cached_property
    def pivot(self) -> Pivot:
        """Where the twists of `free` and `certainty` act. Its first use fixes it."""
        return self.pairing.pivot(self.pose)

    @property
    def trusted(self) -> bool:
        """Whether the pose may be returned, if none better is found."""
        return self.score >= TRUSTED and not self.objection

    @property
    def sure(self) -> bool:
        """Whether there is no need to look for a better one."""
        return self.score >= SURE and not self.objection

    @property
    def merit(self) -> float:
        """What ranks poses."""
        twins = 0.0 if self.twin_rmse is None else 0.2
        return self.trusted + self.score + 0.3 * self.extent + twins

    def differs_from(self, other: "Attempt") -> bool:
        """Tell another pose from the same one found again."""
        return self.pairing.moved_by(self.pose, other.pose) > 1.5

    def held_certainty(self) -> np.ndarray:
        """Return the certainty without what noisy normals add along the free motions."""
        if not len(self.free):
            return self.certainty
        keep = np.eye(7) - np.linalg.pinv(self.free) @ self.free
        return keep @ self.certainty @ keep
