"""Finding the sensor in a saved map from no pose: global localisation."""

import math
from concurrent.futures import Future, wait
from time import perf_counter

import numpy as np

from robustcv.clouds.spatial.outline import as_outline
from robustcv.clouds.spatial.scan import Scan
from robustcv.errors import NoSolutionError
from robustcv.geometry.sim3 import inverse
from robustcv.registration.api import register_clouds
from robustcv.registration.odometry.maps import SavedMap
from robustcv.registration.odometry.sweep import Grain
from robustcv.registration.options import Budget
from robustcv.threads import in_background

_LONGEST_WAIT = 16  # sweeps between two searches


class Locator:
    """Searches the map at once, and then ever less often while the sweeps fit nowhere.

    A search takes far longer than a sweep. So under a time limit it goes on in the background,
    and the motion since its sweep is added to its answer.
    """

    def __init__(self, scan: Scan) -> None:
        self.map = SavedMap(as_outline(scan) or scan)
        self._pending: Future[np.ndarray | None] | None = None
        self._waited = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_pending": None}

    def reset(self) -> None:
        """Note that the sensor is found."""
        if self._pending is not None:
            self._pending.cancel()
        self._pending, self._waited = None, 0

    def locate(
        self, points: np.ndarray, grain: Grain, pose: np.ndarray, hinted: bool, budget: Budget
    ) -> np.ndarray | None:
        """Return the sweep's pose in the map, if it is known by now.

        `pose` is its pose by dead reckoning, which is near the right one if `hinted`.
        """
        if self._pending is None:
            waited, self._waited = self._waited, self._waited + 1
            if waited & (waited - 1) and waited % _LONGEST_WAIT:
                return None
            if budget.deadline == math.inf:
                correction = self._search(points, grain, pose, hinted)
                return None if correction is None else correction @ pose
            self._pending = in_background(self._search, points.copy(), grain, pose.copy(), hinted)
        # Half of the time that is left is kept for fitting the sweep there.
        if not wait([self._pending], max(budget.deadline - perf_counter(), 0) / 2).done:
            return None
        done, self._pending = self._pending, None
        return None if (correction := done.result()) is None else correction @ pose

    def _search(
        self, points: np.ndarray, grain: Grain, pose: np.ndarray, hinted: bool
    ) -> np.ndarray | None:
        """Return the matrix that takes poses by dead reckoning into the map."""
        self.map.surface(grain)  # thins the map, which the first fit would have no time for
        starts: list[str | np.ndarray] = [pose, "global"] if hinted else ["global"]
        for start in starts:
            try:
                found = register_clouds(points, self.map.scan(), init=start)
            except NoSolutionError:
                continue
            if start is pose or not (found.doubtful or found.free_motions):
                return found.matrix @ inverse(pose)
        return None
