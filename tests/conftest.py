import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from robustcv.cli.main import run

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test on the real photos and scans is a slow one."""
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real photos and scans, which the project may not ship."""
    folder = Path(os.environ.get("ROBUSTCV_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference photos and scans are absent; set ROBUSTCV_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def samples():
    """The project's own small samples."""
    return ROOT / "data"


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Run `robustcv WORDS` in this process, inside tmp_path. Gives code, out and err."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROBUSTCV_TRACEBACK", "1")

    def call(*words):
        capfd.readouterr()
        code = run([str(word) for word in words])
        out, err = capfd.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call
