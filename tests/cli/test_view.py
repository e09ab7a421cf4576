import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from robustcv import InputError, read_image, write_cloud
from robustcv.views.palette import BLUE, ORANGE
from tests.conftest import ROOT
from tests.views.shapes import apart, dome, mingled, move, shift

needs_x11 = pytest.mark.skipif(sys.platform in ("win32", "darwin"), reason="always has a display")


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    write_cloud(tmp_path / "a.ply", move(shift(-2.5), dome(800, seed=1)))
    write_cloud(tmp_path / "b.ply", dome(800, seed=2))
    np.savetxt(tmp_path / "pose.txt", shift(2.5))


def halves(path):
    picture = read_image(path)[..., ::-1]
    return np.array_split(picture[: int(0.7 * len(picture))], 2, axis=1)


def test_a_pose_gives_before_and_after(command):
    done = command("view", "a.ply", "b.ply", "--pose", "pose.txt", "-o", "v.PNG", "--width", 800)
    assert (done.code, done.out, done.err) == (0, "", "wrote v.PNG\n")
    before, after = halves("v.PNG")
    assert before.shape[1] == 400
    assert apart(before, ORANGE, BLUE) > 100 > 15 > apart(after, ORANGE, BLUE)


def test_register_draws_its_result(command, samples):
    done = command("register", samples / "source.ply", samples / "target.ply", "--view", "r.png")
    assert done.code == 0
    before, after = halves("r.png")
    assert mingled(before, ORANGE, BLUE) < 0.3 < 0.7 < mingled(after, ORANGE, BLUE)


def test_thinning_is_reported(command):
    done = command("view", "a.ply", "-o", "v.html", "--max-points", 300)
    assert "a.ply: thinned to 300 of 800 points" in done.err


@needs_x11
def test_without_a_display_the_page_is_written_under_a_free_name(command, tmp_path):
    Path("view.html").write_text("mine")
    done = command("view", "a.ply", "--quiet")
    assert done.code == 0
    assert "no display" in done.err
    assert str(tmp_path / "view-2.html") in done.err
    assert Path("view.html").read_text() == "mine"
    assert Path("view-2.html").read_text().startswith("<!doctype html>")


@needs_x11
def test_a_display_that_does_not_answer_gets_the_page(command, monkeypatch):
    monkeypatch.setenv("DISPLAY", "gone")  # not a display's name, so nothing is contacted
    monkeypatch.setitem(sys.modules, "open3d", None)
    assert "the display gone does not answer" in command("view", "a.ply").err
    assert Path("view.html").exists()


def test_without_open3d_the_page_is_written_and_the_extra_named(command, monkeypatch):
    monkeypatch.setattr("robustcv.views.window.working_display", contextlib.nullcontext)
    monkeypatch.setitem(sys.modules, "open3d", None)
    done = command("view", "a.ply")
    assert done.code == 0
    assert "[open3d]" in done.err
    assert Path("view.html").exists()


@needs_x11
def test_in_a_read_only_folder_the_page_goes_to_a_temporary_one(command, monkeypatch, tmp_path):
    def refuse_here(path, **_):
        if not Path(path).is_absolute():
            raise InputError("read-only")
        return Path(path)

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "elsewhere"))
    # In this order, so that the first is not imported while the second is patched.
    monkeypatch.setattr("robustcv.views.clouds.check_writable", refuse_here)
    monkeypatch.setattr("robustcv.atomic.check_writable", refuse_here)
    done = command("view", "a.ply")
    (page,) = tmp_path.glob("elsewhere/*/view.html")
    assert str(page) in done.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.ply -o v.png", "missing.ply: no such file"),
        ("missing.ply -o v.jpg", "v.jpg: a view is saved as an .html or a .png"),
        ("missing.ply -o nowhere/v.png", "does not exist"),
        ("a.ply -o v.png --color residual", "needs two or more clouds"),
        ("a.ply -o v.png --color own", "needs colours"),
        ("a.ply -o v.png --width 5", "--width must be"),
        ("a.ply -o v.png --max-points 0", "--max-points must be"),
        ("a.ply -o v.png --pose b.ply", "b.ply"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(command, words, cause):
    done = command("view", *words.split())
    assert done.code == 2
    assert cause in done.err
    assert not list(Path().glob("v.*"))


def test_an_input_is_never_overwritten(command):
    cloud = Path("a.ply").rename("a.png").read_bytes()
    assert "is also an input" in command("view", "a.png", "-o", "a.png").err
    assert Path("a.png").read_bytes() == cloud


def test_the_picture_needs_no_plotting_or_graphics_package(tmp_path):
    script = (
        "import runpy, sys; sys.modules.update(open3d=None, matplotlib=None, OpenGL=None); "
        "runpy.run_module('robustcv.view', run_name='__main__')"
    )
    words = tmp_path / "a.ply", "-o", tmp_path / "v.png", "--width", "400"
    subprocess.run([sys.executable, "-c", script, *words], cwd=ROOT, check=True)
    assert read_image(tmp_path / "v.png").shape[1] == 400
