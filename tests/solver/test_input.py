import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import robustcv as rc
from apps.benchmarks.systems import planted_system
from robustcv.solver.options import METHODS

FORMS = {
    "fortran": np.asfortranarray,
    "float32": lambda A: A.astype(np.float32),
    "float32 fortran": lambda A: np.asfortranarray(A, np.float32),
    "columns of a wider array": lambda A: np.hstack([A, A])[:, : A.shape[1]],
    "every other column": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "reversed": lambda A: A[::-1].copy()[::-1],
    "int16": lambda A: A.astype(np.int16),
    "big-endian": lambda A: A.astype(">f8"),
    "list": lambda A: A.tolist(),
    "csr": sparse.csr_matrix,
    "csc array": sparse.csc_array,
    "integer coo": lambda A: sparse.coo_matrix(A.astype(int)),
}


@pytest.mark.parametrize("loss", ["l1", "huber"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_gives_the_same_fit(form, loss):
    A, b, _ = planted_system("ties", 9000, 5)
    b = b + np.sin(np.arange(9000.0))
    assert_allclose(
        rc.solve(FORMS[form](A), b, loss=loss).x, rc.solve(A, b, loss=loss).x, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sketch-iterative", "irls"])
@pytest.mark.parametrize("form", ["fortran", "float32", "columns of a wider array"])
def test_a_is_neither_copied_nor_changed(form, method):
    A, b, _ = planted_system("gaussian", 500_000, 20)
    A = FORMS[form](A)
    A.flags.writeable = b.flags.writeable = False
    rc.solve(A[:9000], b[:9000], method=method, max_iterations=3)
    rc.set_threads(2)  # each thread has its own scratch space
    tracemalloc.start()
    rc.solve(A, b, method=method, max_iterations=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rc.set_threads(None)
    assert peak < 0.4 * A.nbytes


@pytest.mark.slow
def test_wide_sparse_rows_stay_sparse():
    rng, n, d = np.random.default_rng(0), 60_000, 120
    entries = rng.normal(size=3 * n), (np.repeat(np.arange(n), 3), rng.integers(d, size=3 * n))
    A = sparse.csr_matrix(entries, shape=(n, d))
    A = sparse.hstack([A, A[:, :1]], format="csr")
    b = A @ rng.normal(size=d + 1) + rng.laplace(size=n)
    fit = rc.solve(A, b)
    assert fit.converged and fit.cost == pytest.approx(rc.solve(A.toarray(), b).cost, rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_thread_count_does_not_change_the_bits(method):
    A, b, _ = planted_system("gaussian", 70_000, 40)
    found = []
    for threads in 1, 3:
        rc.set_threads(threads)
        found.append(rc.solve(A, b, method=method, max_iterations=4).x)
    rc.set_threads(None)
    assert_array_equal(*found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [50, 30_000])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda A, b, w: A.__setitem__((41, 2), np.nan), r"A\[41, 2\] is nan"),
        (lambda A, b, w: b.__setitem__(17, np.inf), r"b\[17\] is inf"),
        (lambda A, b, w: w.__setitem__(9, -1), r"weights\[9\] is negative"),
        (lambda A, b, w: w.__setitem__(9, np.nan), r"weights\[9\] is nan"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_one_bad_value_is_named(spoil, message, n, method):
    A, b, _ = planted_system("gaussian", n, 3)
    weights = np.ones(n)
    spoil(A, b, weights)
    with pytest.raises(rc.InputError, match=message):
        rc.solve(A, b, weights=weights, method=method)


A, b = np.eye(6, 3), np.ones(6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((A, b[:5]), {}, r"b must have shape \(6,\)"),
        ((A[:2], b[:2]), {}, "too few rows: A has 2 for 3"),
        ((A[:0], b[:0]), {}, "too few rows"),
        ((b, b), {}, "must be a matrix"),
        ((A * 1j, b), {}, "real numbers"),
        (("A", b), {}, "real numbers"),
        ((A,), {}, "b is missing"),
        ((np.ma.masked_equal(A, 1), b), {}, "masked"),
        ((A, b), {"weights": [1]}, "weights must have shape"),
        ((A, b), {"weights": 0 * b}, "every weight is zero"),
        ((A, b), {"loss": "l3"}, "loss must be one of"),
        ((A, b), {"method": "fast"}, "method must be one of"),
        ((A, b), {"sketch_size": 2}, "at least the 3 unknowns"),
        ((A, b), {"seed": -1}, "seed"),
        ((A, b), {"tol": 0}, "tol"),
        ((A, b), {"method": "exact", "loss": "huber"}, "l1 and quantile"),
        ((A, b), {"group_size": 4}, "not a multiple"),
        ((A, b), {"group_size": 2, "weights": np.arange(6)}, "same weight"),
        ((A, b), {"removals": 2}, "irrlr"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.solve(*arguments, **options)


@pytest.mark.parametrize("n", [40, 20_000])
@pytest.mark.parametrize(("a_unit", "b_unit"), [(1e-90, 1), (1e90, 1), (1, 1e-90), (1, 1e90)])
@pytest.mark.parametrize("loss", ["l1", "huber"])
def test_units_do_not_matter(a_unit, b_unit, n, loss):
    A, b, _ = planted_system("dummies", n, 4)
    fit = rc.solve(A * a_unit, b * b_unit, loss=loss)
    assert fit.converged
    assert_allclose(fit.x[2:] * a_unit / b_unit, rc.solve(A, b, loss=loss).x[2:], atol=2e-5)


@pytest.mark.parametrize(("a_unit", "b_unit"), [(1e200, 1), (1e-200, 1), (1, 1e200), (1, 1e-200)])
@pytest.mark.parametrize("n", [40, 20_000])
def test_sizes_whose_squares_leave_float64_are_refused(a_unit, b_unit, n):
    A, b, _ = planted_system("gaussian", n, 4)
    with pytest.raises(rc.InputError, match="rescale"):
        rc.solve(A * a_unit, b * b_unit)
