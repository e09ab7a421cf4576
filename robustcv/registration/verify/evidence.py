"""What was measured of a pose: plain numbers, which can be saved and decided on again."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Agreement(NamedTuple):
    """Shares from 0 to 1."""

    weakest: float  # of the points over the other scan, those on it, for the worst-held motion
    overall: float  # the same for all motions together
    extent: float  # of one scan's points, those on the other; the larger of the two
    variety: float  # the mean weight of the points that agree: low where planes are all


NO_AGREEMENT = Agreement(0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What every pose has. Alone, it says that nothing was found to agree."""

    extent: float = 0.0  # the share of a scan that lies on the other
    misfit: float = 1.0  # the typical residual, over what roughness or spacing explains
    free_motions: int = 0
    size_ratio: float = 1.0  # reference points for each query point
    remoteness: float = 0.0  # from the start: 1 for a turn of 45 degrees or a shift of one radius
    meets_at_start: bool = True  # the scans still agree when the free motions are undone


@dataclass(frozen=True, kw_only=True)
class Unfinished(Evidence):
    """A rough pose, before the fine steps."""

    agreement: Agreement


@dataclass(frozen=True, kw_only=True)
class Surfaces(Evidence):
    """Two surfaces after the fine steps."""

    agreement: Agreement
    firmness: float  # the surface's RMS slope along the motion that it resists least; 0 if free
    thickness: float  # of the typical surfel, in spacings
    contacts: int  # the surfels that the last step paired
    lever: float  # the size of the query, in spacings
    probes: bool  # the query's points are too sparse to have normals of their own
    # The slower measures, which are None until they are needed.
    violations: float | None = None  # of the points near the other surface, those in its free space
    roughness: float | None = None  # the concordance of how thick the two are in the same balls


@dataclass(frozen=True, kw_only=True)
class SharedPoints(Evidence):
    """Landmarks. `misfit` is the typical distance to a partner over that to the next neighbour."""

    log_nfa: float  # of the number of fits as good that chance would give


@dataclass(frozen=True, kw_only=True)
class Mingling(Evidence):
    """Two samplings of something that shows no surface."""

    mingling: float  # how near one's points come to the other's, over how near those are themselves
    parting: float  # the share of that which is lost, in the direction of nudge that loses least
    nudge: float  # its length over the smaller cloud's size


@dataclass(frozen=True, kw_only=True)
class OnFaces(Evidence):
    """A scan on a model's exact faces. `misfit` is the typical distance over the scan's noise."""

    coarseness: float  # that distance over the scan's radius


class Rivals(NamedTuple):
    """What the search has learnt of a pose beside the others."""

    # For each level of features: how many matches agree with it; and with the best pose elsewhere,
    # times that pose's `rule.credit`.
    support: tuple[tuple[int, float], ...] = ()
    start_given: bool = False  # the caller has said roughly where the pose is
    log_odds: float = -math.inf  # of the best other pose that was verified
    far: bool = False  # that pose is further from the start than the caller allows
