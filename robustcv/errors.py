"""The errors that the library raises."""

from typing import Any


class RobustCVError(Exception):
    """Base of every error that robustcv raises on purpose."""


class InputError(RobustCVError, ValueError):
    """The input cannot be used. The message names the file or argument, and the cause."""


class MissingExtraError(InputError, ImportError):
    """An optional package is needed. The message gives the command that installs it."""


class NoSolutionError(RobustCVError):
    """The job ran and found no answer to trust. `result` is its best attempt, or None."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
