import numpy as np
import pytest

from apps import scenes
from robustcv.geometry.sim3 import Pivot
from robustcv.registration.multiway.pose_graph import Link, misfit, relax
from robustcv.registration.options import Options

SPACING = 0.02


def laps(count, noise, wrong=0.0, seed=0):
    """Four laps of a circle: true poses, those chained from noisy links, and the links."""
    rng, lap, pivot = np.random.default_rng(seed), count // 4, Pivot(np.zeros(3), 1.0)
    step = scenes.pose((0, 0, 360 / lap), (0.5, 0, 0.002))
    truth = [np.linalg.matrix_power(step, i) for i in range(count)]

    def link(i, j, error):
        pose = pivot.motion(np.r_[rng.normal(0, error, 6), 0]) @ np.linalg.solve(truth[j], truth[i])
        return Link(i, j, pose, pivot, np.eye(7) / SPACING, 1.0)

    links = [link(i + 1, i, noise) for i in range(count - 1)]
    chained = [np.eye(4)]
    for each in links:
        chained.append(chained[-1] @ each.pose)
    links += [link(i + 2, i, noise) for i in range(count - 2)]
    links += [link(i + lap, i, 0.3 if rng.random() < wrong else noise) for i in range(count - lap)]
    return truth, chained, links


def test_misfit_is_the_twist_between_the_poses_in_spacings():
    truth, _, links = laps(40, 0.0)
    turned = truth[4] @ links[4].pivot.motion(np.array([0, 3e-4, 0, 0, 0, 4e-4, 0])) @ links[4].pose
    assert misfit(links[4], truth) == pytest.approx(0, abs=1e-9)
    assert misfit(links[4], [*truth[:5], turned]) == pytest.approx(5e-4 / SPACING, rel=1e-3)


@pytest.mark.parametrize("count", [40, 100, pytest.param(1000, marks=pytest.mark.slow)])
def test_loops_close_and_wrong_links_stand_out(count):
    truth, chained, links = laps(count, 1e-3, wrong=0.1)
    poses = relax(chained, links, Options())
    right = np.array([misfit(link, truth) < 1 for link in links])
    before, after = (np.array([misfit(link, some) for link in links]) for some in (chained, poses))
    assert not right.all() and before[right].max() > 0.5
    assert after[right].max() < 0.25 and after[~right].min() > 2
    assert (poses[0] == np.eye(4)).all()
