"""The training problem of one linear model: minimise ``loss(X w + b) + penalty(w)``.

Throughout the package, ``coef`` is w followed by the intercept b if there is one, and the scores
are ``X w + b``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .design import Design
from .loss import Loss
from .penalty import CoefficientPenalty
from .whitening import Whitened

# The relative rounding error that is assumed of a sum over the data. Raising it treats larger
# differences as noise, in step tests and in the dual bound.
ROUNDING = 64 * torch.finfo(torch.float64).eps
# With outliers left out, the gap's denominator is still at least this share of the objective, as
# the other rows may be fitted perfectly. Raising it lets the outliers loosen the stopping rule.
MIN_GAP_SCALE = 1e-6
# A cumulative share of the weight within this distance of one half counts as reaching the median.
# Raising it treats more near ties as ties, which go to the lower target.
MEDIAN_TIE = 1e-12


@dataclass(frozen=True)
class TrainingProblem:
    """The data, the loss and the penalty of one fit."""

    X: Design
    loss: Loss
    penalty: CoefficientPenalty
    has_intercept: bool
    whitened: Whitened | None = None  # X in an orthogonal basis, if its columns are near collinear
    outliers: Tensor | None = None  # the indices of rows left out of the gap's denominator

    @cached_property
    def size(self) -> int:
        """The length of ``coef``."""
        return self.X.columns + 1 if self.has_intercept else self.X.columns

    @cached_property
    def total_weight(self) -> float:
        """The sum of the rows' weights."""
        return float(self.loss.weight.sum())

    @cached_property
    def mean_squares(self) -> Tensor:
        """For each entry of ``coef``, its column's weighted mean square, or 1 if that is zero."""
        squares = self.X.column_squares(self.loss.weight) / self.total_weight
        if not squares.isfinite().all():
            raise ValueError("the features are too large: their squares overflow float64")
        return self.with_intercept(squares.masked_fill(squares == 0, 1.0), 1.0)

    @cached_property
    def initial_intercept(self) -> float:
        """The intercept of a cold start.

        A regression starts from the median, so that an offset in the target changes nothing.
        """
        return self.median_target() if self.has_intercept and self.loss.is_regression else 0.0

    def median_target(self) -> float:
        """Return the targets' weighted median, or their midpoint if the tube can hold them all."""
        ordered = self.loss.target.sort()
        targets = ordered.values
        if targets[-1] - targets[0] <= 2 * self.loss.tube:
            return float(targets[0] + targets[-1]) / 2
        cumulative_weight = self.loss.weight[ordered.indices].cumsum(0)
        below_median = cumulative_weight < self.total_weight * (0.5 - MEDIAN_TIE)
        return float(targets[below_median.count_nonzero()])

    def with_intercept(self, per_column: Tensor, entry: float = 0.0) -> Tensor:
        """Append ``entry`` along the last dimension, if the model has an intercept."""
        if not self.has_intercept:
            return per_column
        return torch.nn.functional.pad(per_column, (0, 1), value=entry)

    def without_intercept(self, coef: Tensor) -> Tensor:
        """Return the entries that belong to the columns of X."""
        return coef[: self.X.columns]

    def scores(self, coef: Tensor, part: Design | None = None) -> Tensor:
        """Return ``X w + b``. If ``part`` is given, it stands in for X."""
        X = self.X if part is None else part
        if self.has_intercept:
            return X.mv(coef[:-1]).add_(coef[-1])
        return X.mv(coef)

    def adjoint(self, per_row: Tensor, part: Design | None = None) -> Tensor:
        """Apply the transpose of the linear map ``scores``."""
        X = self.X if part is None else part
        product = X.rmv(per_row)
        if self.has_intercept:
            return torch.cat([product, per_row.sum(0, keepdim=True)])
        return product

    def objective(self, coef: Tensor) -> float:
        loss = float(self.loss.value(self.scores(coef)))
        return loss + self.penalty.value(self.without_intercept(coef))

    def relative_gap(self, objective: float, lower_bound: float, coef: Tensor) -> float:
        """Return ``(objective − lower_bound) / objective``, where ``objective`` is at ``coef``.

        A perfect unpenalised fit gets a gap of zero, although that ratio would be 1. The loss of
        any outliers is left out of the denominator.
        """
        if objective <= self._perfect_objective(coef):
            return 0.0
        return max(objective - lower_bound, 0.0) / self._gap_denominator(objective, coef)

    def _perfect_objective(self, coef: Tensor) -> float:
        """Return the largest objective that is zero up to the rounding of the residuals."""
        if self.penalty.value(self.without_intercept(coef)) != 0:
            return 0.0
        return ROUNDING * float(self.loss.weight.dot(self.loss.target.abs()))

    def _gap_denominator(self, objective: float, coef: Tensor) -> float:
        if self.outliers is None:
            return objective
        outlier_scores = self.scores(coef)[self.outliers]
        outlier_loss = float(self.loss.take_rows(self.outliers).value(outlier_scores))
        return max(objective - outlier_loss, MIN_GAP_SCALE * objective)
