import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apps import scenes
from apps.scenes import Pair
from robustcv import Cloud, InputError, NoSolutionError, register_clouds
from robustcv.registration.coarse.starts import local_start
from robustcv.registration.target import as_scan
from tests.registration.pairs import (
    FAR,
    NEAR,
    elephant,
    exactly_registered,
    moved_apart,
    registered,
    simulated,
)

KINDS = ("object", "indoor", "lidar")


def test_the_samples_need_no_options(samples):
    result = register_clouds(samples / "source.ply", samples / "target.ply")
    assert scenes.errors(result.matrix, elephant())[0] < 0.02
    assert result.converged and result.scale == 1 and result.unconstrained.shape == (0, 6)
    assert 0.85 < result.overlap < 0.98
    assert 1e-4 < result.rmse < 4e-4  # the scanner's noise is 1.2e-4
    assert repr(result).startswith("Registration(overlap=0.9")


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_scans_from_a_rough_start_and_from_none(kind):
    pair = simulated(kind, 0)
    registered(pair, 0.03, 2e-4, init=scenes.disturbed(pair, 0, 10, 0.02))
    registered(scenes.started_at(pair, FAR), 0.03, 2e-4, init="global")
    registered(scenes.started_at(pair, FAR), 0.03, 2e-4)


@pytest.mark.parametrize(
    "frame", [scenes.pose(scale=1000), scenes.pose(shift=(5e5, 5e6, 300)), scenes.pose(scale=1e-9)]
)
def test_units_and_origin_do_not_change_the_answer(frame):
    source, target, _ = elephant()
    plain = register_clouds(source, target)
    other = register_clouds(scenes.move(frame, source), scenes.move(frame, target))
    back = scenes.move(np.linalg.inv(frame), scenes.move(other.matrix, scenes.move(frame, source)))
    assert_allclose(back, scenes.move(plain.matrix, source), atol=2e-7)
    assert other.rmse == pytest.approx(plain.rmse * frame[0, 0], rel=0.01)


def test_overlap_of_three_tenths():
    source, target, truth = elephant()
    source = scenes.move(truth, source)
    edge = np.quantile(source[:, 0], 0.35)
    part = source[source[:, 0] > edge]
    pair = moved_apart(part, target[target[:, 0] < np.quantile(part[:, 0], 0.32)], NEAR)
    assert registered(pair, 0.1, 1e-3).overlap == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize("kind", KINDS)
def test_three_tenths_stray_points(kind):
    rng, (source, target, truth) = np.random.default_rng(0), simulated(kind, 1)
    pair = Pair(scenes.with_strays(source, 0.3, rng), scenes.with_strays(target, 0.3, rng), truth)
    registered(scenes.started_at(pair, FAR), 0.1, 1e-3)


def test_strays_far_outside_the_scene():
    rng, (source, target, truth) = np.random.default_rng(0), simulated("indoor", 0)
    source, target = (np.vstack([p, rng.uniform(-15, 15, (17_000, 3))]) for p in (source, target))
    registered(Pair(source, target, truth), init=NEAR @ truth)


@pytest.mark.parametrize("steps", [(40, 1), (1, 20), (12, 12), (600, 1)])
def test_unequal_densities(steps):
    source, target, truth = elephant()
    pair = Pair(source[:: steps[0]], target[:: steps[1]], truth)
    registered(pair, 0.4, 3e-3, init=NEAR @ truth)


def test_duplicates_missing_returns_and_wild_values_are_skipped():
    pair = elephant()
    junk = [
        np.repeat(pair.source[:2], 20_000, axis=0),
        np.zeros((9000, 3)),
        np.full((9000, 3), np.nan),
    ]
    wild = [[np.inf, 0, -np.inf], [1e300, 1e300, 0], [3e38, 0, 0]]
    result = register_clouds(
        np.vstack([pair.source, *junk, wild]), np.vstack([pair.target, *junk[1:], wild])
    )
    assert scenes.errors(result.matrix, pair)[0] < 0.03


@pytest.mark.parametrize("factor", [0.05, 1.2, 30])
def test_scale_from_any_pose(factor):
    result = registered(scenes.started_at(elephant(), FAR @ scenes.pose(scale=factor)), scale=True)
    assert result.scale == pytest.approx(1 / factor, rel=5e-4)


def test_a_known_scale_in_init_is_kept():
    pair = scenes.started_at(elephant(), scenes.pose(scale=1000))
    assert registered(pair, init=NEAR @ pair.truth).scale == pytest.approx(1e-3, rel=1e-12)


def test_a_rounded_init_gives_a_proper_rotation():
    assert registered(elephant(), init=elephant().truth.round(2).tolist()).scale == 1


@pytest.mark.parametrize("swap", [False, True])
def test_a_small_scan_is_found_in_a_large_map(swap):
    rng = np.random.default_rng(0)
    surfel = scenes.terrain(60_000, rng)
    surfel = surfel[np.hypot(surfel[:, 0] - 60, surfel[:, 1] - 40) < 18]
    pair = moved_apart(surfel, scenes.terrain(60_000, rng), FAR)
    registered(Pair(pair.target, pair.source, np.linalg.inv(pair.truth)) if swap else pair)


def test_gentle_terrain_is_not_taken_for_a_plane():
    rng = np.random.default_rng(0)
    source, target = (scenes.terrain(20_000, rng, west, relief=0.15) for west in (30, 0))
    assert not registered(moved_apart(source, target, FAR), 0.05, 1e-3).free_motions


@pytest.mark.parametrize("init", ["auto", "identity", "global"])
@pytest.mark.parametrize("scale", [False, True])
def test_a_distant_copy_gives_the_shift_exactly(init, scale):
    points = elephant().target
    pair = moved_apart(points, points, scenes.pose(shift=(1, 0, 0)))
    result = exactly_registered(pair, init=init, scale=scale)
    assert result.rmse < 1e-12 and result.overlap > 0.99


def test_a_subset_is_registered_exactly():
    points = elephant().target
    exactly_registered(moved_apart(points[::7], points, NEAR))
    exactly_registered(moved_apart(points, points[::7], NEAR))


def test_rings_on_level_ground_do_not_hold_a_noiseless_lidar_still():
    rng = np.random.default_rng(0)
    street, rays = scenes.street(rng), scenes.lidar_rays()
    source, target = (
        scenes.cast(street, scenes.pose(shift=(x, 0, 1.8)), rays, 0, rng) for x in (0.02, 0)
    )
    assert_allclose(register_clouds(source, target).matrix[:3, 3], (0.02, 0, 0), atol=2e-3)


@pytest.mark.parametrize(
    ("motion", "yaw", "rise"), [("planar", 70, 0), ("upright", -140, 0.4), ("translation", 0, 0.4)]
)
def test_motion_restricts_the_pose(motion, yaw, rise):
    source, target, truth = simulated("indoor", 1)
    pair = moved_apart(scenes.move(truth, source), target, scenes.pose((0, 0, yaw), (1, 2, rise)))
    matrix = registered(pair, motion=motion).matrix
    assert_allclose(matrix[2, :3], (0, 0, 1), atol=1e-14)
    assert motion != "planar" or abs(matrix[2, 3]) < 1e-14
    assert motion != "translation" or np.allclose(matrix[:3, :3], np.eye(3), 0, 1e-14)


def test_a_motion_that_is_not_allowed_is_not_made():
    with pytest.raises(NoSolutionError, match="planar motion") as caught:
        register_clouds(*elephant()[:2], motion="planar", init="identity")
    assert_allclose(caught.value.result.matrix[2], (0, 0, 1, 0), atol=1e-14)


@pytest.mark.parametrize("metric", ["plane", "point"])
@pytest.mark.parametrize("scale", [False, True])
def test_other_metrics(metric, scale):
    pair = elephant()
    registered(pair, 0.3, 3e-3, init=NEAR @ pair.truth, metric=metric, scale=scale)


def papers_pair():
    points = elephant().target[::4]
    strayed = scenes.with_strays(points, 0.1, np.random.default_rng(0))
    return moved_apart(strayed, points, NEAR @ scenes.pose(scale=0.85))


PLAIN = {"init": "identity", "scale": True, "metric": "point"}


@pytest.mark.slow
def test_plain_l1_survives_the_strays_that_ruin_l2():
    registered(papers_pair(), 1e-3, 1e-5, estimator="l1", **PLAIN)
    with pytest.raises(NoSolutionError) as caught:
        register_clouds(*papers_pair()[:2], estimator="l2", **PLAIN)
    assert scenes.errors(caught.value.result.matrix, papers_pair())[1] > 0.01


@pytest.mark.parametrize("method", ["irls", "sketch-once", "sketch-iterative"])
def test_the_solver_options_reach_the_solver(method, monkeypatch):
    from robustcv.solver import api

    calls, solve = [], api.solve
    monkeypatch.setattr(api, "solve", lambda *a, **k: calls.append(k) or solve(*a, **k))
    sketch = {} if method == "irls" else {"sketch": "uniform", "sketch_size": 200}
    registered(elephant(), 0.1, 1e-3, init=NEAR @ elephant().truth, method=method, **sketch)
    assert calls and all(({"method": method} | sketch).items() <= call.items() for call in calls)


def test_any_layout_of_array_gives_the_same_pose_and_is_left_alone():
    source, target, _ = elephant()
    source = source[:26_000].copy()
    before, expected = source.copy(), register_clouds(source, target).matrix
    assert source.flags.writeable
    with_intensity = np.column_stack([source, np.arange(len(source))])
    for form in (
        source.reshape(130, 200, 3),
        with_intensity,
        np.asfortranarray(source),
        Cloud(source),
    ):
        assert_array_equal(register_clouds(form, target).matrix, expected)
    assert_allclose(register_clouds(source.astype(np.float32), target).matrix, expected, atol=1e-5)
    assert_array_equal(source, before)
    registered(Pair(*(np.rint(1e5 * p).astype(np.int32) for p in (source, source)), np.eye(4)))


def test_a_registration_draws_itself_from_a_sample():
    result = register_clouds(*elephant()[:2])
    assert "<iframe" in result._repr_html_()
    assert all(len(points) < 10_000 for points in result._previews)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "nearby"}, "init must be"),
        ({"init": np.eye(3)}, "shape"),
        ({"init": np.diag([1, 1, -1, 1])}, "reflection"),
        ({"init": np.diag([1, 2, 1, 1])}, "stretches"),
        ({"init": np.full((4, 4), np.nan)}, "finite"),
        ({"motion": "sideways"}, "motion must be"),
        ({"metric": "gicp"}, "metric must be"),
        ({"estimator": "l3"}, "estimator must be"),
        ({"scale": 2.0}, "scale must be"),
        ({"max_time": 0}, "max_time"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"seed": -1}, "seed"),
        ({"sketch": "none"}, "sketch must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        register_clouds(*elephant()[:2], **options)


@pytest.mark.parametrize(
    "cloud",
    [np.empty((0, 3)), np.ones((500, 3)), np.full((900, 3), np.nan), np.eye(3)[:2], np.ones(7)],
)
def test_bad_clouds_are_named(cloud):
    with pytest.raises(InputError, match="target"):
        register_clouds(elephant().source, cloud)


@pytest.mark.parametrize("scale", [1.004, 0.9996, 1.00001])
def test_a_scale_near_one_in_the_start_is_kept(scale):
    target = elephant().target
    truth = NEAR @ scenes.pose(scale=scale)
    result = register_clouds(scenes.move(np.linalg.inv(truth), target), target, init=truth[:3])
    assert result.scale == pytest.approx(scale, abs=1e-12)
    assert_allclose(result.matrix, truth, atol=1e-8)


@pytest.mark.parametrize("places", [2, 3, 6])
def test_rounding_in_the_start_is_not_taken_for_a_scale(places):
    rng, scan = np.random.default_rng(places), as_scan(elephant().target, "target")
    turns = [*rng.normal(0, 90, (50, 3)), *((0, 0, yaw) for yaw in range(1, 90))]
    starts = [local_start(scan, scan, scenes.pose(turn).round(places)) for turn in turns]
    assert_allclose([np.linalg.det(start) for start in starts], 1, atol=1e-12)
