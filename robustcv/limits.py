"""Size limits that stop a damaged file from using up the machine. See docs/limits.md."""

import os

from robustcv.errors import InputError

DEFAULTS = {
    "pixels": 500_000_000,  # of one image
    "canvas": 1_000_000_000,  # pixels of one panorama
    "points": 1_000_000_000,  # of one cloud
    "header": 1_048_576,  # bytes of a cloud file's header
}


def _variable(kind: str) -> str:
    return f"ROBUSTCV_MAX_{kind.upper()}"


def limit(kind: str) -> int:
    """Return the limit in force: the variable ``ROBUSTCV_MAX_<KIND>``, or else the default."""
    text = os.environ.get(_variable(kind))
    try:
        return int(float(text)) if text else DEFAULTS[kind]
    except (ValueError, OverflowError):
        raise InputError(f"{_variable(kind)} must be a number; got {text!r}") from None


def enforce(kind: str, amount: float, subject: str) -> None:
    """Refuse an `amount` above the limit. `subject` starts the message: ``"a.ply: 9 points"``."""
    if amount > limit(kind):
        raise InputError(
            f"{subject} is above the limit of {limit(kind):,}; set {_variable(kind)} to raise it"
        )
