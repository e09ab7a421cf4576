"""Tiles from a stage: narrow and bare overlaps, and nothing but shifts."""

import cv2
import numpy as np
import pytest

from robustcv import NoSolutionError, read_image, stitch_images
from robustcv.panorama.cameras import only_shifted
from robustcv.panorama.matching.borders import Borders, Peak
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.matching.tiles import _Layout
from robustcv.panorama.photos import list_photos
from robustcv.progress import silent
from tests.panorama.scenes import real_case, texture


def misplacement(panorama, corners):
    found = np.array([panorama.locate(index, [0, 0]) for index in range(len(corners))])
    return np.ptp(found - corners, axis=0).max()


def test_sixteen_bit_tiles_of_mere_grain_give_back_their_picture():
    whole = np.random.default_rng(0).normal(400, 6, (250, 465)).astype(np.uint16)
    corners = [(x, y) for x in (305, 0, 153) for y in (0, 120)]
    panorama = stitch_images([whole[y : y + 130, x : x + 160] for x, y in corners], exposure=False)
    assert only_shifted(panorama.cameras)
    assert np.array_equal(panorama.image, whole)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_noisy_unevenly_lit_tiles_that_overlap_by_a_twentieth(seed):
    rng = np.random.default_rng(seed)
    corners = [(x, y) for x in (5, 252, 499) for y in (5, 195)] + rng.uniform(-2, 2, (6, 2))
    light = np.linspace(0.8, 1, 260)[:, None]
    shifts = (np.array([[1, 0, -x], [0, 1, -y]]) for x, y in corners)
    tiles = [cv2.warpAffine(texture(), M, (260, 200), flags=cv2.INTER_CUBIC) for M in shifts]
    tiles = [(t * light + rng.normal(0, 2, t.shape)).clip(0, 255).astype(np.uint8) for t in tiles]
    panorama = stitch_images(tiles)
    assert only_shifted(panorama.cameras)
    assert misplacement(panorama, corners) < 0.4


@pytest.mark.slow
def test_framed_tiles_that_do_not_touch_are_refused():
    tiles = [texture()[y : y + 150, x : x + 200].copy() for x in (0, 205) for y in (0, 155)]
    for tile in tiles:
        cv2.rectangle(tile, (2, 2), (197, 147), (0, 0, 0), 2)
    with pytest.raises(NoSolutionError, match="do not overlap"):
        stitch_images(tiles)


@pytest.mark.parametrize(("axis", "offset"), [(0, (188, -9)), (0, (160, 14)), (1, (7, 141))])
def test_the_peak_lies_at_the_true_shift(axis, offset):
    corners = (20, 20), np.add(offset, 20)
    photos = list_photos([texture()[y : y + 150, x : x + 200] for x, y in corners])
    for photo in photos:
        photo.load(keep=False)
    peak = Borders(photos[0]).peak(Borders(photos[1]), axis)
    assert tuple(peak.offset) == offset
    assert 0.8 < peak.correlation <= 1


@pytest.mark.parametrize(("slip", "groups"), [(1, 1), (6, 2)])
def test_faint_peaks_are_trusted_only_if_they_close_a_loop(slip, groups):
    sure = {(0, 1): (90, 0), (0, 2): (0, 90)}
    faint = {(1, 3): (3, 92), (2, 3): (93 + slip, 2)}
    peaks = {key: Peak(np.array(offset), 0.9, 50, 4) for key, offset in sure.items()}
    peaks |= {key: Peak(np.array(offset), 0.5, 10, 1.2) for key, offset in faint.items()}
    layout = _Layout(Graph(4, silent), (100, 100), 1.5)
    layout.grow(peaks, 0.7)
    assert len(set(layout.labels)) == groups


def test_real_cells(shared):
    paths = real_case(shared, "stitching2", "cells_grid_16bit")
    panorama = stitch_images(paths, exposure=False)
    assert not panorama.left_out
    for index, path in enumerate(paths):
        x, y = panorama.locate(index, [0, 0]).round().astype(int)
        assert np.array_equal(panorama.image[y : y + 183, x : x + 245], read_image(path))


def test_a_real_strip_is_only_shifted(shared):
    paths = real_case(shared, "stitching2", "grains_transmitted_strip")[:5]
    panorama = stitch_images(paths, scale=0.05)
    assert (panorama.model, panorama.projection, panorama.left_out) == ("affine", "plane", [])
    assert only_shifted(panorama.cameras)
