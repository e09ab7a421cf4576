import json
import subprocess
import sys

import cv2
import numpy as np
import pytest
from PIL import Image, ImageCms

from robustcv import read_image, stitch_images
from tests.panorama.scenes import difference, moved, photo, texture

PAIR = ("a.png", "b.png")
# The turn that a viewer must undo, for EXIF orientations 2 to 8.
SAVED_AS = {2: 0, 3: 3, 4: 1, 5: 5, 6: 2, 7: 6, 8: 4}


@pytest.fixture(autouse=True)
def pair(tmp_path):
    for name, yaw in zip(PAIR, (0, 25)):
        cv2.imwrite(str(tmp_path / name), photo(yaw))


@pytest.mark.slow
def test_samples_in_a_process_of_their_own(samples, tmp_path):
    words = ["-m", "robustcv.stitch", samples / "right.jpg", samples / "left.jpg"]
    files = ["-o", tmp_path / "p.jpg", "--report", tmp_path / "r.json"]
    done = subprocess.run([sys.executable, *words, *files], cwd=samples.parent, capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"")
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["format"], report["used"], report["left_out"]) == (1, [0, 1], [])
    assert report["size"] == list(read_image(tmp_path / "p.jpg").shape[1::-1])
    truth = json.loads((samples / "photos.json").read_text())["left_to_right"]
    back = moved(report["pairs"][0]["matrix"], moved(truth, [[900, 400]]))
    assert back[0] == pytest.approx([900, 400], abs=0.3)


@pytest.mark.parametrize("kind", [cv2.IMREAD_COLOR, cv2.IMREAD_GRAYSCALE])
def test_a_jpeg_painted_in_strips_is_that_of_the_whole_picture(
    command, tmp_path, monkeypatch, kind
):
    for name in PAIR:
        cv2.imwrite(name, cv2.imread(name, kind))
    monkeypatch.setattr("robustcv.images.formats.jpeg._BAND_UNITS", 150)
    stitch_images(PAIR).save("whole.jpg")
    monkeypatch.delattr("robustcv.panorama.compositing.plan.render")
    assert command("stitch", *PAIR, "-o", "strips.jpg").code == 0
    assert (tmp_path / "strips.jpg").read_bytes() == (tmp_path / "whole.jpg").read_bytes()


def test_a_folder_twice_keeps_the_first_result_and_does_not_stitch_it(command, tmp_path):
    assert command("stitch", ".").code == 0
    second = command("stitch", ".")
    assert "skipped panorama.jpg" in second.err and "from 2 photos" in second.err
    assert (tmp_path / "panorama.jpg").read_bytes() == (tmp_path / "panorama-2.jpg").read_bytes()


@pytest.mark.parametrize("name", ["p.png", "p.TIF"])
def test_transparent_outside_unless_cropped(command, name):
    command("stitch", *PAIR, "-o", name)
    alpha = read_image(name)[..., 3]
    assert (alpha[0, alpha.shape[1] // 2], alpha[150, 300]) == (0, 255)
    command("stitch", *PAIR, "-o", name, "--crop")
    assert read_image(name).shape[2] == 3 and read_image(name).max(2).all()


@pytest.mark.slow
def test_every_orientation_gives_the_same_panorama(command):
    command("stitch", *PAIR, "-o", "plain.png")
    for orientation, turn in SAVED_AS.items():
        exif = Image.Exif()
        exif[0x0112] = orientation
        with Image.open("b.png") as upright:
            upright.transpose(Image.Transpose(turn)).save("turned.png", exif=exif)
        command("stitch", "turned.png", "a.png", "-o", "p.png")
        assert np.array_equal(read_image("p.png"), read_image("plain.png"))


@pytest.mark.slow
def test_mixed_kinds_of_file_and_the_profile(command, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    folder = tmp_path / "Ferien ä 旅"
    folder.mkdir()
    kinds = {"1.JPG": "CMYK", "2.png": "P", "3.webp": "RGB", "4.TIFF": "L", "5.heic": "RGB"}
    pytest.importorskip("pillow_heif").register_heif_opener()
    for index, (name, mode) in enumerate(kinds.items()):
        picture = Image.fromarray(photo(22 * index, size=(400 + 20 * index, 300))[..., ::-1])
        extra = {"icc_profile": profile} if mode == "RGB" else {}
        (picture.quantize() if mode == "P" else picture.convert(mode)).save(folder / name, **extra)
    assert "from 5 photos" in command("stitch", folder, "-o", "p.jpg").err
    with Image.open("p.jpg") as result:
        assert result.info["icc_profile"] == profile


def test_sixteen_bits_reach_the_file(command):
    for name in PAIR:
        cv2.imwrite(name, read_image(name).astype(np.uint16) * 257)
    command("stitch", *PAIR, "-o", "p.tif")
    assert len(np.unique(read_image("p.tif"))) > 10_000


@pytest.mark.slow
def test_other_panoramas_are_listed_or_made(command, tmp_path):
    flat = {"c.png": texture()[:300, :400], "d.png": texture()[:300, 200:600], "e.png": photo(200)}
    for name, image in flat.items():
        cv2.imwrite(name, image)
    words = ["stitch", *PAIR, *flat, "-o", "p.png", "--report", "r.json"]
    result = command(*words, "-q")
    assert "left out e.png: it shares no view" in result.err
    assert "left out c.png, d.png: they form another panorama" in result.err
    assert not (tmp_path / "p-2.png").exists()
    assert "another panorama" not in command(*words, "--all").err
    assert difference(read_image("p-2.png"), texture()[:300, :600]).mean() < 1
    assert json.loads((tmp_path / "r-2.json").read_text())["used"] == [2, 3]
    assert command("stitch", "c.png", "d.png", "--alignment", "r-2.json", "-o", "q.png").code == 0
    assert np.array_equal(read_image("q.png"), read_image("p-2.png"))


def test_alignment_places_frames_that_could_not_be_matched(command):
    command("stitch", *PAIR, "-o", "p.png", "--report", "r.json")
    cv2.imwrite("blank.png", np.full((300, 400, 3), 90, np.uint8))
    command("stitch", "blank.png", "blank.png", "--alignment", "r.json", "-o", "q.png")
    result = read_image("q.png")
    assert np.mean(result[..., 3] != read_image("p.png")[..., 3]) < 1e-3
    assert (result[result[..., 3] > 0, :3] == 90).all()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda r: r.pop("cameras"), "has no 'cameras'"),
        (lambda r: r.update(format=3), "reads format 1 or 2"),
        (lambda r: r["cameras"][0].update(lens="pinhole"), "lens must be"),
        (lambda r: r["cameras"].pop(), "one camera for each"),
        (lambda r: r.update(used=[0, 9]), "used must be"),
        (lambda r: r.update(crop=[0, 0, 9999, 5]), "inside the canvas"),
        (lambda r: r.update(canvas=None), "not a usable alignment"),
        (lambda r: r["canvas"].update(size=[10**6, 10**6]), "above the limit"),
        (lambda r: r["canvas"].update(origin=[1e9, 0]), "no photo reaches"),
        (lambda r: r["cameras"][0].update(matrix=[[0] * 3] * 3), "singular"),
        (lambda r: r["cameras"][0].update(matrix=[1, 2]), "matrix must be"),
        (lambda r: r["cameras"][0].update(size=[40, 30]), "its camera's are 40 x 30"),
    ],
)
def test_a_damaged_alignment_is_refused(command, tmp_path, edit, message):
    command("stitch", *PAIR, "--report", "r.json")
    report = json.loads((tmp_path / "r.json").read_text())
    edit(report)
    (tmp_path / "r.json").write_text(json.dumps(report))
    result = command("stitch", *PAIR, "--alignment", "r.json")
    assert result.code == 2 and message in result.err


def test_debug_pictures(command, tmp_path):
    command("stitch", *PAIR, "--debug", "why/not")
    names = {path.name for path in (tmp_path / "why/not").iterdir()}
    assert names == {"matches-0-1.jpg", "outlines.jpg", "seams.jpg"}


def test_a_video_names_its_frames_in_the_report_and_the_debug_pictures(command, tmp_path):
    writer = cv2.VideoWriter("pan.avi", cv2.VideoWriter.fourcc(*"MJPG"), 25, (320, 240))
    for left in range(0, 300, 12):
        writer.write(texture()[:240, left : left + 320].copy())
    writer.release()
    assert command("stitch", "pan.avi", "--report", "r.json", "--debug", "why").code == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert len(report["images"]) == len(report["used"]) > 1
    assert all(name.startswith("pan.avi frame ") for name in report["images"])
    assert (tmp_path / "why/matches-0-1.jpg").exists()


def test_unrelated_photos_leave_only_the_debug_pictures(command, tmp_path):
    cv2.imwrite("c.png", texture()[:300, :400])
    result = command("stitch", "a.png", "c.png", "--debug", "why", "--report", "r.json")
    assert result.code == 1 and "a.png and c.png do not overlap" in result.err
    assert {path.name for path in tmp_path.iterdir()} == {*PAIR, "c.png", "why"}
    assert read_image("why/matches-0-1.jpg").shape[1] > 800


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.png"], "at least two photos"),
        (["a.png", "none.jpg"], "none.jpg: no such file"),
        (["a.png", "empty.jpg"], "empty.jpg: the file is empty"),
        (["a.png", "cut.jpg"], "cut.jpg"),
        (["a.png", "text.jpg"], "text.jpg: is not an image"),
        ([*PAIR, "-o", "b.png"], "also an input"),
        ([*PAIR, "-o", "no/p.jpg"], "does not exist"),
        ([*PAIR, "-o", "p.xyz"], "cannot write this kind"),
        ([*PAIR, "-o", "p.png", "--report", "p.png"], "both the picture and the report"),
        ([*PAIR, "--report", "a.png"], "also an input"),
        ([*PAIR, "--debug", "a.png"], "cannot be used as a folder"),
        ([*PAIR, "--quality", "0"], "--quality must be"),
        ([*PAIR, "--scale", "nan"], "scale must be"),
        ([*PAIR, "--scale", "40", "-o", "p.webp"], "too large for WEBP"),
        ([*PAIR, "--alignment", "text.jpg"], "text.jpg"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, tmp_path, words, message):
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "text.jpg").write_text("not a photo")
    (tmp_path / "cut.jpg").write_bytes(cv2.imencode(".jpg", photo(25))[1].tobytes()[:9000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = command("stitch", "-q", *words)
    assert result.code == 2 and message in result.err and result.err.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
