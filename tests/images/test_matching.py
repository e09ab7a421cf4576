"""Features and matches between rendered pictures, whose true mapping is known."""

import subprocess
import sys
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from robustcv import InputError, find_homography, match_images, write_image
from robustcv.images import features
from robustcv.images.features import find_features
from robustcv.images.matching import match_features
from tests.geometry.planted import distances, gap

TRUTH = np.array([[0.97, -0.1, 15], [0.1, 0.97, -25], [6e-5, 0, 1]])
CORNERS = np.array([[40, 40], [440, 40], [440, 320], [40, 320]])


def scene(seed=0, size=(480, 360)):
    rng = np.random.default_rng(seed)
    picture = np.full((*size[::-1], 3), 128, np.uint8)
    for centre in rng.uniform(0, size, (size[0] * size[1] // 250, 2)):
        corners = (centre + rng.normal(0, 14, (3, 2))).astype(np.int32)
        cv2.fillPoly(picture, [corners], rng.integers(0, 256, 3).tolist(), cv2.LINE_AA)
    return cv2.GaussianBlur(picture, (0, 0), 0.7)


def moved(picture):
    return cv2.warpPerspective(picture, TRUTH, picture.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def homography(matches):
    return find_homography(matches.src, matches.dst, scores=matches.scores).matrix


A = scene()
B = moved(A)


@pytest.fixture(scope="module")
def found():
    return find_features(A), find_features(B)


@pytest.mark.parametrize(("width", "height"), [(100, 100), (400, 50)])
def test_a_small_piece_is_found_in_its_picture(width, height):
    matrix = homography(match_images(A[130 : 130 + height, 60 : 60 + width], A))
    corners = np.array([[0, 0], [width, height]])
    assert distances(matrix, corners, np.add(corners, [60, 130])).max() < 1


def test_odd_sides_do_not_shift_coarse_features():
    picture = scene(size=(255, 255))
    large = cv2.resize(picture, None, fx=5, fy=5, interpolation=cv2.INTER_CUBIC)
    points = np.array([[200, 200], [60, 200]])
    matrix = homography(match_images(picture, large))
    assert distances(matrix, points, 5 * points + 2).max() < 0.5


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image,
        lambda image: image // 20,
        lambda image: image // 16 + 170,
        lambda image: cv2.cvtColor(image, cv2.COLOR_BGR2GRAY),
        lambda image: image.astype(np.uint16) * 257,
        lambda image: image.astype(np.uint16) * 4,
        lambda image: image / 255,
        lambda image: image / 1e5,
        lambda image: (image - image.mean()) / image.std(),
    ],
    ids=["plain", "dark", "flat", "grey", "16-bit", "10-bit", "float", "faint", "standardised"],
)
def test_any_kind_of_picture_matches_a_plain_one(change):
    matches = match_images(A, change(B))
    assert len(matches) > 150
    assert gap(homography(matches), TRUTH, CORNERS) < 0.4


@pytest.mark.parametrize(("zoom", "megapixels", "limit"), [(1 / 6, 2, 0.4), (4, 0.15, 1)])
def test_points_are_in_full_size_pixels(zoom, megapixels, limit):
    kind = cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
    other = cv2.resize(A, None, fx=zoom, fy=zoom, interpolation=kind)
    truth = np.array([[zoom, 0, (zoom - 1) / 2], [0, zoom, (zoom - 1) / 2], [0, 0, 1]])
    assert gap(homography(match_images(A, other, megapixels=megapixels)), truth, CORNERS) < limit


def test_a_reduced_copy_reports_the_original_pixels(found):
    doubled = find_features(A, full_size=(960, 720))
    np.testing.assert_allclose(doubled.points, 2 * found[0].points + 0.5)


def test_paths(tmp_path):
    for name, image in ("a.png", A), ("b.png", B):
        write_image(tmp_path / name, image)
    assert_array_equal(
        match_images(tmp_path / "a.png", str(tmp_path / "b.png")).dst, match_images(A, B).dst
    )


@pytest.mark.parametrize("shape", [(1, 1), (5, 900), (60, 70, 3), (400, 400), (90, 90, 4)])
@pytest.mark.parametrize("level", [0, 201])
def test_blank_and_tiny_pictures_give_no_matches(shape, level, found):
    blank = find_features(np.full(shape, level, np.uint8))
    assert len(blank) == 0
    for pair in (blank, found[0]), (found[0], blank):
        for guide in (None, np.eye(3)):
            assert match_features(*pair, guide=guide).src.shape == (0, 2)


def test_transparent_parts_give_no_features():
    masked = np.dstack([A, np.full(A.shape[:2], 255, np.uint8)])
    masked[:, :240, 3] = 0
    points = find_features(masked).points
    assert len(points) > 100
    assert points[:, 0].min() > 245


def test_effort_finds_features_in_shadow():
    shaded = A.copy()
    shaded[:, :240] //= 10
    easy, hard = (find_features(shaded, effort=effort, enough=0).points for effort in (0, 2))
    assert np.sum(hard[:, 0] < 220) > 100 + np.sum(easy[:, 0] < 220)


def test_ratio_test_and_mutual_check_against_opencv(found):
    a, b = (side.descriptors for side in found)
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(a, b, k=2)
    clear = {(x.queryIdx, x.trainIdx) for x, y in nearest if x.distance / y.distance < 0.7}
    back = {(x.trainIdx, x.queryIdx) for x in cv2.BFMatcher(cv2.NORM_HAMMING).match(b, a)}
    everything = {(x.queryIdx, x.trainIdx) for x, _ in nearest}
    for ratio, mutual, expected in [
        (0.7, False, clear),
        (0.7, True, clear & back),
        (None, True, everything & back),
        (1, False, everything),
    ]:
        matches = match_features(*found, ratio=ratio, mutual=mutual)
        assert sorted(np.hstack([matches.src, matches.dst]).tolist()) == sorted(
            [*found[0].points[i], *found[1].points[j]] for i, j in expected
        )
        assert (np.diff(matches.scores) >= 0).all()


def test_a_guide_resolves_a_repeated_pattern():
    tiled = np.tile(A[:120, :120], (3, 4, 1))
    blind, guided = (match_images(tiled, moved(tiled), guide=guide) for guide in (None, TRUTH))
    right = [np.sum(distances(TRUTH, each.src, each.dst) < 2) for each in (blind, guided)]
    assert right[1] > 3 * right[0]
    assert right[1] > 0.9 * len(guided)


def test_an_estimate_guides_and_a_wrong_guide_finds_little(found):
    blind = match_features(*found)
    estimate = find_homography(blind.src, blind.dst)
    assert len(match_features(*found, guide=estimate)) > estimate.inliers.sum()
    assert len(match_features(*found, guide=[[1, 0, 90], [0, 1, 60]])) < 0.05 * len(blind)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 80}, "ratio must be at most 1"),
        ({"ratio": 0}, "ratio must be a positive"),
        ({"megapixels": -1}, "megapixels must be a positive"),
        ({"guide": np.eye(4)}, "guide must be an Estimate or a 3 x 3"),
        ({"radius": 5}, "needs a guide"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        match_images(A, B, **options)


def test_akaze_is_looked_up_in_both_places(monkeypatch):
    contrib = SimpleNamespace(AKAZE_create=lambda threshold: threshold)
    monkeypatch.setattr(features, "cv2", SimpleNamespace(xfeatures2d=contrib))
    assert features.create_akaze(0.25) == 0.25
    monkeypatch.setattr(features, "cv2", SimpleNamespace(__version__="5.1.0"))
    with pytest.raises(InputError, match=r"5\.1\.0 was built without AKAZE.*pip install"):
        features.create_akaze()


def test_finding_features_needs_no_numba():
    script = (
        "import sys, numpy; from robustcv.images.features import find_features;"
        "find_features(numpy.eye(40)); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
