import tracemalloc
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from robustcv import read_image, write_image

WIDTH, HEIGHT, MARGIN = 240, 180, 30


@pytest.fixture(scope="module")
def scene(samples):
    size = WIDTH + 2 * MARGIN, HEIGHT + 2 * MARGIN
    return 0.75 * cv2.resize(read_image(samples / "left.jpg"), size, interpolation=cv2.INTER_AREA)


def shoot(scene, count, *, drift=0.0, patch=0.0, shake=0.0):
    """Film a square that crosses the scene. The light drifts, and a soft patch of it brightens."""
    rng = np.random.default_rng(0)
    y, x = np.indices(scene.shape[:2])
    glow = np.exp(-((x - 200) ** 2 + (y - 90) ** 2) / (2 * 45**2))[..., None]
    frames, masks = [], []
    for t in np.linspace(0, 1, count):
        square = (np.abs(x - MARGIN - 20 - 200 * t) < 18) & (np.abs(y - 80 - 70 * t) < 18)
        view = np.where(square[..., None], (250.0, 10.0, 250.0), scene)
        view *= (1 + drift * (t - 0.5) * np.array([1, 0.8, 0.6])) * (1 + patch * (t - 0.5) * glow)
        jolt = rng.normal(size=3) * shake * (t > 0)
        A = cv2.getRotationMatrix2D((150, 120), jolt[0] / 4, 1.0)
        A[:, 2] += jolt[1:] - MARGIN
        view = cv2.warpAffine(view, A, (WIDTH, HEIGHT)) + rng.normal(0, 1.5, (HEIGHT, WIDTH, 3))
        frames.append(np.clip(view, 0, 255).astype(np.uint8))
        masks.append(cv2.warpAffine(square.astype(np.float32), A, (WIDTH, HEIGHT)) > 0.5)
    return SimpleNamespace(frames=frames, masks=masks, still=scene[MARGIN:-MARGIN, MARGIN:-MARGIN])


def save_video(path, frames):
    size = frames[0].shape[1::-1]
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"MJPG"), 25, size)
    for frame in frames:
        writer.write(frame)
    writer.release()
    return path


def save_photos(folder, frames):
    folder.mkdir()
    for index, frame in enumerate(frames):
        write_image(folder / f"photo{index}.png", frame)
    return folder


def overlap(file, truth):
    mask = read_image(file) == 255
    return (mask & truth).sum() / (mask | truth).sum()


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


def test_grey_photos_named_one_by_one_keep_an_older_result(command, scene, tmp_path):
    film = shoot(scene, 3)
    folder = save_photos(tmp_path / "photos", [frame[..., 0] for frame in film.frames])
    (tmp_path / "background.png").write_text("mine")
    assert command("background", *folder.iterdir()).code == 0
    assert np.abs(read_image("background-2.png") - film.still[..., 0]).max() < 8
    assert (tmp_path / "background.png").read_text() == "mine"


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


def test_a_cut_off_video_is_reported(command, scene, tmp_path):
    video = save_video(tmp_path / "cut.avi", shoot(scene, 20).frames)
    video.write_bytes(video.read_bytes()[: video.stat().st_size // 2])
    result = command("background", video)
    assert result.code == 0
    assert "of the 20 frames" in result.err


def test_bad_input_is_refused_before_anything_is_written(command, scene, samples, tmp_path):
    frames = shoot(scene, 3).frames
    good = save_photos(tmp_path / "good", frames)
    save_photos(tmp_path / "two", frames[:2])
    save_photos(tmp_path / "sizes", [*frames, frames[0][1:]])
    (tmp_path / "notes.txt").write_text("not a video\n" * 500)
    (tmp_path / "junk.mp4").write_bytes(bytes(range(256)) * 20)
    before = sorted(tmp_path.rglob("*"))
    for words, message in [
        (["sizes"], "photo3.png: is 240 x 179 pixels"),
        (["two"], "two: has 2 frames"),
        ([samples / "left.jpg"], "has 1 frame"),
        (["notes.txt"], "notes.txt: is not a video"),
        (["junk.mp4"], "junk.mp4: is not a video"),
        (["absent.mp4"], "absent.mp4: no such file"),
        ([good, "-o", good / "photo1.png"], "also an input"),
        ([good, "-o", "still.xyz"], "cannot write this kind"),
        ([good, "--masks", good], "choose another folder"),
        ([good, "--masks", "notes.txt"], "takes a folder"),
        ([good, "--masks", "no/such"], "does not exist"),
        ([good, "--masks", "x.png", "-o", "x.png"], "choose another"),
    ]:
        result = command("background", *words)
        assert (result.code, message in result.err) == (2, True), result.err
    assert sorted(tmp_path.rglob("*")) == before
