import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from apps import list_kernels
from robustcv import compiling, set_threads
from robustcv.cli import head_start
from robustcv.cli.head_start import compiling_ahead
from robustcv.solver.linalg import gram

KERNELS = """
import os, sys, time
from robustcv.jit import kernel

@kernel
def early(value):
    return value + 1

@kernel
def late(value):
    return 2 * value

if "pytest" not in sys.modules:
    os.symlink(str(os.getpid()), __file__ + ".pid")
    {in_helper}
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Returns a module whose `early` has run, and the helper that has taken on its `late`."""

    name = tmp_path.name
    lines = "no.such_kernel [(int64,)]", f"{name}.late [(float64,)]", f"{name}.early [(float64,)]"
    (tmp_path / "job.txt").write_text("\n".join(lines))

    def begin(in_helper):
        (tmp_path / f"{name}.py").write_text(KERNELS.format(in_helper=in_helper))
        module, mark = __import__(name), tmp_path / f"{name}.py.pid"
        assert module.early(1.0) == 2
        deadline = time.monotonic() + 60
        while not mark.is_symlink() and time.monotonic() < deadline:
            time.sleep(0.01)
        return module, int(os.readlink(mark))

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(head_start, "LISTS", tmp_path)
    set_threads(2)
    yield begin
    set_threads(None)


def test_the_job_waits_for_a_kernel_that_a_helper_has_taken(job):
    with compiling_ahead("job"):
        module, _ = job("time.sleep(0.3)")
        assert module.late(3.0) == 6
    assert module.late.stats.cache_hits and not module.early.stats.cache_hits


@pytest.mark.slow
def test_the_job_compiles_what_a_dead_helper_had_taken(job):
    with compiling_ahead("job"):
        module, _ = job("os._exit(1)")
        assert module.late(3.0) == 6 and not module.late.stats.cache_hits


@pytest.mark.slow
def test_a_helper_does_not_outlive_the_job(job):
    with compiling_ahead("job"):
        _, helper = job("time.sleep(600)")
        assert psutil.pid_exists(helper)
    assert not psutil.pid_exists(helper)


def test_a_first_run_is_told_from_the_cache_folder(tmp_path, monkeypatch):
    (tmp_path / "job.txt").write_text("robustcv.solver.linalg.narrow_gram_into []")
    helpers = head_start._Helpers(tmp_path / "job.txt", 1)
    gram(np.eye(2), np.ones(2))
    assert not helpers.never_ran()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert helpers.never_ran()


@pytest.mark.parametrize(("threads", "command"), [(1, "job"), (2, "unlisted")])
def test_one_thread_or_no_list_means_no_helper(job, threads, command):
    set_threads(threads)
    with compiling_ahead(command):
        assert compiling.compiled_elsewhere is None


@pytest.mark.slow
@pytest.mark.parametrize("command", list_kernels.JOBS)
def test_the_lists_name_the_kernels_that_the_commands_use(command):
    saved = (head_start.LISTS / f"{command}.txt").read_text("utf-8")
    fresh = list_kernels.listing(command)
    assert set(saved.splitlines()) == set(fresh.splitlines()), "run python -m apps.list_kernels"


def test_numba_is_not_imported_before_the_photos_can_be_read():
    modules = "robustcv.cli.head_start, robustcv.cli.stitch_outputs, robustcv.panorama.api"
    check = f"import sys, {modules}; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)
