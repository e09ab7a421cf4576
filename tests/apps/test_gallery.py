import re

import numpy as np
import pytest

import robustcv
from apps.gallery.__main__ import PICTURES, ROOT, main


def test_the_page_shows_every_picture():
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert set(re.findall(r"\(images/(.*?)\)", page)) == set(PICTURES)


@pytest.mark.slow
def test_one_command_draws_the_pictures_that_the_docs_show(tmp_path):
    main(["--folder", str(tmp_path)])
    for name in PICTURES:
        new, kept = (robustcv.read_image(at / name) for at in (tmp_path, ROOT / "docs" / "images"))
        assert len(new) == pytest.approx(len(kept), rel=0.05), name
        np.testing.assert_allclose(new.mean(axis=(0, 1)), kept.mean(axis=(0, 1)), atol=6)
