"""Logistic regression on the recorded evidence, and the table that holds the result."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from apps.calibrate.records import Example, Record
from robustcv.registration.verify.rule import terms

Coefficients = dict[str, dict[str, float]]

_RIDGE = 0.12  # on terms scaled to a range of 1; it bounds those that few examples contradict
_NEWTON_STEPS = 30
_AS_GIVEN = 2.0  # the weight of a real job as it came, beside one that was made harder
_HEADER = '"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""\n'


def fit(records: Sequence[Record]) -> Coefficients:
    """Return a table of coefficients for each kind of evidence."""
    found = defaultdict(list)
    for record in records:
        for example, weight in _examples(record):
            table, row = terms(example.evidence, example.rivals)
            if row and _is_fair(record, example, table):
                found[table].append((row, example.right, weight))
    tables = {}
    for table, entries in sorted(found.items(), reverse=True):
        rows, right, weights = zip(*entries)
        values = np.array([list(row.values()) for row in rows])
        fitted = logistic_regression(values, np.array(right), np.array(weights))
        tables[table] = dict(zip(rows[0], fitted.round(2).tolist()))
    return tables


def logistic_regression(rows: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Maximise the weighted likelihood by Newton's method. A constant column has no penalty."""
    penalty, x = np.diag(_RIDGE * np.ptp(rows, axis=0) ** 2 + 1e-9), np.zeros(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = expit(rows @ x)
        hessian = (rows.T * (weights * chances * (1 - chances))) @ rows + penalty
        x += np.linalg.solve(hessian, rows.T @ (weights * (right - chances)) - penalty @ x)
    return x


def as_module(tables: Coefficients) -> str:
    """Return the text of verify/coefficients.py."""
    lines = [_HEADER, "COEFFICIENTS = {"]
    for kind, table in tables.items():
        entries = (f'        "{name}": {value},' for name, value in table.items())
        lines += [f'    "{kind}": {{', *entries, "    },"]
    return "\n".join([*lines, "}", ""])


def _examples(record: Record) -> Iterator[tuple[Example, float]]:
    """Yield examples with weights. A pose that is weighed at every stage counts once in all."""
    weight = _AS_GIVEN if record.name.endswith(("as_given", "regridded", "wheels")) else 1.0
    yield from ((example, weight) for example in record.rough)
    stages = Counter(id(example.evidence) for stage in record.stages for example in stage)
    for example in (example for stage in record.stages for example in stage):
        yield example, weight / stages[id(example.evidence)]


def _is_fair(record: Record, example: Example, table: str) -> bool:
    """Leave out wrong poses that are the right one's exact likeness. Only rivals can tell those.

    They are the other fits of a symmetric shape, and those of a plain piece's mirror image.
    """
    if example.right:
        return True
    if table == "plain surfaces":
        return record.solvable or record.kind not in ("plain", "parts")
    return not (record.kind == "plain" and record.solvable)
