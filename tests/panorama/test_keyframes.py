"""Stitching a video."""

import cv2
import numpy as np
import pytest

from robustcv import InputError, NoSolutionError, stitch_images
from robustcv.panorama import keyframes
from robustcv.panorama.keyframes import choose_frames
from tests.panorama.scenes import difference, real_case, texture


def pan(places, blurred=lambda index: False):
    for index, x in enumerate(places):
        frame = texture()[:150, x : x + 240].copy()
        yield cv2.blur(frame, (7, 1)) if blurred(index) else frame


def filmed(path, places):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 25, (240, 150))
    for frame in pan(places):
        writer.write(frame)
    writer.release()
    return path


def test_a_video_gives_what_it_panned_over(tmp_path):
    panorama = stitch_images(filmed(tmp_path / "pan.AVI", range(0, 401, 10)))
    assert panorama.image.shape == (150, 640, 3)
    assert difference(panorama.image, texture()[:150, :640]).mean() < 8


def test_sharp_frames_are_chosen_by_distance_and_not_by_time():
    places = [0] * 20 + list(range(0, 200, 4)) + list(range(200, 500, 10))
    frames = choose_frames(pan(places, lambda index: index % 3 != 1), "pan", 10**9)
    assert all(frame.index % 3 == 1 for frame in frames[:-1])
    steps = np.diff([places[frame.index] for frame in frames])
    assert 0.22 * 240 < steps[:-1].min() <= steps.max() < 0.45 * 240
    assert places[frames[-1].index] >= 480


def test_going_to_and_fro_adds_no_frames_and_keeps_both_ends():
    sweep = list(range(0, 330, 10))
    places = sweep[15:] + sweep[::-1] + sweep + sweep[::-1]
    chosen = [places[frame.index] for frame in choose_frames(pan(places), "pan", 10**9)]
    assert len(chosen) <= 7
    assert min(chosen) <= 10 and max(chosen) >= 310


def test_frames_beyond_the_budget_are_held_on_disk():
    places = range(0, 300, 10)
    frames = choose_frames(pan(places), "pan", 150 * 240 * 3)
    assert [isinstance(frame.image.base, np.memmap) for frame in frames[:3]] == [False, True, True]
    assert np.array_equal(frames[-1].image, next(pan([places[frames[-1].index]])))


def test_videos_that_hold_no_panorama(tmp_path, monkeypatch):
    with pytest.raises(NoSolutionError, match=r"still\.avi: the view does not move"):
        stitch_images([filmed(tmp_path / "still.avi", [0] * 5)])
    with pytest.raises(InputError, match=r"still\.avi: is a video, which must be the only"):
        stitch_images([texture(), tmp_path / "still.avi"])
    (tmp_path / "bad.mp4").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=r"bad\.mp4: is not a video"):
        stitch_images(tmp_path / "bad.mp4")
    monkeypatch.setattr(keyframes, "_MOST_FRAMES", 2)
    with pytest.raises(NoSolutionError, match="moves too far"):
        choose_frames(pan(range(0, 400, 10)), "pan", 10**9)


def test_a_real_pan(shared):
    panorama = stitch_images(real_case(shared, "stitching2", "pan_video"))
    assert not panorama.left_out
    assert panorama.mask.shape == pytest.approx((360, 3100), rel=0.02)
