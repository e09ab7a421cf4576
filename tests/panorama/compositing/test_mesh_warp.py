"""The mesh, on a rendered relief whose parallax is known at every pixel."""

import json

import cv2
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from robustcv import InputError, read_image, stitch_images
from robustcv.panorama.cameras import Camera
from robustcv.panorama.mesh import with_mesh
from tests.panorama.scenes import difference, real_case, texture

SIZE, STRIDE = (400, 300), 230


def seen_at(view, pixels):
    """The point of the ground that a view shows at some pixels. A ridge across it is nearer."""
    x, y = pixels[..., 0], pixels[..., 1]
    ridge = 14 * np.exp(-(((y - 150) / 45) ** 2))
    return np.stack([x + view * (STRIDE + ridge), y], -1)


def views(count=2, seed=0):
    pixels = np.dstack(np.meshgrid(*map(np.arange, SIZE)))
    places = (seen_at(view, pixels).astype(np.float32) for view in range(count))
    return [cv2.remap(texture(seed=seed), place, None, cv2.INTER_CUBIC) for place in places]


def gaps(panorama, view=0):
    """How far apart two neighbours put the same points."""
    pixels = np.dstack(np.meshgrid(np.arange(30.0, 130, 10), np.arange(20, 280, 10))).reshape(-1, 2)
    before = pixels + seen_at(view + 1, pixels) - seen_at(view, pixels)
    return np.hypot(*(panorama.locate(view, before) - panorama.locate(view + 1, pixels)).T)


@pytest.fixture(scope="module")
def meshed():
    return stitch_images(views())


def test_parallax_is_taken_up_unless_the_warp_is_global(meshed):
    plain = stitch_images(views(), warp="global")
    assert np.quantile(gaps(plain), 0.9) > 5 and plain.report()["format"] == 1
    assert np.quantile(gaps(meshed), 0.9) < 1 and meshed.report()["format"] == 2


def test_locate_and_the_outlines_are_where_the_photos_were_painted(meshed):
    pixels = np.random.default_rng(0).integers(5, 295, (400, 2))
    for index, photo in enumerate(views()):
        places = meshed.locate(index, pixels).astype(np.float32)
        painted = cv2.remap(meshed.image, places[None], None, cv2.INTER_CUBIC)[0]
        assert np.median(difference(painted, photo[pixels[:, 1], pixels[:, 0]])) <= 2
    outlined = np.zeros(meshed.mask.shape, np.uint8)
    for (polygon,) in meshed.outlines():
        cv2.fillPoly(outlined, [np.rint(polygon).astype(np.int32)], 1)
    assert np.mean(outlined != meshed.mask) < 0.005


def test_a_saved_alignment_and_compose_keep_the_mesh(meshed):
    saved = json.loads(json.dumps(meshed.report()))
    assert np.array_equal(stitch_images(views(), alignment=saved).image, meshed.image)
    half = stitch_images(views(), alignment=saved, scale=0.5)
    assert half.locate(1, [9, 150]) == pytest.approx(meshed.locate(1, [9, 150]) / 2)
    later = stitch_images(views(seed=2), alignment=saved).image
    assert difference(meshed.compose(views(seed=2)), later).mean() < 2


@pytest.mark.slow
def test_the_command_writes_and_reads_format_2(command, tmp_path):
    for name, view in zip(("a.png", "b.png"), views()):
        cv2.imwrite(str(tmp_path / name), view)
    command("stitch", "a.png", "b.png", "--warp", "mesh", "-o", "p.png", "--report", "r.json")
    assert json.loads((tmp_path / "r.json").read_text())["format"] == 2
    command("stitch", "b.png", "a.png", "-o", "swapped.png")
    command("stitch", "a.png", "b.png", "--alignment", "r.json", "-o", "again.png")
    for name in ("again.png", "swapped.png"):
        assert np.array_equal(read_image(name), read_image("p.png"))


@pytest.mark.slow
def test_every_seam_of_a_row_is_closed():
    panorama = stitch_images(views(3))
    assert max(np.quantile(gaps(panorama, view), 0.9) for view in (0, 1)) < 1.5


@pytest.mark.slow
def test_near_ground_far_from_its_place_is_closed_too():
    y, x = np.mgrid[:300, :400].astype(np.float32)
    shifts = 150 + np.where(y > 190, 14 + (y - 190) / 6, 0)
    near = cv2.remap(texture(), x + shifts, y, cv2.INTER_CUBIC)
    panorama = stitch_images([texture()[:300, :400], near])
    gap = panorama.locate(1, [100, 270]) - panorama.locate(0, [100 + shifts[270, 0], 270])
    assert np.hypot(*gap) < 1.5


def test_a_near_rail_before_an_aligned_view_is_mended():
    y, x = np.mgrid[:300, :400].astype(np.float32)
    near = cv2.remap(texture(), x + np.float32(6) * (abs(y - 260) < 25) + 150, y, cv2.INTER_CUBIC)
    panorama = stitch_images([texture()[:300, :400], near])
    assert np.hypot(*(panorama.locate(1, [100, 262]) - panorama.locate(0, [256, 262]))) < 1.5


@pytest.mark.slow
def test_seams_find_a_way_through_drifting_ice_that_needs_no_mesh(shared):
    panorama = stitch_images(real_case(shared, "stitching", "river_row_10mp"))
    assert len(panorama.used) == 6 and panorama.report()["format"] == 1


@pytest.mark.slow
def test_a_join_that_a_mesh_has_mended_gets_no_warning(shared, caplog):
    photos = real_case(shared, "parallax", "office")
    stitch_images(photos, warp="global")
    assert "look alike in only" in caplog.text
    caplog.clear()
    assert stitch_images(photos).report()["format"] == 2 and not caplog.text


def test_a_mesh_is_fitted_though_usac_loses_its_model(monkeypatch):
    find = cv2.findFundamentalMat

    def failing(first, second, method, *limits):
        if method == cv2.USAC_DEFAULT:
            raise cv2.error("!model.empty()")
        return find(first, second, method, *limits)

    monkeypatch.setattr(cv2, "findFundamentalMat", failing)
    y, x = np.mgrid[:300, :400].astype(np.float32)
    bent = cv2.remap(texture(), x + 5 * np.sin(y / 40) + 200, y, cv2.INTER_CUBIC)
    assert stitch_images([texture()[:300, :400], bent], warp="mesh").report()["format"] == 2


def test_a_bad_tear_that_no_mesh_helps_is_warned_of(monkeypatch, caplog):
    monkeypatch.setattr("robustcv.panorama.compositing.mesh_warp.pair.STEEPEST", 0)
    y, x = np.mgrid[:300, :400].astype(np.float32)
    near = cv2.remap(texture(), x + np.float32(25) * (y > 160) + 230, y, cv2.INTER_CUBIC)
    assert stitch_images([texture()[:300, :400], near]).report()["format"] == 1
    assert "images[0] and images[1] are torn apart by parallax" in caplog.text


def test_a_thing_that_moved_gets_no_mesh():
    left, right = texture()[:300, :400].copy(), texture()[:300, STRIDE : STRIDE + 400]
    left[100:200, 200:] = texture(seed=3)[:100, :200]
    panorama = stitch_images([left, right])
    assert panorama.report()["format"] == 1
    assert np.array_equal(panorama.image, stitch_images([left, right], warp="global").image)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ([1, 2], "two tables"),
        (np.zeros((3, 2, 2)), "mesh must be"),
        (np.full((2, 2, 2), np.nan), "finite"),
        ([[[0, -500], [0, -500]], [[0, 0], [0, 0]]], "folds"),
    ],
)
def test_a_damaged_mesh_is_refused(meshed, mesh, message):
    report = meshed.report()
    report["cameras"][0]["mesh"] = mesh
    with pytest.raises(InputError, match=message):
        stitch_images(views(), alignment=report)


@pytest.mark.parametrize("seed", range(5))
def test_a_warped_camera_is_bilinear_and_has_an_inverse(seed):
    rng = np.random.default_rng(seed)
    mesh, pixels = rng.uniform(-12, 12, (5, 7, 2)), rng.uniform(0, (399, 299), (200, 2))
    camera = with_mesh(Camera(SIZE, np.eye(3)), mesh)
    shifts = RegularGridInterpolator((np.linspace(0, 299, 5), np.linspace(0, 399, 7)), mesh)
    assert camera.rays(pixels)[:, :2] == pytest.approx(pixels + shifts(pixels[:, ::-1]))
    assert camera.pixels(camera.rays(pixels)) == pytest.approx(pixels, abs=0.02)
