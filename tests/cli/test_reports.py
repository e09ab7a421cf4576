import json
from pathlib import Path

import numpy as np
import pytest

from robustcv import InputError
from robustcv.cli.reports import read_report, write_report


def test_a_report_is_strict_json_with_every_digit(tmp_path):
    fields = {"matrix": np.eye(2) / 3, "rmse": np.float32("nan"), "pairs": [{"n": np.int64(2)}]}
    write_report(tmp_path / "r.json", fields | {"files": [Path('Bü"ro'), "\udcff"]})
    assert json.loads((tmp_path / "r.json").read_text("utf-8")) == {
        "format": 1,
        "matrix": [[1 / 3, 0], [0, 1 / 3]],
        "rmse": None,
        "pairs": [{"n": 2}],
        "files": ['Bü"ro', "\udcff"],
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    (tmp_path / "r.json").write_bytes('{"format": 1,\r\n"file": "Büro"}'.encode(encoding))
    assert read_report(tmp_path / "r.json") == {"format": 1, "file": "Büro"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": 2}', "of format '2'"),
        ("{}", 'no "format"'),
        ("[1]", "not an object"),
        ('{"format": 1,\n"a": [', "cut off.*line 2"),
        pytest.param("[" * 100_000, "too many levels", id="deep"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(InputError, match=rf"r\.json: .*{message}"):
        read_report(tmp_path / "r.json")
