"""The objective of one round of the method of multipliers, with its derivatives.

    φ(coef) = smoothed loss(X w + b) + ridge(w) + smoothed kinks of the penalty(w)

An L1 penalty and a sign constraint are written as a second ``Loss``, whose scores are the
coefficients scaled to the size of their columns. Both losses are then smoothed in the same way.

A vector x holds the coefficients followed by their scores. Scores are linear in the coefficients,
so once a direction is known, a trial along it needs no product with X.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .loss import Loss, LossEvaluation, SmoothedLoss
from .newton_system import Hessian
from .problem import ROUNDING, TrainingProblem

# With a sign constraint and no L1 penalty, a multiplier of 1 stands for this share of the largest
# gradient that the data can give a coefficient. Raising it enforces the constraint more stiffly.
SIGN_CONSTRAINT_SLOPE = 0.1
# The penalty's σ as a multiple of the round's. Raising it identifies zero coefficients sooner, and
# makes each round harder.
PENALTY_SIGMA_FACTOR = 3

# The curvature added to coefficients that have no ridge, relative to what all rows could give
# them. Raising it keeps the Hessian safely definite, and shortens steps along flat directions.
ADDED_CURVATURE = 1e-14
# The relative curvature added to coefficients that have no ridge, if there are more columns than
# rows. Woodbury's identity divides by it there. Raising it loses fewer digits in that solve, and
# shortens steps along flat directions.
ADDED_CURVATURE_WIDE = 1e-10

# Where the data's multipliers stay far inside their bounds, as on separable data, their σ is
# scaled down to this multiple of the largest one. Raising it scales σ down less often.
DATA_SIGMA_PER_MULTIPLIER = 30
# The largest factor by which the ratio of the data's σ to the round's may grow in one round.
# Raising it restores a σ that was scaled down sooner.
DATA_SIGMA_RECOVERY = 2
# Wide data is separable or nearly so. There the ratio of the data's σ to the round's starts at this
# number times the ridge over a column's sum of squares. Raising it makes the first rounds harder.
INITIAL_WIDE_SIGMA = 1e3


class SmoothedPoint(NamedTuple):
    """The smoothed objective at one point."""

    x: Tensor  # the coefficients, followed by their scores
    value: float  # φ up to a constant, or inf if that is not finite
    rounding: float  # the rounding error of the value
    ridge_gradient: Tensor
    data: LossEvaluation
    penalty: LossEvaluation | None  # None if the penalty has no kinks

    @property
    def terms(self) -> list[LossEvaluation]:
        """The smoothed losses that the objective has."""
        return [self.data] if self.penalty is None else [self.data, self.penalty]


class SmoothedObjective:
    """The function φ. It changes only when ``recenter`` starts a new round."""

    def __init__(self, problem: TrainingProblem, multipliers: Tensor, sigma: float) -> None:
        """Smooth around the data's ``multipliers``, and the penalty's that best cancel them."""
        self._problem = problem
        self._ridge = problem.penalty.l2 * _penalty_weights(problem)  # each coefficient's curvature
        self._added_curvature = _added_curvature(problem, self._ridge)
        self._column_scale = problem.mean_squares.sqrt()
        self._data_sigma_scale = _initial_data_sigma_scale(problem)  # the data's σ over the round's
        self._data = self._smooth_data(multipliers, sigma)
        self._penalty: SmoothedLoss | None = None
        if problem.penalty.has_kinks:
            slope = _slope_per_multiplier(problem, self._column_scale)
            loss = _penalty_as_loss(problem, slope / self._column_scale)
            center = loss.clip(problem.adjoint(problem.loss.weight * multipliers) / -slope)
            self._penalty = SmoothedLoss(loss, center, PENALTY_SIGMA_FACTOR * sigma)

    def recenter(self, point: SmoothedPoint, sigma: float) -> None:
        """Start a new round, smoothed around the multipliers at ``point``."""
        self._data = self._smooth_data(point.data.multipliers, sigma)
        if point.penalty is not None:
            loss = point.penalty.smoothed.loss
            center = point.penalty.multipliers
            self._penalty = SmoothedLoss(loss, center, PENALTY_SIGMA_FACTOR * sigma)

    def _smooth_data(self, center: Tensor, sigma: float) -> SmoothedLoss:
        """Adapt the scale of the data's σ to the size of ``center``, and smooth around that."""
        largest = float(center.abs().max())
        if largest != 0:
            recovered = DATA_SIGMA_RECOVERY * self._data_sigma_scale
            self._data_sigma_scale = min(DATA_SIGMA_PER_MULTIPLIER * largest, recovered, 1.0)
        return SmoothedLoss(self._problem.loss, center, self._data_sigma_scale * sigma)

    def evaluate(self, x: Tensor) -> SmoothedPoint:
        """Return φ at x. This needs no product with X, so the gradient is left to ``gradient``."""
        size = self._problem.size
        coef = x[:size]
        ridge_gradient = self._ridge * coef
        data = self._data.evaluate(x[size:])
        scaled_parts = [ridge_gradient.dot(coef), data.value_times_sigma]
        divisors = [2.0, self._data.sigma]
        penalty = None
        if self._penalty is not None:
            penalty = self._penalty.evaluate(self._column_scale * coef)
            scaled_parts.append(penalty.value_times_sigma)
            divisors.append(self._penalty.sigma)
        on_host = torch.stack(scaled_parts).tolist()  # a single wait for the device
        parts = [part / divisor for part, divisor in zip(on_host, divisors, strict=True)]
        value = sum(parts)
        if not math.isfinite(value):
            value = math.inf
        rounding = ROUNDING * sum(abs(part) for part in parts)
        return SmoothedPoint(x, value, rounding, ridge_gradient, data, penalty)

    def gradient(self, point: SmoothedPoint) -> Tensor:
        """Return the gradient of φ in the coefficients."""
        gradient = point.ridge_gradient - self._problem.adjoint(point.data.weighted_multipliers)
        if point.penalty is not None:
            gradient -= self._column_scale * point.penalty.weighted_multipliers
        return gradient

    def hessian(self, point: SmoothedPoint) -> Hessian:
        """Return a generalised Hessian of φ, with a little curvature added to keep it definite."""
        curvature = self._data.curvature
        diagonal = self._ridge.add(self._added_curvature, alpha=curvature)
        if point.penalty is not None:
            of_penalty = point.penalty.smoothed.curvature * point.penalty.active_weights()
            diagonal += of_penalty * self._problem.mean_squares
        weights = point.data.active_weights()
        return Hessian(diagonal, weights, curvature, active_rows=weights.nonzero().squeeze(1))

    def rise(self, point: SmoothedPoint, direction: Tensor) -> Callable[[float], float]:
        """Return the increase of the slope in t along ``x − t direction``, as a function of t."""
        size = self._problem.size
        coef_change = direction[:size]
        rises = [point.data.rise(direction[size:])]
        if point.penalty is not None:
            rises.append(point.penalty.rise(self._column_scale * coef_change))
        ridge_curvature = float(coef_change.dot(self._ridge * coef_change))
        return lambda t: sum(rise(t) for rise in rises) + t * ridge_curvature

    def gradient_drop_on_recentering(self, point: SmoothedPoint) -> Tensor:
        """Return the fall in the gradient at ``point`` if the centres move to its multipliers.

        This assumes that σ and the active rows stay the same.
        """
        drop = self._problem.adjoint(point.data.active_move())
        if point.penalty is not None:
            drop = drop + self._column_scale * point.penalty.active_move()
        return drop

    def coefficients(self, point: SmoothedPoint) -> Tensor:
        """Return the coefficients at ``point``, with those at the penalty's kink set to zero.

        A coefficient is at the kink if its multiplier is strictly inside its bounds. Any that
        violates the sign constraint is set to zero too.
        """
        coef = point.x[: self._problem.size]
        if point.penalty is None:
            return coef
        at_kink = point.penalty.active_weights() > 0
        must_be_positive = point.penalty.smoothed.loss.upper == math.inf
        return coef.masked_fill(at_kink | (must_be_positive & (coef < 0)), 0.0)


def _penalty_weights(problem: TrainingProblem) -> Tensor:
    """Return the penalty's weight for each coefficient, which is zero for the intercept."""
    ones = problem.loss.weight.new_ones(problem.X.columns)
    return problem.with_intercept(problem.penalty.weights_like(ones))


def _added_curvature(problem: TrainingProblem, ridge: Tensor) -> Tensor:
    """Return what is added to the Hessian's diagonal, for each unit of the data's curvature."""
    if problem.whitened is not None:  # Newton's system adds its own, in the whitened basis
        return torch.zeros_like(ridge)
    share = ADDED_CURVATURE if problem.size <= problem.X.rows else ADDED_CURVATURE_WIDE
    added = problem.mean_squares * (problem.total_weight * share)
    return added.where(ridge == 0, 0.0)


def _initial_data_sigma_scale(problem: TrainingProblem) -> float:
    """Return the ratio of the data's σ to the round's, before any multipliers are known."""
    is_wide = problem.size > problem.X.rows
    if not (is_wide and problem.penalty.l2):
        return 1.0
    sum_of_squares = problem.total_weight * float(problem.mean_squares.mean())
    relative_to_ridge = sum_of_squares / problem.penalty.l2
    return min(INITIAL_WIDE_SIGMA / relative_to_ridge, 1.0)


def _slope_per_multiplier(problem: TrainingProblem, column_scale: Tensor) -> float | Tensor:
    """Return the slope of the penalty that a multiplier of size 1 stands for."""
    if problem.penalty.l1:
        return problem.penalty.l1
    return SIGN_CONSTRAINT_SLOPE * problem.total_weight * column_scale


def _penalty_as_loss(problem: TrainingProblem, weight: Tensor) -> Loss:
    """Return the L1 penalty and the sign constraint as a loss with a target of zero.

    A negative coefficient has a positive residual, so an infinite upper bound forbids it.
    """
    penalty_weights = _penalty_weights(problem)
    zeros = torch.zeros_like(penalty_weights)
    lower = -penalty_weights if problem.penalty.l1 else zeros
    upper = penalty_weights
    if problem.penalty.positive:
        upper = problem.with_intercept(zeros.new_full((problem.X.columns,), math.inf))
    return Loss(target=zeros, weight=weight, lower=lower, upper=upper)
