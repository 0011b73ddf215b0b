"""A lower bound on the optimum of a training problem, by Fenchel duality.

For multipliers α within their bounds, let ``c = Xᵀ (weight · α)``, their correlation with the
columns. Then

    optimum ≥ loss.dual(α) − penalty*(c),

where ``penalty*`` is the convex conjugate, provided that α is dual feasible:

- with an intercept, ``Σ weight · α = 0``;
- on a column with no penalty, ``cⱼ = 0``;
- with no ridge, ``|cⱼ| ≤ l1 · weightsⱼ``.

The solver's multipliers meet these conditions only approximately, so they are corrected first.
Zero is always a lower bound, and is returned where the correction fails.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..prox.shrink import ratio
from .problem import ROUNDING, TrainingProblem
from .whitening import whiten

# The most columns that multipliers are made orthogonal to. Raising it certifies fits with more
# unpenalised columns, at the cost of a dense decomposition of them.
MAX_ORTHOGONAL_COLUMNS = 1500
# The attempts at making multipliers orthogonal, each of which is spoilt if one reaches a bound.
# Raising it finds a bound more often, with a linear solve for each further attempt.
MAX_PROJECTIONS = 4


class DualBound:
    """Turns approximate multipliers of one problem into lower bounds."""

    def __init__(self, problem: TrainingProblem) -> None:
        self._problem = problem
        # The last mask of columns that was asked for, and the basis that was computed for it.
        self._cached_columns: Tensor | None = None
        self._cached_basis = problem.loss.weight.new_empty(0)

    def near(self, alpha: Tensor, coef: Tensor) -> float:
        """Return the dual objective at a feasible point near ``alpha``, or 0 if that is larger.

        ``coef`` are the coefficients that go with ``alpha``.
        """
        problem = self._problem
        alpha = problem.loss.clip(alpha)
        if problem.whitened is None and problem.penalty.weights is None:
            return self._after_shrinking(alpha, coef, None)
        bounds = []
        for columns in self._column_choices(alpha, coef):
            orthogonal = self._made_orthogonal(alpha, columns)
            if orthogonal is not None:
                bounds.append(self._after_shrinking(orthogonal, coef, columns))
        return max(bounds, default=0.0)

    def _column_choices(self, alpha: Tensor, coef: Tensor) -> list[Tensor]:
        """Return masks of the columns whose correlation is to be made zero, one for each try."""
        problem = self._problem
        penalty = problem.penalty
        w = problem.without_intercept(coef)
        unpenalised = penalty.weights_like(w) * (penalty.l1 + penalty.l2) == 0
        if penalty.positive:
            # The sign constraint absorbs a negative correlation where the coefficient is zero.
            correlation = problem.X.rmv(problem.loss.weight * alpha)
            unpenalised = unpenalised & ((w > 0) | (correlation > 0))
        if problem.whitened is None or penalty.l2 or unpenalised.all():
            return [unpenalised]
        # With nearly collinear columns, rounding can hide a correlation that exceeds a small L1
        # penalty. So zero correlation with every column is tried as well.
        return [unpenalised, torch.ones_like(unpenalised)]

    def _made_orthogonal(self, alpha: Tensor, columns: Tensor) -> Tensor | None:
        """Return multipliers near ``alpha`` that have no correlation with these columns, or None.

        If there is a column, they also meet the intercept's condition. Only multipliers that are
        strictly inside their bounds are moved.
        """
        count = int(columns.count_nonzero())
        if count == 0:
            return alpha
        if count > MAX_ORTHOGONAL_COLUMNS:
            return None
        loss = self._problem.loss
        Z = self._basis(columns)
        for _ in range(MAX_PROJECTIONS):
            weighted = loss.weight * alpha
            correlation = Z.T.mv(weighted)
            rounding = ROUNDING * math.sqrt(len(Z)) * weighted.norm()
            if (correlation.abs() <= rounding).all():
                return alpha
            rows = (loss.kink.inside(alpha) & (loss.weight != 0)).nonzero().squeeze(1)
            movable = Z[rows]
            gram = (movable.T * loss.weight[rows]) @ movable
            change = movable.mv(torch.linalg.pinv(gram, hermitian=True).mv(correlation))
            alpha = loss.clip(alpha.index_add(0, rows, change, alpha=-1))
        return None

    def _basis(self, columns: Tensor) -> Tensor:
        """Return these columns whitened, followed by the intercept's column of ones."""
        if self._cached_columns is not None and torch.equal(columns, self._cached_columns):
            return self._cached_basis
        problem = self._problem
        whitened = problem.whitened
        if whitened is None or not columns.all():
            whitened = whiten(problem.X.take_columns(columns.nonzero().squeeze(1)).dense())
        self._cached_columns = columns
        self._cached_basis = problem.with_intercept(whitened.Z.dense(), 1.0)
        return self._cached_basis

    def _after_shrinking(self, alpha: Tensor, coef: Tensor, orthogonal: Tensor | None) -> float:
        """Return the bound after meeting the remaining conditions by shrinking ``alpha``.

        ``orthogonal`` masks the columns whose correlation has been made zero. Scaling all the
        multipliers toward zero preserves that, and keeps them within their bounds.
        """
        problem = self._problem
        is_balanced = orthogonal is not None and orthogonal.any()
        if problem.has_intercept and not is_balanced:
            balanced = self._balanced(alpha)
            if balanced is None:
                return 0.0
            alpha = balanced
        magnitude = problem.penalty.magnitude(problem.X.rmv(problem.loss.weight * alpha))
        if orthogonal is not None:
            magnitude = magnitude.masked_fill(orthogonal, 0.0)
        if problem.penalty.l2:
            return self._with_ridge(alpha, magnitude)
        return self._without_ridge(alpha, magnitude, coef)

    def _balanced(self, alpha: Tensor) -> Tensor | None:
        """Shrink the multipliers of the heavier sign until ``Σ weight · α = 0``.

        Return None if one sign is absent, since only zero would be left.
        """
        weight = self._problem.loss.weight
        positive = alpha.clamp_min(0)
        negative = alpha.clamp_max(0)
        positive_sum = float(weight.dot(positive))
        negative_sum = -float(weight.dot(negative))
        smaller = min(positive_sum, negative_sum)
        if not smaller > 0:
            return None
        return positive.mul_(smaller / positive_sum).add_(negative, alpha=smaller / negative_sum)

    def _with_ridge(self, alpha: Tensor, magnitude: Tensor) -> float:
        """Return the bound for a penalty with a ridge, where any correlation is feasible.

        The exception is a column of weight zero, which must have none.
        """
        penalty = self._problem.penalty
        if penalty.weights is not None and magnitude[penalty.weights == 0].any():
            return 0.0
        return max(0.0, float(self._problem.loss.dual(alpha)) - penalty.conjugate(magnitude))

    def _without_ridge(self, alpha: Tensor, magnitude: Tensor, coef: Tensor) -> float:
        """Return the bound after scaling ``alpha`` until no correlation exceeds its L1 weight.

        An excess within the correlation's own rounding is not scaled away. Its effect at ``coef``
        is subtracted instead.
        """
        problem = self._problem
        limit = problem.penalty.l1 * problem.penalty.weights_like(magnitude)
        feasible = magnitude <= limit + self._tolerated_excess(alpha)
        scale = float(ratio(limit, magnitude).masked_fill(feasible, 1.0).min())
        excess = (scale * magnitude - limit).clamp_min(0)
        correction = excess.dot(problem.without_intercept(coef).abs())
        return max(0.0, float(problem.loss.dual(scale * alpha) - correction))

    def _tolerated_excess(self, alpha: Tensor) -> Tensor | float:
        """Return the rounding error of each column's correlation, by Cauchy and Schwarz's bound.

        With nearly collinear columns nothing is tolerated: the optimum may lie far from the
        current coefficients, where the excess would have a much larger effect.
        """
        problem = self._problem
        if problem.whitened is not None:
            return 0.0
        column_squares = problem.without_intercept(problem.mean_squares) * problem.total_weight
        multiplier_square = (problem.loss.weight * alpha).dot(alpha)
        return ROUNDING * (column_squares * multiplier_square).sqrt()
