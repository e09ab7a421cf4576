"""The Open3D window, on a virtual screen of its own."""

import contextlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import ImageGrab

from robustcv.views import palette
from robustcv.views.palette import BLUE, ORANGE
from tests.conftest import ROOT
from tests.views.shapes import hue, mingled

PATIENCE = 180  # seconds


@contextlib.contextmanager
def virtual_screen(*options):
    for program in ("Xvfb", "xdotool"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    if not importlib.util.find_spec("open3d"):
        pytest.skip("Open3D is not installed")
    words = ["Xvfb", "-displayfd", "1", "-noreset", "-screen", "0", "1280x960x24", *options]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            yield f":{int(server.stdout.readline())}"
        finally:
            server.terminate()


@contextlib.contextmanager
def running(display, folder, *words):
    environment = {**os.environ, "DISPLAY": display, "WAYLAND_DISPLAY": "", "PYTHONPATH": str(ROOT)}
    words = [sys.executable, "-m", "robustcv", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, cwd=folder, env=environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def xdotool(display, words):
    subprocess.run(["xdotool", *words.split()], env={**os.environ, "DISPLAY": display}, check=True)


def wait_for(display, process, looks_right):
    """Return the window's points and its caption, once they look right."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        assert process.poll() is None, process.communicate()
        screen = np.asarray(ImageGrab.grab(xdisplay=display))
        points, caption = screen[60:740:4, 60:1240:4], screen[780:900, 60:700]
        if looks_right(points):
            return points, caption
        time.sleep(0.3)
    pytest.fail("the window never showed what was asked for")


def has_both_scans(points):
    return min(hue(points, ORANGE).sum(), hue(points, BLUE).sum()) > 1000


def has_ramp(caption):
    return hue(caption, tuple(palette.ramp(np.array(0.7)).tolist())).sum() > 50


@pytest.mark.slow
def test_register_opens_a_window_whose_key_switches_the_view(samples, tmp_path):
    words = "register", samples / "source.ply", samples / "target.ply", "--view"
    with virtual_screen() as display, running(display, tmp_path, *words) as process:
        after, caption = wait_for(display, process, has_both_scans)
        assert mingled(after, ORANGE, BLUE) > 0.8
        assert not has_ramp(caption)

        xdotool(display, "mousemove 600 400 key space")
        few = hue(after, ORANGE).sum() / 20
        residual, caption = wait_for(display, process, lambda p: hue(p, ORANGE).sum() < few)
        assert hue(residual, palette.ramp(np.array(0.15)).tolist()).sum() > 1000
        assert has_ramp(caption)

        xdotool(display, "key space")
        before, caption = wait_for(display, process, has_both_scans)
        assert mingled(before, ORANGE, BLUE) < 0.5

        def has_turned(points):
            # Open3D asks where the pointer is only when it handles the press, so keep it moving.
            xdotool(display, "mousemove_relative 15 0")
            return np.mean(points != before) > 0.1

        xdotool(display, "mousedown 1")
        _, turned = wait_for(display, process, has_turned)
        assert np.mean(np.abs(turned.astype(int) - caption) > 60) < 0.02  # the caption stays put

        xdotool(display, "mouseup 1 mousemove 600 400 key q")
        out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, err
    assert "error" not in err
    truth = np.loadtxt(samples / "scans_truth.txt")
    assert np.loadtxt(out.splitlines()) == pytest.approx(truth, abs=0.01)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_ctrl_c_closes_the_window(samples, tmp_path):
    words = "view", samples / "source.ply", samples / "target.ply", "--max-points", "20000"
    with virtual_screen() as display, running(display, tmp_path, *words) as process:
        wait_for(display, process, has_both_scans)
        process.send_signal(signal.SIGTERM)  # as Ctrl-C, which a background job would ignore
        assert process.wait(PATIENCE) == 130


@pytest.mark.slow
def test_a_screen_without_opengl_gets_the_page(samples, tmp_path):
    words = "view", samples / "source.ply", "--max-points", "500"
    with virtual_screen("-extension", "GLX") as display, running(display, tmp_path, *words) as job:
        out, err = job.communicate(timeout=PATIENCE)
    assert (job.returncode, out) == (0, "")
    assert "OpenGL" in err
    assert str(tmp_path / "view.html") in err
    assert (tmp_path / "view.html").exists()
