"""One pose that was tried, with the evidence for it."""

import math
from dataclasses import dataclass, field

import numpy as np

from robustcv.geometry.sim3 import Pivot
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.verify.evidence import NO_VOTES, SURE, TRUSTED, Agreement

TIE = 0.03  # of merit
ONLY_PLAIN = "they meet only on a plain surface, along which they could lie anywhere"


@dataclass(eq=False)
class Attempt:
    """A pose between the two scans' local frames."""

    pose: np.ndarray
    pairing: Pairing
    pivot: Pivot = field(init=False)  # where the twists of `free` and `certainty` act
    votes: Agreement = NO_VOTES
    score: float = 0.0
    extent: float = 0.0  # the share of a scan that lies on the other
    misfit: float = 1.0  # the typical residual, over what the scans' own roughness explains
    converged: bool = False
    free: np.ndarray = field(default_factory=lambda: np.empty((0, 7)))
    certainty: np.ndarray = field(default_factory=lambda: np.zeros((7, 7)))
    twin_rmse: float | None = None  # if the scans hold the same points
    twin_overlap: float | None = None
    doubtful: bool = False  # a better pose may well exist, whatever the score
    symmetric: bool = False  # other poses fit as well
    objection: str = ""  # a reason to refuse the pose, whatever the score

    def __post_init__(self) -> None:
        self.pivot = self.pairing.pivot(self.pose)

    @property
    def trusted(self) -> bool:
        """Whether the pose may be returned, if none better is found."""
        return self.score >= TRUSTED and not self.objection

    @property
    def sure(self) -> bool:
        """Whether there is no need to look for a better one."""
        return self.trusted and not self.doubtful

    @property
    def marginal(self) -> bool:
        """Whether it scores no better than the best wrong poses of look-alike shapes do."""
        return self.score < SURE and not self.votes.convincing

    @property
    def merit(self) -> float:
        """What ranks poses."""
        closeness = -0.04 * math.log(self.misfit + 0.01)
        return self.trusted + self.score + 0.3 * self.extent + closeness

    def differs_from(self, other: "Attempt") -> bool:
        """Tell another pose from the same one found again."""
        return self.pairing.moved_by(self.pose, other.pose) > 1.5

    def held_certainty(self) -> np.ndarray:
        """Return the certainty without what noisy normals add along the free motions."""
        if not len(self.free):
            return self.certainty
        keep = np.eye(7) - np.linalg.pinv(self.free) @ self.free
        return keep @ self.certainty @ keep
