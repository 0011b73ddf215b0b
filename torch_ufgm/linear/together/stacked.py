"""The hinge losses of several classes side by side, in matrices with one column for each class.

With the residual ``r = target − score``, the loss of a class is

    Σ over rows of weight · max over lower ≤ α ≤ upper of (α r − softness α² / 2).

The methods in this folder find the multipliers α as ``clip(u)``, where u is an affine function of
the residual. A row is active if its u is not clipped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...method.kinks import Interval
from ...prox.shrink import ratio
from ..loss import Loss

# The Newton steps on the intercepts in one call of ``balance_``. They start close to the solution.
# Raising it balances the multipliers better, with more passes over the rows.
BALANCING_STEPS = 2


class HeadStart(NamedTuple):
    """An approximate solution for one class."""

    w: Tensor
    intercept: float
    multipliers: Tensor
    iterations: int  # the iterations that were spent on all the classes together


@dataclass(frozen=True)
class StackedLosses:
    """The losses in the module's formula. Each tensor has the shape (rows, classes)."""

    target: Tensor
    weight: Tensor
    lower: Tensor
    upper: Tensor
    softness: float  # zero for the hinge, and 1/2 for its square
    has_intercept: bool

    @classmethod
    def of(cls, losses: Sequence[Loss], has_intercept: bool) -> StackedLosses:
        """Stack losses that have the same softness, and no tube."""
        return cls(
            target=torch.stack([loss.target for loss in losses], 1),
            weight=torch.stack([loss.weight for loss in losses], 1),
            lower=torch.stack([loss.lower for loss in losses], 1),
            upper=torch.stack([loss.upper for loss in losses], 1),
            softness=losses[0].softness,
            has_intercept=has_intercept,
        )

    def select(self, pick: Callable[[Tensor], Tensor]) -> StackedLosses:
        """Return the losses of the entries that ``pick`` selects from each matrix."""
        return replace(
            self,
            target=pick(self.target),
            weight=pick(self.weight),
            lower=pick(self.lower),
            upper=pick(self.upper),
        )

    def take_classes(self, classes: Tensor) -> StackedLosses:
        """Return the losses of the classes with these indices."""
        return self.select(lambda matrix: matrix[:, classes])

    def divided_by(self, factor: float) -> StackedLosses:
        return replace(self, weight=self.weight / factor)

    def clip(self, u: Tensor) -> Tensor:
        """Return the nearest multipliers that are within their bounds."""
        return u.clamp(self.lower, self.upper)

    def value(self, scores: Tensor) -> Tensor:
        """Return each class's loss."""
        kink = Interval(self.lower, self.upper, softness=self.softness)
        return column_dots(self.weight, kink.value(self.target - scores))

    def dual(self, alpha: Tensor) -> Tensor:
        """Return ``Σ weight (α target − softness α² / 2)``, each loss's part of its dual."""
        return column_dots(self.weight * alpha, self.target.add(alpha, alpha=-self.softness / 2))

    def balance_(self, u: Tensor) -> Tensor:
        """Shift each column of u down in place, until ``Σ weight · clip(u)`` is about zero.

        That is the optimality condition of an intercept. Return each column's shift, which is zero
        if there is no intercept.
        """
        total = u.new_zeros(u.shape[1])
        if not self.has_intercept:
            return total
        for _ in range(BALANCING_STEPS):
            alpha = self.clip(u)
            active_weight = column_dots(self.weight, active_indicator(alpha, u))
            # The floor keeps the step finite where no row is active.
            derivative = active_weight.clamp_min_(self.weight.amax(0))
            shift = column_dots(self.weight, alpha) / derivative
            u -= shift
            total += shift
        return total

    def absorbed_by_intercept(self, score_change: Tensor, curvatures: Tensor) -> Tensor:
        """Return the part of a change in the scores that each optimal intercept would cancel.

        It is the mean change, weighted by the rows' ``curvatures``, or zero with no intercept.
        """
        if not self.has_intercept:
            return score_change.new_zeros(score_change.shape[1])
        return ratio(column_dots(curvatures, score_change), curvatures.sum(0))


def active_indicator(alpha: Tensor, u: Tensor) -> Tensor:
    """Return the derivative of ``alpha = clip(u)``: 1 where u was not clipped, and else 0."""
    return (alpha == u).to(u.dtype)


def column_dots(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product of each column of ``first`` with the same column of ``second``."""
    return (first * second).sum(0)


def split_by_class(W: Tensor, b: Tensor, alpha: Tensor, iterations: int) -> list[HeadStart]:
    """Return a start for each column of the weights W, the intercepts b and the multipliers."""
    per_class = zip(W.T.contiguous(), b.tolist(), alpha.T.contiguous(), strict=True)
    return [
        HeadStart(w, intercept, multipliers, iterations) for w, intercept, multipliers in per_class
    ]
