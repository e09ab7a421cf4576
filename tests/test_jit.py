"""The kernel cache: its faults may cost a compilation, but never the job or the answer."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import event

from robustcv import compiling
from robustcv.kernel_compiler import Compiler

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
def test_a_kernel_from_the_cache_can_be_inlined_in_a_new_one(start):
    outcome(start("2"))
    assert outcome(start("2.5", "import callee; callee.offset(); ")) == ("3.5", False)
    assert outcome(start("2.5")) == ("3.5", True)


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
        ("from numba.core import typed_passes as p; del p.NopythonRewrites", True),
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


def _extremes(a, b):
    return min(a, b), max(a, b), int(a), max(a, 0), min(a, b, 1), b**2, b**2.0, b**3


@pytest.mark.parametrize(
    "values", [(2.5, -3), (np.float32(-1.5), np.float32(np.nan)), (np.uint8(7), np.int16(-2))]
)
def test_our_pipeline_gives_the_builtins_the_values_and_types_of_numbas(values, caplog):
    ours, numbas = (
        numba.njit(_extremes, **options) for options in ({"pipeline_class": Compiler}, {})
    )
    with caplog.at_level("DEBUG", "robustcv"):
        np.testing.assert_equal(ours(*values), _extremes(*values))
    numbas(*values)
    assert ours.nopython_signatures == numbas.nopython_signatures and not caplog.messages


def _moved(table, row, column):
    table[row, -1] = table[-1, column] + table[row][0]
    return table[0, 0] > 0


@pytest.mark.parametrize(("dtype", "order"), [("u1", "C"), ("f4", "C"), ("?", "C"), ("i8", "F")])
def test_our_pipeline_indexes_as_numpy_does(dtype, order, caplog):
    ours = numba.njit(_moved, pipeline_class=Compiler, boundscheck=True)
    table = (np.arange(600) % 97).reshape(200, 3).astype(dtype, order=order)
    expected, place = table.copy(), (np.uint8(150), np.int32(-2))
    with caplog.at_level("DEBUG", "robustcv"):
        assert ours(table, *place) == _moved(expected, *place)
    assert (table == expected).all() and not caplog.messages
    with pytest.raises(IndexError):
        ours(table, np.uint8(200), np.int32(0))


def test_our_pipeline_compiles_no_function_for_a_builtin():
    function = numba.njit(lambda a, b: min(a, b) ** 2 + int(max(a, b)), pipeline_class=Compiler)
    with event.install_recorder("numba:run_pass") as passes:
        assert function(np.float32(1.5), np.int8(3)) == 5.25
    assert len({each.data["qualname"] for _, each in passes.buffer}) == 1


def test_what_our_pipeline_cannot_compile_goes_to_numbas():
    with pytest.raises(numba.TypingError, match="Unknown attribute 'size_of'"):
        numba.njit(lambda a: a.size_of, pipeline_class=Compiler)(1)
    squares = numba.njit(lambda n: sum([i * i for i in range(n)]), pipeline_class=Compiler)
    assert squares(4) == 14


@pytest.mark.slow
def test_cached_code_that_counts_references_finds_numbas_runtime(start, tmp_path):
    (tmp_path / "kernels.py").write_text(
        "import numpy as np\nfrom robustcv.jit import kernel\n"
        "@kernel(_nrt=True)\ndef shifted(count):\n    return np.ones(count).sum()"
    )
    assert [outcome(start("2")) for _ in "12"] == [("2.0", False), ("2.0", True)]
