"""The stand-ins, called as OpenCV is called and compared with what it returns."""

import pickle

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from robustcv import InputError, compat
from tests.geometry.planted import apply, gap, planted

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
