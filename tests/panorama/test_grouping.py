"""Which photos are used, in any order, and what is said of the others."""

import json
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest

from robustcv import InputError, NoSolutionError, set_threads, stitch_images
from robustcv.panorama import photos as photos_module
from robustcv.panorama.cameras import apply_homography
from tests.panorama.scenes import moved, photo, texture


@pytest.mark.slow
def test_order_threads_and_memory_do_not_change_a_bit(monkeypatch):
    photos = [photo(yaw) for yaw in (0, 25, 50, 75)]
    expected = stitch_images(photos)
    backwards = stitch_images(photos[::-1])
    assert np.array_equal(backwards.image, expected.image)
    there, back = expected.pairs[0], next(p for p in backwards.pairs if p.images == (2, 3))
    assert moved(back.matrix, moved(there.matrix, [[350, 99]]))[0] == pytest.approx([350, 99])
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(stitch_images, [photos] * 8))
    try:
        for threads in (1, 5):
            set_threads(threads)
            results.append(stitch_images(photos))
    finally:
        set_threads(None)
    monkeypatch.setattr(photos_module, "MEMORY_BUDGET", 0)
    results.append(stitch_images(photos))
    assert all(np.array_equal(result.image, expected.image) for result in results)


@pytest.mark.slow
def test_strays_and_other_panoramas_are_named():
    flat = texture()
    blank, stray = np.zeros((200, 200), np.uint8), texture(seed=1)[:250, :300]
    photos = [flat[:300, :400], photo(50), blank, photo(0), stray, flat[:300, 200:600], photo(25)]
    panorama = stitch_images(photos)
    assert (panorama.used, panorama.left_out) == ([1, 3, 6], [0, 2, 4, 5])
    assert panorama.others == [[0, 5]]
    assert "another panorama" in panorama.reasons[0]
    assert "too little detail" in panorama.reasons[2]
    assert "shares no view" in panorama.reasons[4]


def stamped(image):
    image = image.copy()
    for y, text in ((60, "CAMERA 7 north gate"), (255, "2019/07/14 12:33:05")):
        cv2.putText(image, text, (35, y), cv2.FONT_HERSHEY_SIMPLEX, 0.9, (0, 255, 255), 2)
    return image


def test_a_stamp_neither_joins_unrelated_photos_nor_hides_an_overlap():
    with pytest.raises(NoSolutionError, match=r"images\[0\] and images\[1\] do not") as refusal:
        stitch_images([stamped(photo(0)), stamped(texture()[:300, :400])])
    assert [pair.matrix for pair in refusal.value.result] == [None]
    assert stitch_images([stamped(photo(0)), stamped(photo(25))]).image.shape[1] > 580


def test_unrelated_photos_are_refused_without_the_closest_look():
    stages = []
    with pytest.raises(NoSolutionError, match="do not overlap"):
        stitch_images([texture(seed=1), texture(seed=2)], progress=lambda *at: stages.append(at))
    assert stages.count(("looking closer", 2, 2)) == 1


def test_a_detail_six_times_as_large_is_found_by_the_closest_look(shared):
    whole = cv2.imread(str(shared / "stitching/river/boat1.jpg"))
    detail = cv2.resize(whole[1296:1728, 1296:1944], (3888, 2592), interpolation=cv2.INTER_CUBIC)
    panorama = stitch_images([whole, detail], scale=0.02)
    assert panorama.locate(1, [0, 0]) == pytest.approx(panorama.locate(0, [1296, 1296]), abs=1)


@pytest.mark.slow
def test_photos_that_share_a_twentieth_are_joined_by_a_cluster_of_matches(shared):
    whole, other = (
        cv2.imread(str(shared / f"stitching/exposure/exposure_error_{k}.jpg")) for k in (1, 2)
    )
    wide, narrow = (stitch_images([a, other], scale=0.1).pairs[0] for a in (whole, whole[:, 757:]))
    expected = apply_homography(wide.matrix, np.array([[787, 800]]))
    assert apply_homography(narrow.matrix, np.array([[30, 800]])) == pytest.approx(expected, abs=3)


def test_the_same_photo_twice_gives_that_photo():
    assert np.array_equal(stitch_images([photo(0), photo(0)]).image, photo(0))


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "at least two photos, got 0"),
        (np.zeros((50, 50, 3)), {}, "not one array"),
        (7, {}, "list of photos"),
        ("no such folder", {}, "not a folder"),
        ([np.zeros((50, 50)), None], {}, r"images\[1\] is None"),
        ([np.zeros((50, 50)), np.zeros((2, 900))], {}, "too small"),
        ([], {"model": "flat"}, "model must be one of"),
        ([], {"scale": 0}, "scale must be a positive"),
        ([], {"sketch": "none"}, "sketch must be one of"),
        ([], {"model": "affine", "projection": "sphere"}, "flat subject"),
    ],
)
def test_bad_input(images, options, message):
    with pytest.raises(InputError, match=message):
        stitch_images(images, **options)


def test_a_huge_canvas_is_refused():
    with pytest.raises(InputError, match="ROBUSTCV_MAX_CANVAS"):
        stitch_images([photo(0), photo(25)], scale=1e4)


def test_real_photos(shared):
    folder = shared / "stitching"
    for case in json.loads((folder / "cases.json").read_text()):
        if case["name"] in ("river_row_10mp", "parrington_sweep", "weir_pair", "weir_row"):
            continue  # other cases hold the same photos
        paths = [folder / name for name in case["images"]]
        if not case["expected"]:
            with pytest.raises(NoSolutionError):
                stitch_images(paths)
            continue
        panorama = stitch_images(paths, scale=0.25)
        assert [panorama.used, *panorama.others] == case["expected"], case["name"]
        assert panorama.report()["canvas"]["wraps"] == (case["name"] == "parrington_360")
        if case["name"] == "parrington_360":
            assert panorama.cameras[0].focal == pytest.approx(705, rel=0.02)
