"""The robust estimator finds planted transforms, whatever the noise, units and wrong matches."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from robustcv import NoSolutionError, find_homography, find_transform
from tests.geometry.planted import KINDS, H, apply, distances, find, gap, planted


def units(scale=1.0, shift=0.0, flip=1):
    return np.array([[scale, 0, shift], [0, flip * scale, shift], [0, 0, 1]])


@pytest.mark.parametrize("noise", [0.01, 1, 20])
@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_noise_scale_comes_from_the_data(model, dim, noise):
    src, dst, truth = planted(300, 300, noise, model, dim)
    found = find(model, src, dst)
    assert gap(found.matrix, truth, src) < 0.35 * noise
    assert 3.5 * noise < found.threshold < 7.5 * noise
    assert found.inliers[:300].all()
    assert found.rmse == pytest.approx(noise * dim**0.5, rel=0.25)


@pytest.mark.parametrize("extra", [0, 1, 2, 30])
@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_exact_matches_from_the_fewest_up(model, dim, extra):
    fewest = {"homography": 4, "affine": dim + 1}.get(model, dim)
    for seed in range(8):
        src, dst, truth = planted(fewest + extra, 0, 0, model, dim, seed)
        found = find(model, src, dst)
        assert_allclose(found.matrix, truth, rtol=1e-6, atol=1e-7)
        assert found.inliers.all()


@pytest.mark.parametrize("seed", range(10))
def test_nine_in_ten_wrong(seed):
    src, dst, truth = planted(200, 1800, seed=seed)
    assert gap(find_homography(src, dst).matrix, truth, src) < 0.5


@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_97_in_100_wrong_in_space(model):
    src, dst, truth = planted(90, 2910, 5, model, 3)
    assert gap(find_transform(src, dst, model=model).matrix, truth, src) < 3


def test_scores_lead_to_a_model_that_blind_draws_miss():
    src, dst, truth = planted(20, 3980, 0.3)
    scores = np.random.default_rng(0).random(4000)
    scores[:20] *= 0.004
    assert gap(find_homography(src, dst, scores=scores).matrix, truth, src) < 0.6


def test_misleading_scores_do_no_harm():
    src, dst, truth = planted(100, 300)
    assert gap(find_homography(src, dst, scores=-np.arange(400)).matrix, truth, src) < 0.6


@pytest.mark.parametrize(("model", "dim"), [("homography", 2), ("rigid", 3)])
def test_many_matches_are_all_used(model, dim):
    src, dst, truth = planted(10_000, 10_000, 1, model, dim)
    found = find(model, src, dst)
    ideal = find(model, src[:10_000], dst[:10_000], estimator="l2")
    assert gap(found.matrix, ideal.matrix, src) < 0.012
    assert gap(found.matrix, truth, src) < 0.045
    assert found.inliers[:10_000].mean() > 0.999


def test_gaussian_noise_gets_the_precision_of_least_squares():
    ours, best = [], []
    for seed in range(12):
        src, dst, truth = planted(400, 200, seed=seed)

        def errors(entries, src=src[:400], dst=dst[:400]):
            return (apply(np.append(entries, 1).reshape(3, 3), src) - dst).ravel()

        ideal = least_squares(errors, truth.ravel()[:8], method="lm", x_scale="jac").x
        best.append(gap(np.append(ideal, 1).reshape(3, 3), truth, src))
        ours.append(gap(find_homography(src, dst).matrix, truth, src))
    assert np.mean(ours) < 1.05 * np.mean(best)


def test_long_tails_do_better_than_least_squares():
    ours, squares = [], []
    for seed in range(8):
        src, dst, truth = planted(400, 0, 0, seed=seed)
        rng = np.random.default_rng(seed)
        dst += rng.normal(size=dst.shape) * rng.choice([0.2, 0.5, 2], (400, 1))
        ours.append(gap(find_homography(src, dst).matrix, truth, src))
        squares.append(gap(find_homography(src, dst, estimator="l2").matrix, truth, src))
    assert np.mean(ours) < 0.5 * np.mean(squares)


@pytest.mark.parametrize(("right", "wrong"), [(4, 0), (6, 0), (60, 30)])
@pytest.mark.parametrize("low", [0, -1000])
def test_h33_may_be_zero(right, wrong, low):
    truth = np.array([[1, 0.1, 50], [0, 1, 300], [0.001, 0.002, 0]])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        src = rng.uniform(low, 1000, (right + wrong, 2))
        dst = apply(truth, src)
        dst[right:] = np.roll(dst[right:], 1, axis=0)
        found = find_homography(src, dst)
        assert_allclose(found.matrix / found.matrix[0, 0], truth, atol=1e-6)
        assert_array_equal(found.inliers, np.arange(len(src)) < right)


@pytest.mark.parametrize("estimator", ["auto", "l2"])
def test_horizon_through_the_centre(estimator):
    truth = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0]])
    src = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    matrix = find_homography(src, apply(truth, src), estimator=estimator).matrix
    assert_allclose(matrix * np.sign(matrix[1, 1]), truth / 3**0.5, atol=1e-12)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (units(shift=1e7), units(shift=1e7)),
        (units(1e-9), units(1e12)),
        (units(), units(1e-6, 48, flip=-1)),
    ],
    ids=["far", "scaled", "degrees"],
)
def test_any_units(before, after, noise):
    src, dst, _ = planted(100, 50, noise)
    found = find_homography(apply(before, src), apply(after, dst))
    back = apply(np.linalg.inv(after), apply(found.matrix, apply(before, src)))
    assert np.linalg.norm(back - apply(H, src), axis=1).mean() < 0.4 * noise + 1e-4
    assert_array_equal(found.inliers, np.arange(150) < 100)


@pytest.mark.parametrize("count", [4, 12])
def test_repeated_matches(count):
    src, dst, truth = planted(count, 0, 0)
    found = find_homography(np.repeat(src, 25, axis=0), np.repeat(dst, 25, axis=0))
    assert_allclose(found.matrix, truth, rtol=1e-7)
    assert found.inliers.all()


@pytest.mark.parametrize("jitter", [0, 0.5, 10])
@pytest.mark.parametrize("model", ["homography", "affine", "similarity"])
def test_many_matches_to_one_point_do_not_collapse_the_model(model, jitter):
    for seed in range(5):
        src, dst, truth = planted(20, 27, 0.5, model, seed=seed)
        dst[20:] = dst[20] + np.random.default_rng(seed).normal(0, 1, (27, 2)) * jitter
        assert gap(find(model, src, dst).matrix, truth, src[:20]) < 0.8
        assert gap(find(model, dst, src).matrix, np.linalg.inv(truth), dst[:20]) < 0.8


@pytest.mark.parametrize("spread", [0, 1, 5, 25])
@pytest.mark.parametrize("bunches", [1, 4, 20])
def test_bunches_of_wrong_matches(bunches, spread):
    src, dst, truth = planted(30, 200)
    rng = np.random.default_rng(1)
    wrong = np.repeat(rng.uniform(0, 1000, (bunches, 4)), 200 // bunches, axis=0)
    src[30:], dst[30:] = np.hsplit(wrong + rng.normal(0, spread, (200, 4)), 2)
    assert gap(find_homography(src, dst).matrix, truth, src[:30]) < 1


def test_a_compact_lesser_model_does_not_hide_a_scattered_one():
    src, dst, truth = planted(250, 2250)
    src[250:380] = src[250:380] / 4 + 300
    dst[250:380] = src[250:380] + 150 + np.random.default_rng(1).normal(size=(130, 2))
    for seed in range(5):
        assert gap(find_homography(src, dst, seed=seed).matrix, truth, src) < 0.5


def test_many_wild_coordinates():
    src, dst, truth = planted(100, 25)
    dst[100:], src[118:] = np.random.default_rng(0).normal(0, 1e9, (25, 2)), 1e30
    found = find_homography(src, dst)
    assert gap(found.matrix, truth, src[:100]) < 0.5
    assert found.threshold < 7


def test_a_few_matches_beside_a_full_line_settle_the_model():
    for seed in range(4):
        src, dst, truth = planted(208, 100, seed=seed)
        src[:200, 1] = 0.4 * src[:200, 0] + 200
        dst[:200] = apply(truth, src[:200]) + np.random.default_rng(seed).normal(size=(200, 2))
        assert gap(find_homography(src, dst).matrix, truth, src[200:]) < 2


@pytest.mark.parametrize("right", [4, 100])
@pytest.mark.parametrize("model", ["homography", "affine"])
def test_reflections_are_found_unless_banned(model, right):
    src, dst, truth = planted(right, right // 5, 0, model)
    mirror = units(flip=-1)
    assert gap(find(model, src, apply(mirror, dst)).matrix, mirror @ truth, src) < 1e-6
    with pytest.raises(NoSolutionError, match="reflection"):
        find(model, src, apply(mirror, dst), reflections=False)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_rotations_are_proper_even_for_mirrored_points(model, dim):
    src, dst, _ = planted(100, 0, 1, model, dim)
    dst[:, 0] *= -1
    linear = find_transform(src, dst, model=model, estimator="l2").matrix[:dim, :dim]
    scale = np.linalg.det(linear) ** (1 / dim)
    assert_allclose(
        linear @ linear.T, (1 if model == "rigid" else scale**2) * np.eye(dim), atol=1e-12
    )
    assert scale > 0


def test_rigid_motion_of_a_plane_in_space():
    src, _, truth = planted(50, 0, 0, "rigid", 3)
    src[:, 2] = 7
    assert_allclose(find_transform(src, apply(truth, src)).matrix, truth, atol=1e-9)


def test_a_threshold_is_kept_and_separates_close_models():
    src, dst, truth = planted(300, 0, 0.1)
    dst[180:] += 1.0
    found = find_homography(src, dst, threshold=0.5)
    assert found.threshold == 0.5
    assert gap(found.matrix, truth, src) < 0.05
    assert_array_equal(found.inliers, np.arange(300) < 180)


@given(
    kind=st.sampled_from(KINDS),
    right=st.integers(20, 200),
    wrong=st.integers(0, 60),
    noise=st.floats(0.001, 5),
    threshold=st.none() | st.floats(2, 30),
    seed=st.integers(0, 1000),
)
def test_inliers_agree_with_the_matrix(kind, right, wrong, noise, threshold, seed):
    src, dst, _ = planted(right, wrong, noise, *kind, seed)
    found = find(kind[0], src, dst, threshold=threshold and threshold * noise, seed=seed)
    errors = distances(found.matrix, src, dst)
    assert_array_equal(found.inliers, errors <= found.threshold)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors[found.inliers] ** 2)))
    assert found.matrix[-1, -1] == 1


def test_any_array_layout_gives_the_same_bits():
    src, dst = (np.round(points) for points in planted(80, 40)[:2])
    expected = find_homography(src, dst).matrix
    src.flags.writeable = False
    forms = [
        src.astype(np.float32).reshape(-1, 1, 2),
        src.astype(np.int16)[None],
        np.asfortranarray(src),
        np.repeat(src, 2, axis=0)[::2],
        src.astype(">f8"),
        src.tolist(),
    ]
    for form in forms:
        assert_array_equal(find_homography(form, dst).matrix, expected)


def test_threads_get_the_same_bits_and_inputs_are_untouched():
    problems = [(model, *planted(150, 450, 1, model, dim)[:2]) for model, dim in KINDS]
    copies = [(src.copy(), dst.copy()) for _, src, dst in problems]
    expected = [find(*problem).matrix for problem in problems]
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda problem: find(*problem).matrix, problems * 3)
        for result, matrix in zip(results, itertools.cycle(expected)):
            assert_array_equal(result, matrix)
    for (_, src, dst), (src_before, dst_before) in zip(problems, copies):
        assert_array_equal([src, dst], [src_before, dst_before])


def test_repr_is_short():
    assert repr(find_homography(*planted(50, 10)[:2])).startswith("Estimate(50 of 60 inliers, ")


@pytest.mark.parametrize(("count", "side"), [(600, 200), (600, 4000), (6000, 1000)])
def test_whole_pixels_give_a_shift_between_them(count, side):
    rng = np.random.default_rng(0)
    src = rng.uniform(0, side, (count, 2))
    dst = np.add(src, [10.2, 5.1])
    dst[:100] = rng.uniform(0, side, (100, 2))
    estimate = find_transform(src.round(), dst.round())
    assert estimate.inliers[100:].all()
    middle = [[side / 2, side / 2]]
    assert np.abs(apply(estimate.matrix, middle) - middle - [10.2, 5.1]).max() < 0.05
