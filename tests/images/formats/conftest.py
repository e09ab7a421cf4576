import warnings

import pytest

from robustcv import read_image


@pytest.fixture
def load(tmp_path, capfd):
    """Save bytes and read them as an image. Nothing may be printed, or warned of."""

    def call(content, reader=read_image):
        (tmp_path / "image").write_bytes(content)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return reader(tmp_path / "image")

    yield call
    assert capfd.readouterr() == ("", "")
