"""The penalty on a linear model's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..prox.shrink import ratio


@dataclass(frozen=True)
class Penalty:
    """``Σ weightsⱼ (l1 |wⱼ| + l2 wⱼ² / 2)``, and perhaps ``w ≥ 0``. No weights means ones."""

    l1: float
    l2: float
    weights: Tensor | None = None
    positive: bool = False

    @property
    def kinked(self) -> bool:
        return bool(self.l1) or self.positive

    def each(self, like: Tensor) -> Tensor:
        return torch.ones_like(like) if self.weights is None else self.weights

    def take(self, columns: Tensor) -> Penalty:
        return self if self.weights is None else replace(self, weights=self.weights[columns])

    def value(self, w: Tensor) -> float:
        weighted = w if self.weights is None else self.weights * w
        value = self.l2 / 2 * float(weighted.dot(w))
        return value + self.l1 * float(weighted.abs().sum()) if self.l1 else value

    def push(self, slope: Tensor) -> Tensor:
        """How hard the data's ``slope`` pulls each coefficient in a way that it may go."""
        return slope.clamp_min(0) if self.positive else slope.abs()

    def conjugate(self, push: Tensor) -> float:
        """What the coefficients that have a ridge can gain from that."""
        if not self.l2:
            return 0.0
        excess = (push - self.l1 * self.each(push)).clamp_min_(0) if self.l1 else push
        return float(
            excess.dot(excess if self.weights is None else ratio(excess, self.weights))
        ) / (2 * self.l2)
