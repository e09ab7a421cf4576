"""One pose that was tried, with the evidence for it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from robustcv.geometry.sim3 import Pivot
from robustcv.registration.icp.cells import SurfaceFit
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.icp.degeneracy import without
from robustcv.registration.verify.decision import Decision, Verdict, decide, rank
from robustcv.registration.verify.evidence import Evidence, Rivals


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A pose between the two scans' local frames."""

    T_target_source: np.ndarray
    pairing: Pairing
    pivot: Pivot  # where the twists of `unconstrained` and `information` act
    evidence: Evidence
    converged: bool = False
    unconstrained: np.ndarray = field(default_factory=lambda: np.empty((0, 7)))
    information: np.ndarray = field(default_factory=lambda: np.zeros((7, 7)))
    point_rmse: float | None = None  # if the scans hold the same points
    surfaces: SurfaceFit | None = None  # if it was fitted to their shape alone
    rivals: Rivals = field(default_factory=Rivals)
    min_confidence: float | None = None

    @cached_property
    def decision(self) -> Decision:
        return decide(self.evidence, self.rivals, self.min_confidence)

    @cached_property
    def rank(self) -> float:
        """The log odds that the pose is right, if it had no rival."""
        return rank(self.evidence, self.rivals)

    @property
    def trusted(self) -> bool:
        """Whether the pose may be returned, if none better is found."""
        return self.decision.verdict is not Verdict.REFUSE

    def differs_from(self, other: "Hypothesis") -> bool:
        """Tell another pose from the same one found again."""
        return self.pairing.differ(self.T_target_source, other.T_target_source)

    def constrained_information(self) -> np.ndarray:
        return without(self.information, self.unconstrained)
