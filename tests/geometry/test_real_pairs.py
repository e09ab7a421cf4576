"""Real photos with a published homography."""

import json

import numpy as np
import pytest

from robustcv import NoSolutionError, find_homography, match_images
from tests.geometry.planted import distances, gap


def case(shared, name):
    cases = json.loads((shared / "homography" / "cases.json").read_text())
    found = next(case for case in cases if case["name"] == name)
    paths = {
        key: shared / "homography" / found[key]
        for key in found.keys() & {"image1", "image2", "matches"}
    }
    return found | paths


@pytest.mark.parametrize("ratio", [0.8, None])
@pytest.mark.parametrize("name", ["graf_1_3", "leuven_1_6"])
def test_photos_to_homography(shared, name, ratio):
    pair = case(shared, name)
    matches = match_images(pair["image1"], pair["image2"], ratio=ratio)
    found = find_homography(matches.src, matches.dst, scores=matches.scores)
    assert gap(found.matrix, pair["H"], np.array([[0, 0], [800, 0], [800, 600], [0, 600]])) < 2


@pytest.mark.parametrize(("name", "limit"), [("evd_cafe", 9), ("evd_fox", 3), ("evd_index", 3)])
def test_extreme_views(shared, name, limit):
    # In the cafe, a repeated window has twice as many matches as the true model.
    pair = case(shared, name)
    table = np.loadtxt(pair["matches"], delimiter=",", skiprows=1)
    for seed in range(4):
        matrix = find_homography(table[:, :2], table[:, 2:4], seed=seed).matrix
        assert distances(matrix, *np.hsplit(np.array(pair["check_points"]), 2)).mean() < limit


def test_unrelated_photos_are_refused(shared):
    first, second = case(shared, "graf_1_2")["image1"], case(shared, "boat_1_2")["image1"]
    matches = match_images(first, second, ratio=None, mutual=False)
    with pytest.raises(NoSolutionError, match="noise"):
        find_homography(matches.src, matches.dst, scores=matches.scores)
