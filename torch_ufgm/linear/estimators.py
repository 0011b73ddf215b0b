"""The estimators. Each turns its arguments into a ``Loss`` for each model, and a penalty.

A loss is given by the bounds on each row's multiplier (see ``loss``):

    hinge            [0, 1] for the class and [−1, 0] for the rest, with targets of ±1
    ε-insensitive    [−1, 1], with a tube of ε
    their squares    the same with infinity in place of 1, and a softness of 1/2
    pinball          [quantile − 1, quantile]

Pickles name this module, its classes and their attributes, so none of those can be renamed.
"""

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
from .loss import Loss

# The softness that squares a loss, since the maximum over α of α r − α² / 4 is r². It is fixed by
# the definition of the squared losses.
SQUARED_SOFTNESS = 0.5

# The valid values of the arguments that both SVMs have, in scikit-learn's notation.
_SVM_CONSTRAINTS: dict[str, list[Any]] = {
    "dual": ["boolean", StrOptions({"auto"})],
    "random_state": ["random_state"],
    "intercept_scaling": [Interval(Real, 0, None, closed="neither")],
    "C": [Interval(Real, 0, None, closed="neither")],
    "penalty": [StrOptions({"l2", "l1", "elasticnet"})],
    "l1_ratio": [Interval(Real, 0, 1, closed="both")],
}


def _l1_ratio(penalty: str, elastic_net_ratio: float) -> float:
    """Return the share of the named penalty that is ``‖w‖₁``. The rest is ``‖w‖² / 2``."""
    if penalty == "l1":
        return 1.0
    if penalty == "l2":
        return 0.0
    return float(elastic_net_ratio)


def _build_loss(
    device: torch.device,
    *,
    target: np.ndarray,
    weight: np.ndarray,
    lower: np.ndarray | float,
    upper: np.ndarray | float,
    tube: float = 0.0,
    squared: bool = False,
) -> Loss:
    """Return the loss on the device. A bound that is one number applies to every row."""

    def per_row(values: np.ndarray | float) -> torch.Tensor:
        array = np.array(np.broadcast_to(values, target.shape), dtype=np.float64)
        return torch.from_numpy(array).to(device)

    softness = SQUARED_SOFTNESS if squared else 0.0
    return Loss(per_row(target), per_row(weight), per_row(lower), per_row(upper), tube, softness)


class LinearSVC(ClassifierMixin, SparseCoefMixin, LinearEstimator):
    """A linear SVM: minimises ``C Σ weight · loss + penalty``, one class against the rest.

    The solver is the method of multipliers with semismooth Newton steps, not UFGM. On large sparse
    data, or with many classes, a first-order method provides its start. The intercept is not
    penalised.

    Args:
        penalty: ``"l2"`` for ``‖w‖² / 2``, ``"l1"`` for ``‖w‖₁``, or ``"elasticnet"``.
        loss: ``"hinge"`` or ``"squared_hinge"``.
        C: The weight of the loss.
        l1_ratio: The share of ``‖w‖₁`` in the elastic net. The rest is ``‖w‖² / 2``.
        fit_intercept: Whether the model has an intercept.
        class_weight: A factor for each class's sample weights, or ``"balanced"``.
        tol: The relative duality gap to prove. ``dual_gap_`` is the one that was proved, and with
            several classes the largest.
        max_iter: The steps allowed for each class: Newton steps, or tens of first-order iterations.
        warm_start: Whether to start from the previous fit. Pickles then hold a number for each row.
        device: Where to compute. The default is the device of X.
        verbose: Whether to show a progress bar.
        log_dir: A folder for TensorBoard logs.
        penalty_weights: A factor for each feature's penalty, which may be zero.
        positive: Whether to keep the coefficients at or above zero.

    ``dual``, ``random_state``, ``intercept_scaling`` and ``multi_class="ovr"`` are accepted as in
    scikit-learn, and change nothing.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        **_SVM_CONSTRAINTS,
        "loss": [StrOptions({"hinge", "squared_hinge"})],
        "multi_class": [StrOptions({"ovr"})],
        "class_weight": [None, dict, StrOptions({"balanced"})],
    }
    # Defaults for pickles of version 1, which lack these arguments.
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
        self.dual = dual
        self.random_state = random_state
        self.intercept_scaling = intercept_scaling
        self.penalty = penalty
        self.loss = loss
        self.C = C
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.multi_class = multi_class
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.log_dir = log_dir
        self.penalty_weights = penalty_weights
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVC:
        """Fit one model for two classes, or one for each class if there are more."""
        with self._fitting(X, y) as data:
            classes, labels = np.unique(data.y, return_inverse=True)
            if len(classes) > 2:  # any two values are labels; more might be a regression target
                check_classification_targets(data.y)
            weights = sample_weights(sample_weight, len(labels))
            losses = self._losses(classes, labels, weights, data.device)
            l1_ratio = _l1_ratio(self.penalty, self.l1_ratio)
            fitted = self._solve(data.X, losses, strength=1.0, l1_ratio=l1_ratio)
            self.coef_ = fitted.coef
            self.intercept_ = fitted.intercept
            self.classes_ = classes
        return self

    def _losses(
        self, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray, device: torch.device
    ) -> list[Loss]:
        """Return the loss of each model. ``labels`` are each row's index into ``classes``."""
        totals = np.bincount(labels, weights)
        per_class = class_weights(self.class_weight, classes, totals)
        if np.count_nonzero(per_class * totals) < 2:
            raise ValueError(
                "LinearSVC needs samples of at least 2 classes, but the data has only one "
                "class with a weight above zero"
            )
        if len(classes) == 2:
            return [self._hinge(labels == 1, self.C * weights * per_class[labels], device)]
        losses = []
        for label, class_weight in enumerate(per_class):
            in_class = labels == label
            # As in LIBLINEAR, the rows of the other classes get no class weight.
            factor = np.where(in_class, class_weight, 1)
            losses.append(self._hinge(in_class, self.C * weights * factor, device))
        return losses

    def _hinge(self, in_class: np.ndarray, weight: np.ndarray, device: torch.device) -> Loss:
        """Return the loss that separates the rows in the mask ``in_class`` from the others."""
        squared = self.loss == "squared_hinge"
        bound = math.inf if squared else 1.0
        return _build_loss(
            device,
            target=np.where(in_class, 1.0, -1.0),
            weight=weight,
            lower=np.where(in_class, 0.0, -bound),
            upper=np.where(in_class, bound, 0.0),
            squared=squared,
        )

    def decision_function(self, X: Any) -> np.ndarray:
        """Return a score per sample for two classes, and one per sample and class for more."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return each sample's class."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return self.classes_[np.where(scores > 0, 1, 0)]
        return self.classes_[scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the weighted accuracy. Any argument may be a tensor."""
        return super().score(X, on_host(y), on_host(sample_weight))


class _Regressor(RegressorMixin, LinearEstimator):
    """The methods that the two regressors share."""

    def predict(self, X: Any) -> np.ndarray:
        """Return ``X w + b``."""
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the weighted R². Any argument may be a tensor."""
        return super().score(X, on_host(y), on_host(sample_weight))


class LinearSVR(_Regressor):
    """Support vector regression: minimises ``C Σ weight · loss + penalty``.

    The loss is ``max(|residual| − epsilon, 0)``, or its square. The solver is the method of
    multipliers with semismooth Newton steps, not UFGM. The other arguments are as in
    :class:`LinearSVC`.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        **_SVM_CONSTRAINTS,
        "epsilon": [Interval(Real, 0, None, closed="left")],
        "loss": [StrOptions({"epsilon_insensitive", "squared_epsilon_insensitive"})],
    }
    # Defaults for pickles of version 1, which lack these arguments.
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
        self.dual = dual
        self.random_state = random_state
        self.intercept_scaling = intercept_scaling
        self.epsilon = epsilon
        self.loss = loss
        self.C = C
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.log_dir = log_dir
        self.penalty_weights = penalty_weights
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVR:
        """Fit the model. ``coef_`` is a vector, and ``intercept_`` an array of one entry."""
        with self._fitting(X, y, y_numeric=True) as data:
            squared = self.loss == "squared_epsilon_insensitive"
            bound = math.inf if squared else 1.0
            loss = _build_loss(
                data.device,
                target=data.y,
                weight=self.C * sample_weights(sample_weight, len(data.y)),
                lower=-bound,
                upper=bound,
                tube=float(self.epsilon),
                squared=squared,
            )
            l1_ratio = _l1_ratio(self.penalty, self.l1_ratio)
            fitted = self._solve(data.X, [loss], strength=1.0, l1_ratio=l1_ratio)
            self.coef_ = fitted.coef[0]
            self.intercept_ = fitted.intercept
        return self


class QuantileRegressor(_Regressor):
    """Quantile regression: minimises the weighted mean pinball loss plus ``alpha`` · penalty.

    The pinball loss of a residual r is ``max(quantile · r, (quantile − 1) · r)``, and the penalty
    is ``l1_ratio ‖w‖₁ + (1 − l1_ratio) ‖w‖² / 2``. The solver is always the method of multipliers
    with semismooth Newton steps, not UFGM: ``solver`` and ``solver_options`` are accepted as in
    scikit-learn, and change nothing. The other arguments are as in :class:`LinearSVC`.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LinearEstimator._parameter_constraints,
        "quantile": [Interval(Real, 0, 1, closed="neither")],
        "alpha": [Interval(Real, 0, None, closed="left")],
        "l1_ratio": _SVM_CONSTRAINTS["l1_ratio"],
        "solver": [
            StrOptions({"highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"})
        ],
        "solver_options": [dict, None],
    }
    # Defaults for pickles of version 1, which lack these arguments.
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
        self.solver = solver
        self.solver_options = solver_options
        self.quantile = quantile
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.device = device
        self.verbose = verbose
        self.log_dir = log_dir
        self.penalty_weights = penalty_weights
        self.positive = positive

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the default alpha sets most weights to zero
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> QuantileRegressor:
        """Fit the model. ``coef_`` is a vector, and ``intercept_`` a float."""
        with self._fitting(X, y, y_numeric=True) as data:
            weights = sample_weights(sample_weight, len(data.y))
            loss = _build_loss(
                data.device,
                target=data.y,
                weight=weights / weights.sum(),
                lower=self.quantile - 1,
                upper=self.quantile,
            )
            fitted = self._solve(data.X, [loss], strength=self.alpha, l1_ratio=self.l1_ratio)
            self.coef_ = fitted.coef[0]
            self.intercept_ = float(fitted.intercept[0])
        return self
