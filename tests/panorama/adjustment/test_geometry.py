"""Cameras, models and projections, against rendered truth."""

import json

import cv2
import numpy as np
import pytest
from PIL import Image

from data.render_photos import intrinsics, photograph, turned
from robustcv import InputError, NoSolutionError, stitch_images
from tests.panorama.scenes import (
    FOCAL,
    degrees_between,
    difference,
    moved,
    photo,
    texture,
    world,
    worst_camera,
)


def test_samples_match_their_truth(samples):
    truth = json.loads((samples / "photos.json").read_text())
    panorama = stitch_images([samples / "left.jpg", samples / "right.jpg"])
    points = np.array([[750, 50], [1150, 50], [1150, 750], [750, 750]])
    partners = moved(truth["left_to_right"], points)
    assert np.abs(moved(panorama.pairs[0].matrix, points) - partners).max() < 0.5
    assert np.abs(panorama.locate(0, points) - panorama.locate(1, partners)).max() < 0.5
    assert (panorama.model, panorama.projection) == ("rotation", "plane")
    assert panorama.cameras[0].focal == pytest.approx(truth["focal"], rel=0.01)


@pytest.mark.slow
def test_large_photos_align_to_a_fraction_of_a_full_size_pixel():
    size, focal, turns = (3000, 2000), 3300, [turned(0, 2), turned(27, 3, 1)]
    panorama = stitch_images([photograph(world(), R, focal, size) for R in turns], scale=0.2)
    K = intrinsics(focal, size)
    points = np.array([[2000, 300], [2900, 300], [2900, 1800], [2000, 1800]])
    partners = moved(K @ turns[1].T @ turns[0] @ np.linalg.inv(K), points)
    assert np.abs(panorama.locate(0, points) - panorama.locate(1, partners)).max() < 0.5 * 0.2


@pytest.mark.parametrize("distortion", [pytest.param(0, marks=pytest.mark.slow), -0.12])
def test_full_circle_closes(distortion):
    rng = np.random.default_rng(1)
    angles = [(30 * k, *rng.normal(0, 1.5, 2)) for k in rng.permutation(12)]
    photos = [photo(*each, distortion=distortion) for each in angles]
    panorama = stitch_images(photos)
    assert worst_camera(panorama, [turned(*each) for each in angles]) < 0.1
    assert panorama.cameras[0].distortion == pytest.approx(distortion, abs=0.01)
    assert panorama.image.shape[1] == pytest.approx(2 * np.pi * FOCAL, rel=0.01)
    assert sum(pair.matrix is not None for pair in panorama.pairs) >= 12
    assert len(panorama.pairs) < 30  # of 66
    band = panorama.image[len(panorama.image) // 2 - 90 :][:180]
    assert panorama.mask[len(panorama.image) // 2].all()
    usual = np.percentile(difference(band[:, 1:], band[:, :-1]).mean((0, 2)), 99)
    assert difference(band[:, 0], band[:, -1]).mean() <= usual
    assert {len(polygons) for polygons in panorama.outlines()} == {1, 2}


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(("focal", "distortion"), [(960, -0.1), (640, -0.21), (460, -0.42)])
@pytest.mark.slow
def test_a_strong_barrel_does_not_pass_for_a_longer_lens(count, focal, distortion):
    angles = [(0.42 * k * np.degrees(800 / focal), (-1) ** k, k) for k in range(count)]
    lens = {"focal": focal, "size": (800, 600), "distortion": distortion}
    panorama = stitch_images([photo(*each, **lens) for each in angles])
    assert panorama.cameras[0].focal == pytest.approx(focal, rel=0.02)
    assert panorama.cameras[0].distortion == pytest.approx(distortion, abs=0.01)
    assert worst_camera(panorama, [turned(*each) for each in angles]) < 0.5


def test_horizon_is_level_though_the_camera_points_up():
    angles = [(yaw, 12, roll) for yaw, roll in zip(range(0, 150, 30), (1, -1, 1, -1, 0))]
    panorama = stitch_images([photo(*each) for each in angles])
    for camera, each in zip(panorama.cameras, angles):
        down = camera.rotation @ turned(*each)[1]
        assert np.degrees(np.arccos(down[1])) < 1
    assert panorama.projection == "cylinder"


@pytest.mark.slow
def test_a_tall_column_lies_on_a_cylinder_on_its_side():
    row = [photo(yaw) for yaw in range(0, 180, 30)]
    wide = stitch_images(row)
    tall = stitch_images([np.rot90(each) for each in row])
    assert tall.projection == "cylinder"
    assert tall.image.shape[1::-1] == pytest.approx(wide.image.shape[:2], rel=0.02)


@pytest.mark.slow
def test_whole_sphere_has_no_hole():
    globe = texture(1800, 900)
    angles = [(yaw, pitch) for pitch in (-35, 35) for yaw in range(0, 360, 60)]
    turns = [turned(*each) for each in [*angles, (0, 90), (0, -90)]]
    panorama = stitch_images([photograph(globe, R, 170, (340, 340)) for R in turns])
    assert panorama.projection == "sphere"
    assert worst_camera(panorama, turns) < 0.1
    assert panorama.mask.all()
    assert panorama.image.shape[1] == pytest.approx(2 * len(panorama.image), abs=4)


@pytest.mark.slow
def test_a_hundred_photos_in_five_rows_and_any_order():
    globe = texture(2700, 1350)
    angles = [(yaw, pitch) for pitch in range(-30, 31, 15) for yaw in range(0, 360, 18)]
    turns = [turned(*each) for each in np.random.default_rng(0).permutation(angles)]
    panorama = stitch_images([photograph(globe, R, 420, (280, 220)) for R in turns])
    assert len(panorama.cameras) == 100
    assert worst_camera(panorama, turns) < 0.1
    assert panorama.image.shape[1] == pytest.approx(2 * np.pi * 420, rel=0.01)


def test_a_photo_saved_on_its_side_does_not_tip_the_horizon():
    panorama = stitch_images([photo(0), np.rot90(photo(28)), photo(56)])
    assert degrees_between(panorama.cameras[0].rotation, turned(-28)) < 1


def test_zoom_between_photos():
    panorama = stitch_images([photo(0), photo(20, focal=750), photo(35, focal=500)])
    assert [camera.focal for camera in panorama.cameras] == pytest.approx([420, 750, 500], rel=0.02)


@pytest.mark.parametrize("stated", [34, 140])  # right, and left from before a crop
def test_exif_focal_length_is_only_a_first_guess(tmp_path, stated):
    exif = Image.Exif()
    exif[0x8769] = {0xA405: stated}
    for yaw in (0, 25):
        Image.fromarray(photo(yaw, focal=393)).save(tmp_path / f"{yaw}.jpg", exif=exif, quality=95)
    assert stitch_images(tmp_path).cameras[0].focal == pytest.approx(393, rel=0.02)


def test_tiles_give_back_the_picture_they_were_cut_from():
    whole = texture()
    tiles = [whole[y : y + 350, x : x + 380] for x in (260, 0, 520) for y in (0, 250)]
    panorama = stitch_images(tiles)
    assert panorama.model == "affine"
    assert panorama.mask.all()
    assert difference(panorama.image, whole).mean() < 0.5


@pytest.mark.slow
def test_one_crooked_scan_does_not_tilt_the_rest():
    whole = texture()
    crooked = cv2.warpAffine(whole, cv2.getRotationMatrix2D((450, 300), 3, 1), (900, 600))
    tiles = [whole[150:450, :380], crooked[150:450, 260:640], whole[150:450, 520:]]
    ends = stitch_images(tiles).locate(0, [[0, 0], [300, 0]])
    assert ends[1] - ends[0] == pytest.approx([300, 0], abs=0.3)


@pytest.mark.slow
def test_narrow_overlap_is_found_on_a_later_try():
    whole, stages = texture(), set()
    halves = [whole[:400, :490], whole[:400, 430:]]  # of two sizes, so not tiles
    panorama = stitch_images(halves, progress=lambda stage, *_: stages.add(stage))
    assert "looking closer" in stages
    assert difference(panorama.image, whole[:400]).mean() < 1


@pytest.mark.slow
def test_flat_subject_seen_from_several_places():
    rng, frame = np.random.default_rng(0), np.float32([[0, 0], [400, 0], [400, 330], [0, 330]])
    quads = [
        frame + rng.uniform((x, y), (x + 60, y + 60), (4, 2))
        for x in (0, 220, 440)
        for y in (0, 200)
    ]
    views = [cv2.getPerspectiveTransform(np.float32(quad), frame) for quad in quads]
    panorama = stitch_images([cv2.warpPerspective(texture(), H, (400, 330)) for H in views])
    assert panorama.model == "homography"
    placed = np.concatenate([panorama.locate(index, frame) for index in range(6)])
    H = cv2.findHomography(np.concatenate(quads), placed)[0]
    assert np.abs(moved(H, np.concatenate(quads)) - placed).max() < 1


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *[("model", name) for name in ("rotation", "homography", "affine")],
        *[("projection", name) for name in ("plane", "cylinder", "sphere")],
    ],
)
def test_choices_can_be_forced(option, value):
    panorama = stitch_images([photo(0), photo(15)], **{option: value})
    assert getattr(panorama, option) == value
    spot = panorama.locate(0, [[40, 60]])[0].round().astype(int)
    assert difference(panorama.image[spot[1], spot[0]], photo(0)[60, 40]).max() < 12


@pytest.mark.slow
def test_a_forced_choice_that_cannot_work_is_refused():
    photos = [photo(yaw) for yaw in range(0, 180, 30)]
    with pytest.raises(InputError, match="too far for the plane"):
        stitch_images(photos, projection="plane")
    with pytest.raises(NoSolutionError, match="too far round for the homography"):
        stitch_images(photos, model="homography")


def test_a_forced_model_that_fits_badly_is_warned_of(caplog):
    wide = [photo(yaw, focal=230) for yaw in (0, 30)]
    stitch_images(wide, model="affine")
    assert "pixels apart under the affine model" in caplog.text


@pytest.mark.slow
def test_a_false_link_between_repeated_parts_is_outvoted():
    whole = texture(1300, 700).copy()
    whole[:260, 1080:] = whole[:260, :220]
    tiles = [whole[y : y + 420, x : x + 420] for x in (0, 293, 586, 880) for y in (0, 280)]
    panorama = stitch_images(tiles)
    assert difference(panorama.image, whole).mean() < 1
    assert [pair.matrix for pair in panorama.pairs if pair.images == (0, 6)] == [None]


@pytest.mark.parametrize("estimator", ["l1", "l2"])
def test_plain_estimators(estimator):
    halves = [texture()[:400, :500], texture()[:400, 200:700]]
    pair = stitch_images(halves, estimator=estimator).pairs[0]
    assert moved(pair.matrix, [[350, 200]])[0] == pytest.approx(
        [150, 200], abs=1 if estimator == "l1" else 5
    )


@pytest.mark.slow
def test_least_squares_says_when_wrong_matches_pull_it():
    halves = [texture()[:400, :500], texture()[:400, 200:700].copy()]
    halves[1][200:, 320:] = halves[0][:200, :180]
    with pytest.raises(NoSolutionError, match=r"plain l2 fit .* pixels off"):
        stitch_images(halves, estimator="l2")
    assert stitch_images(halves).image.shape == (400, 700, 3)
