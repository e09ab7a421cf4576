import os
import subprocess
import sys
import time

import psutil
import pytest

from robustcv import compiling, set_threads
from robustcv.cli.head_start import compiling_ahead

LATE = """
import sys
from numba.core import event
from robustcv import stitch_images
from robustcv.cli.stitch import _AHEAD
from robustcv.panorama import warming

for name in _AHEAD:
    getattr(warming, name)()
with event.install_recorder("numba:compile") as compiled:
    stitch_images([f"{sys.argv[1]}/{side}.jpg" for side in ("left", "right")])
print(*{each.data["dispatcher"].py_func.__module__ for _, each in compiled.buffer})
"""


@pytest.fixture
def threads():
    yield set_threads
    set_threads(None)


def test_the_helper_starts_at_the_first_miss_and_does_not_outlive_the_job(
    tmp_path, monkeypatch, threads
):
    mark = tmp_path / "pid"
    (tmp_path / "slow.py").write_text(
        "import os, time\ndef work():\n"
        f"    os.symlink(str(os.getpid()), {str(mark)!r}); time.sleep(600)"
    )
    (tmp_path / "fresh.py").write_text(
        "from robustcv.jit import kernel\n@kernel\ndef f(): return 1"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(compiling, "_misses", 0)
    threads(2)
    with compiling_ahead("slow", "work"):
        assert __import__("fresh").f() == 1
        deadline = time.monotonic() + 60
        while not mark.is_symlink() and time.monotonic() < deadline:
            time.sleep(0.01)
        helper = int(os.readlink(mark))
        assert psutil.pid_exists(helper)
    assert not psutil.pid_exists(helper)


def test_one_thread_means_no_helper(threads):
    threads(1)
    with compiling_ahead("slow", "work"):
        assert compiling.on_first_miss is None


@pytest.mark.slow
def test_the_late_kernels_are_those_that_a_stitch_then_uses(samples, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    left = subprocess.check_output(
        [sys.executable, "-c", LATE, samples], env=environment, text=True
    )
    parts = {module.rsplit(".", 1)[-1] for module in left.split()}
    ahead = {"tracking", "mincut", "blending", "painting", "reprojection", "irls_step"}
    assert "hamming" in parts and not parts & ahead


def test_numba_is_not_imported_before_the_photos_can_be_read():
    modules = "robustcv.cli.head_start, robustcv.cli.stitch_outputs, robustcv.panorama.api"
    check = f"import sys, {modules}; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.slow
def test_the_kernels_compiled_ahead_are_those_that_register_uses(samples):
    script = """
import sys
from robustcv import register_clouds
from robustcv.cli.register import _AHEAD
from robustcv.clouds.spatial import queries, voxels
from robustcv.registration import warming
from robustcv.registration.icp import fine, metrics, residuals
from robustcv.solver import irls_step

for name in _AHEAD[1:]:
    getattr(warming, name)()
late = queries._nearest, fine._expected_errors, metrics._weighted_rows, residuals._plane_rows
late += (irls_step._reweighted_steps,)
print(*(len(kernel.signatures) for kernel in (voxels._gather, *late)))
register_clouds(f"{sys.argv[1]}/source.ply", f"{sys.argv[1]}/target.ply")
print(*(len(kernel.signatures) for kernel in (voxels._gather, *late)))
"""
    counts = subprocess.check_output([sys.executable, "-c", script, samples], text=True)
    assert counts.splitlines() == ["0 1 1 1 1 1", "1 1 1 1 1 1"]
