"""Plain places: scan lines hold nothing, and poles and colours hold what surfaces do not."""

import json

import numpy as np
import pytest

from apps import scenes
from robustcv import Cloud, InputError, Target, read_cloud, register_clouds
from robustcv.clouds.spatial.scan import Scan
from tests.registration.pairs import elephant
from tests.registration.places import FIELD, TUNNEL, avenue, sweep

BEAMS = [32, *(pytest.param(count, marks=pytest.mark.slow) for count in (16, 64, 128))]
SLIDE = scenes.pose((0, 0, 3), (0.04, -0.03, 0.01))


def one_metre_on(scene, beams, start):
    source, target = (sweep(scene, x, beams, seed=x) for x in (1, 0))
    return register_clouds(source, target, init=scenes.pose(shift=(start, 0, 0)))


@pytest.mark.parametrize("beams", BEAMS)
def test_the_rings_in_a_tunnel_do_not_hold_the_motion_along_it(beams):
    result = one_metre_on(TUNNEL, beams, 1)
    assert result.free_motions == ("shift along x",)
    assert result.matrix[:3, 3] == pytest.approx((1, 0, 0), abs=0.01)


def test_the_rings_on_a_field_are_no_poles():
    assert len(one_metre_on(FIELD, 32, 1).free_motions) == 3


@pytest.mark.parametrize("beams", BEAMS)
@pytest.mark.parametrize("start", [0.7, 1.3])
def test_poles_hold_the_motion_and_the_information_is_honest(beams, start):
    result = one_metre_on(avenue(), beams, start)
    error, deviation = abs(result.matrix[0, 3] - 1), np.linalg.inv(result.information)[3, 3] ** 0.5
    assert not result.free_motions
    assert error < 0.05 and error < 3 * deviation < 0.2


@pytest.mark.parametrize("radius", [0.2, 0.35, 0.7])
def test_poles_and_pillars_are_found_at_their_axes(radius):
    scan = Scan(sweep(avenue(radius=radius), 4), "sweep")
    x, y, _ = (scan.poles.points + scan.origin + (4, 0, 0)).T
    errors = np.hypot((x + 7.5) % 15 - 7.5, abs(y) - 9)
    assert len(errors) > 10 and np.median(errors) < 0.25 * radius  # their near sides are at 0.8


def painted_wall(seed, contrast=1.0):
    """Points of a flat wall, and their brightness from 0 to 1."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-0.5, 0.5, (2, 12_000))
    paint = np.sin(17 * x + 3 * np.cos(9 * y)) * np.cos(13 * y + 20 * x * x)
    shades = 0.5 + 0.3 * contrast * paint + rng.normal(0, 0.01, len(x))
    return np.column_stack([x, y, rng.normal(0, 0.001, len(x))]), shades


def wall_error(result, points):
    return np.linalg.norm(scenes.move(result.matrix @ SLIDE - np.eye(4), points), axis=1).max()


@pytest.mark.parametrize("metric", ["symmetric", "color"])
def test_colours_hold_a_flat_wall_through_a_change_of_exposure(metric):
    (source, ours), (target, theirs) = painted_wall(0), painted_wall(1)
    moved = Cloud(scenes.move(SLIDE, source), np.tile(0.6 * ours[:, None] + 0.1, 3))
    result = register_clouds(
        moved, Target(Cloud(target, np.tile(theirs[:, None], 3))), metric=metric
    )
    assert not result.free_motions and wall_error(result, source) < 1e-3


def test_intensities_serve_as_colours_and_those_that_are_not_finite_are_skipped():
    (source, ours), (target, theirs) = painted_wall(0), painted_wall(1)
    ours[::50] = np.nan
    moved = np.column_stack([scenes.move(SLIDE, source), 4000 * ours])
    assert wall_error(register_clouds(moved, np.column_stack([target, theirs])), source) < 1e-3


def test_the_noise_of_one_colour_holds_nothing():
    source, target = (np.column_stack(painted_wall(seed, contrast=0)) for seed in (0, 1))
    result = register_clouds(source, target)
    assert len(result.free_motions) == 3
    np.testing.assert_allclose(result.matrix, np.eye(4), atol=1e-3)


def test_stripes_leave_the_motion_along_them_free():
    source, target = (np.column_stack(painted_wall(seed, contrast=0)) for seed in (0, 1))
    for cloud in source, target:
        cloud[:, 3] += 0.3 * np.sin(15 * cloud[:, 0])
    result = register_clouds(source - (0.02, 0, 0, 0), target)
    assert result.free_motions == ("shift along y",)
    assert result.matrix[0, 3] == pytest.approx(0.02, abs=1e-3)


def test_the_colour_metric_needs_colours():
    with pytest.raises(InputError, match="source has no colours"):
        register_clouds(elephant().source, elephant().target, metric="color")


def test_a_real_wall_is_placed_within_a_millimetre(shared):
    folder = shared / "scans2"
    case = next(c for c in json.loads((folder / "cases.json").read_text()) if c["name"] == "wall")
    source = read_cloud(folder / case["source"])
    error = register_clouds(source, folder / case["target"]).matrix - case["T"]
    assert np.sqrt((scenes.move(error, source.points) ** 2).sum(axis=1).mean()) < 1e-3
