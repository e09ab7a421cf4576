import numpy as np
import pytest
from PIL import Image

from apps import readme_pictures
from robustcv.views.palette import BLUE, ORANGE
from tests.views.shapes import mingled


@pytest.mark.slow
def test_the_command_makes_two_small_pictures(tmp_path):
    readme_pictures.main([str(tmp_path)])
    assert all(file.stat().st_size < 300_000 for file in tmp_path.iterdir())
    scans = np.asarray(Image.open(tmp_path / "registration.png").convert("RGB"))
    before, after = np.split(scans[:-100], 2, axis=1)
    assert mingled(before, ORANGE, BLUE) < 0.3 < 0.7 < mingled(after, ORANGE, BLUE)
    photos = np.asarray(Image.open(tmp_path / "panorama.jpg"))
    assert np.mean(photos[-50:].max(axis=2) < 5) < 0.001  # cropped to where there is a picture
