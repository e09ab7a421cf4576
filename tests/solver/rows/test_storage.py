"""Rows in mapped files, behind sources of blocks, and in Dask arrays."""

import os
import time
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import robustcv as rc
from apps.benchmarks.systems import planted_system


@pytest.fixture(scope="module")
def system():
    A, b, _ = planted_system("dummies", 150_000, 6)
    return A, b, rc.solve(A, b)


def assert_same_optimum(fit, expected):
    assert fit.converged and fit.gap <= 1e-9 and fit.passes <= 8
    assert fit.cost == pytest.approx(expected.cost, rel=1e-12)
    assert_allclose(fit.x, expected.x, atol=1e-8)


def blocks(A, b, size=40_000):
    return [(A[start : start + size], b[start : start + size]) for start in range(0, len(b), size)]


@pytest.mark.parametrize("mode", ["r", "r+", "c"])
@pytest.mark.parametrize("order", "CF")
def test_memory_map(system, tmp_path, mode, order):
    A, b, expected = system
    np.save(tmp_path / "A.npy", np.asarray(A if mode == "r" else 0 * A, order=order))
    mapped = np.load(tmp_path / "A.npy", mmap_mode=mode)
    if mode != "r":
        mapped[:] = A  # changes that are not yet on the disk must survive
    assert_same_optimum(rc.solve(mapped, b), expected)
    assert (mapped == A).all()


def test_source_is_held_one_block_at_a_time(system):
    A, b, expected = system
    alive, most = [], []

    def source():
        for rows, targets in blocks(A, b):
            most.append(sum(block() is not None for block in alive))
            yield track(rows.copy()), targets

    def track(array):
        alive.append(weakref.ref(array))
        return array

    assert_same_optimum(rc.solve(source), expected)
    assert max(most) == 0


def test_source_with_mixed_empty_and_weighted_blocks(system):
    A, b, expected = system
    first, second, *others = blocks(A, b)
    ignored = A[:9], b[:9] + 5, np.zeros(9)
    source = [(A[:0], b[:0]), (sparse.csr_matrix(first[0]), first[1]), ignored, second, *others]
    assert_same_optimum(rc.solve(source), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"group_size": 2},
        {"method": "irls", "max_iterations": 5},
        {"method": "sketch-iterative"},
    ],
    ids=str,
)
def test_other_losses_and_methods_on_a_source(options):
    A, b, _ = planted_system("gaussian", 120_000, 5)
    assert_allclose(rc.solve(blocks(A, b), **options).x, rc.solve(A, b, **options).x, atol=0.02)


def test_bad_sources_are_named(system):
    A, b, _ = system
    shrinking = blocks(A, b)
    spoiled = b.copy()
    spoiled[100_001] = np.nan
    for source, message in [
        (iter(blocks(A, b)), "iterator only once"),
        ([], "no blocks"),
        ([A], "block 0 of the source is not"),
        ([(A, b), (A[:, :2], b)], "block 1 of the source has other columns"),
        ([(A, b), (A, b[1:])], "block 1 of the source: b must have shape"),
        ([(A[:3], b[:3])], "too few rows"),
        ([(A[:0], b[:0])], "too few rows"),
        (lambda: shrinking.pop() and list(shrinking), "gave 120,000 rows, and then 80,000"),
        (blocks(A, spoiled), r"b\[100001\] is nan"),
    ]:
        with pytest.raises(rc.InputError, match=message):
            rc.solve(source)
    with pytest.raises(rc.InputError, match="needs A as an array"):
        rc.solve(blocks(A, b), method="irrlr")


def test_dask_with_its_local_scheduler(system):
    da = pytest.importorskip("dask.array")
    A, b, expected = system
    lazy = da.from_array(A, chunks=(7001, 4))
    assert_same_optimum(rc.solve(lazy, b), expected)
    keep = da.from_array(b, chunks=7001) < np.inf  # a filter leaves the chunk sizes unknown
    assert_same_optimum(rc.solve(lazy[keep], da.from_array(b, chunks=7001)[keep]), expected)
    grouped = rc.solve(lazy, da.from_array(b, chunks=999), group_size=3)
    assert grouped.cost == pytest.approx(rc.solve(A, b, group_size=3).cost, rel=1e-9)


def load_chunk(folder, number):
    """Read rows, and kill the worker on the second read of chunk 2 once `armed` exists."""
    if number == 2 and (folder / "armed").exists():
        if (folder / "seen").exists():
            (folder / "armed").unlink()
            os._exit(1)
        (folder / "seen").touch()
    return np.load(folder / f"{number}.npy")


@pytest.mark.slow
def test_cluster_survives_a_killed_worker_and_is_left_empty(system, tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    import dask
    import dask.array as da

    A, b, expected = system
    chunks = []
    for number, (rows, _) in enumerate(blocks(A, b)):
        np.save(tmp_path / f"{number}.npy", rows)
        chunks.append(
            da.from_delayed(dask.delayed(load_chunk)(tmp_path, number), rows.shape, float)
        )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        (tmp_path / "armed").touch()
        assert_same_optimum(rc.solve(da.concatenate(chunks), b), expected)
        assert not (tmp_path / "armed").exists()
        with pytest.raises(rc.InputError, match="is inf"):
            rc.solve(da.concatenate(chunks), np.where(np.arange(len(b)) == 5, np.inf, b))
        deadline = time.monotonic() + 60
        while (
            cluster.scheduler.tasks or any(client.has_what().values())
        ) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not cluster.scheduler.tasks and not any(client.has_what().values())
