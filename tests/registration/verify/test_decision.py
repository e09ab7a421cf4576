"""No wrong pose is returned as a good one."""

import numpy as np
import pytest

from apps import scenes
from robustcv import NoSolutionError, Registration, Target, register_clouds, register_scans
from tests.registration.pairs import FAR, elephant, moved_apart, registered, simulated


@pytest.mark.parametrize("kind", ["object", "indoor", "lidar"])
def test_two_different_scenes_are_refused(kind):
    with pytest.raises(NoSolutionError, match="cannot align source with target") as caught:
        register_clouds(simulated(kind, 0).source, simulated(kind, 1).target)
    assert isinstance(caught.value.result, Registration)


@pytest.mark.parametrize("kind", ["object", "indoor", "lidar"])
def test_a_wild_start_gives_the_right_pose_or_none(kind):
    pair, right = simulated(kind, 0), 0
    source, target = Target(pair.source), Target(pair.target)
    for seed, degrees in enumerate((60, 100, 140, 180, 20, 30)):
        start = scenes.disturbed(pair, seed, degrees, 0.1)
        try:
            assert scenes.errors(register_clouds(source, target, init=start).matrix, pair)[0] < 0.1
        except NoSolutionError:
            continue
        right += 1
    assert 2 <= right < 6


def test_rooms_are_not_matched_by_their_walls_alone():
    first, second = (simulated("indoor", seed, detail=0.6) for seed in (1, 2))
    with pytest.raises(NoSolutionError):
        register_clouds(first.source, second.target)


def test_a_mirror_image_is_refused():
    source, target, _ = simulated("object", 0)
    with pytest.raises(NoSolutionError):
        register_clouds(source * (1, -1, 1), target)


def test_another_unit_is_refused_with_the_cure():
    with pytest.raises(NoSolutionError, match="allow a scale"):
        register_clouds(elephant().source[::3] * 1000, elephant().target[::3])


def test_a_source_that_is_a_speck_on_the_target_is_not_left_there():
    source, target, truth = simulated("lidar", 0)
    pair = scenes.started_at(scenes.Pair(source, target, truth), FAR @ scenes.pose(scale=0.04))
    assert register_clouds(pair.source, target, scale=True).scale == pytest.approx(25, rel=1e-3)


def test_a_shared_floor_is_not_enough():
    source, target = simulated("lidar", 0).source, simulated("lidar", 1).target
    with pytest.raises(NoSolutionError):
        register_clouds(source[source[:, 0] > -8], target[target[:, 0] < 8], init="identity")


def test_a_scan_that_fits_in_several_places_is_refused_unless_the_start_says_which():
    points = elephant().target
    herd = np.vstack([points + np.array([0.5 * k, 0, 0]) for k in range(3)])
    source = scenes.move(elephant().truth, elephant().source)
    with pytest.raises(NoSolutionError, match="several places"):
        register_clouds(scenes.move(FAR, source), herd, init="global")
    found = register_clouds(source, herd, init=scenes.pose(shift=(0.51, 0, 0)))
    np.testing.assert_allclose(found.matrix[:3, 3], (0.5, 0, 0), atol=1e-4)


def five_slices():
    """Five columns of a depth image: their planes agree with the sensor's pose unchanged."""
    source, target, truth = simulated("indoor", 0)
    return scenes.Pair(source[::40], target[::40], truth)


def test_a_pose_that_only_just_passes_is_doubtful_and_warned_of(caplog):
    pair = five_slices()
    result = register_clouds(pair.source, pair.target, min_confidence=0.05)
    assert result.doubtful and "doubtful" in repr(result)
    assert "source fits target only just well enough" in caplog.text


def test_a_scan_that_hangs_on_a_doubtful_pair_is_warned_of(caplog):
    pair = five_slices()
    register_scans([pair.target, pair.source], min_confidence=0.05)
    assert "clouds[1] fits clouds[0] only just well enough" in caplog.text


@pytest.mark.parametrize("kind", ["object", "indoor", "lidar"])
def test_a_clear_fit_is_not_doubtful(kind, caplog):
    assert not registered(simulated(kind, 0)).doubtful
    assert not caplog.text


def test_a_copy_of_a_few_points_is_not_doubtful():
    points = np.random.default_rng(0).random((30, 3))
    assert not registered(moved_apart(points, points, FAR)).doubtful
