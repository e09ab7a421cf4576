"""Every front-end builds rows and leaves the fit to the solver, with the caller's choices."""

import ast
import importlib
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import robustcv
from apps import scenes
from robustcv.registration.multiway.pose_graph import relax
from robustcv.registration.options import Options
from robustcv.solver import api, irls_step
from robustcv.solver.options import AUTOMATIC, SolverOptions
from robustcv.solver.sketching.operators import CountSketch
from tests.panorama.compositing.test_mesh_warp import views
from tests.panorama.scenes import photo
from tests.registration.cad.parts import bracket, scan_of
from tests.registration.multiway.test_pose_graph import laps
from tests.registration.pairs import NEAR, elephant
from tests.video.films import load_scene, save_photos, shoot

PACKAGE = Path(robustcv.__file__).parent
ENTRIES = {"fit_rows": irls_step.fit_rows, "fit_blocks": irls_step.fit_blocks, "solve": api.solve}
CHOICES = {"method": "sketch-iterative", "sketch": "countsketch", "seed": 1_000_000}
TALL = 1000  # rows: the least sketch of a size that was not given


class Call(NamedTuple):
    module: str
    rows: int
    options: SolverOptions


def sources():
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        if not name.startswith("solver."):
            yield name, ast.parse(path.read_text("utf-8"))


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.fixture
def calls(monkeypatch):
    """Every call that a front-end makes to the solver."""
    made = []

    def watched(name):
        def entry(A, *rest, **keywords):
            caller = sys._getframe(1).f_globals["__name__"].removeprefix("robustcv.")
            options = keywords.get("options", AUTOMATIC)
            if name == "solve":
                options = SolverOptions(**{k: keywords[k] for k in CHOICES if k in keywords})
            rows = A[0].size if name == "fit_rows" else A[..., 0].size
            made.append(Call(caller, rows, options))
            return ENTRIES[name](A, *rest, **keywords)

        return entry

    for name, tree in sources():
        if any(word.startswith("robustcv.solver.irls_step") for word in imported(tree)):
            module = importlib.import_module(f"robustcv.{name}")
            for entry in ENTRIES.keys() & vars(module).keys():
                monkeypatch.setattr(module, entry, watched(entry))
    monkeypatch.setattr(api, "solve", watched("solve"))
    return made


@pytest.fixture
def sketches(monkeypatch):
    """The number of rows that each CountSketch is drawn for."""
    counts, original = [], CountSketch.__init__

    def watched(self, count, *rest, **keywords):
        counts.append(count)
        original(self, count, *rest, **keywords)

    monkeypatch.setattr(CountSketch, "__init__", watched)
    return counts


def matches(dim, count=6000):
    rng = np.random.default_rng(0)
    src = rng.uniform(0, 1000, (count, dim))
    return src, src + 7 + rng.normal(0, 0.5, src.shape)


def homography(choices, **_):
    return robustcv.find_homography(*matches(2), **choices).matrix


def plain_homography(choices, **_):
    return robustcv.find_homography(*matches(2), estimator="l1", **choices).matrix


def rigid_motion(choices, **_):
    return robustcv.find_transform(*matches(3), **choices).matrix


def scans(choices, **_):
    return robustcv.register_clouds(*elephant()[:2], **choices).matrix


def plain_icp(choices, **_):
    source, target = scenes.move(NEAR, elephant().target[::20]), elephant().target
    options = {"init": "identity", "estimator": "l1", "max_iterations": 8}
    return robustcv.register_clouds(source, target, **options, **choices).matrix


def landmarks(choices, **_):
    rng = np.random.default_rng(0)
    target = rng.random((3000, 3))
    source = scenes.move(NEAR, rng.normal(target, 1e-4))
    return robustcv.register_clouds(source, target, **choices).matrix


def colours(choices, **_):
    def wall(seed):
        points = np.random.default_rng(seed).random((20_000, 3)) * (1, 1, 0.001)
        shade = np.sin(20 * points[:, 0]) * np.cos(17 * points[:, 1]) + 2
        return np.column_stack([points, shade])

    return robustcv.register_clouds(wall(0) + np.array([0.01, 0, 0, 0]), wall(1), **choices).matrix


def cad_model(choices, **_):
    return robustcv.register_clouds(
        scan_of(bracket()), bracket(), init="identity", **choices
    ).matrix


def pose_graph(choices, **_):
    _, chained, links = laps(8, 1e-3)
    return np.array(relax(chained, links * 40, Options(solver=SolverOptions(**choices))))


def panorama(choices, **_):
    return robustcv.stitch_images([photo(yaw) for yaw in (0, 15, 30)], **choices).image


def parallax(choices, **_):
    return robustcv.stitch_images(views(), **choices).image


def background(choices, command, samples, tmp_path):
    film = shoot(load_scene(samples), 5, drift=0.3, shake=1.0)
    folder = save_photos(tmp_path / "film", film.frames)
    flags = [word for name, value in choices.items() for word in (f"--{name}", value)]
    assert command("background", folder, "--align", "-o", "still.png", *flags).code == 0
    return robustcv.read_image("still.png")


JOBS = {
    homography: {"geometry.fitting"},
    plain_homography: {"geometry.fitting"},
    rigid_motion: {"geometry.fitting"},
    scans: {"registration.icp.fine"},
    plain_icp: {"registration.icp.loop"},
    landmarks: {"registration.point_sets.shared_points"},
    colours: {"registration.icp.cues"},
    cad_model: {"registration.cad.fit"},
    pose_graph: {"registration.multiway.pose_graph"},
    panorama: {"panorama.adjustment.bundle", "panorama.compositing.exposure"},
    parallax: {"panorama.compositing.mesh_warp.rows"},
    background: {"video.lighting"},
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.__name__)
def test_the_choices_reach_every_tall_fit(job, calls, sketches, command, samples, tmp_path):
    job(CHOICES, command=command, samples=samples, tmp_path=tmp_path)

    def chosen(options):  # a loop counts its steps on from the seed
        named = options.method, options.sketch
        return named == ("sketch-iterative", "countsketch") and options.seed >= CHOICES["seed"]

    assert not {call.module for call in calls if call.rows > TALL and not chosen(call.options)}
    assert JOBS[job] <= {call.module for call in calls if chosen(call.options)}
    if job is not parallax:  # a mesh has too few rows for its many unknowns to be sketched
        assert max(call.rows for call in calls) in sketches


@pytest.mark.parametrize("job", [homography, rigid_motion, pose_graph])
def test_the_seed_decides_the_sketch_and_hardly_the_answer(job):
    whole, first, again, other = (job(c) for c in ({}, CHOICES, CHOICES, CHOICES | {"seed": 1}))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert 0 < np.abs(first - whole).max() < 0.03 * np.abs(whole).max()


def test_no_front_end_has_a_factorisation_or_an_optimiser_of_its_own():
    banned = ("scipy.linalg", "scipy.sparse.linalg", "scipy.optimize")
    assert not [
        (name, word)
        for name, tree in sources()
        for word in imported(tree)
        if word.startswith(banned)
    ]
