"""The piecewise linear or quadratic losses, and their smoothing by multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..prox.shrink import soft_threshold


@dataclass(frozen=True)
class Loss:
    """``Σ weightᵢ · max over lowerᵢ ≤ α ≤ upperᵢ of α r − tube |α| − softness α² / 2``.

    r is the residual ``targetᵢ − scoreᵢ``, and the maximiser α is the row's multiplier. The hinge,
    the ε-insensitive loss, their squares and the pinball loss all have this form.
    """

    target: Tensor
    weight: Tensor
    lower: Tensor
    upper: Tensor
    tube: float = 0.0
    softness: float = 0.0

    def take(self, rows: Tensor) -> Loss:
        columns = self.target, self.weight, self.lower, self.upper
        target, weight, lower, upper = (column[rows] for column in columns)
        return Loss(target, weight, lower, upper, self.tube, self.softness)

    def value(self, scores: Tensor) -> Tensor:
        r = self.target - scores
        r = soft_threshold(r, self.tube) if self.tube else r
        if not self.softness:
            return self.weight.dot(torch.maximum(self.lower * r, self.upper * r))
        alpha = (r / self.softness).clamp_(self.lower, self.upper)
        return self.weight.dot(alpha * (r - self.softness / 2 * alpha))

    def dual(self, alpha: Tensor) -> Tensor:
        """The loss's part of the dual objective."""
        gain = self.target
        if self.tube or self.softness:
            gain = gain - self.tube * alpha.sign() - self.softness / 2 * alpha
        return self.weight.dot(alpha * gain)


class SmoothLoss:
    """A loss made smooth by charging its multipliers ``(α − center)² / (2 sigma)`` for moving."""

    multipliers: Tensor  # at the scores of the last ``move_to``
    pull: Tensor  # the same times their weights: minus the gradient in the scores

    def __init__(self, loss: Loss, center: Tensor, sigma: float) -> None:
        self.loss, self.center, self.sigma = loss, center, sigma
        self.stiffness = 1 + sigma * loss.softness
        self.curvature = sigma / self.stiffness  # per unit of weight, on the active rows
        self._shift = center.add(loss.target, alpha=sigma)

    def _maximise(self, u: Tensor) -> tuple[Tensor, Tensor]:
        loss = self.loss
        u = soft_threshold(u, self.sigma * loss.tube) if loss.tube else u
        return u, (u / self.stiffness if loss.softness else u).clamp(loss.lower, loss.upper)

    def move_to(self, scores: Tensor) -> Tensor:
        """Sigma times the value, up to a constant."""
        self._u = self._shift.add(scores, alpha=-self.sigma)
        u, self.multipliers = self._maximise(self._u)
        self.pull = self.loss.weight * self.multipliers
        return self.pull.dot(u.add(self.multipliers, alpha=-self.stiffness / 2))

    def rise(self, change: Tensor) -> Callable[[float], float]:
        """How much the slope along ``−change`` has risen after a step of length t."""
        weighted = self.loss.weight * change

        def after(t: float) -> float:
            _, multipliers = self._maximise(self._u.add(change, alpha=t * self.sigma))
            return float(weighted.dot(multipliers.sub_(self.multipliers)))

        return after

    def active(self) -> Tensor:
        """Each row's weight if it is on a quadratic piece, and zero if not."""
        alpha = self.multipliers
        inside = (alpha > self.loss.lower).logical_and_(alpha < self.loss.upper)
        return self.loss.weight * (inside & (alpha != 0) if self.loss.tube else inside)

    def moved(self) -> float:
        """Twice what the multipliers are charged."""
        move = self.multipliers - self.center
        return float(move.dot(self.loss.weight * move)) / self.sigma
