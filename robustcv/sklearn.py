"""`solve` as a scikit-learn regressor. Needs the extra ``sklearn``."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from robustcv.extras import require
from robustcv.solver.api import solve
from robustcv.solver.losses import Loss
from robustcv.solver.rows.tiles import Matrix, MatrixLike, is_sparse

require("sklearn", extra="sklearn", purpose="robustcv.sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data  # noqa: E402

_FLOATS = (np.float64, np.float32)


class SketchedRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Robust linear regression: by default, exact least absolute deviations.

    Parameters
    ----------
    loss, method, sketch, sketch_size, tol
        As in `robustcv.solve`.
    max_iter : int, optional
    fit_intercept : bool
        It takes a copy of X, with a column of ones.
    random_state : int, RandomState or None

    Attributes
    ----------
    coef_ : (n_features,) or (n_targets, n_features) array
    intercept_ : float or (n_targets,) array
    gap_ : float or None
        The proved bound on how far the cost is above the optimum.
    n_iter_ : int
    """

    def __init__(
        self,
        loss: str | Loss = "l1",
        *,
        method: str = "auto",
        sketch: str = "auto",
        sketch_size: int | None = None,
        tol: float = 1e-9,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.loss = loss
        self.method = method
        self.sketch = sketch
        self.sketch_size = sketch_size
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SketchedRegressor":
        """Fit the model. With fewer samples than features, the last features get 0."""
        A, b = validate_data(
            self, X, y, accept_sparse="csr", dtype=_FLOATS, multi_output=True, y_numeric=True
        )
        weights = _check_sample_weight(sample_weight, A, dtype=np.float64)
        A = _with_ones(A) if self.fit_intercept else A
        # Rows of no weight make a wide system tall, and change nothing else.
        rows = np.arange(max(A.shape)) % len(b) if len(b) < A.shape[1] else slice(None)
        weights = np.append(weights, np.zeros(max(A.shape) - len(b)))
        fit = solve(
            A[rows],
            b[rows],
            weights=weights,
            loss=self.loss,
            method=self.method,
            sketch=self.sketch,
            sketch_size=self.sketch_size,
            tol=self.tol,
            max_iterations=self.max_iter,
            seed=_seed(self.random_state),
        )
        if not fit.converged:
            warnings.warn(f"the solver did not converge: {fit}", ConvergenceWarning, stacklevel=2)
        self.coef_ = (fit.x[1:] if self.fit_intercept else fit.x).T
        self.intercept_ = fit.x[0] if self.fit_intercept else 0.0
        self.gap_, self.n_iter_ = fit.gap, fit.iterations
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Return ``X @ coef_.T + intercept_``."""
        check_is_fitted(self)
        A = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        return A @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _with_ones(X: Matrix) -> Matrix:
    ones = np.ones((X.shape[0], 1), X.dtype)
    if not is_sparse(X):
        return np.hstack([ones, X])
    from scipy import sparse

    return sparse.hstack([sparse.csr_matrix(ones), X], format="csr")


def _seed(random_state: int | np.random.RandomState | None) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng().integers(2**62)) if random_state is None else random_state
