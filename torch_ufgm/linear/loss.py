"""The estimators' piecewise linear or quadratic losses, and their smoothing.

With the residual ``rᵢ = targetᵢ − scoreᵢ``, every loss has the form

    Σ weightᵢ · max over lowerᵢ ≤ α ≤ upperᵢ of (α rᵢ − tube |α| − softness α² / 2).

The maximiser αᵢ is the row's multiplier. The hinge, the ε-insensitive loss, their squares and the
pinball loss all have this form. The method of multipliers makes it smooth by subtracting the
proximal term ``(α − centerᵢ)² / 2σ`` inside each maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ..method.kinks import Interval, twice_proximal_term


@dataclass(frozen=True)
class Loss:
    """The loss in the module's formula. Each tensor has one entry for each row of the data."""

    target: Tensor
    weight: Tensor
    lower: Tensor
    upper: Tensor
    tube: float = 0.0  # residuals up to this size have no loss
    softness: float = 0.0  # zero for a piecewise linear loss, and 1/2 for a squared one

    @cached_property
    def kink(self) -> Interval:
        """The unweighted loss of each row, as a function of its residual."""
        return Interval(self.lower, self.upper, self.tube, self.softness)

    @cached_property
    def is_regression(self) -> bool:
        """Whether every row is penalised for residuals of both signs."""
        return bool(((self.lower < 0) & (self.upper > 0)).all())

    def take_rows(self, rows: Tensor) -> Loss:
        """Return the loss of the rows with these indices."""
        return replace(
            self,
            target=self.target[rows],
            weight=self.weight[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
        )

    def clip(self, alpha: Tensor) -> Tensor:
        """Return the nearest multipliers that are within their bounds."""
        return alpha.clamp(self.lower, self.upper)

    def value(self, scores: Tensor) -> Tensor:
        return self.weight.dot(self.kink.value(self.target - scores))

    def dual(self, alpha: Tensor) -> Tensor:
        """Return ``Σ weight (α target − tube |α| − softness α² / 2)``, its part of the dual."""
        return self.weight.dot(alpha * self.kink.net(self.target, alpha))


class SmoothedLoss:
    """A loss that is smoothed by the proximal term ``(α − center)² / (2 sigma)``."""

    def __init__(self, loss: Loss, center: Tensor, sigma: float) -> None:
        self.loss = loss
        self.center = center
        self.sigma = sigma
        # Sigma times the curvature in α of the expression that is maximised.
        self._concavity = 1 + sigma * loss.softness
        # The second derivative in the score of an active row, for each unit of its weight.
        self.curvature = sigma / self._concavity
        self._u_at_zero_scores = center.add(loss.target, alpha=sigma)

    def evaluate(self, scores: Tensor) -> LossEvaluation:
        """Return the multipliers, the gradient and the value at these scores."""
        kink = self.loss.kink
        u = self._u_at_zero_scores.add(scores, alpha=-self.sigma)
        multipliers = kink.maximiser(u, self.sigma)
        weighted = self.loss.weight * multipliers
        net = kink.past_tube(u, self.sigma).add(multipliers, alpha=-self._concavity / 2)
        return LossEvaluation(self, u, multipliers, weighted, weighted.dot(net))


@dataclass(frozen=True)
class LossEvaluation:
    """A smoothed loss at one vector of scores."""

    smoothed: SmoothedLoss
    u: Tensor  # center + sigma · residual, which determines the multipliers
    multipliers: Tensor
    weighted_multipliers: Tensor  # minus the gradient in the scores
    value_times_sigma: Tensor  # up to a constant that does not depend on the scores

    def active_weights(self) -> Tensor:
        """Return each row's weight if it is active, meaning on a quadratic piece, and else zero."""
        loss = self.smoothed.loss
        return loss.weight.where(loss.kink.inside(self.multipliers), 0.0)

    def active_move(self) -> Tensor:
        """Return ``weight (α − center)`` on the active rows, and zero on the others."""
        return self.active_weights() * (self.multipliers - self.smoothed.center)

    def rise(self, change: Tensor) -> Callable[[float], float]:
        """Return the increase of the slope in t along ``scores − t change``, as a function of t."""
        loss = self.smoothed.loss
        sigma = self.smoothed.sigma
        weighted_change = loss.weight * change

        def after(t: float) -> float:
            multipliers = loss.kink.maximiser(self.u.add(change, alpha=t * sigma), sigma)
            return float(weighted_change.dot(multipliers.sub_(self.multipliers)))

        return after

    def twice_proximal_term(self) -> float:
        """Return ``Σ weight (α − center)² / sigma``."""
        smoothed = self.smoothed
        weight = smoothed.loss.weight
        return float(twice_proximal_term(self.multipliers, smoothed.center, weight, smoothed.sigma))
