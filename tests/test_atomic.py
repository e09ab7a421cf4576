"""A failure leaves no partial file and no damaged old one."""

import os
import signal
import subprocess
import sys

import pytest

from robustcv import InputError, atomic
from robustcv.atomic import atomic_write, check_writable, free_name

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")
# A shell starts its background jobs with Ctrl-C ignored, and their children inherit that.
IN_THE_FOREGROUND = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL);"
    "os.execv(sys.argv[1], sys.argv[1:])"
)


@pytest.fixture(params=["nameless", "named"])
def old(request, tmp_path, monkeypatch):
    if request.param == "named":
        monkeypatch.setattr(atomic, "_open_nameless", lambda folder: None)
    (tmp_path / "out").write_bytes(b"old")
    return tmp_path / "out"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_replaces_the_file_behind_a_link_and_keeps_its_mode(old):
    old.chmod(0o640)
    old.with_name("link").symlink_to(old)
    with atomic_write(old.with_name("link")) as file:
        file.write(b"new")
        assert old.read_bytes() == b"old"
    assert contents(old.parent) == {"out": b"new", "link": b"new"}
    assert old.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), InputError)],
)
def test_an_error_keeps_the_old_file(old, fault, raised):
    with pytest.raises(raised), atomic_write(old) as file:
        file.write(b"half")
        raise fault
    assert contents(old.parent) == {"out": b"old"}


@linux_only
def test_a_kill_leaves_nothing(tmp_path):
    (tmp_path / "out").write_bytes(b"old")
    script = (
        "import os, sys; from robustcv.atomic import atomic_write\n"
        "with atomic_write(sys.argv[1]) as f: f.write(b'x' * 10**6); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "out"]).returncode == -9
    assert contents(tmp_path) == {"out": b"old"}


def job(name, samples, output):
    inputs = {"stitch": ["left.jpg", "right.jpg"], "register": ["source.ply", "target.ply"]}[name]
    return [
        sys.executable,
        "-m",
        f"robustcv.{name}",
        *(samples / file for file in inputs),
        "-o",
        output,
    ]


@linux_only
@pytest.mark.parametrize(("name", "output"), [("stitch", "out.jpg"), ("register", "out.ply")])
@pytest.mark.slow
def test_a_command_that_runs_out_of_space(name, output, samples, tmp_path):
    (tmp_path / output).write_bytes(b"old")
    limited = ["sh", "-c", 'ulimit -f 40; exec "$@"', "sh", *job(name, samples, tmp_path / output)]
    result = subprocess.run(limited, capture_output=True, text=True)
    assert result.returncode == 2 and f"{output}: cannot be written" in result.stderr
    assert contents(tmp_path) == {output: b"old"}


@linux_only
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command(stop, samples, tmp_path):
    # An empty cache keeps the command busy, and it says so once it is under way.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    words = job("register", samples, tmp_path / "out.ply")
    words = [sys.executable, "-c", IN_THE_FOREGROUND, *words]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment) as process:
        assert "compiling" in process.stderr.readline()
        process.send_signal(stop)
        assert process.stderr.read() == "error: interrupted\n"
    assert process.returncode == 130 and not (tmp_path / "out.ply").exists()


def test_an_interrupt_inside_a_callback_from_c(tmp_path):
    script = """
import ctypes, signal
from robustcv import atomic
from robustcv.cli import main, warm_up

def run(arguments):
    atomic._open_nameless = lambda folder: None
    with atomic.atomic_write(FILE):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()

warm_up.run = run
main.main("warm-up")
""".replace("FILE", repr(str(tmp_path / "out")))
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "error: interrupted\n")
    assert contents(tmp_path) == {}


def test_outputs_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "in").touch()
    os.link(tmp_path / "in", tmp_path / "alias")
    for path, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "missing" / "out", "does not exist"),
        (tmp_path / "alias", "is also an input"),
        (tmp_path / ("x" * 300), "cannot be written"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(path, inputs=[tmp_path / "in"])


@linux_only
def test_a_read_only_folder_is_refused():
    with pytest.raises(InputError, match="cannot be written"):
        check_writable("/proc/out.jpg")  # read-only for root too


def test_free_name(tmp_path):
    assert free_name(tmp_path / "a.jpg") == tmp_path / "a.jpg"
    (tmp_path / "a.jpg").touch()
    (tmp_path / "a-2.jpg").touch()
    assert free_name(tmp_path / "a.jpg") == tmp_path / "a-3.jpg"


def test_a_forbidden_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def forbid(path, *rest, **options):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Access is denied"):
        patch.setattr(os, "open", forbid)
        check_writable(tmp_path / "a.ply")
    assert len(tries) == 1
    check_writable(tmp_path / "a.ply")
    assert not list(tmp_path.iterdir())
