"""Odometry with no options, beside KISS-ICP with its defaults and tuned for each sensor."""

import pickle
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from kiss_icp.config import load_config
from kiss_icp.kiss_icp import KissICP
from threadpoolctl import threadpool_limits

import robustcv
from apps.benchmarks import odometry_data as data
from apps.benchmarks.harness import Table, duration
from apps.benchmarks.odometry_data import Sweep

PEERS = ("kiss-icp",)
OURS, DEFAULTS = "robustcv", "KISS-ICP, defaults"
TUNED = {  # range and voxel in metres
    "kitchen_depth, first 97": (5, 0.05),
    "intel_2d": (100, 0.2),
    "drive": (data.RANGE, 0.4),
}
TUNNEL = 100, 200  # metres along the road


class Run(NamedTuple):
    poses: np.ndarray
    seconds: np.ndarray
    steps: list[robustcv.OdometryStep]  # ours only
    sizes: list[int]  # bytes of its whole state after each quarter of the run

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))


def follow(sweeps: list[Sweep], place: Callable[[Sweep], np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return the poses, and the processor time of each."""
    poses, seconds = [], []
    for sweep in sweeps:
        began = time.process_time()
        poses.append(place(sweep))
        seconds.append(time.process_time() - began)
    return np.array(poses), np.array(seconds)


def ours(sweeps: list[Sweep]) -> Run:
    odometry, steps, sizes, parts = robustcv.Odometry(), [], [], []

    def place(sweep: Sweep) -> np.ndarray:
        steps.append(odometry.add(sweep.points, time=sweep.time, point_times=sweep.point_times))
        return steps[-1].matrix

    for quarter in np.array_split(np.arange(len(sweeps)), 4):
        parts.append(follow(sweeps[quarter[0] : quarter[-1] + 1], place))
        sizes.append(len(pickle.dumps(odometry)))
    poses, seconds = map(np.concatenate, zip(*parts))
    return Run(poses, seconds, steps, sizes)


def kiss(sweeps: list[Sweep], tuned: tuple[float, float] | None = None) -> Run:
    config = load_config(None)
    config.registration.max_num_threads = 1
    if tuned:
        config.data.max_range, config.mapping.voxel_size = tuned
    peer = KissICP(config)

    def place(sweep: Sweep) -> np.ndarray:
        times = sweep.point_times
        shares = np.empty(0) if times is None else (times - sweep.time) / data.TURN + 1
        peer.register_frame(sweep.points, shares)
        return np.array(peer.last_pose)

    poses, seconds = follow(sweeps, place)
    return Run(poses, seconds, [], [])


def compare(name: str, sweeps: list[Sweep]) -> dict[str, Run]:
    runs = {OURS: ours(sweeps), DEFAULTS: kiss(sweeps)}
    if name in TUNED:
        runs["KISS-ICP, range {} m, voxel {} m".format(*TUNED[name])] = kiss(sweeps, TUNED[name])
    return runs


def times(run: Run, own: Run) -> tuple[str, ...]:
    """Return the cells under `TIMES`."""
    spread = duration(run.seconds.mean()), duration(run.seconds.max())
    return duration(run.median), f"{run.median / own.median:.2g}", *spread


TIMES = "median time", "over ours", "mean", "longest"


def recorded_table() -> Table:
    rows, apart = [], 0.0
    names = "kitti_city", "livox_handheld", "simulated_room", "kitchen_depth"
    sequences = {name: data.recorded(name) for name in names}
    sweeps, reference = sequences["kitchen_depth"]
    sequences["kitchen_depth, first 97"] = data.Sequence(sweeps[:97], reference[:97])
    for name, (sweeps, reference) in sequences.items():
        runs = compare(name, sweeps)
        for method, run in runs.items():
            error = f"{data.ate(run.poses, reference):.3f} m"
            rows.append((name, method, error, *times(run, runs[OURS])))
        if name == "kitti_city":
            apart = float(np.linalg.norm((runs[OURS].poses - runs[DEFAULTS].poses)[-1, :3, 3]))
    return Table(
        "Recorded sequences",
        "One thread; processor time for a sweep, without reading. ATE is the RMS error of position "
        "after a rigid alignment. `kitti_city` is a car's 64-beam LiDAR over 70 m; its reference "
        f"is 2 to 3 m off, and the methods end {apart:.2f} m apart. `livox_handheld` has uneven "
        "times, which KISS-ICP does not take, and FAST-LIO2's poses. `kitchen_depth` is a Kinect, "
        "with poses from depth tracking; tuned KISS-ICP takes minutes on all of it, so it is run "
        "on a part. `simulated_room` is exact and free of noise.",
        ("sequence", "method", "ATE", *TIMES),
        rows,
    )


def laser_table() -> Table:
    sweeps, relations = data.intel()
    runs, rows = compare("intel_2d", sweeps), []
    for method, run in runs.items():
        error = f"{100 * data.relation_errors(run.poses, relations).mean():.1f} cm"
        rows.append((method, error, *times(run, runs[OURS])))
    return Table(
        "A 2-D laser",
        f"The first {len(sweeps):,} scans of the Intel Research Lab log, 180 beams each, without "
        f"the wheels. Errors are of the {len(relations)} relations between near scans that "
        "Kümmerle et al. checked by hand.",
        ("method", "mean error", *TIMES),
        rows,
    )


def drive_table() -> Table:
    sweeps, truth = data.drive(lambda t: np.where(t < 10, 0.75 * t * t, 15 * t - 75), 1000)
    runs, rows = compare("drive", sweeps), []
    for method, run in runs.items():
        end = np.linalg.norm((run.poses - truth)[-1, :3, 3])
        errors = f"{100 * data.drift(run.poses, truth):.2f}%", f"{end:.1f} m"
        rows.append((method, *errors, *times(run, runs[OURS])))
    own = runs[OURS]
    medians = ", ".join(duration(float(np.median(q))) for q in np.array_split(own.seconds, 4))
    sizes = ", ".join(f"{size / 1e6:.0f}" for size in own.sizes)
    return Table(
        "A simulated drive of 1 km",
        "A 32-beam LiDAR with 2 cm of noise, on flat ground with only poles to go by, from rest to "
        "15 m/s. Both methods get each point's time. The rings on the ground travel with the "
        "sensor, and a drift of 100% is a method that they hold still. Drift is the mean error of "
        "position over "
        f"stretches of 250 m. In the four quarters of the drive our median time was {medians}, and "
        f"after each the state took {sizes} MB, with the record that `map()` returns.",
        ("method", "drift", "error at the end", *TIMES),
        rows,
    )


def tunnel_table() -> Table:
    sweeps, truth = data.drive(lambda t: np.where(t < 8, 0.75 * t * t, 12 * t - 48), 250, TUNNEL)
    first, last = np.searchsorted(truth[:, 0, 3], TUNNEL)
    rows = []
    for method, run in compare("drive", sweeps).items():
        ours, theirs = (np.linalg.solve(p[first - 10], p[last + 10]) for p in (run.poses, truth))
        free = sum(len(step.unconstrained) > 0 for step in run.steps[first:last])
        marked = f"{free} of {last - first}" if run.steps else "does not tell"
        rows.append((method, f"{np.linalg.norm((ours - theirs)[:3, 3]):.2f} m", marked))
    return Table(
        "A simulated tunnel of 100 m",
        "The same road at a steady 12 m/s. The error is that of the motion from a second before "
        "the tunnel to a second after it.",
        ("method", "error", "sweeps inside with a free motion"),
        rows,
    )


def run() -> list[Table]:
    robustcv.set_threads(1)
    with threadpool_limits(1):
        ours(data.drive(lambda t: 10 * t, 12, (6, 9)).sweeps)  # loads the kernels
        tables = [recorded_table(), laser_table(), drive_table(), tunnel_table()]
    robustcv.set_threads(None)
    return tables
