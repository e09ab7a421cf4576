"""The stand-ins, called as OpenCV is called and compared with what it returns."""

import pickle

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, NoSolutionError, compat, find_homography, find_transform
from tests.geometry.planted import H, apply, distances, gap, planted

MODELS = {
    "findHomography": "homography",
    "estimateAffinePartial2D": "similarity",
    "estimateAffine2D": "affine",
}


def points(name="findHomography", right=80, wrong=30):
    src, dst, _ = planted(right, wrong, 0.2, MODELS[name])
    return src.astype(np.float32).reshape(-1, 1, 2), dst.astype(np.float32).reshape(-1, 1, 2)


def assert_alike(ours, theirs):
    for mine, expected in zip(ours, theirs, strict=True):
        assert (mine is None) == (expected is None)
        assert mine is None or (mine.shape, mine.dtype) == (expected.shape, expected.dtype)
    assert_array_equal(ours[1], theirs[1])
    if ours[0] is not None:
        square = [np.vstack([matrix, [0, 0, 1]])[:3] for matrix in (ours[0], theirs[0])]
        assert gap(*square, np.random.default_rng(0).uniform(0, 1000, (20, 2))) < 0.15


@pytest.mark.parametrize("method", [cv2.RANSAC, cv2.LMEDS])
@pytest.mark.parametrize("name", MODELS)
def test_same_results_as_opencv(name, method):
    data, options = points(name), {"method": method, "ransacReprojThreshold": 5.0, "maxIters": 500}
    assert_alike(getattr(compat, name)(*data, **options), getattr(cv2, name)(*data, **options))


@pytest.mark.parametrize(
    "rest",
    [(cv2.RANSAC, 4.0, None, 2000, 0.99), (cv2.USAC_MAGSAC,), (cv2.RANSAC, 0), (cv2.UsacParams(),)],
)
def test_positional_arguments(rest):
    assert_alike(compat.findHomography(*points(), *rest), cv2.findHomography(*points(), *rest))


def test_the_default_is_least_squares():
    assert_alike(compat.findHomography(*points(wrong=0)), cv2.findHomography(*points(wrong=0)))


@pytest.mark.parametrize("seed", range(10))
def test_method_0_is_refined_in_a_steep_view(seed):
    rng = np.random.default_rng(seed)
    src = rng.uniform(0, 1000, (8 + 5 * seed, 2))
    dst = apply([[1, 0.1, 0], [0, 1, 0], [0, 0.015, 1]], src) + rng.normal(size=src.shape)
    ours, theirs = (distances(m.findHomography(src, dst)[0], src, dst) for m in (compat, cv2))
    assert np.linalg.norm(ours) <= 1.00001 * np.linalg.norm(theirs)


FACE = np.array([(105, 112), (148, 109), (131, 138), (111, 158), (147, 156)], float)
TEMPLATE = np.array([(38, 52), (74, 52), (56, 72), (42, 92), (71, 92)], float)


def test_five_landmarks_of_a_face_give_opencvs_similarity():
    expected = cv2.estimateAffinePartial2D(FACE, TEMPLATE, method=cv2.LMEDS)
    ours = compat.estimateAffinePartial2D(FACE, TEMPLATE, method=cv2.LMEDS)
    assert_allclose(ours[0], expected[0], atol=1e-6)
    assert_array_equal(ours[1], expected[1])
    matrix = find_transform(FACE, TEMPLATE, model="similarity").matrix
    assert_allclose(matrix[:2], expected[0], atol=1e-6)


@pytest.mark.parametrize("method", [cv2.RANSAC, cv2.LMEDS])
def test_rough_faces_are_all_aligned(method):
    rng = np.random.default_rng(0)
    for _ in range(50):
        face = 2 * (TEMPLATE + rng.normal(0, 2.5, (5, 2))) + 100
        matrix = compat.estimateAffinePartial2D(face, TEMPLATE, method=method)[0]
        assert distances(np.vstack([matrix, [0, 0, 1]]), face, TEMPLATE).mean() < 6


def test_a_wrong_landmark_among_good_ones_is_left_out():
    face = 2 * TEMPLATE + np.random.default_rng(0).normal(0, 0.3, (5, 2))
    face[2] += 15
    mask = compat.estimateAffinePartial2D(face, TEMPLATE, method=cv2.LMEDS)[1]
    assert mask.ravel().tolist() == [1, 1, 0, 1, 1]


@pytest.mark.parametrize("count", [8, 12, 20])
def test_clicks_rougher_than_the_threshold_give_a_matrix(count):
    rng, ours, theirs = np.random.default_rng(0), [], []
    for _ in range(20):
        src = rng.uniform(0, (640, 480), (count, 2))
        dst = apply(H, src) + rng.normal(0, 3, src.shape)
        matrix, mask = compat.findHomography(src, dst, cv2.RANSAC)
        assert_array_equal(mask.ravel(), distances(matrix, src, dst) <= 3)
        ours.append(gap(matrix, H, src))
        theirs.append(gap(cv2.findHomography(src, dst, cv2.RANSAC)[0], H, src))
    assert np.mean(ours) < np.mean(theirs)


def test_a_threshold_that_leaves_no_inlier():
    src, dst, truth = planted(8, 0, 3)
    matrix, mask = compat.findHomography(src, dst, cv2.RANSAC, 0.01)
    assert gap(matrix, truth, src) < 5
    assert not mask.any()
    with pytest.raises(NoSolutionError, match="raise the threshold"):
        find_homography(src, dst, threshold=0.01)


@pytest.mark.parametrize("name", MODELS)
def test_a_few_random_matches_give_none_whatever_the_threshold(name):
    for seed, count in enumerate([5, 6, 8, 12] * 4):
        src, dst = np.random.default_rng(seed).uniform(0, 640, (2, count, 2))
        assert getattr(compat, name)(src, dst, method=cv2.RANSAC)[0] is None


def test_four_corners():
    src, dst = (
        np.float32([[0, 0], [9, 0], [9, 9], [0, 9]]),
        np.float32([[1, 2], [8, 1], [9, 7], [0, 9]]),
    )
    for method in (0, cv2.RANSAC):
        matrix, mask = compat.findHomography(src, dst, method)
        assert_allclose(matrix, cv2.getPerspectiveTransform(src, dst), atol=1e-9)
        assert mask.tolist() == [[1]] * 4


def test_flags_have_the_values_of_opencv():
    flags = [name for name in vars(compat) if name.isupper() and not name.startswith("_")]
    assert len(flags) == 10
    assert all(getattr(compat, name) == getattr(cv2, name) for name in flags)


@pytest.mark.parametrize("name", MODELS)
def test_none_and_an_empty_mask(name):
    same = np.ones((10, 2), np.float32)
    call = getattr(compat, name)
    assert_alike(call(same, same, method=cv2.RANSAC), (None, np.zeros((10, 1), np.uint8)))
    assert_alike(call(*points(name, 0, 30), method=cv2.RANSAC), (None, np.zeros((30, 1), np.uint8)))


def test_one_point_gives_none_as_in_opencv():
    one = np.ones((1, 2), np.float32)
    assert_alike(compat.estimateAffinePartial2D(one, one), (None, np.zeros((1, 1), np.uint8)))


def test_nan_is_an_outlier_and_the_given_mask_is_filled():
    (src, dst), given = points(), np.full((110, 1), 7, np.uint8)
    src[3] = np.nan
    _, mask = compat.findHomography(src, dst, cv2.RANSAC, mask=given)
    assert_array_equal(mask.ravel(), (np.arange(110) < 80) & (np.arange(110) != 3))
    assert_array_equal(given, mask)


def test_homogeneous_points():
    src, dst, truth = planted(20, 0, 0)
    matrix, _ = compat.findHomography(2 * np.column_stack([src, np.ones(20)]), dst, cv2.RANSAC)
    assert_allclose(apply(matrix, src), apply(truth, src), atol=1e-6)


@pytest.mark.parametrize(("counts", "method"), [((3, 3), 8), ((9, 8), 8), ((9, 9), 99)])
def test_what_opencv_refuses_raises_its_error(counts, method):
    src, dst = (side[:count] for side, count in zip(points(), counts))
    for module in (cv2, compat):
        with pytest.raises(cv2.error) as caught:
            module.findHomography(src, dst, method)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), InputError)
