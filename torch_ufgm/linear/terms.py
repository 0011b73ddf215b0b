"""The piecewise linear or quadratic losses, and their smoothing by multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..method.kinks import Interval, twice_proximal_term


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

    @cached_property
    def kink(self) -> Interval:
        return Interval(self.lower, self.upper, self.tube, self.softness)

    @cached_property
    def two_sided(self) -> bool:
        """Whether this is a regression."""
        return bool(((self.lower < 0) & (self.upper > 0)).all())

    def value(self, scores: Tensor) -> Tensor:
        return self.weight.dot(self.kink.value(self.target - scores))

    def dual(self, alpha: Tensor) -> Tensor:
        """The loss's part of the dual objective."""
        return self.weight.dot(alpha * self.kink.net(self.target, alpha))


class SmoothLoss:
    """A loss made smooth by charging its multipliers ``(α − center)² / (2 sigma)`` for moving."""

    multipliers: Tensor  # at the scores of the last ``move_to``
    pull: Tensor  # the same times their weights: minus the gradient in the scores

    def __init__(self, loss: Loss, center: Tensor, sigma: float) -> None:
        self.loss, self.center, self.sigma = loss, center, sigma
        self.stiffness = 1 + sigma * loss.softness
        self.curvature = sigma / self.stiffness  # per unit of weight, on the active rows
        self._shift = center.add(loss.target, alpha=sigma)

    def move_to(self, scores: Tensor) -> Tensor:
        """Sigma times the value, up to a constant."""
        self._u = self._shift.add(scores, alpha=-self.sigma)
        self.multipliers = self.loss.kink.maximiser(self._u, self.sigma)
        u = self.loss.kink.past_tube(self._u, self.sigma)
        self.pull = self.loss.weight * self.multipliers
        return self.pull.dot(u.add(self.multipliers, alpha=-self.stiffness / 2))

    def rise(self, change: Tensor) -> Callable[[float], float]:
        """How much the slope along ``−change`` has risen after a step of length t."""
        weighted = self.loss.weight * change

        def after(t: float) -> float:
            u = self._u.add(change, alpha=t * self.sigma)
            multipliers = self.loss.kink.maximiser(u, self.sigma)
            return float(weighted.dot(multipliers.sub_(self.multipliers)))

        return after

    def active(self) -> Tensor:
        """Each row's weight if it is on a quadratic piece, and zero if not."""
        return self.loss.weight * self.loss.kink.inside(self.multipliers)

    def moved(self) -> float:
        """Twice what the multipliers are charged."""
        return float(
            twice_proximal_term(self.multipliers, self.center, self.loss.weight, self.sigma)
        )
