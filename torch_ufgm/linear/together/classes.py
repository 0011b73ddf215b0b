"""Several classes' losses side by side, with a column for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...method.kinks import Interval
from ..terms import Loss


class Start(NamedTuple):
    w: Tensor
    intercept: float
    multipliers: Tensor
    iterations: int


@dataclass(frozen=True)
class Classes:
    target: Tensor
    weight: Tensor
    lower: Tensor
    upper: Tensor
    softness: float
    intercept: bool

    @classmethod
    def of(cls, losses: Sequence[Loss], intercept: bool) -> Classes:
        columns = zip(
            *((loss.target, loss.weight, loss.lower, loss.upper) for loss in losses), strict=True
        )
        target, weight, lower, upper = (torch.stack(column, 1) for column in columns)
        return cls(target, weight, lower, upper, losses[0].softness, intercept)

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Classes:
        target, weight, lower, upper = map(pick, (self.target, self.weight, self.lower, self.upper))
        return replace(self, target=target, weight=weight, lower=lower, upper=upper)

    def clip(self, u: Tensor) -> Tensor:
        return u.clamp(self.lower, self.upper)

    def value(self, scores: Tensor) -> Tensor:
        kink = Interval(self.lower, self.upper, softness=self.softness)
        return dots(self.weight, kink.value(self.target - scores))

    def dual(self, alpha: Tensor) -> Tensor:
        return dots(self.weight * alpha, self.target.add(alpha, alpha=-self.softness / 2))

    def balance(self, u: Tensor) -> Tensor:
        """Lower u, in place, by the shift at which its multipliers about sum to zero."""
        total = u.new_zeros(u.shape[1])
        for _ in range(2 * self.intercept):  # Newton's method, which starts close
            alpha = self.clip(u)
            free = dots(self.weight, (alpha == u).to(u)).clamp_min_(self.weight.amax(0))
            shift = dots(self.weight, alpha) / free
            u -= shift
            total += shift
        return total


def dots(first: Tensor, second: Tensor) -> Tensor:
    """Column by column."""
    return (first * second).sum(0)


def starts(W: Tensor, b: Tensor, alpha: Tensor, iterations: int) -> list[Start]:
    columns = zip(W.T.contiguous(), b.tolist(), alpha.T.contiguous(), strict=True)
    return [Start(*column, iterations) for column in columns]
