import pytest

from robustcv import read_cloud


@pytest.fixture
def load(tmp_path):
    """Save bytes or text under a name, and read them as a cloud."""

    def call(content, name="cloud.ply", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cloud(tmp_path / name, **options)

    return call
