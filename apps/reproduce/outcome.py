"""What an experiment returns, and the files that it becomes."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from apps.benchmarks.harness import Table
from apps.reproduce.measuring import Curve
from robustcv.atomic import atomic_write

Row = dict[str, Any]
SUFFIXES = ".png", ".md", ".json"


@dataclass(frozen=True)
class Outcome:
    """A plot, tables of rows by their titles, and curves by their panels and labels."""

    method: str
    figure: Figure
    tables: dict[str, list[Row]]
    curves: dict[str, dict[str, Curve]] = field(default_factory=dict)

    def markdown(self) -> str:
        tables = (
            Table(title, "", list(rows[0]), [list(map(_cell, row.values())) for row in rows])
            for title, rows in self.tables.items()
        )
        parts = [table.markdown().replace("\n\n\n\n", "\n\n") for table in tables]
        return "\n".join([self.method + "\n", *parts])

    def save(self, stem: Path, heading: str) -> None:
        """Write the plot, the tables, and every number at full precision."""
        curves = {
            panel: {label: asdict(curve) for label, curve in lines.items()}
            for panel, lines in self.curves.items()
        }
        numbers = {"format": 1, "method": self.method, "tables": self.tables, "curves": curves}
        with atomic_write(stem.with_suffix(".json")) as file:
            file.write(json.dumps(_finite(numbers), indent=1, allow_nan=False).encode())
        with atomic_write(stem.with_suffix(".md")) as file:
            file.write(f"{heading}\n\n{self.markdown()}".encode(errors="replace"))
        with atomic_write(stem.with_suffix(".png")) as file:
            self.figure.savefig(file, format="png", dpi=100)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float) and 1000 <= value < 1e7:
        return f"{value:,.0f}"
    if isinstance(value, float):
        close_to_one = 0.99 < value < 1.1  # a cost ratio, whose first digits say nothing
        return f"{value:.5g}" if close_to_one else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
