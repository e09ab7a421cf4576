"""Refit the confidence of a registration, and measure it on scenes left out of the fit."""

import argparse
import re
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tqdm import tqdm

import robustcv
from apps.benchmarks.harness import ROOT, Table
from apps.calibrate import records, report
from apps.calibrate.fitting import Coefficients, as_module, fit
from apps.calibrate.records import Record
from apps.calibrate.sources import FOLDS
from apps.calibrate.trials import Trial, trials
from robustcv.registration.verify import coefficients

PAGE = ROOT / "docs" / "confidence.md"
_trials: list[Trial] = []  # of this process


def search_all(tables: Sequence[Coefficients], workers: int | None) -> list[Record]:
    """Run every trial, each with the coefficients for its fold."""
    jobs = [(number, tables[trial.fold]) for number, trial in enumerate(trials())]
    with ProcessPoolExecutor(workers) as pool:
        return list(tqdm(pool.map(_search, jobs, chunksize=8), total=len(jobs), disable=None))


def cross_validate(found: Sequence[Record], workers: int | None) -> list[Record]:
    """Search again, with rules that were fitted without the scene at hand."""
    tables = [fit([record for record in found if record.fold != fold]) for fold in range(FOLDS)]
    return search_all(tables, workers)


def write(fitted: Coefficients, tables: Sequence[Table]) -> None:
    Path(coefficients.__file__).write_text(as_module(fitted), "utf-8")
    page = PAGE.read_text("utf-8")
    for table in tables:
        section = re.compile(rf"^### {table.title}\n.*?(?=^#)", re.MULTILINE | re.DOTALL)
        page = section.sub(table.markdown() + "\n", page)
    PAGE.write_text(page, "utf-8")


def _search(job: tuple[int, Coefficients]) -> Record:
    if not _trials:
        _trials.extend(trials())
        robustcv.set_threads(1)
    coefficients.COEFFICIENTS.update(job[1])
    return records.run(_trials[job[0]])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m apps.calibrate", description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the rule and its page")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    arguments = parser.parse_args()
    found = search_all([coefficients.COEFFICIENTS] * FOLDS, arguments.workers)
    unseen = cross_validate(found, arguments.workers)
    fitted = fit(unseen)
    tables = [report.outcomes(unseen), report.reliability(unseen)]
    print(as_module(fitted), *(table.markdown() for table in tables), sep="\n")
    if arguments.write:
        write(fitted, tables)


if __name__ == "__main__":
    main()
