"""`solve` as a scikit-learn regressor. Needs the extra ``sklearn``."""

import numbers
import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robustcv.errors import InputError
from robustcv.extras import require
from robustcv.solver.api import solve
from robustcv.solver.losses import LINEAR, Loss, as_loss
from robustcv.solver.quantiles import rough_quantile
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
    alpha : float
        The weight of an l1 penalty on `coef_`, as in scikit-learn's ``QuantileRegressor``: the fit
        minimises the mean quantile loss plus ``alpha * sum(abs(coef_))``. "l1" counts as the
        quantile 0.5, whose loss is ``|r| / 2``. Other losses take no penalty.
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

    alpha: float = 0.0  # for pickles that have none

    def __init__(
        self,
        loss: str | Loss = "l1",
        *,
        alpha: float = 0.0,
        method: str = "auto",
        sketch: str = "auto",
        sketch_size: int | None = None,
        tol: float = 1e-9,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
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
        """Fit the model. With no `alpha` and fewer samples than features, the last ones get 0."""
        self._check_alpha()
        A, b = validate_data(
            self, X, y, accept_sparse="csr", dtype=_FLOATS, multi_output=True, y_numeric=True
        )
        weights = _check_sample_weight(sample_weight, A, dtype=np.float64)
        sizes = np.ravel(abs(A).mean(axis=0)) if self.alpha else None
        A = _with_ones(A) if self.fit_intercept else A
        if self.alpha:
            A, b, weights = _with_penalty(A, b, weights, self.alpha, self.n_features_in_)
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
        if sizes is not None:  # what the penalty holds at zero is off it by rounding alone
            limits = (
                self.tol
                * np.apply_along_axis(rough_quantile, 0, np.asfortranarray(b, float), 0.2, 0.0)[
                    ..., None
                ]
            )
            self.coef_[np.abs(self.coef_) * sizes <= limits] = 0.0
        self.intercept_ = fit.x[0] if self.fit_intercept else 0.0
        self.gap_, self.n_iter_ = fit.gap, fit.iterations
        return self

    def _check_alpha(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 <= float(self.alpha) < np.inf:
            raise InputError(f"alpha must be a finite number, 0 or more; got {self.alpha!r}")
        if self.alpha and as_loss(self.loss)._shape().code != LINEAR:
            raise InputError(f"alpha is for l1 and quantile losses; got loss={self.loss!r}")
        if self.alpha and self.method not in ("auto", "exact", "irls"):
            raise InputError(f"method={self.method!r} would sketch the penalty away; use 'auto'")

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
    return sparse.hstack([sparse.csr_matrix(ones), X], format="csr")


def _with_penalty(
    A: Matrix, b: np.ndarray, weights: np.ndarray, alpha: float, features: int
) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Add the rows +e and -e for each feature: under any quantile, the two cost its magnitude."""
    units = sparse.identity(A.shape[1], A.dtype, "csr")[-features:]
    rows = sparse.vstack([units, -units])
    return (
        sparse.vstack([A, rows], "csr") if is_sparse(A) else np.vstack([A, rows.toarray()]),
        np.concatenate([b, np.zeros((2 * features, *b.shape[1:]))]),
        np.append(weights, np.full(2 * features, alpha * weights.sum())),
    )


def _seed(random_state: int | np.random.RandomState | None) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng().integers(2**62)) if random_state is None else random_state
