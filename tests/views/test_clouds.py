"""The public calls, and the picture."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import ImageFont

import robustcv
from robustcv import Cloud, InputError
from robustcv.views import view_clouds, view_registration
from robustcv.views.clouds import default_names
from robustcv.views.palette import BLUE, GREEN, ORANGE
from tests.views.shapes import UTM, apart, dome, hue, middle, move, sheet, shift


def panels(view, **options):
    """The RGB picture without its footer, which starts at the rule that crosses it."""
    picture = view.image(**{"width": 600, **options})[..., ::-1]
    is_rule = (picture == picture[:, :1]).all(axis=(1, 2)) & (picture[:, 0, 0] < 255)
    return picture[: np.argmax(is_rule)]


def test_before_is_left_of_after(pair):
    before, after = np.split(panels(pair), 2, axis=1)
    assert middle(hue(before, ORANGE))[0] < middle(hue(before, BLUE))[0] - 100
    assert apart(after, ORANGE, BLUE) < 8


def test_a_small_move_is_seen_through_one_camera():
    view = view_registration(dome() - (2.6, 0, 0), dome(), shift(0.3))
    before, after = np.split(panels(view), 2, axis=1)
    assert middle(hue(after, BLUE)) == pytest.approx(middle(hue(before, BLUE)), abs=0.5)
    assert middle(hue(after, ORANGE))[0] > middle(hue(before, ORANGE))[0] + 10


def test_the_nearer_surface_hides_the_farther_and_is_outlined_on_it():
    small = move(shift(0.35, 0.35, 0.2, scale=0.3), sheet(30))
    assert hue(panels(view_clouds([sheet(), small])), BLUE).sum() > 2000
    assert not hue(panels(view_clouds([sheet(), small - (0, -0.2, 0.3)])), BLUE).any()
    flat, stepped = (
        panels(view_clouds(cloud), color="scan") for cloud in (sheet(), np.vstack([sheet(), small]))
    )
    darkest = [np.percentile(p[hue(p, ORANGE), 0], 0.3) for p in (flat, stepped)]
    assert darkest[1] < darkest[0] - 15


def test_a_curved_surface_is_shaded_from_the_upper_left():
    picture = panels(view_clouds(dome()))
    x, y = middle(hue(picture, ORANGE)).astype(int)
    assert picture[y - 90 : y - 70, x - 90 : x - 70, 0].mean() > 1.25 * np.median(
        picture[y + 90 : y + 110, x + 90 : x + 110, 0]
    )


def test_scans_that_coincide_exactly_are_both_seen():
    picture = panels(view_clouds([dome(), dome()]))
    assert hue(picture, ORANGE).sum() == pytest.approx(hue(picture, BLUE).sum(), rel=0.3)


@pytest.mark.parametrize("pose", [shift(*UTM), shift(scale=1e-30), shift(scale=1e30)])
def test_place_and_unit_do_not_change_the_picture(pose):
    plain, other = (panels(view_clouds(p))[:-30] for p in (dome(), move(pose, dome())))
    assert np.mean(np.abs(plain.astype(int) - other) > 8) < 0.002


@pytest.mark.parametrize("pose", [shift(*UTM), shift(scale=1000), shift(*UTM, scale=0.01)])
def test_a_source_in_another_frame_or_unit_is_visible_before_its_pose(pose):
    view = view_registration(dome(seed=1), move(pose, dome(seed=2)), pose)
    before = np.split(panels(view), 2, axis=1)[0]
    assert min(hue(before, ORANGE).sum(), hue(before, BLUE).sum()) > 2000
    assert view.notes
    assert all("Before draws it" in note for note in view.notes)


def test_missing_returns_and_wild_points_do_not_move_the_camera():
    points = dome() + UTM
    junk = [[np.nan, 0, 0], [np.inf, 1, 1], [1e300, 0, 0], *[[0, 0, 0]] * 5000]
    view = view_clouds(np.vstack([points, junk, [[3e38, 0, 0], [0, 0, 1]]]))
    assert view.notes == ["cloud 1: skipped 5,003 zero or non-finite points."]
    clean = hue(panels(view_clouds(points)), ORANGE).sum()
    assert hue(panels(view), ORANGE).sum() == pytest.approx(clean, rel=0.1)


def test_own_colours_and_intensity():
    green = Cloud(dome(), np.tile(np.uint8(GREEN), (3000, 1)))
    assert hue(panels(view_clouds(green)), GREEN).mean() > 0.2
    picture = panels(view_clouds(np.column_stack([dome(), dome()[:, 0] > 0])))
    assert picture[200:260, 220:260].mean() < 80 < 170 < picture[200:260, 370:400].mean() < 250


@pytest.mark.slow
def test_ten_million_points_make_a_page_under_15_mb():
    rng = np.random.default_rng(0)
    points = rng.random((10_000_000, 3), np.float32)
    points[:, 2] *= 1e-4
    view = view_clouds(Cloud(points, rng.integers(0, 256, points.shape, np.uint8)))
    assert view.notes == ["cloud 1: thinned to 500,000 of 10,000,000 points."]
    residuals = 2 * 500_000 * 4 / 3  # what a second scan would add: a byte a point in each state
    assert len(view.html().encode()) + residuals < 15e6


def test_eight_threads_give_the_same_bytes_and_leave_the_input_alone():
    points = dome(400)
    points.flags.writeable = False

    def make(_):
        view = view_registration(points, points[::2], shift(0.1), max_points=500)
        return view.html(), view.image(width=400, color="residual").tobytes()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(make, range(8))) == {make(0)}


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@example([np.zeros((1, 3)), np.full((1, 3), 3e38)])
@example([np.array([[0, 0, 0], [1e-160, 0, 0]]), np.ones((1, 3))])
@given(
    st.lists(
        arrays(
            np.float64,
            st.tuples(st.integers(1, 30), st.just(3)),
            elements=st.sampled_from([0, 1, -2.5, 1e-9, 5e6, 3e38, np.nan]) | st.floats(-9, 9),
        ),
        min_size=1,
        max_size=2,
    )
)
def test_any_cloud_with_a_finite_point_has_a_view(clouds):
    if not all(np.isfinite(cloud).all(axis=1).any() for cloud in clouds):
        with pytest.raises(InputError, match="no finite points"):
            view_clouds(clouds)
        return
    view = view_clouds(clouds, [shift(1, turn=(0, 9, 0))] * len(clouds))
    assert view.html().startswith("<!doctype")
    assert view.image(width=400, color="height").shape[1:] == (400, 3)


def test_any_name_is_drawn_even_with_a_bitmap_font(monkeypatch):
    names = [os.fsdecode(b"caf\xe9\n.ply"), "兎" * 500]
    view = view_clouds([dome(99)] * 2, names=names, figures={"Warning": "word " * 200})
    assert view.html().encode()
    assert len(view.image(width=400)) > len(view_clouds([dome(99)] * 2).image(width=400)) + 200
    bitmap = getattr(ImageFont, "load_default_imagefont", ImageFont.load_default)()
    for module in ("captions", "picture"):
        monkeypatch.setattr(f"robustcv.views.{module}.font", lambda *_, **__: bitmap)
    assert view.image(width=400).shape[1] == 400


def test_files_of_one_name_are_told_apart_by_their_folders():
    names = default_names(["/d/monday/scan.ply", "/d/friday/scan.ply", dome(9)])
    assert names == [os.path.join(day, "scan.ply") for day in ("monday", "friday")] + ["cloud 3"]
    assert default_names(["a/b.ply", "a/b.ply"]) == ["b.ply", "b.ply"]


def test_a_list_of_points_is_one_cloud():
    assert repr(view_clouds(dome(20).tolist())) == "CloudView(1 cloud, 20 of 20 points)"
    assert repr(view_clouds([dome(20).tolist()] * 2)) == "CloudView(2 clouds, 40 of 40 points)"
    assert repr(view_clouds(dome(20) for _ in "ab")) == "CloudView(2 clouds, 40 of 40 points)"


def test_a_prepared_target_can_be_shown():
    view = view_registration(dome(), robustcv.Target(dome()), np.eye(4))
    assert repr(view) == "CloudView(2 clouds, 6,000 of 6,000 points)"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: view_clouds([]), "at least one cloud"),
        (lambda: view_clouds(np.empty((0, 3))), "cloud 1.*no points"),
        (lambda: view_clouds([dome(9)] * 2, [np.eye(4)]), "poses must have one entry for each"),
        (lambda: view_clouds(dome(9), [np.eye(3)]), r"poses\[0\] must have shape"),
        (lambda: view_clouds([dome(9)] * 2, names="ab"), "names must have one entry"),
        (lambda: view_clouds(dome(9), figures=[1]), "figures must be a dict"),
        (lambda: view_clouds(dome(9), up="north"), "up must be one of"),
        (lambda: view_clouds(dome(9)).image(color="red"), "color must be one of"),
        (lambda: view_clouds(dome(9)).save("view.gif"), "an .html or a .png"),
        (lambda: view_registration(dome(9), dome(9), None), "registration"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_every_public_name_loads():
    assert all(callable(getattr(robustcv.views, name)) for name in dir(robustcv.views))


def test_the_centre_that_moved_is_the_centroid(samples):
    pose, points = (
        np.loadtxt(samples / "scans_truth.txt"),
        robustcv.read_cloud(samples / "source.ply").points,
    )
    centroid = points.mean(axis=0, dtype=float)
    expected = np.linalg.norm(pose[:3, :3] @ centroid + pose[:3, 3] - centroid)
    page = view_registration(points, samples / "target.ply", pose, max_points=500).html()
    assert f'["Centre moved","{expected:.3g}"]' in page


def test_a_coarse_mesh_is_drawn_by_its_faces():
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    square = Cloud(corners, np.tile(np.uint8([220, 20, 20]), (4, 1)), faces=[[0, 1, 2, 3]])
    view = view_clouds(square, max_points=20_000)
    blue, _, red = view.image(width=400).astype(int).transpose(2, 0, 1)
    assert np.mean(red > blue + 60) > 0.1
    assert "a mesh, drawn by points on its faces" in view.notes[-1]
