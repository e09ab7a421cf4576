"""Importing the packages of optional extras."""

import importlib
from types import ModuleType

from robustcv.errors import MissingExtraError


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose` needs it and how to install its `extra`."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # OSError: a system library is missing
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]} ({error}); "
            f'in the robustcv folder, run: pip install ".[{extra}]"'  # quoted for cmd.exe too
        ) from error
