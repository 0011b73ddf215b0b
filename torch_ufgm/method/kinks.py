"""Kinks as maxima over multipliers, and their smoothing. The optimizer and ``linear`` share this.

A kink is a convex function of a residual r, of the form

    h(r) = max over α in C of ⟨α, r⟩ − cost(α).

Subtracting the proximal term ``‖α − center‖² / 2σ`` inside the maximum makes h smooth, as in the
method of multipliers. The maximiser α is then the gradient of the smoothed function, and it depends
on r only through ``u = center + σ r``.

There is a class for each shape of C, and all have the same methods.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..prox.shrink import clip, onto_simplex, ratio, soft_threshold

# A multiplier within this many machine epsilons of the unit sphere counts as lying on it.
# Raising it counts fewer multipliers as strictly inside the ball.
SPHERE_ROUNDINGS = 8


class MaximiserJacobian(NamedTuple):
    """The maximiser's derivative in u: ``diag(diagonal) − v vᵀ`` along the last dimension."""

    diagonal: Tensor
    rank_one: Tensor | None  # v, or None if the entries do not interact


@dataclass(frozen=True)
class Interval:
    """An entrywise kink: ``lower ≤ α ≤ upper``, with ``cost(α) = tube |α| + softness α² / 2``.

    The bounds (−1, 1) give ``|r|``, and (0, 1) give ``max(r, 0)``. A ``tube`` makes h zero for
    ``|r| ≤ tube``. A ``softness`` replaces the corner by a quadratic piece, as in Huber's loss.
    """

    lower: float | Tensor
    upper: float | Tensor
    tube: float = 0.0
    softness: float = 0.0

    def past_tube(self, u: Tensor, sigma: float | Tensor = 1.0) -> Tensor:
        """Return u moved toward zero by ``sigma * tube``, stopping at zero."""
        return soft_threshold(u, sigma * self.tube) if self.tube else u

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        """Return the α of the smoothed kink, for ``u = center + sigma r``."""
        unclipped = self.past_tube(u, sigma)
        if self.softness:
            unclipped = unclipped / (1 + sigma * self.softness)
        return clip(unclipped, self.lower, self.upper)

    def value(self, r: Tensor) -> Tensor:
        """Return h(r), without smoothing."""
        r = self.past_tube(r)
        if self.softness:
            alpha = clip(r / self.softness, self.lower, self.upper)
            return alpha * (r - self.softness / 2 * alpha)
        # The two most common kinks take a single pass over r.
        if not isinstance(self.upper, Tensor) and self.upper == 1:
            if self.lower == -1:
                return r.abs()
            if self.lower == 0:
                return r.relu()
        return torch.maximum(self.lower * r, self.upper * r)

    def subgradient(self, r: Tensor) -> Tensor:
        """Return a subgradient of h at r. This holds only for a kink without softness."""
        r = self.past_tube(r)
        is_positive = (r > 0).to(r.dtype)
        is_negative = (r < 0).to(r.dtype)
        return is_positive * self.upper + is_negative * self.lower

    def net(self, r: Tensor, alpha: Tensor) -> Tensor:
        """Return r net of the cost: ``α * net(r, α)`` equals ``α r − cost(α)``."""
        if self.tube or self.softness:
            return r - self.tube * alpha.sign() - self.softness / 2 * alpha
        return r

    def inside(self, alpha: Tensor) -> Tensor:
        """Return a mask of the entries where α can move both ways, which is where r is at a kink.

        With a tube, the cost has a corner at zero, which holds α as a bound does.
        """
        inside = (alpha > self.lower).logical_and_(alpha < self.upper)
        return inside & (alpha != 0) if self.tube else inside

    def jacobian(self, u: Tensor, alpha: Tensor) -> MaximiserJacobian:
        """Return the derivative of the maximiser ``alpha`` in u, times ``1 + σ softness``."""
        return MaximiserJacobian(self.inside(alpha).to(u.dtype), None)

    def spread(self, r: Tensor) -> Tensor:
        """Return each entry's distance from the kink at zero, divided by the width of C."""
        return r.abs() / (self.upper - self.lower)


class _Reducing:
    """A kink that reduces the last dimension of r to one value. Its multipliers have no cost."""

    def net(self, r: Tensor, alpha: Tensor) -> Tensor:
        """Return r net of the cost, which is r itself."""
        return r


class Largest(_Reducing):
    """The maximum along the last dimension: C is the simplex."""

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        """Return the α of the smoothed kink, which is the projection of u onto the simplex."""
        return onto_simplex(u, 1.0)

    def value(self, r: Tensor) -> Tensor:
        return r.amax(-1)

    def subgradient(self, r: Tensor) -> Tensor:
        """Return equal weights on the entries that attain the maximum."""
        tied = (r == r.amax(-1, keepdim=True)).to(r.dtype)
        return tied / tied.sum(-1, keepdim=True)

    def inside(self, alpha: Tensor) -> Tensor:
        """Return a mask of the entries that share the maximum with another entry."""
        return (alpha > 0) & (alpha < 1)

    def jacobian(self, u: Tensor, alpha: Tensor) -> MaximiserJacobian:
        """Return the projection onto the directions within the face that holds ``alpha``."""
        face = (alpha > 0).to(u.dtype)
        return MaximiserJacobian(face, face / face.sum(-1, keepdim=True).sqrt())

    def spread(self, r: Tensor) -> Tensor:
        """Return each entry's distance below the maximum."""
        return r.amax(-1, keepdim=True) - r


class Length(_Reducing):
    """The ℓ2 norm along the last dimension: C is the unit ball."""

    def maximiser(self, u: Tensor, sigma: float | Tensor) -> Tensor:
        """Return the α of the smoothed kink, which is the projection of u onto the ball."""
        return u / self.value(u).clamp_min(1).unsqueeze(-1)

    def value(self, r: Tensor) -> Tensor:
        return torch.linalg.vector_norm(r, dim=-1)

    def subgradient(self, r: Tensor) -> Tensor:
        """Return ``r / ‖r‖``, or zero where r is zero."""
        return ratio(r, self.value(r).unsqueeze(-1))

    def inside(self, alpha: Tensor) -> Tensor:
        """Return a mask of the entries whose vector α lies strictly inside the ball."""
        is_inside = self.value(alpha) < 1 - SPHERE_ROUNDINGS * torch.finfo(alpha.dtype).eps
        return is_inside.unsqueeze(-1).expand_as(alpha)

    def jacobian(self, u: Tensor, alpha: Tensor) -> MaximiserJacobian:
        """Return ``(I − α αᵀ) / ‖u‖`` where u is outside the ball, and the identity elsewhere."""
        factor = self.value(u).clamp_min(1).reciprocal().unsqueeze(-1)
        rank_one = (alpha * factor.sqrt()).where(factor < 1, 0.0)
        return MaximiserJacobian(factor.expand_as(u), rank_one)

    def spread(self, r: Tensor) -> Tensor:
        """Return each vector's distance from the kink at zero, divided by the ball's diameter."""
        return self.value(r) / 2


Kink = Interval | Largest | Length


class KinkDescription(NamedTuple):
    """A kink as plain values, which a compiled graph or a checkpoint can hold."""

    kind: str  # "interval", "max" or "norm"
    form: list[float]  # the fields of an ``Interval`` in order, and empty for the other kinds


def described(kink: Kink) -> KinkDescription:
    """Return the plain values of a kink. An ``Interval`` must have scalar bounds."""
    if isinstance(kink, Interval):
        form = [float(kink.lower), float(kink.upper), kink.tube, kink.softness]
        return KinkDescription("interval", form)
    if isinstance(kink, Largest):
        return KinkDescription("max", [])
    return KinkDescription("norm", [])


def kink_of(kind: str, form: list[float]) -> Kink:
    """Return the kink that has this description. It is the inverse of ``described``."""
    if kind == "interval":
        return Interval(*form)
    if kind == "max":
        return Largest()
    return Length()


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product of two tensors of the same shape."""
    return first.dot(second) if first.ndim == 1 else first.flatten().dot(second.flatten())


def twice_proximal_term(
    alpha: Tensor, center: Tensor, weight: Tensor | None, sigma: float | Tensor
) -> Tensor:
    """Return ``Σ weight (α − center)² / σ``. A ``weight`` of None stands for ones."""
    move = alpha - center
    weighted = move if weight is None else move * weight
    if isinstance(sigma, Tensor) and sigma.ndim > 0:
        return dot(weighted, move / sigma)
    return dot(weighted, move) / sigma
