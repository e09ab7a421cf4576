"""The pool, and the same bits from threads and processes."""

import hashlib
import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

import robustcv as rc
from apps.benchmarks.systems import planted_system
from robustcv.threads import parallel_map, serial_blas


@pytest.fixture(autouse=True)
def every_core_afterwards():
    yield
    rc.set_threads(None)


def test_nested_maps_keep_their_order():
    rc.set_threads(3)
    table = parallel_map(lambda i: parallel_map(lambda j: i * j, range(9)), range(9))
    assert table == [[i * j for j in range(9)] for i in range(9)]


def test_the_earliest_error_is_raised():
    with pytest.raises(KeyError, match="2"):
        parallel_map({0: 0, 1: 1}.__getitem__, range(50))


def test_one_thread_means_the_callers():
    rc.set_threads(1)
    assert set(parallel_map(lambda _: threading.get_ident(), range(20))) == {threading.get_ident()}


def test_serial_blas_holds_from_any_thread_and_lets_go():
    def limits():
        return {info["num_threads"] for info in threadpool_info() if "numpy" in info["filepath"]}

    rc.set_threads(2)
    before = limits()
    with ThreadPoolExecutor(1) as other:
        assert other.submit(serial_blas()(limits)).result() <= {1}
    assert limits() == before


def fingerprint(samples):
    A, b, _ = planted_system("gaussian", 70_000, 20)
    results = [
        rc.solve(A, b).x,
        rc.low_rank(A[:200], 3).U,
        rc.register_clouds(samples / "source.ply", samples / "target.ply").matrix,
        rc.stitch_images([samples / "left.jpg", samples / "right.jpg"]).image,
    ]
    return [hashlib.sha256(result.tobytes()).hexdigest() for result in results]


@pytest.fixture(scope="module")
def expected(samples):
    return fingerprint(samples)


def test_eight_threads_give_the_bits_of_one_call(samples, expected):
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(fingerprint, [samples] * 8)) == [expected] * 8


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_processes_give_the_bits_of_one_call(start, samples, expected):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {start}")
    with multiprocessing.get_context(start).Pool(2) as pool:
        assert pool.map_async(fingerprint, [samples] * 2).get(300) == [expected] * 2
