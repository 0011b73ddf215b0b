"""What the estimators share: checking input, running the solver, predicting and pickling."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .estimate import Estimate
from .fitting import ClassStart, FittedArrays, PreparedData
from .inputs import feature_weights, on_host
from .loss import Loss
from .penalty import CoefficientPenalty
from .reporting import open_log, reporter

# The version of the estimators' pickles. Version 1 lacks some arguments, and always holds the
# multipliers. Raising it makes earlier releases refuse new pickles.
FORMAT = 2


class CheckedData(NamedTuple):
    """The arguments of ``fit``, validated and on the host."""

    X: Any  # a float64 array or CSR matrix
    y: np.ndarray
    device: torch.device  # where the fit is to be computed


class LinearEstimator(BaseEstimator):
    """The base of the estimators. A subclass's ``fit`` builds the losses, and calls ``_solve``."""

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "fit_intercept": ["boolean"],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "warm_start": ["boolean"],
        "device": [str, torch.device, None],
        "verbose": ["verbose"],
        "log_dir": [str, os.PathLike, None],
        "penalty_weights": ["array-like", None],
        "positive": ["boolean"],
    }
    # scikit-learn reads the arguments off each constructor, so each spells out and stores its own.
    fit_intercept: bool
    tol: float
    max_iter: int
    warm_start: bool
    device: str | torch.device | None
    verbose: int
    log_dir: str | os.PathLike[str] | None
    # Pickles of version 1 lack these arguments, and so may a subclass's constructor.
    penalty_weights: Any = None
    positive: bool = False
    # These are set by a fit, as scikit-learn requires. Pickles hold them under these names.
    coef_: np.ndarray
    intercept_: np.ndarray | float
    n_iter_: int  # the steps of the class that took most
    dual_gap_: float  # the largest relative duality gap of any class
    _multipliers: np.ndarray | None  # for a warm start: one for each class and training row

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_format": FORMAT}
        if not self.warm_start:  # a row's multiplier gives its label away
            state.pop("_multipliers", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format", FORMAT)
        if version > FORMAT:
            raise ValueError(f"this estimator was saved in format {version}: upgrade torch_ufgm")
        super().__setstate__(state)

    @contextmanager
    def _fitting(self, X: Any, y: Any, **checks: Any) -> Iterator[CheckedData]:
        """Provide the checked data for a fit. If the fit raises, the previous one is restored.

        ``checks`` are passed to scikit-learn's ``validate_data``.
        """
        before = dict(vars(self))
        try:
            self._validate_params()
            device = self._device_for(X)
            X, y = validate_data(
                self, on_host(X), on_host(y), accept_sparse="csr", dtype=np.float64, **checks
            )
            with torch.inference_mode():
                yield CheckedData(X, y, device)
        except BaseException:
            self.__dict__ = before
            raise

    def _device_for(self, X: Any) -> torch.device:
        """Return the device that was asked for, or else the one that holds X."""
        if self.device:
            return torch.device(self.device)
        return X.device if isinstance(X, Tensor) else torch.device("cpu")

    def _solve(
        self, X: Any, losses: Sequence[Loss], strength: float, l1_ratio: float
    ) -> FittedArrays:
        """Fit a model for each loss, and set ``n_iter_``, ``dual_gap_`` and the multipliers.

        The penalty is ``strength (l1_ratio ‖w‖₁ + (1 − l1_ratio) ‖w‖² / 2)``.
        """
        row_weights = losses[0].weight
        penalty = CoefficientPenalty(
            l1=float(strength * l1_ratio),
            l2=float(strength * (1 - l1_ratio)),
            weights=self._checked_penalty_weights(X.shape[1], like=row_weights),
            positive=bool(self.positive),
        )
        data = PreparedData(X, penalty, bool(self.fit_intercept), row_weights)
        previous = self._previous_fit(len(losses), X.shape[1])
        if previous is None:
            starts = data.fresh_starts(losses, self.tol, self.max_iter)
        else:
            starts = data.warm_starts(losses, previous)
        results = self._solve_each(data, losses, starts)

        fitted = data.as_arrays(results)
        self._multipliers = fitted.multipliers
        self.n_iter_ = max(1, *(result.steps for result in results))
        self.dual_gap_ = max(result.gap for result in results)
        if not self.dual_gap_ <= self.tol:  # this form also catches NaN
            self._warn_of_gap(data.is_whitened)
        return fitted

    def _checked_penalty_weights(self, features: int, like: Tensor) -> Tensor | None:
        if self.penalty_weights is None:
            return None
        return like.new_tensor(feature_weights(self.penalty_weights, features))

    def _previous_fit(self, models: int, features: int) -> FittedArrays | None:
        """Return the fit to start from, if a warm start is wanted and its shape is right."""
        if not self.warm_start or not hasattr(self, "coef_"):
            return None
        coef: Any = self.coef_
        if issparse(coef):  # after ``sparsify``
            coef = coef.toarray()
        coef = np.atleast_2d(coef)
        if coef.shape != (models, features):
            return None
        multipliers = getattr(self, "_multipliers", None)
        return FittedArrays(coef, np.atleast_1d(self.intercept_), multipliers)

    def _solve_each(
        self, data: PreparedData, losses: Sequence[Loss], starts: Sequence[ClassStart]
    ) -> list[Estimate]:
        """Return the result for each loss, and report the progress toward it."""
        results = []
        with open_log(self.log_dir) as writer:
            for index, (loss, start) in enumerate(zip(losses, starts, strict=True)):
                name = "ufgm" if len(losses) == 1 else f"ufgm_class_{index}"
                with reporter(name, bool(self.verbose), writer) as report:
                    for estimate in data.fit(loss, start, self.tol, self.max_iter):
                        report(estimate)
                results.append(estimate)
        return results

    def _warn_of_gap(self, nearly_collinear: bool) -> None:
        """Warn that the gap is above ``tol``, and say what may help."""
        advice = "Raise max_iter or tol."
        if nearly_collinear and self.n_iter_ < self.max_iter:
            advice = "Some columns are nearly collinear: replace them by their differences."
        warnings.warn(
            f"{type(self).__name__} reached a relative duality gap of {self.dual_gap_:.2e}, "
            f"not tol={self.tol:g}, in {self.n_iter_} steps. {advice}",
            ConvergenceWarning,
            stacklevel=4,  # past ``_solve`` and ``fit``, to the user's call
        )

    def _scores(self, X: Any) -> np.ndarray:
        """Return ``X w + b`` for the fitted coefficients."""
        check_is_fitted(self)
        X = validate_data(self, on_host(X), accept_sparse="csr", reset=False)
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
