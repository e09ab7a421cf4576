"""The layout that docs/architecture.md describes."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import robustcv

PACKAGE = Path(robustcv.__file__).parent
# From the top down. A line never imports from a line above it, and the folders that share a line
# do not import each other. A module that is not named is on a last line of its own package.
LINES = {
    "": [
        "stitch register odometry view background __main__ __init__",
        "cli",
        "compat sklearn warming",
        "panorama registration video",
        "views",
        "clouds",
        "images",
        "geometry matrix",
        "solver",
    ],
    "registration": [
        "warming",
        "multiway odometry",
        "api",
        "cad",
        "pipeline",
        "proposals",
        "search",
        "anchoring",
        "refine",
        "point_sets",
        "result hypothesis",
        "verify",
        "coarse",
        "icp",
    ],
    "clouds": ["recordings", "files merging", "spatial", "formats"],
    "panorama": ["warming", "api result layout grouping", "compositing", "adjustment", "matching"],
    "geometry": [
        "warming",
        "api",
        "ransac",
        "matches plain fitting normalization inputs settings",
        "models",
    ],
    "solver": [
        "warming",
        "irls_step",
        "api",
        "published",
        "optimum",
        "batched",
        "losses sketching",
        "rows",
    ],
}
# These only lead old pickles to classes that have moved.
OLD_PATHS = {("clouds", "result"), ("solver", "sketches")}


def module_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def used_modules(source):
    """Every module of the package that the source imports, or reaches as `robustcv.NAME`."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
        for package, *parts in (name.split(".") for name in names):
            if package == "robustcv" and parts:
                yield tuple(robustcv._HOMES.get(parts[0], ".".join(parts)).split("."))


def may_use(module, other):
    if other[:2] in OLD_PATHS:
        return False
    package = module[0] if module[0] == other[0] and len(module) > 1 else ""
    mine, theirs = (parts[bool(package) :][0] for parts in (module, other))
    lines = [line.split() for line in LINES.get(package, [])]
    high, low = (
        next((number for number, line in enumerate(lines) if name in line), len(lines))
        for name in (mine, theirs)
    )
    folders = all((PACKAGE / package / name).is_dir() for name in (mine, theirs))
    return mine == theirs or high < low or (high == low and not folders)


def test_imports_point_one_way():
    wrong = {
        f"{'.'.join(module)} uses {'.'.join(other)}"
        for path in PACKAGE.rglob("*.py")
        if (module := module_of(path)) not in OLD_PATHS
        for other in used_modules(path.read_text("utf-8"))
        if not may_use(module, other)
    }
    assert not wrong


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("clouds.cloud", "def show():\n    return robustcv.views.view_clouds()"),
        ("clouds.cloud", "def fit():\n    return robustcv.register_clouds()"),
        ("solver.rows.tiles", "def fit():\n    from robustcv.solver.optimum import exact"),
        ("registration.icp.loop", "import robustcv.registration.verify.evidence"),
        ("panorama.api", "from robustcv.video.frames import frames"),
        ("errors", "from robustcv import solver"),
    ],
)
def test_an_import_against_the_direction_is_seen(module, source):
    assert not all(may_use(module.split("."), other) for other in used_modules(source))


def test_folders_import_nothing():
    """Stitching loads Numba late, which an import in an `__init__.py` would undo."""
    lazy = {PACKAGE / "__init__.py", PACKAGE / "views" / "__init__.py"}
    for path in set(PACKAGE.rglob("__init__.py")) - lazy:
        assert len(ast.parse(path.read_text("utf-8")).body) == 1, path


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
