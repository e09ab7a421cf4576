"""What the benchmarks share: timing, the reference data, and the tables they return."""

import os
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Table:
    """One table of docs/benchmarks.md, with the method that gave its figures."""

    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        return f"### {self.title}\n\n{self.method}\n\n{body}\n"


def reference_data(name: str) -> Path:
    """Return a folder of the reference photos and scans, which are not ours to ship."""
    folder = Path(os.environ.get("ROBUSTCV_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        raise SystemExit(f"{folder} is missing; set ROBUSTCV_DATA to the reference data's folder")
    return folder


def timed(job: Callable[[], Result], repeats: int = 5, warm: bool = True) -> tuple[float, Result]:
    """Return the median wall time in seconds, after an untimed call if `warm`, and the result."""
    if warm:
        job()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def duration(seconds: float) -> str:
    """Format a time to three digits."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
