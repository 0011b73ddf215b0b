"""Boxes, balls, simplices and cones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .arguments import Values, check_dim, check_matrix, nonnegative, number_or_tensor, positive
from .base import BoundedSet, ConvexSet
from .shrink import (
    clip,
    indicate,
    on_singular_values,
    onto_l1_ball,
    onto_simplex,
    ratio,
    rows,
    unrows,
)


class Box(ConvexSet):
    """``lower ≤ x ≤ upper``, entry by entry. A bound may be a tensor, infinite or None."""

    _separable = True
    lower: float | Tensor
    upper: float | Tensor

    def __init__(self, lower: Values | None = None, upper: Values | None = None) -> None:
        low = number_or_tensor("lower", -math.inf if lower is None else lower, infinite=True)
        high = number_or_tensor("upper", math.inf if upper is None else upper, infinite=True)
        try:
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError as error:
            raise ValueError(f"lower and upper do not fit each other: {error}") from error
        if torch.as_tensor(empty).any():
            raise ValueError("the box is empty: lower must not exceed upper")
        self._set(lower=low, upper=high)

    def _nearest(self, z: Tensor) -> Tensor:
        return clip(z, self.lower, self.upper)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self._nearest((-slope * math.inf).masked_fill(slope == 0, 0.0))

    def _free(self) -> bool | Tensor:
        return self.upper - self.lower == math.inf


class NonNegative(Box):
    """``x ≥ 0``."""

    def __init__(self) -> None:
        super().__init__(0.0, None)


class LinfBall(Box):
    """``maxᵢ |xᵢ| ≤ radius``."""

    def __init__(self, radius: float = 1.0) -> None:
        radius = nonnegative("radius", radius)
        super().__init__(-radius, radius)


class Simplex(BoundedSet):
    """``x ≥ 0`` and ``Σ x = total``; with ``dim=-1``, in every row."""

    total: float
    dim: int | None

    def __init__(self, total: float = 1.0, *, dim: int | None = None) -> None:
        self._set(total=positive("total", total), dim=dim)

    def _check(self, shape: torch.Size) -> None:
        check_dim(self.dim, shape)

    def _nearest(self, z: Tensor) -> Tensor:
        return unrows(onto_simplex(rows(z, self.dim), self.total), self.dim, z.shape)

    def _argmin(self, slope: Tensor) -> Tensor:
        costs = rows(slope, self.dim)
        return self.total * unrows(indicate(costs, costs.argmin(-1)), self.dim, slope.shape)


class _Ball(BoundedSet):
    radius: float

    def __init__(self, radius: float = 1.0) -> None:
        self._set(radius=nonnegative("radius", radius))


class L1Ball(_Ball):
    """``‖x‖₁ ≤ radius``."""

    def _nearest(self, z: Tensor) -> Tensor:
        return onto_l1_ball(z.reshape(-1), self.radius).reshape(z.shape)

    def _argmin(self, slope: Tensor) -> Tensor:
        steepest = indicate(slope.reshape(-1), slope.abs().argmax()).reshape(slope.shape)
        return -self.radius * slope.sign() * steepest


class L2Ball(_Ball):
    """``‖x‖₂ ≤ radius``."""

    def _nearest(self, z: Tensor) -> Tensor:
        return z * ratio(self.radius, z.norm()).clamp_max(1)

    def _argmin(self, slope: Tensor) -> Tensor:
        return -slope * ratio(self.radius, slope.norm())


class NuclearBall(_Ball):
    """Matrices whose singular values sum to at most ``radius``."""

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape)

    def _nearest(self, z: Tensor) -> Tensor:
        return on_singular_values(z, lambda values: onto_l1_ball(values, self.radius))

    def _argmin(self, slope: Tensor) -> Tensor:
        return -self.radius * on_singular_values(slope, lambda s: indicate(s, s.argmax()))


class PSDCone(ConvexSet):
    """Symmetric positive semidefinite matrices."""

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape, square=True)

    def _nearest(self, z: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh((z + z.T) / 2)
        x = (vectors * values.clamp_min(0)) @ vectors.T
        return (x + x.T) / 2


class SecondOrderCone(ConvexSet):
    """``‖x[1:]‖₂ ≤ x[0]``, along the last dimension."""

    def _check(self, shape: torch.Size) -> None:
        if not shape:
            raise ValueError("SecondOrderCone needs at least one dimension, got shape ()")

    def _nearest(self, z: Tensor) -> Tensor:
        height, base = z[..., :1], z[..., 1:]
        width = torch.linalg.vector_norm(base, dim=-1, keepdim=True)
        rim = ((height + width) / 2).clamp_min(0)
        return torch.where(width <= height, z, torch.cat([rim, base * ratio(rim, width)], -1))
