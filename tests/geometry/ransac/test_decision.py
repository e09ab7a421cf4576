"""What cannot give a model to trust raises an error that says why."""

import itertools

import numpy as np
import pytest

from robustcv import InputError, NoSolutionError, RobustCVError, find_homography, find_transform
from tests.geometry.planted import KINDS, H, apply, find, planted

SRC, DST, _ = planted(20)


def gives_a_model(model, src, dst):
    try:
        find(model, src, dst)
    except NoSolutionError:
        return False
    return True


@pytest.mark.slow
def test_at_most_one_in_a_thousand_random_sets_gives_a_homography():
    sizes = [5, 6, 7, 8, 10, 12, 15, 20] * 122 + [50, 200, 1000] * 8
    sets = (np.random.default_rng(seed).uniform(0, 800, (2, n, 2)) for seed, n in enumerate(sizes))
    assert sum(gives_a_model("homography", *points) for points in sets) <= 1


@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_random_sets_give_no_model(model, dim):
    one_to_spare = dim + {"homography": 3, "affine": 2}.get(model, 1)
    sizes = [one_to_spare] * 50 + [8] * 20 + [100] * 2
    sets = (np.random.default_rng(seed).random((2, n, dim)) for seed, n in enumerate(sizes))
    assert not any(gives_a_model(model, *points) for points in sets)


@pytest.mark.parametrize("spread", [1, 5, 25])
@pytest.mark.parametrize("bunches", [2, 5, 20])
def test_bunches_of_random_matches_are_noise(bunches, spread):
    rng = np.random.default_rng(bunches)
    table = np.repeat(rng.uniform(0, 1000, (bunches, 4)), 100 // bunches, axis=0)
    with pytest.raises(RobustCVError, match=r"noise|collinear"):
        find_homography(*np.hsplit(table + rng.normal(0, spread, table.shape), 2))


@pytest.mark.parametrize("model", ["rigid", "similarity"])
def test_three_picked_landmarks_need_not_be_precise(model):
    rng = np.random.default_rng(0)
    for _ in range(20):
        picked = np.eye(3)[[1, 2, 0]] + 5 + rng.normal(0, 0.01, (3, 3))
        matrix = find_transform(np.eye(3), picked, model=model).matrix
        assert np.abs(apply(matrix, np.eye(3)) - picked).max() < 0.04
    with pytest.raises(NoSolutionError, match="do not agree"):
        find_transform(np.eye(3), np.diag([1, 1, 2]), model=model)


@pytest.mark.parametrize(("noise", "threshold"), [(2, None), (5, 20)])
def test_five_picked_matches_are_enough(noise, threshold):
    rng = np.random.default_rng(0)
    src = np.array([[0, 0], [900, 50], [1000, 700], [80, 750], [400, 250]])
    for _ in range(20):
        dst = apply(H, src) + rng.normal(0, noise, (5, 2))
        assert find_homography(src, dst, threshold=threshold).inliers.all()


def test_a_threshold_far_under_the_noise_is_named():
    rng = np.random.default_rng(0)
    src = rng.uniform(0, 1000, (200, 2))
    with pytest.raises(NoSolutionError, match=r"a homography to within 0\.001 than"):
        find_homography(src, apply(H, src) + rng.normal(size=src.shape), threshold=0.001)


def test_noise_is_named_and_the_best_attempt_is_kept():
    with pytest.raises(NoSolutionError, match="60 matches look like noise") as caught:
        find_homography(*planted(0, 60)[:2])
    assert caught.value.result.inliers.shape == (60,)


@pytest.mark.parametrize(
    ("on_line", "beside", "wrong", "noise"),
    [(4, 0, 0, 0), (3, 1, 0, 0), (10, 0, 0, 1), (50, 0, 0, 0), (50, 1, 0, 1), (50, 0, 20, 1)],
)
def test_collinear_matches(on_line, beside, wrong, noise):
    rng = np.random.default_rng(0)
    src = rng.uniform(0, 1000, (on_line + beside + wrong, 2))
    src[:on_line, 1] = 0.4 * src[:on_line, 0] + 200
    dst = apply(H, src) + rng.normal(0, noise, src.shape)
    dst[on_line + beside :] = rng.uniform(0, 1000, (wrong, 2))
    with pytest.raises(RobustCVError, match="collinear"):
        find_homography(src + rng.normal(0, noise, src.shape), dst)


@pytest.mark.parametrize("estimator", ["auto", "l1", "l2"])
@pytest.mark.parametrize(
    ("model", "dim", "kept", "word"),
    [
        ("homography", 2, 1, "collinear"),
        ("homography", 2, 0, "coincident"),
        ("affine", 2, 1, "collinear"),
        ("affine", 3, 2, "coplanar"),
        ("rigid", 3, 1, "collinear"),
        ("similarity", 2, 0, "coincident"),
    ],
)
def test_flat_targets_never_give_a_collapsed_model(model, dim, kept, word, estimator):
    src, dst, _ = planted(12, 0, 0, model, dim)
    dst[:, kept:] = 5
    with pytest.raises(InputError, match=f"dst are {word}"):
        find(model, src, dst, estimator=estimator)


def test_a_line_determines_a_planar_similarity():
    src = np.outer(np.arange(10), [3, 4])
    matrix = find_transform(src, 2 * src + 1, model="similarity").matrix
    np.testing.assert_allclose(matrix, [[2, 0, 1], [0, 2, 1], [0, 0, 1]], atol=1e-12)


def test_a_lone_rigid_sample_must_fit_itself():
    with pytest.raises(NoSolutionError, match="do not agree"):
        find_transform([[0, 0], [10, 0]], [[0, 0], [20, 0]])


@pytest.mark.parametrize(
    ("src", "dst", "options", "message"),
    [
        (SRC[:3], DST[:3], {}, "too few points: a homography needs at least 4 matches, got 3"),
        ([], [], {}, "too few points"),
        (SRC[[0, 1, 2] * 9], DST[[0, 1, 2] * 9], {}, "4 different matches, got 3"),
        (SRC, DST[:10], {}, r"shapes \(20, 2\) and \(10, 2\)"),
        (SRC.T, DST.T, {}, "transpose"),
        (np.ones((20, 3)), DST, {}, r"src must have shape \(n, 2\)"),
        (None, DST, {}, "src must hold real numbers"),
        (SRC, DST * 1j, {}, "dst must hold real numbers"),
        (SRC, np.where(DST[7, 1] == DST, np.nan, DST), {}, r"dst\[7, 1\] is nan"),
        (SRC * 1e200, DST, {}, "coordinates must lie within"),
        (SRC, DST, {"scores": np.ones(5)}, "scores must have shape"),
        (SRC, DST, {"scores": np.full(20, np.nan)}, r"scores\[0\] is nan"),
        (SRC, DST, {"threshold": 0}, "threshold must be a positive number"),
        (SRC, DST, {"estimator": "ransac"}, "estimator must be one of auto, l1, l2"),
        (SRC, DST, {"sketch": "none"}, "sketch must be one of"),
        (SRC, DST, {"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_input(src, dst, options, message):
    with pytest.raises(InputError, match=message):
        find_homography(src, dst, **options)


def test_unknown_model():
    with pytest.raises(InputError, match="model must be one of rigid, similarity, affine"):
        find_transform(SRC, DST, model="projective")


@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_sources_in_one_place_are_named(model, dim):
    with pytest.raises(InputError, match="src are coincident"):
        find(model, np.ones((9, dim)), planted(9, 0, 0, model, dim)[1])


def test_a_threshold_under_the_rounding_error_gives_no_empty_model():
    with pytest.raises(NoSolutionError):
        find_homography(SRC[:4], DST[:4], threshold=1e-300)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_odd_coordinates_give_their_model_or_our_error(model, dim):
    """Of each kind, one set agrees on a shift and one is random. Some cannot be squared."""
    rng, right = np.random.default_rng(0), 0
    for count, power, levels in itertools.product([4, 5, 9, 40], [-300, -30, 0, 30], [2, 3, 1000]):
        src, other = rng.integers(levels, size=(2, count, dim)) * 10.0**power
        for dst in (shifted := src + 10.0**power, other * 10.0 ** rng.choice([-30, 0, 20])):
            try:
                found = find(model, src, dst)
            except RobustCVError:
                continue
            assert np.isfinite(found.matrix).all()
            assert found.inliers.any()
            if dst is shifted:
                assert np.abs(apply(found.matrix, src) - dst).max() < 1e-5 * 10.0**power
                right += 1
    assert right >= 21  # of the 36 that can be squared; a few points of a small grid are degenerate
