"""What commands write to stderr: log lines, and a progress bar on a terminal."""

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator

from robustcv.progress import Progress, silent

# A file name must not be able to move the cursor or recolour the terminal.
_VISIBLE = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code != 10}


def say(text: str) -> None:
    """Write one message to stderr, above the progress bar if there is one."""
    text = text.translate(_VISIBLE)
    if "tqdm" in sys.modules and sys.stderr.isatty():
        sys.modules["tqdm"].tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    """Says each warning once, though a job may meet its cause in every fit."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno < logging.WARNING:
            say(text)
        elif text not in self._warned:
            self._warned.add(text)
            say(f"warning: {text}")


@contextlib.contextmanager
def logging_to_stderr(*, quiet: bool) -> Iterator[None]:
    """Show the library's log, from INFO up, or from WARNING up if `quiet`."""
    logger, handler = logging.getLogger("robustcv"), _Handler()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a `progress` callback that draws a bar, if stderr is a terminal and not quiet."""
    if not sys.stderr.isatty() or not logging.getLogger("robustcv").isEnabledFor(logging.INFO):
        yield silent
        return
    from tqdm import tqdm

    lock = threading.Lock()
    layout = "{desc} {bar} {n_fmt}/{total_fmt}"
    bar = tqdm(total=1, leave=False, file=sys.stderr, bar_format=layout)

    def draw(stage: str, done: int, total: int) -> None:
        with lock:
            bar.desc, bar.n, bar.total = stage, done, max(total, done, 1)
            bar.refresh()

    with bar:
        yield draw
