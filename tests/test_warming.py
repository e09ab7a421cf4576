import subprocess
import sys

import pytest

SCRIPT = """
import sys
import numpy as np
from numba.core import event
import robustcv as rc
from robustcv.cli.main import run

assert run(["warm-up"]) == 0
rng, samples = np.random.default_rng(1), sys.argv[1]
with event.install_recorder("numba:compiler_lock") as loads:
    A, b = rng.normal(size=(30000, 40)), rng.normal(size=30000)
    rc.solve(A, b), rc.solve(A.astype("f4"), b, loss="tukey"), rc.solve(A[:99], b[:99], loss="l2")
    rc.register_clouds(f"{samples}/source.ply", f"{samples}/target.ply", scale=True)
    rc.stitch_images([f"{samples}/left.jpg", f"{samples}/right.jpg"], crop=True)
    odometry = rc.Odometry()
    [odometry.add(sweep, time=time) for sweep, time in rc.read_sweeps(f"{samples}/sweeps")]
    points = rng.normal(size=(50, 3))
    rc.find_transform(points, 2 * points, model="similarity")
    rc.low_rank(A[:100], 2)
print(len(loads.buffer))
"""


@pytest.mark.slow
def test_nothing_is_compiled_or_loaded_after_warm_up(samples):
    assert subprocess.check_output([sys.executable, "-c", SCRIPT, samples], text=True) == "0\n"
