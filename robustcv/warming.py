"""Loading every kernel ahead of time."""

import importlib

from robustcv.progress import Progress, silent

_PARTS = ("solver", "geometry", "matrix", "images", "clouds.formats", "registration", "panorama")


def warm_up(*, progress: Progress | None = None) -> None:
    """Load every kernel, compiling those that are not cached, so that no later call waits.

    Call it before a real-time loop. It takes about a second, or a minute on a new machine.
    """
    report = progress or silent
    for done, part in enumerate(_PARTS):
        report(part, done, len(_PARTS))
        importlib.import_module(f"robustcv.{part}.warming").warm()
