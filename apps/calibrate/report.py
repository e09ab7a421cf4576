"""The tables of docs/confidence.md."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from apps.benchmarks.harness import Table
from apps.calibrate.records import Record
from robustcv.registration.verify.decision import Verdict

_BINS = (0, 0.1, 0.3, 0.6, 0.9, 0.99, 1)


def outcomes(records: Sequence[Record]) -> Table:
    groups: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        groups[_group(record)].append(record)
    rows = []
    for name, members in groups.items():
        counts = Counter((record.answer.right, record.decision.verdict) for record in members)
        cells = [counts[right, verdict] for right in (True, False) for verdict in Verdict]
        rows.append((name, len(members), *cells))
    header = "right", "right, doubtful", "right, refused", "wrong", "wrong, doubtful", "refused"
    return Table(
        "Verdicts",
        "A right pose that is refused is a needless refusal. The last column has the jobs with no "
        "right answer, and those in which the search did not find it.",
        ("jobs", "in all", *header),
        rows,
    )


def reliability(records: Sequence[Record]) -> Table:
    chances = np.array([record.decision.confidence for record in records])
    right = np.array([record.answer.right for record in records])
    bins, rows = np.digitize(chances, _BINS[1:-1]), []
    for number, (low, high) in enumerate(itertools.pairwise(_BINS)):
        if (inside := bins == number).any():
            shares = (f"{values[inside].mean():.3f}" for values in (chances, right))
            rows.append((f"{low} to {high}", inside.sum(), *shares))
    return Table(
        "Calibration",
        "The best pose of every job, returned or refused.",
        ("confidence", "jobs", "mean confidence", "share that is right"),
        rows,
    )


def _group(record: Record) -> str:
    if record.overlap is not None:
        overlap = "over 30%" if record.overlap > 0.3 else "10 to 30%" if record.overlap else "none"
        return f"room fragments, overlap {overlap}"
    if record.name.endswith("wheels"):
        return "2-D scans, from the wheels' guess"
    return "the four single pairs" if record.name.endswith("as_given") else f"{record.kind}, varied"
