"""The penalty on a linear model's coefficients w, and its convex conjugate.

The penalty is the weighted elastic net ``Σ weightsⱼ (l1 |wⱼ| + l2 wⱼ² / 2)``, optionally with the
constraint ``w ≥ 0``. It never applies to the intercept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..prox.shrink import ratio


@dataclass(frozen=True)
class CoefficientPenalty:
    """The penalty in the module's formula."""

    l1: float
    l2: float
    weights: Tensor | None = None  # one for each column of the data; None stands for ones
    positive: bool = False  # whether w must be at least zero

    @property
    def has_kinks(self) -> bool:
        """Whether the penalty is nonsmooth where a coefficient is zero."""
        return self.l1 != 0 or self.positive

    def weights_like(self, w: Tensor) -> Tensor:
        """Return the weights, or ones in the shape of w if there are none."""
        return torch.ones_like(w) if self.weights is None else self.weights

    def take_columns(self, columns: Tensor) -> CoefficientPenalty:
        """Return the penalty on the columns that these indices, or this mask, select."""
        return self if self.weights is None else replace(self, weights=self.weights[columns])

    def value(self, w: Tensor) -> float:
        """Return the penalty at w. The sign constraint is assumed to hold."""
        weighted = w if self.weights is None else self.weights * w
        value = self.l2 / 2 * float(weighted.dot(w))
        if self.l1:
            value += self.l1 * float(weighted.abs().sum())
        return value

    def magnitude(self, correlation: Tensor) -> Tensor:
        """Return ``|correlation|``, with zero where the sign constraint blocks its direction.

        ``correlation`` is minus the loss's gradient in w. The penalty's conjugate depends on it
        only through this magnitude.
        """
        return correlation.clamp_min(0) if self.positive else correlation.abs()

    def conjugate(self, magnitude: Tensor) -> float:
        """Return ``Σ max(magnitudeⱼ − l1 weightsⱼ, 0)² / (2 l2 weightsⱼ)``, for l2 above zero.

        Columns of weight zero are left out. The caller must check that their magnitude is zero.
        """
        excess = magnitude
        if self.l1:
            excess = (magnitude - self.l1 * self.weights_like(magnitude)).clamp_min_(0)
        scaled = excess if self.weights is None else ratio(excess, self.weights)
        return float(excess.dot(scaled)) / (2 * self.l2)
