import logging

import pytest

from robustcv import __version__
from robustcv.cli import warm_up
from robustcv.cli.main import COMMANDS


@pytest.mark.parametrize(
    "words", [[], ["paint"], ["stitch", "--fast"], ["warm-up", "--threads", "0"]]
)
def test_bad_usage_is_one_line_and_exit_2(command, words):
    result = command(*words)
    assert result.code == 2 and result.err.startswith("error: ") and result.err.count("\n") == 1


@pytest.mark.parametrize("name", COMMANDS)
def test_help(command, capfd, name):
    with pytest.raises(SystemExit, match="0"):
        command(name, "--help")
    assert f"usage: robustcv {name}" in capfd.readouterr().out


def test_version(command, capfd):
    with pytest.raises(SystemExit, match="0"):
        command("--version")
    assert capfd.readouterr().out == f"robustcv {__version__}\n"


def test_a_fault_of_ours_gives_no_traceback(command, monkeypatch):
    monkeypatch.delenv("ROBUSTCV_TRACEBACK")
    monkeypatch.setattr(warm_up, "run", lambda arguments: 1 / 0)
    result = command("warm-up")
    assert result.code == 1 and "ZeroDivisionError" in result.err and result.err.count("\n") == 1


def test_a_file_name_cannot_steer_the_terminal(command):
    assert "\\x1b[2Ja.ply: no such file" in command("register", "\x1b[2Ja.ply", "b.ply").err


def test_a_repeated_warning_is_said_once(command, monkeypatch):
    log = logging.getLogger("robustcv.solver")
    monkeypatch.setattr(warm_up, "run", lambda arguments: [log.warning(text) for text in "aab"])
    assert command("warm-up").err == "warning: a\nwarning: b\n"


def test_a_word_that_names_no_file_is_expanded(command, tmp_path, monkeypatch):
    folder = tmp_path / "trip [2024]"
    folder.mkdir()
    for name in ("b.ply", "a.ply", "[ab].ply", "c.txt"):
        (folder / name).touch()
    seen = []
    monkeypatch.setattr("robustcv.cli.view.run", lambda arguments: seen.append(arguments))
    monkeypatch.chdir(folder)
    command("view", folder / "?.ply", "[ab].ply", "[bc].*", "*.pcd", "-o", "*.txt")
    wanted = [str(folder / "a.ply"), str(folder / "b.ply"), "[ab].ply", "b.ply", "c.txt", "*.pcd"]
    assert (seen[0].clouds, seen[0].output) == (wanted, "*.txt")


def test_a_lone_input_is_expanded_too(command, tmp_path, monkeypatch):
    (tmp_path / "drive.bag").touch()
    seen = []
    monkeypatch.setattr("robustcv.cli.odometry.run", lambda arguments: seen.append(arguments.input))
    command("odometry", "*.bag")
    assert seen == ["drive.bag"]
