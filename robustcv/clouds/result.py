"""Where pickles made by version 0.1 look for `Registration`. Nothing imports this module."""

from robustcv.registration.result import Registration

__all__ = ["Registration"]
