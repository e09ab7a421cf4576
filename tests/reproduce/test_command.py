import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

pytest.importorskip("matplotlib")

from apps.reproduce.__main__ import EXPERIMENTS, main


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("my $matrix$.csv", np.random.default_rng(0).random((30, 4)), delimiter=";")


def test_a_users_matrix_gives_a_plot_and_its_numbers(capsys):
    assert main(["columns", "--matrix", "my $matrix$.csv", "--trials", "1", "-o", "a/b"]) == 0
    numbers = json.loads(Path("a/b/columns-matrix.json").read_text())
    rows = numbers["tables"]["1.1-stable noise"]
    assert [row["rank"] for row in rows] == [1, 2, 3]  # all that four columns can bear
    assert "30 × 4" in numbers["method"] and "best of 1 " in numbers["method"]
    assert Path("a/b/columns-matrix.md").read_text("utf-8") in capsys.readouterr().out
    with Image.open("a/b/columns-matrix.png") as plot:
        assert (np.asarray(plot)[..., :3] == (0, 114, 178)).all(axis=2).any()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["columns", "--matrix", "absent.csv"], "absent.csv"),
        (["columns", "--matrix", "zeros.csv"], "zeros.csv: every entry is 0"),
        (["columns", "--matrix", "columns-matrix.md", "-o", "."], "is also an input"),
        (["bound", "-o", "zeros.csv"], "zeros.csv: is a file"),
    ],
)
def test_bad_input_is_refused_before_the_work(capsys, words, cause):
    Path("zeros.csv").write_text("0,0\n0,0\n")
    Path("columns-matrix.md").write_text("1,2\n3,4\n")
    assert main(words) == 2
    assert cause in capsys.readouterr().err
    assert not list(Path().rglob("*.png"))


@pytest.mark.parametrize(
    "words", [["nothing"], ["bound", "--matrix", "m.csv"], ["bound", "--patience", "nan"]]
)
def test_wrong_usage(words):
    with pytest.raises(SystemExit, match="2"):
        main(words)


def test_every_experiment_exists_and_is_documented(samples):
    page = (samples.parent / "docs" / "papers.md").read_text("utf-8")
    for name, (place, _) in EXPERIMENTS.items():
        home, function = place.split(".")
        module = importlib.import_module(f"apps.reproduce.{home}")
        assert callable(getattr(module, function)) and module.QUICK != module.FULL
        assert re.search(f"`{name}`", page)
