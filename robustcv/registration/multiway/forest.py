"""Joining scans into groups, surest link first (Kruskal, 1956), with a check of each doubtful one.

A wrong link between two groups misplaces a whole group, and no loop can show it. But it also lays
other scans on each other, and those then disagree. And among many pairs that share nothing, some
fit by chance, so a link counts for less the more pairs were tried before it.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from robustcv.clouds.spatial.scan import Scan
from robustcv.geometry.sim3 import inverse
from robustcv.registration.multiway.links import (
    Hypotheses,
    Pair,
    Poses,
    align_pair,
    implied,
    overlap,
    turn_of,
)
from robustcv.registration.options import Options
from robustcv.registration.verify.decision import MIN_CONFIDENCE
from robustcv.threads import parallel_map

_TELLING = 0.3  # the overlap below which even right pairs seldom pass, and so have no say
_HALF_SAY = 0.15  # more overlap than that, at which a lone pair's log odds count half
_WITNESSES = 4  # other pairs that are registered to check a link
_MOST_SAY = 8.0  # log odds, of one of them


def join(scans: Sequence[Scan], found: Hypotheses, options: Options) -> list[Poses]:
    """Return each scan's group: the poses of its members, in the frame of any one of them."""
    groups = [{i: np.eye(4)} for i in range(len(scans))]
    least = MIN_CONFIDENCE if options.min_confidence is None else options.min_confidence
    waiting = sorted(found, key=lambda p: len(found[p].unconstrained) - found[p].rank)
    while waiting:
        best = waiting[0]
        members = groups[best[0]] | groups[best[1]]
        bridges = [pair for pair in waiting if pair[0] in members and pair[1] in members]
        waiting = [pair for pair in waiting if pair not in bridges]
        if found[best].decision.keep_searching:
            chances = {pair: _chance(pair, found, groups, scans, options) for pair in bridges}
            if not (passing := [pair for pair in bridges if chances[pair] >= least]):
                continue
            best = max(passing, key=lambda p: (not len(found[p].unconstrained), chances[p]))
        joined = _joined(best, found, groups)
        for scan in joined:
            groups[scan] = joined
    return groups


def _joined(bridge: Pair, found: Hypotheses, groups: Sequence[Poses]) -> Poses:
    """Return the poses of two groups, in the frame of the target's."""
    source, target = bridge
    move = groups[target][target] @ found[bridge].T_target_source @ inverse(groups[source][source])
    return groups[target] | {scan: move @ pose for scan, pose in groups[source].items()}


def _chance(
    bridge: Pair,
    found: Hypotheses,
    groups: Sequence[Poses],
    scans: Sequence[Scan],
    options: Options,
) -> float:
    """Return the chance that a link between two groups is right."""
    poses = _joined(bridge, found, groups)
    across = sorted(itertools.product(groups[bridge[0]], groups[bridge[1]]), key=turn_of)
    says = {
        (i, j): overlap(scans[i], scans[j], implied(poses, (i, j))) - _TELLING
        for i, j in across
        if (i, j) != bridge
    }
    witnesses = sorted((p for p in says if says[p] > 0), key=lambda p: -says[p])[:_WITNESSES]

    def testimony(pair: Pair) -> float:
        fit = align_pair(scans[pair[0]], scans[pair[1]], implied(poses, pair), "close", options)
        return says[pair] * min(max(fit.rank, -_MOST_SAY), _MOST_SAY)

    said = sum(parallel_map(testimony, witnesses)) / (sum(says[p] for p in witnesses) + _HALF_SAY)
    factor, own = math.exp(said) / (1 + across.index(bridge)), found[bridge].decision.confidence
    return own * factor / (own * factor + 1 - own)
