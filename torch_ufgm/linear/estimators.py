"""The estimators. Each turns its arguments into a loss and a penalty."""

from __future__ import annotations

import math
import os
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.linear_model._base import SparseCoefMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.multiclass import check_classification_targets

from .base import LinearEstimator
from .inputs import class_weights, on_host, sample_weights
from .terms import Loss

_SVM: dict[str, list[Any]] = {
    "dual": ["boolean", StrOptions({"auto"})],
    "random_state": ["random_state"],
    "intercept_scaling": [Interval(Real, 0, None, closed="neither")],
    "C": [Interval(Real, 0, None, closed="neither")],
    "penalty": [StrOptions({"l2", "l1", "elasticnet"})],
    "l1_ratio": [Interval(Real, 0, 1, closed="both")],
}


def _penalty(name: str, l1_ratio: float) -> tuple[float, float]:
    l1 = {"l2": 0.0, "l1": 1.0}.get(name, float(l1_ratio))
    return l1, 1 - l1


def _loss(device: torch.device, *columns: Any, tube: float = 0.0, softness: float = 0.0) -> Loss:
    """From the target, weight, lower and upper bound, each an array or one number."""
    rows = np.array(np.broadcast_arrays(*columns), dtype=np.float64)
    target, weight, lower, upper = torch.from_numpy(rows).to(device)
    return Loss(target, weight, lower, upper, tube, softness)


class LinearSVC(ClassifierMixin, SparseCoefMixin, LinearEstimator):
    """A linear SVM: minimises ``C Σ weight · loss + penalty``, one class against the rest.

    The penalty is ``‖w‖² / 2``, ``‖w‖₁``, or ``l1_ratio`` of the second and the rest of the first.
    The intercept is not penalised. ``tol`` is a relative duality gap, and ``dual_gap_`` the one
    proved (the largest, with several classes). ``log_dir`` is a folder for TensorBoard logs.
    ``penalty_weights`` scale each feature's penalty, and ``positive`` keeps coefficients at or
    above zero. ``dual``, ``random_state``, ``intercept_scaling`` and ``multi_class="ovr"`` are
    accepted as in scikit-learn, and change nothing.

    The solver is the method of multipliers with semismooth Newton steps, not UFGM.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        **_SVM,
        "loss": [StrOptions({"hinge", "squared_hinge"})],
        "multi_class": [StrOptions({"ovr"})],
        "class_weight": [None, dict, StrOptions({"balanced"})],
    }
    intercept_scaling: float = 1
    multi_class: str = "ovr"

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "hinge",
        *,
        C: float = 1.0,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        device: str | torch.device | None = None,
        verbose: int = 0,
        log_dir: str | os.PathLike[str] | None = None,
        dual: bool | str = "auto",
        random_state: Any = None,
        intercept_scaling: float = 1,
        penalty_weights: Any = None,
        positive: bool = False,
        multi_class: str = "ovr",
    ) -> None:
        self.dual, self.random_state, self.intercept_scaling = dual, random_state, intercept_scaling
        self.penalty, self.loss, self.C, self.l1_ratio = penalty, loss, C, l1_ratio
        self.class_weight, self.multi_class = class_weight, multi_class
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.device = warm_start, device
        self.verbose, self.log_dir = verbose, log_dir
        self.penalty_weights, self.positive = penalty_weights, positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVC:
        with self._fitting(X, y) as (X, y, device):
            classes, labels = np.unique(y, return_inverse=True)
            if len(classes) > 2:  # any two values are labels; more might be a regression target
                check_classification_targets(y)
            weights = sample_weights(sample_weight, len(y))
            totals = np.bincount(labels, weights)
            per_class = class_weights(self.class_weight, classes, totals)
            if np.count_nonzero(per_class * totals) < 2:
                raise ValueError(
                    "LinearSVC needs samples of at least 2 classes, but the data has only one "
                    "class with a weight above zero"
                )
            squared = self.loss == "squared_hinge"
            most, losses = math.inf if squared else 1.0, []
            for label in [1] if len(classes) == 2 else range(len(classes)):
                own = labels == label
                # As in LIBLINEAR, "the rest" of several classes carries no class weight.
                factor = (
                    per_class[labels] if len(classes) == 2 else np.where(own, per_class[label], 1)
                )
                bounds = np.where(own, 0.0, -most), np.where(own, most, 0.0)
                columns = 2.0 * own - 1, self.C * weights * factor, *bounds
                losses.append(_loss(device, *columns, softness=0.5 * squared))
            self.coef_, self.intercept_ = self._solve(
                X, losses, *_penalty(self.penalty, self.l1_ratio)
            )
            self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score per sample for two classes; one per sample and class for more."""
        scores = self._decide(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        return super().score(X, on_host(y), on_host(sample_weight))


class _Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> np.ndarray:
        return self._decide(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        return super().score(X, on_host(y), on_host(sample_weight))


class LinearSVR(_Regressor):
    """Support vector regression: minimises ``C Σ weight · loss + penalty``.

    The loss ignores residuals up to ``epsilon``. Other arguments are as in :class:`LinearSVC`.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        **_SVM,
        "epsilon": [Interval(Real, 0, None, closed="left")],
        "loss": [StrOptions({"epsilon_insensitive", "squared_epsilon_insensitive"})],
    }
    intercept_scaling: float = 1

    def __init__(
        self,
        *,
        epsilon: float = 0.0,
        loss: str = "epsilon_insensitive",
        C: float = 1.0,
        penalty: str = "l2",
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        device: str | torch.device | None = None,
        verbose: int = 0,
        log_dir: str | os.PathLike[str] | None = None,
        dual: bool | str = "auto",
        random_state: Any = None,
        intercept_scaling: float = 1,
        penalty_weights: Any = None,
        positive: bool = False,
    ) -> None:
        self.dual, self.random_state, self.intercept_scaling = dual, random_state, intercept_scaling
        self.epsilon, self.loss, self.C = epsilon, loss, C
        self.penalty, self.l1_ratio = penalty, l1_ratio
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.device = warm_start, device
        self.verbose, self.log_dir = verbose, log_dir
        self.penalty_weights, self.positive = penalty_weights, positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVR:
        with self._fitting(X, y, y_numeric=True) as (X, y, device):
            squared = self.loss.startswith("squared")
            most, weights = math.inf if squared else 1.0, sample_weights(sample_weight, len(y))
            shape = {"tube": float(self.epsilon), "softness": 0.5 * squared}
            loss = _loss(device, y, self.C * weights, -most, most, **shape)
            penalty = _penalty(self.penalty, self.l1_ratio)
            (self.coef_,), self.intercept_ = self._solve(X, [loss], *penalty)
        return self


class QuantileRegressor(_Regressor):
    """Quantile regression: minimises the weighted mean pinball loss plus ``alpha`` · penalty.

    The penalty is ``l1_ratio ‖w‖₁ + (1 − l1_ratio) ‖w‖² / 2``. ``solver`` and ``solver_options``
    are accepted as in scikit-learn, and change nothing. The rest is as in :class:`LinearSVC`.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        "quantile": [Interval(Real, 0, 1, closed="neither")],
        "alpha": [Interval(Real, 0, None, closed="left")],
        "l1_ratio": _SVM["l1_ratio"],
        "solver": [
            StrOptions({"highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"})
        ],
        "solver_options": [dict, None],
    }
    l1_ratio: float = 1.0
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        device: str | torch.device | None = None,
        verbose: int = 0,
        log_dir: str | os.PathLike[str] | None = None,
        l1_ratio: float = 1.0,
        penalty_weights: Any = None,
        positive: bool = False,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.solver, self.solver_options = solver, solver_options
        self.quantile, self.alpha, self.l1_ratio = quantile, alpha, l1_ratio
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
        self.warm_start, self.device = warm_start, device
        self.verbose, self.log_dir = verbose, log_dir
        self.penalty_weights, self.positive = penalty_weights, positive

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the default alpha shrinks hard
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> QuantileRegressor:
        with self._fitting(X, y, y_numeric=True) as (X, y, device):
            weights = sample_weights(sample_weight, len(y))
            loss = _loss(device, y, weights / weights.sum(), self.quantile - 1, self.quantile)
            l1, l2 = (float(self.alpha * share) for share in (self.l1_ratio, 1 - self.l1_ratio))
            (self.coef_,), intercept = self._solve(X, [loss], l1, l2)
            self.intercept_ = float(intercept[0])
        return self
