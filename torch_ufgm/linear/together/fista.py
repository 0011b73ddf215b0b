"""Accelerated proximal gradient steps for several classes with the squared hinge.

This is FISTA (Beck and Teboulle, 2009) in the metric M of the Hessian's diagonal:

    W⁺ = prox(V − ∇loss(V) / (L M)),    V⁺ = W⁺ + momentum (W⁺ − W).

Each class has its own column of W, and its own L, which is found by backtracking. Its momentum
restarts when a step opposes the direction of travel (O'Donoghue and Candès, 2015). The intercepts
are kept optimal throughout. An iteration takes one product with X and one with its transpose.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...prox.shrink import ratio, soft_threshold
from ..design import SparseDesign
from ..penalty import CoefficientPenalty
from .stacked import StackedLosses, active_indicator, column_dots

# The share of its curvature that every row adds to the metric, even on a flat piece of the loss.
# Raising it shortens the steps on columns that few active rows use.
INACTIVE_CURVATURE = 0.02
# The factor on L after an accepted step. Raising it toward 1 lengthens the steps more slowly, and
# has fewer of them rejected.
L_DECREASE = 0.9
# The least factor on L after a rejected step. Raising it repeats fewer rejections, with shorter
# steps.
MIN_L_INCREASE = 1.3
# The momentum after k steps without a restart is k / (k + this). Raising it builds momentum up
# more slowly.
MOMENTUM_DELAY = 3


class FistaVariables(NamedTuple):
    """The last dimension of each tensor runs over the classes."""

    W: Tensor  # the coefficients
    b: Tensor  # the intercepts
    L: Tensor  # the inverse step sizes, in the metric


class Fista:
    """One run of the method, with a fixed metric."""

    def __init__(
        self,
        X: SparseDesign,
        losses: StackedLosses,
        penalty: CoefficientPenalty,
        start: FistaVariables,
        active: Tensor,
    ) -> None:
        """``active`` masks the rows that are on the quadratic piece of each class's loss."""
        self._X = X
        self._losses = losses
        self._penalty = penalty
        self._penalty_weights = penalty.weights_like(start.W[:, 0])[:, None]
        self._row_curvatures = losses.weight / losses.softness  # on the quadratic piece
        shares = active.float() + INACTIVE_CURVATURE
        metric = X.column_squares(self._row_curvatures * shares)
        self._metric = metric.clamp_min_(torch.finfo(metric.dtype).eps)
        self._W = start.W
        self._b = start.b
        self._L = start.L
        self._scores = X.mm(start.W)  # without the intercepts
        self._V = start.W  # the extrapolated point, from which the next step is taken
        self._V_scores = self._scores
        self._streak = torch.zeros_like(start.b)  # the accepted steps since the last restart

    def run(self, iterations: int) -> FistaVariables:
        """Try so many steps, and return the variables after them."""
        for _ in range(iterations):
            self._try_step()
        return FistaVariables(self._W, self._b, self._L)

    def _try_step(self) -> None:
        """Try one step for every class. A class whose L proves too small only raises its L."""
        losses = self._losses
        u = (losses.target - self._V_scores - self._b) / losses.softness
        self._b = self._b + losses.balance_(u) * losses.softness
        alpha = losses.clip(u)
        trial = self._prox_gradient_point(alpha)
        trial_scores = self._X.mm(trial)

        move = trial - self._V
        metric_move = self._metric * move
        slope_increase = self._slope_increase(u, alpha, trial_scores - self._V_scores)
        needed_L = ratio(slope_increase, column_dots(metric_move, move))
        accepted = needed_L <= self._L
        raised_L = needed_L.maximum(MIN_L_INCREASE * self._L)
        self._L = (L_DECREASE * self._L).where(accepted, raised_L)

        keeps_direction = column_dots(metric_move, trial - self._W) >= 0
        streak = (self._streak + 1).where(keeps_direction, 0.0)
        self._streak = streak.where(accepted, self._streak)
        self._advance(trial, trial_scores, accepted)

    def _prox_gradient_point(self, alpha: Tensor) -> Tensor:
        """Return the proximal gradient step from V, where the multipliers are ``alpha``."""
        penalty = self._penalty
        step = 1 / (self._L * self._metric)
        descended = self._V.addcmul(step, self._X.rmm(self._losses.weight * alpha))
        point = soft_threshold(descended, step * (penalty.l1 * self._penalty_weights))
        if penalty.l2:
            point = point / (1 + step * (penalty.l2 * self._penalty_weights))
        if penalty.positive:
            point.clamp_min_(0)
        return point

    def _slope_increase(self, u: Tensor, alpha: Tensor, score_change: Tensor) -> Tensor:
        """Return ``⟨∇loss(trial) − ∇loss(V), trial − V⟩``, with the intercepts following the move.

        ``alpha`` are the multipliers at V, and ``u`` the same before clipping.
        """
        losses = self._losses
        curvatures = self._row_curvatures * active_indicator(alpha, u)
        change = score_change - losses.absorbed_by_intercept(score_change, curvatures)
        trial_alpha = losses.clip(u - change / losses.softness)
        return column_dots(losses.weight * change, alpha - trial_alpha)

    def _advance(self, trial: Tensor, trial_scores: Tensor, accepted: Tensor) -> None:
        """Move the classes in the mask ``accepted`` to the trial, and extrapolate beyond it."""
        momentum = self._streak / (self._streak + MOMENTUM_DELAY)
        self._V = trial.lerp(self._W, -momentum).where(accepted, self._V)
        self._V_scores = trial_scores.lerp(self._scores, -momentum).where(accepted, self._V_scores)
        self._W = trial.where(accepted, self._W)
        self._scores = trial_scores.where(accepted, self._scores)
