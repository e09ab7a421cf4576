"""The frame of every command: dispatch, start-up, and errors as exit codes.

A command is the module ``robustcv.cli.NAME`` with ``add_arguments(parser)`` and ``run(arguments)``.
It imports the library inside ``run``, so that ``--help`` and usage errors are instant.
"""

import argparse
import atexit
import contextlib
import gc
import glob
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from robustcv import __version__
from robustcv.cli.messages import logging_to_stderr, say
from robustcv.errors import InputError, NoSolutionError

COMMANDS = {
    "stitch": "Join overlapping photos into a panorama.",
    "register": "Align point clouds, and print the 4x4 matrix.",
    "odometry": "Follow a LiDAR or a depth camera through its sweeps, and map what it saw.",
    "view": "Show point clouds in a window, a web page or a picture.",
    "background": "Find the still background of a video or a folder of photos.",
    "warm-up": "Compile every kernel now, so that no later run waits for it.",
}
DONE, NO_ANSWER, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
# Objects. Importing Numba makes so many that collecting them costs a third of a short run.
_GC_THRESHOLD = 1_000_000
# Seconds. While one thread imports Numba, another waits this long after each call into OpenCV.
_SWITCH_INTERVAL = 2e-4


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def main(command: str | None = None) -> NoReturn:
    """Run a command as this process's whole job, and exit with its code."""
    gc.set_threshold(_GC_THRESHOLD)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    # OpenBLAS's idle threads would spin for 0.1 s as it loads, on the cores that the job needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _on_unraisable
    ending: list[int] = []
    atexit.register(_skip_teardown, ending)  # the first to register is the last to run
    code = run([command, *sys.argv[1:]] if command else sys.argv[1:])
    if code == INTERRUPTED:
        _leave_at_once()
    ending.append(code)
    sys.exit(code)


def _skip_teardown(ending: list[int]) -> None:
    """Exit with a finished command's code. Taking Numba apart is a twentieth of a short run."""
    for code in ending:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError, AttributeError):  # closed, or absent
                stream.flush()
        os._exit(code)


def _on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """Obey an interrupt that Python cannot raise: LLVM calls back into Python as it compiles."""
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        _fail("interrupted", INTERRUPTED)
        _leave_at_once()
    sys.__unraisablehook__(unraisable)


def _leave_at_once() -> NoReturn:
    """Exit without waiting for the worker threads."""
    from robustcv.atomic import discard_unfinished

    discard_unfinished()
    os._exit(INTERRUPTED)


def run(words: Sequence[str]) -> int:
    """Run ``robustcv WORDS`` and return its exit code."""
    try:
        _dispatch(words)
        sys.stdout.flush()
    except NoSolutionError as error:
        return _fail(str(error), NO_ANSWER)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except MemoryError:
        return _fail("out of memory", NO_ANSWER)
    except BrokenPipeError:  # the reader of stdout has left; keep the exit from flushing to it
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", BAD_INPUT)
    except Exception as error:
        if os.environ.get("ROBUSTCV_TRACEBACK"):
            raise
        fault = f"{type(error).__name__}: {error}"
        return _fail(f"a fault in robustcv ({fault}); ROBUSTCV_TRACEBACK=1 shows where", NO_ANSWER)
    return DONE


def _dispatch(words: Sequence[str]) -> None:
    if not words or words[0] not in COMMANDS:
        _overview().parse_args(words[:1])  # prints help or the version, or raises
    command = importlib.import_module(f"robustcv.cli.{words[0].replace('-', '_')}")
    parser = _Parser(prog=f"robustcv {words[0]}", description=COMMANDS[words[0]])
    command.add_arguments(parser)
    parser.add_argument("--threads", type=int, metavar="N", help="use at most N threads")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    arguments = parser.parse_intermixed_args(words[1:])
    for name, value in list(vars(arguments).items()):
        if isinstance(value, list) and all(isinstance(word, str) for word in value):
            setattr(arguments, name, [path for word in value for path in _expanded(word)])
        elif name == "input" and len(paths := _expanded(value)) == 1:
            arguments.input = paths[0]
    if arguments.threads is not None:
        from robustcv.threads import set_threads

        set_threads(arguments.threads)
    with logging_to_stderr(quiet=arguments.quiet):
        command.run(arguments)


def _expanded(word: str) -> list[str]:
    """Return the files that an input matches, if it names none. No shell does so on Windows."""
    if os.path.lexists(word):
        return [word]
    pattern = os.path.expanduser(word)
    literal_brackets = pattern.replace("[", "[[]")  # as in "trip [2024]/*.jpg"
    return sorted(glob.glob(literal_brackets) or glob.glob(pattern)) or [word]


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(prog="robustcv", description="Stitch photos and register scans.")
    parser.add_argument("--version", action="version", version=f"robustcv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _fail(message: str, code: int) -> int:
    say("error: " + " ".join(message.splitlines()))
    return code
