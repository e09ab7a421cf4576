"""The page in headless Chromium, judged by what it draws."""

import base64
import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image

from robustcv import Cloud, write_cloud
from robustcv.views import palette, view_clouds, view_registration
from robustcv.views.palette import BLUE, GREEN, ORANGE
from tests.views.shapes import UTM, apart, box, dome, hue, middle, mingled, move, sheet, shift

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 120_000  # milliseconds


class Tab:
    def __init__(self, page):
        self.page, self.faults, self.requests = page, [], []
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("dialog", lambda dialog: self.faults.append("dialog") or dialog.dismiss())
        page.on("request", lambda request: self.requests.append(request.url))

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).first.click()

    def pixels(self, frame=None):
        """What the canvas shows once it rests, without the buttons that float on it."""
        canvas = (frame or self.page).locator("canvas[aria-busy=false]")
        url = canvas.evaluate("canvas => canvas.toDataURL()")
        drawn = Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))
        paper = Image.alpha_composite(Image.new("RGBA", drawn.size, "white"), drawn)
        size = canvas.bounding_box()
        return np.asarray(paper.resize((round(size["width"]), round(size["height"])), 0))[..., :3]

    def drag(self, dx, dy, button="left"):
        self.page.mouse.move(250, 200)
        self.page.mouse.down(button=button)
        self.page.mouse.move(250 + dx, 200 + dy, steps=2)
        self.page.mouse.up(button=button)

    def text(self, selector):
        return self.page.locator(selector).inner_text()


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not chromium:
        pytest.skip("there is no chromium on the PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS, timeout=PATIENCE)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a view or a file with the network off. The page may raise and fetch nothing."""
    tabs = []

    def open_tab(view, **options):
        file = view if isinstance(view, os.PathLike) else tmp_path / f"{len(tabs)}.html"
        if file is not view:
            view.save(file)
        options = {"viewport": {"width": 800, "height": 400}, "offline": True, **options}
        tabs.append(Tab(browser.new_page(**options)))
        tabs[-1].page.goto(file.as_uri())
        return tabs[-1]

    yield open_tab
    for tab in tabs:
        tab.page.close()
        assert tab.faults == []
        assert len(tab.requests) == 1


def drawn(picture):
    return picture.min(axis=2) < 250


def test_before_and_after_by_button_and_by_key(visit, pair):
    tab = visit(pair)
    after = tab.pixels()
    assert apart(after, ORANGE, BLUE) < 10
    on_screen = np.asarray(Image.open(io.BytesIO(tab.page.screenshot())))[60:, :500]
    assert hue(on_screen, ORANGE).sum() == pytest.approx(hue(after, ORANGE).sum(), rel=0.3)
    tab.click("Before")
    before = tab.pixels()
    assert middle(hue(before, ORANGE))[0] < middle(hue(before, BLUE))[0] - 100
    tab.page.keyboard.press("a")
    assert np.array_equal(tab.pixels(), after)
    tab.page.get_by_label("source").uncheck()
    assert not hue(tab.pixels(), ORANGE).any()


@pytest.mark.slow
def test_orbit_zoom_pan_and_reset(visit):
    tab = visit(view_clouds([dome(), move(shift(z=1.5, scale=0.2), dome(500))]))
    first = tab.pixels()
    tab.drag(60, 0)
    assert middle(hue(tab.pixels(), BLUE))[0] > middle(hue(first, BLUE))[0] + 50  # the near part
    tab.click("Reset")
    assert np.array_equal(tab.pixels(), first)
    tab.page.mouse.move(250, 200)
    tab.page.mouse.wheel(0, 350)
    tab.page.wait_for_function("!isFramed")
    small = drawn(tab.pixels())
    assert small.sum() / drawn(first).sum() == pytest.approx(np.exp(-0.7) ** 2, rel=0.2)
    tab.drag(80, -40, "right")
    assert middle(drawn(tab.pixels())) - middle(small) == pytest.approx([80, -40], abs=5)


@pytest.mark.slow
def test_own_colours(visit):
    green = Cloud(dome(), np.tile(np.uint8(GREEN), (3000, 1)))
    tab = visit(view_clouds([green, move(shift(2.5), dome())]))
    by_scan = hue(tab.pixels(), ORANGE)
    assert not tab.page.locator("#legend").is_visible()
    tab.click("Own colours")
    assert hue(tab.pixels(), GREEN)[by_scan].mean() > 0.95


@pytest.mark.slow
def test_the_legend_reads_the_true_residual_in_the_scans_units(visit):
    millimetres = [1000 * sheet(height=0.3), 1000 * sheet()]
    tab = visit(view_registration(*millimetres, shift(z=-280)))
    tab.click("Residual")

    def read_off():
        picture = tab.pixels()
        color = np.median(picture[drawn(picture)], axis=0)
        shares = np.linspace(0, 1, 256)
        ramp = palette.ramp(shares).astype(float)
        share = shares[np.argmax(ramp @ color / np.linalg.norm(ramp, axis=1))]
        mark = tab.page.locator("#ramp span").last
        place = float(mark.evaluate("mark => parseFloat(mark.style.left)")) / 100
        return share / place * float(mark.inner_text())

    assert read_off() == pytest.approx(20, abs=2)
    tab.page.get_by_label("Colour range").fill("-1")
    assert read_off() == pytest.approx(20, abs=2)
    tab.click("Before")
    assert np.ptp(tab.pixels(), axis=2).max() == 0  # all grey: 300 is off the scale
    assert "farther" in tab.text("#legend")


def test_matrix_and_figures_are_shown_and_copied_with_every_digit(visit):
    matrix = shift(1 / 3, 2e5 / 3, -1e-9, turn=(0, 0, 30))
    view = view_registration(dome(99), move(matrix, dome(99)), matrix, figures={"RMSE": 0.00123})
    tab = visit(view)
    assert np.loadtxt(io.StringIO(tab.text("table"))) == pytest.approx(matrix, abs=1e-6, rel=1e-8)
    assert tab.text("#figures").split()[1:5] == ["RMSE", "0.00123", "Rotation", "30.00°"]
    tab.click("Copy")
    tab.page.evaluate("document.querySelector('aside').append(document.createElement('textarea'))")
    tab.page.locator("textarea").press("ControlOrMeta+v")
    assert np.array_equal(np.loadtxt(io.StringIO(tab.page.input_value("textarea"))), matrix)


def test_an_identity_matrix_is_shown_too(visit):
    tab = visit(view_registration(dome(99), dome(99), np.eye(4)))
    assert np.array_equal(np.loadtxt(io.StringIO(tab.text("table"))), np.eye(4))


@pytest.mark.slow
def test_utm_coordinates_draw_as_at_the_origin_however_far_one_zooms(visit):
    pictures = []
    for offset in (np.array([0, 0, -0.5]), UTM):  # float32 would round UTM to half of this dome
        pose = shift(*offset) @ shift(turn=(0, 0, 40)) @ shift(*-offset)
        tab = visit(view_registration(dome(seed=1) + offset, dome(seed=2) + offset, pose))
        tab.pixels()
        for key in ["ArrowLeft", *"+" * 7]:
            tab.page.keyboard.press(key)
        pictures.append(tab.pixels().astype(int))
    assert hue(pictures[0], ORANGE).mean() > 0.2
    assert np.mean(np.abs(pictures[0] - pictures[1]).max(axis=2) > 8) < 0.002
    tab.page.mouse.dblclick(200, 150)
    picked = np.array(tab.text("#point").split()[5:10:2], float)
    assert np.linalg.norm(picked - UTM) == pytest.approx(1, abs=2e-4)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such file name")
def test_hostile_names_stay_text(visit, command, tmp_path):
    names = ["<script>.ply", "<img src=x onerror=alert(1)><!-- $script &amp; 兎.ply"]
    for name in names:
        write_cloud(tmp_path / name, dome(200))
    assert command("view", *names, "-o", "out.html").code == 0
    tab = visit(tmp_path / "out.html")
    assert tab.page.locator("#scans bdi").all_inner_texts() == names
    assert tab.page.title() == ", ".join(names)
    assert drawn(tab.pixels()).any()
    closer = "</script><script>alert(1)</script>"
    view = view_clouds(
        dome(200), [shift(1)], names=[closer], figures={closer: closer}, max_points=99
    )
    tab = visit(view)
    assert tab.text("aside").count(closer) == 5
    assert "thinned to 99 of 200 points" in tab.text("#notes")
    assert tab.page.locator("script").count() == 2


@pytest.mark.slow
def test_a_phone_fits_the_page_and_turns_and_pinches_by_touch(visit, pair):
    tab = visit(pair, viewport={"width": 320, "height": 560}, has_touch=True, is_mobile=True)
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 320
    tab.page.get_by_role("button", name="Before").tap()
    first = tab.pixels()
    session = tab.page.context.new_cdp_session(tab.page)

    def swipe(*moments):
        for kind, places in zip(("touchStart", "touchMove", "touchEnd"), (*moments, [])):
            points = [{"x": x, "y": 200, "id": finger} for finger, x in enumerate(places)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    swipe([60, 260], [110, 210])
    pinched = apart(tab.pixels(), ORANGE, BLUE)
    assert pinched == pytest.approx(apart(first, ORANGE, BLUE) / 2, rel=0.1)
    swipe([100], [190])
    assert apart(tab.pixels(), ORANGE, BLUE) < 0.7 * pinched


@pytest.mark.slow
def test_a_room_opens_with_its_ceiling_cut_and_the_slider_closes_it(visit):
    table = box([2, 2, 0], [4, 3, 0.8], 1000)
    tab = visit(view_clouds([box([0, 0, 0], [7, 5, 2.7], 20_000), table]))
    tab.click("From above")
    seen = hue(tab.pixels(), BLUE).sum()
    assert "Cut away" in tab.text("#notes")
    tab.page.get_by_label("Cut above").fill("1")
    assert hue(tab.pixels(), BLUE).sum() < seen / 5
    assert not tab.page.locator("#notes").is_visible()


@pytest.mark.slow
def test_up_can_be_changed_and_a_far_scan_found(visit):
    tab = visit(view_clouds([dome(), move(shift(y=3), dome())], up="y"))
    picture = tab.pixels()
    assert middle(hue(picture, BLUE))[1] < middle(hue(picture, ORANGE))[1] - 100
    tab.page.select_option("#up", "-y")
    picture = tab.pixels()
    assert middle(hue(picture, BLUE))[1] > middle(hue(picture, ORANGE))[1] + 100
    tab.click("Find")
    assert hue(tab.pixels(), ORANGE).sum() > 4 * hue(picture, ORANGE).sum()


@pytest.mark.slow
def test_a_registration_shows_itself_in_a_notebook(visit, samples, tmp_path):
    from robustcv import register_clouds

    result = register_clouds(samples / "source.ply", samples / "target.ply")
    (tmp_path / "notebook.html").write_text(result._repr_html_(), encoding="utf-8")
    tab = visit(tmp_path / "notebook.html")
    frame = tab.page.frame_locator("iframe")
    assert mingled(tab.pixels(frame), ORANGE, BLUE) > 0.7
    assert f"{result.overlap:.0%}" in frame.locator("#figures").inner_text()
