"""Boxes, balls, simplices and cones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .arguments import Values, check_dim, check_matrix, nonnegative, number_or_tensor, positive
from .base import BoundedSet, ConvexSet, Homogeneous, Step
from .jacobian import Jacobian, divided_differences, low_rank, on_a_face, spectral, weighted_gram
from .shrink import (
    clip,
    indicate,
    on_singular_values,
    onto_l1_ball,
    onto_simplex,
    ratio,
    rows,
    svd,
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

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return Jacobian((x == z).to(z.dtype))

    def _argmin(self, slope: Tensor) -> Tensor:
        return self._nearest((-slope * math.inf).masked_fill(slope == 0, 0.0))

    def _free(self, like: Tensor) -> bool | Tensor:
        return (self.lower == -math.inf) & (self.upper == math.inf)

    def _outgrows_slopes(self) -> bool:
        return not torch.as_tensor((self.lower == -math.inf) ^ (self.upper == math.inf)).any()

    def _inward(self, like: Tensor) -> Tensor:
        one = torch.ones_like(like)
        return one * (self.upper == math.inf) - one * (self.lower == -math.inf)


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

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return on_a_face(x > 0, torch.ones_like(x), self.dim)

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

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        outside = z.abs().sum() > self.radius
        return on_a_face((x != 0) | ~outside, x.sign() * outside)

    def _argmin(self, slope: Tensor) -> Tensor:
        steepest = indicate(slope.reshape(-1), slope.abs().argmax()).reshape(slope.shape)
        return -self.radius * slope.sign() * steepest


class L2Ball(_Ball):
    """``‖x‖₂ ≤ radius``."""

    def _nearest(self, z: Tensor) -> Tensor:
        return z * ratio(self.radius, z.norm()).clamp_max(1)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        factor = ratio(self.radius, length := z.norm()).masked_fill(length <= self.radius, 1.0)
        return on_a_face(torch.ones_like(z), z * (factor < 1)).scaled(factor)

    def _argmin(self, slope: Tensor) -> Tensor:
        return -slope * ratio(self.radius, slope.norm())


class NuclearBall(_Ball):
    """Matrices whose singular values sum to at most ``radius``."""

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape)

    def _nearest(self, z: Tensor) -> Tensor:
        return on_singular_values(z, lambda values: onto_l1_ball(values, self.radius))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        left, values, right = svd(z)
        kept = onto_l1_ball(values, self.radius)
        shifted = spectral(z, left, values, right, kept)
        face = (kept > 0).to(z.dtype) * (values.sum() > self.radius)
        normal = low_rank((left * ratio(face, face.norm())) @ right, -1)
        return Jacobian(shifted.diagonal, lambda R: shifted.between(R) + normal(R))

    def _argmin(self, slope: Tensor) -> Tensor:
        return -self.radius * on_singular_values(slope, lambda s: indicate(s, s.argmax()))


class PSDCone(ConvexSet, Homogeneous):
    """Symmetric positive semidefinite matrices."""

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape, square=True)

    def _inward(self, like: Tensor) -> Tensor:
        return like.new_ones(len(like)).diag()

    def _nearest(self, z: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh((z + z.T) / 2)
        x = (vectors * values.clamp_min(0)) @ vectors.T
        return (x + x.T) / 2

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        values, vectors = torch.linalg.eigh((z + z.T) / 2)

        def coupling(directions: Tensor) -> Tensor:
            V = vectors.to(directions.dtype)
            core = V.T @ directions.reshape(-1, *z.shape) @ V
            weights = divided_differences(values, values.clamp_min(0))
            return weighted_gram((core + core.mT) / 2, weights)

        return Jacobian(torch.zeros_like(z), coupling)


class SecondOrderCone(ConvexSet, Homogeneous):
    """``‖x[1:]‖₂ ≤ x[0]``, along the last dimension."""

    def _check(self, shape: torch.Size) -> None:
        if not shape:
            raise ValueError("SecondOrderCone needs at least one dimension, got shape ()")

    def _inward(self, like: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(like[..., :1]), torch.zeros_like(like[..., 1:])], -1)

    def _nearest(self, z: Tensor) -> Tensor:
        height, base = z[..., :1], z[..., 1:]
        width = torch.linalg.vector_norm(base, dim=-1, keepdim=True)
        rim = ((height + width) / 2).clamp_min(0)
        return torch.where(width <= height, z, torch.cat([rim, base * ratio(rim, width)], -1))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        height, width = z[..., :1], torch.linalg.vector_norm(z[..., 1:], dim=-1, keepdim=True)
        on_rim, inside = width > height.abs(), (width <= height).to(z.dtype)
        outward = ratio(z[..., 1:], width) * on_rim
        turning = ratio(x[..., :1], width) * on_rim  # how freely it moves around the axis
        ray = low_rank(torch.cat([on_rim.to(z.dtype), outward], -1) / math.sqrt(2), 1, -1)
        radial = low_rank(torch.cat([0 * height, outward * turning.sqrt()], -1), -1, -1)
        diagonal = torch.cat([inside, (inside + turning).expand_as(outward)], -1)
        return Jacobian(diagonal, lambda R: ray(R) + radial(R))
