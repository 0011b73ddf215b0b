"""Kinks as maxima over multipliers, and their smoothing. The optimizer and ``linear`` share this.

A kink is ``h(r) = max over α in C of ⟨α, r⟩ − cost(α)``. Charging ``‖α − center‖² / 2σ`` for moving
α makes it smooth. The maximiser is then the gradient, and depends only on ``center + σ r``.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..prox.shrink import clip, onto_simplex, ratio, soft_threshold

Derivative = tuple[Tensor, Tensor | None]
"""How the maximiser moves with u: ``diag(first) − second secondᵀ`` along the last dimension."""


@dataclass(frozen=True)
class Interval:
    """Entry by entry: ``lower ≤ α ≤ upper``, at the cost ``tube |α| + softness α² / 2``."""

    lower: float | Tensor
    upper: float | Tensor
    tube: float = 0.0
    softness: float = 0.0

    def past_tube(self, u: Tensor, sigma: float | Tensor = 1.0) -> Tensor:
        return soft_threshold(u, sigma * self.tube) if self.tube else u

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        """For ``u = center + sigma r``."""
        u = self.past_tube(u, sigma)
        return clip(u / (1 + sigma * self.softness) if self.softness else u, self.lower, self.upper)

    def value(self, r: Tensor) -> Tensor:
        r = self.past_tube(r)
        if self.softness:
            alpha = clip(r / self.softness, self.lower, self.upper)
            return alpha * (r - self.softness / 2 * alpha)
        if not isinstance(self.upper, Tensor) and self.upper == 1 and self.lower in (-1, 0):
            return r.abs() if self.lower else r.relu()  # the usual kinks take one pass
        return torch.maximum(self.lower * r, self.upper * r)

    def subgradient(self, r: Tensor) -> Tensor:
        r = self.past_tube(r)
        return (r > 0).to(r.dtype) * self.upper + (r < 0).to(r.dtype) * self.lower

    def net(self, r: Tensor, alpha: Tensor) -> Tensor:
        """``r − cost(α) / α``, so that α times this is what α earns."""
        if self.tube or self.softness:
            return r - self.tube * alpha.sign() - self.softness / 2 * alpha
        return r

    def inside(self, alpha: Tensor) -> Tensor:
        """Where α is free to move, which is where r is at a kink."""
        inside = (alpha > self.lower).logical_and_(alpha < self.upper)
        return inside & (alpha != 0) if self.tube else inside

    def jacobian(self, u: Tensor, alpha: Tensor) -> Derivative:
        return self.inside(alpha).to(u.dtype), None

    def spread(self, r: Tensor) -> Tensor:
        """How far each entry is from a kink, for each unit that α can move."""
        return r.abs() / (self.upper - self.lower)


class _Reducing:
    """A kink that turns each row into one value."""

    def net(self, r: Tensor, alpha: Tensor) -> Tensor:
        return r


class Largest(_Reducing):
    """The maximum along the last dimension: α lies on the simplex."""

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        return onto_simplex(u, 1.0)

    def value(self, r: Tensor) -> Tensor:
        return r.amax(-1)

    def subgradient(self, r: Tensor) -> Tensor:
        tied = (r == r.amax(-1, keepdim=True)).to(r.dtype)
        return tied / tied.sum(-1, keepdim=True)

    def inside(self, alpha: Tensor) -> Tensor:
        return (alpha > 0) & (alpha < 1)

    def jacobian(self, u: Tensor, alpha: Tensor) -> Derivative:
        face = (alpha > 0).to(u.dtype)
        return face, face / face.sum(-1, keepdim=True).sqrt()

    def spread(self, r: Tensor) -> Tensor:
        return r.amax(-1, keepdim=True) - r


class Length(_Reducing):
    """The ℓ2 norm along the last dimension: α lies in the unit ball."""

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        return u / self.value(u).clamp_min(1).unsqueeze(-1)

    def value(self, r: Tensor) -> Tensor:
        return torch.linalg.vector_norm(r, dim=-1)

    def subgradient(self, r: Tensor) -> Tensor:
        return ratio(r, self.value(r).unsqueeze(-1))

    def inside(self, alpha: Tensor) -> Tensor:
        short = self.value(alpha) < 1 - 8 * torch.finfo(alpha.dtype).eps
        return short.unsqueeze(-1).expand_as(alpha)

    def jacobian(self, u: Tensor, alpha: Tensor) -> Derivative:
        shrink = self.value(u).clamp_min(1).reciprocal().unsqueeze(-1)
        return shrink.expand_as(u), alpha * shrink.sqrt() * (shrink < 1)

    def spread(self, r: Tensor) -> Tensor:
        return self.value(r) / 2


Kink = Interval | Largest | Length


def kink_of(kind: str, form: list[float]) -> Kink:
    """From plain values, which a compiled graph or a checkpoint can hold."""
    return Interval(*form) if kind == "interval" else Largest() if kind == "max" else Length()


def described(kink: Kink) -> tuple[str, list[float]]:
    if isinstance(kink, Interval):
        return "interval", [float(kink.lower), float(kink.upper), kink.tube, kink.softness]
    return "max" if isinstance(kink, Largest) else "norm", []


def dot(first: Tensor, second: Tensor) -> Tensor:
    return first.dot(second) if first.ndim == 1 else first.flatten().dot(second.flatten())


def twice_the_charge(
    alpha: Tensor, center: Tensor, weight: Tensor | None, sigma: float | Tensor
) -> Tensor:
    move = alpha - center
    weighted = move if weight is None else move * weight
    if isinstance(sigma, Tensor) and sigma.ndim:
        return dot(weighted, move / sigma)
    return dot(weighted, move) / sigma
