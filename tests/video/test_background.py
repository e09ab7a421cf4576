"""Backgrounds and masks of films with a known scene."""

import tracemalloc

import cv2
import numpy as np
import pytest

from robustcv import read_image
from tests.video.films import load_scene, overlap, save_photos, save_video, shoot


@pytest.fixture(scope="module")
def scene(samples):
    return load_scene(samples)


@pytest.mark.slow
def test_a_video_in_changing_light(command, scene, tmp_path):
    film = shoot(scene, 70, drift=0.5, patch=0.8)
    result = command("background", save_video(tmp_path / "é %d.avi", film.frames), "--masks", "m")
    assert (result.code, result.out) == (0, "")
    assert "warning" not in result.err
    errors = np.abs(read_image("background.png") - film.still)
    assert errors.mean() < 4 and errors.max() < 60
    files = sorted((tmp_path / "m").iterdir())
    assert [file.name for file in files] == [f"{index:06d}.png" for index in range(70)]
    assert min(overlap(file, truth) for file, truth in zip(files, film.masks)) > 0.85


@pytest.mark.parametrize("look", ["white", "night"])
def test_a_burnt_out_or_a_dark_scene(command, scene, tmp_path, look):
    film = shoot(np.full_like(scene, 300) if look == "white" else scene, 9)
    frames = [frame if look == "white" else frame // 12 for frame in film.frames]
    assert command("background", save_photos(tmp_path / "in", frames), "--masks", "m").code == 0
    still = 255 if look == "white" else film.still / 12
    assert np.abs(read_image("background.png") - still).mean() < 1
    assert overlap("m/photo4.png", film.masks[4]) > 0.85


def test_photos_of_mixed_depth_and_exposure(command, scene, tmp_path):
    film = shoot(scene, 11, drift=0.6)
    film.frames[3] = film.frames[3].astype(np.uint16) * 257
    film.frames[4] = cv2.cvtColor(film.frames[4], cv2.COLOR_BGR2BGRA)
    folder = save_photos(tmp_path / "photos", film.frames)
    assert command("background", folder, "-o", "still.tif", "--masks", "m").code == 0
    assert np.abs(read_image("still.tif") / 257 - film.still).mean() < 1.5
    assert min(overlap(f"m/photo{at}.png", truth) for at, truth in enumerate(film.masks)) > 0.9


@pytest.mark.slow
def test_hand_held_frames_need_align(command, scene, tmp_path):
    film = shoot(scene, 10, drift=0.3, shake=4)
    black, other = np.zeros_like(film.frames[0]), 255 - film.frames[0]
    other[80:150, 10:130] = film.frames[0][80:150, 10:130]  # like a logo across a cut
    folder = save_photos(tmp_path / "photos", [black, *film.frames, other])
    assert "--align" in command("background", folder, "-o", "blurred.png").err
    result = command("background", folder, "--align", "--masks", "m")
    assert result.code == 0
    assert "2 of 12 frames could not be aligned" in result.err
    assert np.abs(read_image("background.png") - film.still).mean() < 3.5
    assert min(overlap(f"m/photo{at + 1}.png", mask) for at, mask in enumerate(film.masks)) > 0.8


@pytest.mark.slow
def test_a_plain_wall_is_no_shaking_camera(command, scene, tmp_path):
    film = shoot(np.full_like(scene, 120), 12, drift=0.5)
    result = command("background", save_video(tmp_path / "wall.avi", film.frames))
    assert "warning" not in result.err
    assert np.abs(read_image("background.png") - film.still).max() < 8


@pytest.mark.parametrize("flags", [[], ["--align"]])
def test_unrelated_photos_have_no_background(command, tmp_path, flags):
    noise = np.random.default_rng(0).integers(0, 255, (5, 18, 24, 3), np.uint8)
    folder = save_photos(tmp_path / "photos", [cv2.resize(part, (240, 180)) for part in noise])
    result = command("background", folder, *flags)
    assert result.code == 1
    assert not (tmp_path / "background.png").exists()


@pytest.mark.parametrize("shape", [(1, 1), (2, 50), (40, 40)])
@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.filterwarnings("error")
def test_blank_and_tiny_frames(command, tmp_path, shape, value):
    folder = save_photos(tmp_path / "photos", np.full((3, *shape), value, np.uint8))
    assert command("background", folder, "--masks", "m").code == 0
    assert (read_image("background.png") == value).all()
    assert not read_image("m/photo1.png").any()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_video(command, scene, tmp_path):
    frames = [cv2.resize(frame, (64, 48)) for frame in shoot(scene, 10).frames]
    peaks = []
    for repeats in 1, 6, 18:
        video = save_video(tmp_path / f"{repeats}.avi", frames * repeats)
        tracemalloc.start()
        command("background", video, "--masks", f"m{repeats}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 0.5 * 120 * frames[0].nbytes
