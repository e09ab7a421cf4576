"""The chance that a pose is right, and the cuts on it."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps import scenes
from apps.calibrate import sources
from apps.calibrate.trials import is_right_room
from robustcv import InputError, NoSolutionError, register_clouds
from robustcv.clouds.spatial.surface import Surface
from robustcv.registration.icp.correspondences import Pairing
from robustcv.registration.verify.decision import Reason, Verdict, decide, rank, ties
from robustcv.registration.verify.evidence import Agreement, Rivals, Surfaces
from robustcv.registration.verify.free_space import violations
from robustcv.registration.verify.measures import completed
from tests.registration.pairs import elephant, simulated

shares = st.floats(0, 1)


def surfaces(overall=0.95, weakest=0.9, **changes):
    measures = {"firmness": 0.3, "thickness": 0.06, "contacts": 800, "lever": 20, "violations": 0}
    votes = Agreement(weakest, overall, 0.8, 0.3)
    return Surfaces(agreement=votes, extent=0.8, misfit=0.5, probes=False, **measures | changes)


@given(shares, shares, shares, st.floats(-10, 10), st.none() | shares)
def test_every_verdict_is_a_cut_on_the_confidence(overall, weakest, floating, rival, cut):
    evidence = surfaces(overall, weakest, violations=floating)
    verdict, _, confidence, _ = decide(evidence, Rivals(log_odds=rival), cut)
    assert 0 <= confidence <= decide(evidence, Rivals()).confidence <= 1
    assert (verdict is Verdict.REFUSE) == (confidence < (0.3 if cut is None else cut))
    assert verdict is Verdict.REFUSE or (verdict is Verdict.DOUBTFUL) == (confidence < 0.9)


@given(shares, shares, st.integers(0, 300))
def test_worse_evidence_never_raises_the_odds(overall, floating, matches):
    evidence, rivals = surfaces(overall, violations=floating), Rivals(((matches, 20.0),))
    for worse in (
        (surfaces(overall / 2, violations=floating), rivals),
        (replace(evidence, violations=(1 + floating) / 2), rivals),
        (replace(evidence, misfit=3.0), rivals),
        (replace(evidence, roughness=0.1), rivals),
        (evidence, Rivals(((matches // 2, 40.0),))),
    ):
        assert rank(*worse) <= rank(evidence, rivals)


def test_two_equal_fits_have_a_half_each():
    twin = Rivals(log_odds=rank(surfaces(), Rivals()))
    decision = decide(surfaces(), twin)
    assert decision.confidence == pytest.approx(0.5, abs=0.01)
    assert decision[:2] == (Verdict.DOUBTFUL, Reason.SYMMETRIC)
    assert decide(surfaces(), twin._replace(far=True)).verdict is Verdict.ACCEPT


def test_a_far_pose_that_fits_much_better_refutes_a_near_one():
    near = surfaces(0.8, 0.5, firmness=0.15)
    assert decide(near, Rivals()).verdict is not Verdict.REFUSE
    assert decide(near, Rivals(log_odds=12, far=True)).reason is Reason.FAR_RIVAL


def test_min_confidence_moves_the_refusals():
    source, target, _ = elephant()
    assert register_clouds(source, target, min_confidence=0.95).confidence >= 0.95
    with pytest.raises(NoSolutionError) as caught:
        register_clouds(source[::9], target[::9], min_confidence=1)
    assert 0.9 < caught.value.result.confidence < 1
    unrelated = simulated("object", 0).source[::9], simulated("object", 1).target[::9]
    result = register_clouds(*unrelated, init="identity", min_confidence=0)
    assert result.doubtful and result.confidence < 0.3
    with pytest.raises(InputError, match="min_confidence"):
        register_clouds(source, target, min_confidence=math.nan)


def test_points_in_front_of_a_surface_violate_its_free_space():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    bowl = np.column_stack([x, y, 0.1 * (x * x + y * y)])
    seen = Surface.of(bowl, 0.04)
    assert violations(Pairing(Surface.of(bowl[::-2], 0.04), seen, 1.0), np.eye(4)) == 0
    # A third is lifted and a third sunk, so that neither eye can excuse them.
    broken = bowl + np.outer(0.2 * np.round(1.5 * x).clip(-1, 1), (0, 0, 1))
    share = violations(Pairing(Surface.of(broken, 0.04), seen, 1.0), np.eye(4))
    assert share == pytest.approx(0.5, abs=0.12)


def test_roughness_agrees_where_bumps_lie_on_bumps_though_a_scan_is_bent():
    def ground(seed, bend=0.0):
        x, y = np.random.default_rng(seed).uniform(-1, 1, (2, 40_000))
        bumps = 0.08 * np.maximum(np.sin(9 * x) * np.sin(7 * y + 3 * x * x), 0) ** 4
        return Surface.of(np.column_stack([x, y, bumps + bend * x * x]), 0.03)

    def roughness(source, pose):
        pairing = Pairing(source, ground(0), 1.0)
        return completed(surfaces(), pairing, pose, np.empty((0, 7))).roughness

    assert roughness(ground(1, bend=0.03), np.eye(4)) > 0.85
    assert abs(roughness(ground(1), scenes.pose((0, 0, 70)))) < 0.25


def test_the_start_chooses_only_between_fits_that_are_both_sure():
    assert ties(8.0, 9.0, free_motions=False) and not ties(2.2, 3.2, free_motions=False)


@pytest.mark.parametrize(("seed", "depth"), [(0, 1), (1, 8)])
def test_foliage_holds_a_pose_and_its_mirror_image_does_not(seed, depth):
    pair = sources.wood(seed, depth)
    result = register_clouds(*pair[:2], init=scenes.pose((0, 0, 2), (2, -1, 0.3)))
    degrees, rms = scenes.errors(result.matrix, pair)
    assert degrees < 0.5 and rms < 0.005 and not result.free_motions
    assert result.confidence > 0.6
    mirrored = pair.source * (1, -1, 1) + (0, 100, 0)
    assert (
        register_clouds(mirrored, pair.target, init="identity", min_confidence=0).confidence < 0.5
    )


@pytest.mark.parametrize(
    ("name", "degrees", "rms"),
    [("face", 3, 0.006), ("tabletop", 3, 0.005), ("corridor/2-0", 2, 15), ("forest", 0.3, 1)],
)
def test_real_scans_of_other_kinds(shared, name, degrees, rms):
    cases = json.loads((shared / "scans2" / "cases.json").read_text())
    pair = sources.of_case("scans2", next(c for c in cases if c["name"] == name), "").pair()
    angle, share = scenes.errors(register_clouds(*pair[:2]).matrix, pair)
    assert angle < degrees and share * scenes.diagonal(scenes.move(pair[2], pair[0])) < rms


def test_room_fragments_are_returned_and_the_sure_ones_are_right(shared):
    right, jobs = 0, [source for source, overlap in sources.rooms() if overlap > 0.3][::5]
    for source, target, truth in (job.pair() for job in jobs):
        result = register_clouds(source, target, min_confidence=0)
        assert result.doubtful or is_right_room(result.matrix, truth)
        right += result.confidence >= 0.3 and is_right_room(result.matrix, truth)
    assert right >= 0.9 * len(jobs)


def test_laser_scans_from_the_wheels_guess(shared):
    errors = {}
    for job in sources.laser_scans():
        source, target, truth = job.pair()
        result = register_clouds(source[:, :2], target[:, :2], init=job.guess, motion="planar")
        error = np.linalg.norm(result.matrix[:3, 3] - truth[:3, 3])
        errors[job.name] = np.inf if result.doubtful else error
    assert errors["intel_2d/402-396"] < 0.05
    assert np.mean(np.less(list(errors.values()), 0.1)) >= 0.95
