import numpy as np
import pytest

from robustcv import read_image
from tests.video.films import load_scene, save_photos, save_video, shoot


@pytest.fixture(scope="module")
def scene(samples):
    return load_scene(samples)


def test_grey_photos_named_one_by_one_keep_an_older_result(command, scene, tmp_path):
    film = shoot(scene, 3)
    folder = save_photos(tmp_path / "photos", [frame[..., 0] for frame in film.frames])
    (tmp_path / "background.png").write_text("mine")
    assert command("background", *folder.iterdir()).code == 0
    assert np.abs(read_image("background-2.png") - film.still[..., 0]).max() < 8
    assert (tmp_path / "background.png").read_text() == "mine"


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
