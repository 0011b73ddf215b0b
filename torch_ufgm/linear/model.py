"""A linear model's training problem, and the duality gap that certifies a solution."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..prox.shrink import ratio, soft_threshold
from .design import Design
from .terms import Loss

ROUNDING = 64 * torch.finfo(torch.float64).eps


@dataclass
class Model:
    """Minimise ``loss(X w + b) + l1 ‖w‖₁ + (l2 / 2) ‖w‖²``. Coefficients are w, then b if any."""

    X: Design
    loss: Loss
    l1: float
    l2: float
    intercept: bool

    def __post_init__(self) -> None:
        self.size = self.X.columns + self.intercept
        self.mass = float(self.loss.weight.sum())
        squares = self.X.column_squares(self.loss.weight) / self.mass
        if not squares.isfinite().all():
            raise ValueError("the features are too large: their squares overflow float64")
        self.squares = self.padded(squares.masked_fill(squares == 0, 1.0), 1.0)  # weighted means
        # Regression starts from the median, so that an offset in the target changes nothing.
        two_sided = self.intercept and bool((self.loss.lower * self.loss.upper < 0).all())
        self.offset = self._middle() if two_sided else 0.0

    def _middle(self) -> float:
        values, order = self.loss.target.sort()
        if values[-1] - values[0] <= 2 * self.loss.tube:  # the tube holds every target
            return float(values[0] + values[-1]) / 2
        below = self.loss.weight[order].cumsum(0) < self.mass * (0.5 - 1e-12)
        return float(values[below.sum()])

    def padded(self, values: Tensor, for_intercept: float = 0.0) -> Tensor:
        if not self.intercept:
            return values
        return torch.nn.functional.pad(values, (0, 1), value=for_intercept)

    def scores(self, coef: Tensor, X: Design | None = None) -> Tensor:
        X = X or self.X
        return X.mv(coef[:-1]).add_(coef[-1]) if self.intercept else X.mv(coef)

    def back(self, pull: Tensor, X: Design | None = None) -> Tensor:
        """The transpose of ``scores``."""
        product = (X or self.X).rmv(pull)
        return torch.cat([product, pull.sum(0, keepdim=True)]) if self.intercept else product

    def objective(self, coef: Tensor) -> float:
        w = coef[: self.X.columns]
        value = float(self.loss.value(self.scores(coef))) + self.l2 / 2 * float(w.dot(w))
        return value + self.l1 * float(w.abs().sum()) if self.l1 else value

    def lower_bound(self, alpha: Tensor, coef: Tensor) -> float:
        """The dual objective at a feasible point near ``alpha``; never below 0, which is one too.

        Shrinking multipliers toward zero keeps them within their bounds.
        """
        loss = self.loss
        alpha = alpha.clamp(loss.lower, loss.upper)
        if self.intercept:  # the multipliers must balance: shrink the heavier side
            up, down = alpha.clamp_min(0), alpha.clamp_max(0)
            sums = float(loss.weight.dot(up)), -float(loss.weight.dot(down))
            if not min(sums) > 0:
                return 0.0
            alpha = up.mul_(min(sums) / sums[0]).add_(down, alpha=min(sums) / sums[1])
        pull = loss.weight * alpha
        slope = self.X.rmv(pull)
        if self.l2:
            slope = soft_threshold(slope, self.l1) if self.l1 else slope
            return max(0.0, float(loss.dual(alpha)) - float(slope.dot(slope)) / (2 * self.l2))
        # With no ridge, |slope| must be at most l1, up to the rounding of its own sums.
        d = self.X.columns
        blur = ROUNDING * (self.squares[:d] * self.mass * pull.dot(alpha)).sqrt()
        size = slope.abs()
        share = float(ratio(self.l1, size).masked_fill(size <= self.l1 + blur, 1.0).min())
        excess = (share * size - self.l1).clamp_min(0)
        return max(0.0, float(loss.dual(share * alpha) - excess.dot(coef[:d].abs())))

    def gap(self, objective: float, lower_bound: float) -> float:
        """The relative gap. A perfect unpenalised fit has none, though its optimum is 0."""
        loss, perfect = self.loss, 0.0
        if not (self.l1 or self.l2):
            perfect = ROUNDING * float(loss.weight.dot(loss.target.abs()))
        return 0.0 if objective <= perfect else max(objective - lower_bound, 0.0) / objective
