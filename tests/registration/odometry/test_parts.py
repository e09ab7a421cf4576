"""The clock, the motion model and the bounds on memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial import cKDTree

from robustcv import Cloud
from robustcv.registration.odometry import maps, motion
from robustcv.registration.odometry.clock import Clock
from robustcv.registration.odometry.sweep import Grain, Sweep

DELAYS = np.linspace(0, 0.1, 101)
EPOCH = 1.7e9


def matrix_of(twist):
    x, y, z, *shift = twist
    return expm(np.vstack([np.c_[[[0, -z, y], [z, 0, -x], [-y, x, 0]], shift], np.zeros(4)]))


@pytest.mark.parametrize("seed", range(5))
def test_screws_against_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    twist, points, offsets = (
        rng.uniform(-1.7, 1.7, 6),
        rng.normal(0, 9, (20, 3)),
        rng.normal(0, 0.1, 20),
    )
    assert_allclose(motion.exp(twist), matrix_of(twist), atol=1e-12)
    assert_allclose(motion.log(matrix_of(twist)), twist, atol=1e-9)
    expected = [(matrix_of(t * twist) @ [*point, 1])[:3] for t, point in zip(offsets, points)]
    points[0] = expected[0] = np.zeros(3)
    assert_allclose(motion.deskew(points, offsets, twist), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "late"),
    [
        ("time", lambda t: DELAYS.astype("f4"), 0),
        ("time", lambda t: (DELAYS - 0.1).astype("f4"), 0.1),
        ("t", lambda t: (1e9 * DELAYS).astype("u4"), 0),
        ("offset_time", lambda t: (1e9 * DELAYS).astype("u4"), 0),
        ("timestamp", lambda t: t + DELAYS, 0),
        ("timestamp", lambda t: t + DELAYS - 0.1, 0.1),
        ("timestamp", lambda t: 1e9 * (t + DELAYS), 0),
        ("time_stamp", lambda t: 1e3 * DELAYS, 0),
        ("gps_time", lambda t: t - EPOCH + 4000 + DELAYS, 0),
        ("Scalar_Time", lambda t: 10 * DELAYS, 0),
    ],
)
def test_the_time_fields_of_the_usual_drivers(name, values, late):
    clock = Clock()
    for time in EPOCH + np.array([0, 0.1, 0.3]):
        timing = clock.read(Cloud(np.ones((101, 3)), attributes={name: values(time)}), time, None)
        assert_allclose(timing.offsets - timing.lead, DELAYS - late, atol=1e-5)


def test_times_that_are_missing_or_wrong():
    clock, cloud = Clock(), Cloud(np.ones((101, 3)))
    middles = [clock.read(cloud, time, None).middle for time in (5, 5.5, 5.5, None, 1, 1.25)]
    assert_allclose(middles, [0, 0.5, 1, 1.5, 2, 2.25])
    stamps = EPOCH + DELAYS
    stamps[[3, 4]] = 0, np.nan
    timing = Clock().read(cloud, None, stamps)
    assert timing.time == pytest.approx(EPOCH, abs=1e-5) and np.nanmax(abs(timing.offsets)) < 0.051


@pytest.mark.parametrize(
    ("values", "delays"),
    [
        (lambda t: t + DELAYS, DELAYS),
        (lambda t: t + DELAYS - 0.1, DELAYS - 0.1),
        (lambda t: DELAYS, DELAYS),
        (lambda t: 1e9 * DELAYS, DELAYS),
    ],
)
def test_point_times_on_a_clock_that_starts_at_zero(values, delays):
    clock, cloud = Clock(), Cloud(np.ones((101, 3)))
    for time in 0.1 * np.arange(30):
        timing = clock.read(cloud, time, values(time))
        assert_allclose(timing.offsets - timing.lead, delays, atol=1e-9)


def test_an_endless_run_fills_no_more_than_its_bounds(monkeypatch):
    monkeypatch.setattr(maps, "_BATCH", 4000)
    monkeypatch.setattr(maps, "_MOST_BATCHES", 4)
    ground = np.random.default_rng(0).uniform((-5, -5, -1), (5, 5, -1), (2000, 3))
    grain, working, pose = Grain(0.5, 4.0, False, 0.0), maps.WorkingMap(), np.eye(4)
    sweep = Sweep(ground, Clock().read(Cloud(ground), 0, None), np.zeros(6), grain)
    for pose[0, 3] in range(0, 1000, 5):
        working.add(sweep, pose, False)
    surface, record = working.surface(grain), working.record.points()
    assert len(surface) <= 5 * len(sweep.surface) and abs(surface.points).max() < 100
    assert len(record) < 6 * 4000
    assert cKDTree(record).query([(x, 0, -1) for x in range(0, 1000, 7)])[0].max() < 2
