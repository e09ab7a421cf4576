"""What was measured of a pose: plain numbers, which can be saved and decided on again."""

from dataclasses import dataclass
from typing import NamedTuple


class Agreement(NamedTuple):
    """Shares from 0 to 1."""

    weakest: float  # of the points over the other scan, those on it, for the worst-held motion
    overall: float  # the same for all motions together
    extent: float  # of one scan's points, those on the other; the larger of the two
    variety: float  # the mean weight of the points that agree: low where planes are all
    detail: float = 0.8  # of the last step's surfels, those that match closely; typical until then


NO_AGREEMENT = Agreement(0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What every pose has. Alone, it says that nothing was found to agree."""

    extent: float = 0.0  # the share of a scan that lies on the other
    misfit: float = 1.0  # the typical residual, over what roughness or spacing explains
    free_motions: int = 0
    query_points: int = 0
    size_ratio: float = 1.0  # reference points for each query point
    drift: float = 0.0  # the remoteness from where ICP began, if it began at a start
    # A pose with free motions is also compared with the caller's start.
    remoteness: float = 0.0
    rescaling: float = 1.0
    meets_at_start: bool = True  # the scans still agree when those motions are undone


@dataclass(frozen=True, kw_only=True)
class Unfinished(Evidence):
    """A rough pose that was given up."""

    agreement: Agreement


@dataclass(frozen=True, kw_only=True)
class Surfaces(Evidence):
    """Two surfaces after the fine steps."""

    agreement: Agreement
    slack: float  # spacings that the scans could slide before the typical residual changed
    lever: float  # the size of the query, in spacings
    coincident: float = 0.0  # the share of the points that both scans hold exactly


@dataclass(frozen=True, kw_only=True)
class SharedPoints(Evidence):
    """Landmarks. `misfit` is the typical distance to a partner over that to the next neighbour."""

    log_nfa: float  # of the number of fits as good that chance would give


@dataclass(frozen=True, kw_only=True)
class Mingling(Evidence):
    """Two sparse samplings of one shape."""

    mingling: float  # neighbours from the other cloud, over how many chance would bring
    after_nudge: float  # the most of that which is left after a small motion
