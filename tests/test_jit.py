"""The kernel cache: its faults may cost a compilation, but never the job or the answer."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from robustcv import compiling

KERNELS = """
from robustcv.jit import kernel
from callee import offset

@kernel(calls=[offset])
def shifted(value):
    return value + offset()
"""
CALLEE = "from robustcv.jit import kernel\n@kernel\ndef offset():\n    return {}\n"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}

    def call(argument, before="", **variables):
        script = (
            before
            + f"from kernels import shifted as f; print(f({argument}), len(f.stats.cache_hits))"
        )
        words = [sys.executable, "-B", "-c", script]
        return subprocess.Popen(
            words, cwd=tmp_path, env=environment | variables, stdout=subprocess.PIPE
        )

    return call


def outcome(process):
    """The printed result, and whether it came from the cache."""
    value, hits = process.communicate()[0].split()
    return value.decode(), hits == b"1"


@pytest.mark.slow
def test_two_first_runs_at_once_leave_a_sound_cache(start):
    first, second = start("2"), start("2.5")
    assert [outcome(first)[0], outcome(second)[0]] == ["3", "3.5"]
    again = [outcome(start("2")), outcome(start("2.5"))]
    assert [value for value, _ in again] == ["3", "3.5"] and any(cached for _, cached in again)


def test_a_damaged_cache_heals_and_an_edited_callee_is_noticed(start, tmp_path):
    assert outcome(start("2")) == ("3", False)
    for file in (tmp_path / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:40])
    assert outcome(start("2")) == ("3", False)
    assert outcome(start("2")) == ("3", True)
    (tmp_path / "callee.py").write_text(CALLEE.format(100))
    assert outcome(start("2")) == ("102", False)


@pytest.mark.slow
def test_bounds_checks_never_get_unchecked_code(start):
    outcome(start("2"))
    assert outcome(start("2", NUMBA_BOUNDSCHECK="1")) == ("3", False)


@pytest.mark.slow
def test_read_only_install_with_and_without_a_home(start, tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # no folder can be made here, not even by root
    assert outcome(start("2", HOME=str(blocked), XDG_CACHE_HOME=str(blocked))) == ("3", False)
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert [outcome(start("2", **home)), outcome(start("2", **home))] == [("3", False), ("3", True)]


@pytest.mark.slow
def test_a_first_run_gives_the_bits_of_later_ones(tmp_path):
    script = (
        "import numpy as np, robustcv; M = np.random.default_rng(0).normal(size=(503, 21));"
        "print(robustcv.solve(M[:, 1:], M[:, 0]).x.tobytes().hex())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (
        subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in "12"
    )
    assert first == later


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cached"),
    [
        ("del caching.FunctionCache", True),  # Numba keeps its own reference
        ("del caching.IndexDataCacheFile._save_data", False),
    ],
)
def test_a_changed_numba_costs_at_most_the_cache(start, change, cached):
    before = f"from numba.core import caching, ccallback; {change}; "
    assert [outcome(start("2", before)) for _ in "12"] == [("3", False), ("3", cached)]


def test_a_long_compilation_shows_its_progress(monkeypatch, caplog):
    seconds = iter([0, 1, 3, 3, 4])
    monkeypatch.setattr(compiling, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    monkeypatch.setattr(compiling, "_misses", 0)
    with caplog.at_level("INFO", "robustcv"):
        for _ in range(4):
            compiling.report_miss()
    assert caplog.messages[1:] == ["compiling kernel 3"]
