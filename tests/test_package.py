"""The layout that docs/architecture.md describes."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import robustcv

PACKAGE = Path(robustcv.__file__).parent
LEVELS = [
    {"solver"},
    {"geometry", "matrix"},
    {"images", "clouds"},
    {"views", "panorama"},
    {"compat", "sklearn", "warming"},
    {"cli"},
    {"stitch", "register", "view", "background", "__main__", "__init__"},
]


def level(part):
    """The other modules at the root are below everything."""
    return next((number + 1 for number, parts in enumerate(LEVELS) if part in parts), 0)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "robustcv" and len(name) > 1)


def test_imports_point_one_way():
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in PACKAGE.rglob("*.py")
        for part in [path.relative_to(PACKAGE).with_suffix("").parts[0]]
        for other in imported_parts(path)
        if other != part and level(other) >= max(level(part), 1)
    ]
    assert not wrong


@pytest.mark.parametrize("statement", ["import robustcv", "import robustcv.cli.main"])
def test_import_loads_nothing_heavy(statement):
    check = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert not {"cv2", "numba", "open3d", "scipy", "numpy"} & set(loaded)


def test_public_names_load_and_are_not_modules():
    modules = {path.stem for path in PACKAGE.iterdir()}
    assert all(getattr(robustcv, name).__doc__ for name in robustcv.__all__)
    assert not modules & set(robustcv.__all__)
    with pytest.raises(AttributeError):
        robustcv.nothing  # noqa: B018


def test_api_page_names_everything_public():
    page = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    assert not [
        name for name in [*robustcv.__all__, *robustcv.views.__all__] if f"`{name}" not in page
    ]
