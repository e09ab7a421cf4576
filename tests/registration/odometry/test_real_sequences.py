import numpy as np
import pytest

from apps.benchmarks import odometry_data as data
from robustcv import Odometry


def poses_of(sweeps):
    odometry = Odometry()
    for sweep in sweeps:
        odometry.add(sweep.points, time=sweep.time)
    return odometry.poses


@pytest.mark.parametrize(
    ("name", "metres"),
    [("livox_handheld", 0.07), ("kitchen_depth", 0.04), ("simulated_room", 0.01)],
)
def test_the_path_follows_the_reference(shared, name, metres):
    sweeps, reference = data.recorded(name)
    assert data.ate(poses_of(sweeps), reference) < metres


def test_the_intel_relations(shared):
    sweeps, relations = data.intel()
    errors = data.relation_errors(poses_of(sweeps), relations)
    assert np.mean(errors) < 0.027 and errors.max() < 0.1
