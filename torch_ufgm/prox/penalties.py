"""Convex penalties that are finite everywhere."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .arguments import Values, check_dim, check_fit, check_matrix, nonnegative, tensor, weighted
from .base import Homogeneous, Linearised, Operator, Quadratic, Step
from .jacobian import Jacobian, low_rank, spectral
from .shrink import (
    clip,
    ratio,
    shrink_factor,
    soft_threshold,
    svd,
    svd_driver,
    water_level,
)


def _present(weight: float | Tensor) -> bool:
    return isinstance(weight, Tensor) or weight > 0


class ElasticNet(Operator):
    """``Σ wᵢ (l1 |xᵢ| + (l2 / 2) xᵢ²)``, with optional nonnegative ``weights`` w."""

    _separable = True
    l1: float | Tensor
    l2: float | Tensor

    def __init__(self, l1: float, l2: float, weights: Values | None = None) -> None:
        self._set(l1=weighted("l1", l1, weights), l2=weighted("l2", l2, weights))

    def _value(self, x: Tensor) -> Tensor:
        parts = []
        if isinstance(self.l2, Tensor):
            parts.append((self.l2 * x * x).sum() / 2)
        elif self.l2:
            parts.append((flat := x.flatten()).dot(flat) * (self.l2 / 2))
        if isinstance(self.l1, Tensor):
            parts.append((self.l1 * x.abs()).sum())
        elif self.l1:
            parts.append(x.abs().sum() * self.l1)
        return parts[0] + parts[1] if parts[1:] else parts[0] if parts else x.new_zeros(())

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._linearised(step)(z)[0]

    def _linearised(self, step: Step) -> Linearised:
        band = (-(level := step * self.l1), level) if _present(self.l1) else None
        divisor = 1 + step * self.l2 if _present(self.l2) else None

        def prox(z: Tensor) -> tuple[Tensor, Callable[[], Jacobian]]:
            x = z if band is None else z - clip(z, *band)
            x = x if divisor is None else x / divisor
            return x, lambda: self._jacobian(z, step, x)

        return prox

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        everywhere = not isinstance(self.l1, Tensor) and self.l1 > 0
        moving = x.sign().abs_() if everywhere else (z.abs() >= step * self.l1).to(z.dtype)
        return Jacobian(moving / (1 + step * self.l2) if _present(self.l2) else moving)

    def _argmin(self, slope: Tensor) -> Tensor:
        pull = soft_threshold(-slope, self.l1)
        return (pull / self.l2).masked_fill(pull == 0, 0.0)  # infinite where nothing resists

    def _free(self, like: Tensor) -> bool | Tensor:
        return self.l1 + self.l2 == 0

    def _outgrows_slopes(self) -> bool:
        return not torch.as_tensor((self.l1 > 0) & (self.l2 == 0)).any()

    def _curvature(self) -> float | None:
        return None if _present(self.l1) or isinstance(self.l2, Tensor) else self.l2

    def _quadratic(self) -> Quadratic | None:
        return None if _present(self.l1) else (self.l2, 0.0)


class Ridge(ElasticNet):
    """``(lam / 2) Σ wᵢ xᵢ²``, with optional nonnegative ``weights`` w."""

    def __init__(self, lam: float, weights: Values | None = None) -> None:
        self._set(l1=0.0, l2=weighted("lam", lam, weights))


class L1(ElasticNet):
    """``lam Σ wᵢ |xᵢ|``, with optional nonnegative ``weights`` w."""

    def __init__(self, lam: float, weights: Values | None = None) -> None:
        self._set(l1=weighted("lam", lam, weights), l2=0.0)


class _Norm(Homogeneous):
    lam: float

    def __init__(self, lam: float) -> None:
        self._set(lam=nonnegative("lam", lam))

    def _free(self, like: Tensor) -> bool:
        return self.lam == 0


class L2Norm(_Norm):
    """``lam ‖x‖₂``."""

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * x.norm()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return z * shrink_factor(z.norm(), step * self.lam)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        factor = shrink_factor(z.norm(), step * self.lam)
        return Jacobian(factor.expand_as(z), low_rank(ratio(x, x.norm()) * (1 - factor).sqrt(), 1))


class LinfNorm(_Norm):
    """``lam maxᵢ |xᵢ|``."""

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * x.abs().max()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        level = water_level(z.abs().reshape(-1), step * self.lam).clamp_min(0).squeeze()
        return clip(z, -level, level)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        clipped = x.sign() * (x != z)  # these entries move as one
        return Jacobian((x == z).to(z.dtype), low_rank(ratio(clipped, clipped.norm()), 1))


class NuclearNorm(_Norm):
    """``lam`` times the sum of a matrix's singular values."""

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape)

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * torch.linalg.svdvals(x, driver=svd_driver(x)).sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._linearised(step)(z)[0]

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self._linearised(step)(z)[1]()

    def _linearised(self, step: Step) -> Linearised:
        def prox(z: Tensor) -> tuple[Tensor, Callable[[], Jacobian]]:
            left, values, right = svd(z)
            kept = (values - step * self.lam).clamp_min(0)
            return (left * kept) @ right, lambda: spectral(z, left, values, right, kept)

        return prox


class GroupLasso(Homogeneous):
    """``lam Σ_g w_g ‖x_g‖₂``, with optional nonnegative ``weights`` w, one per group.

    Give either ``dim``, the dimension along which each norm is taken (0 makes a group of each
    column of a matrix), or ``groups``, each entry's group as an integer from 0.
    """

    lam: float | Tensor
    dim: int | None
    groups: Tensor | None
    _count: int

    def __init__(
        self,
        lam: float,
        *,
        dim: int | None = None,
        groups: Values | None = None,
        weights: Values | None = None,
    ) -> None:
        if (dim is None) == (groups is None):
            raise ValueError("give exactly one of dim and groups")
        self._set(lam=weighted("lam", lam, weights), dim=dim, groups=None)
        if groups is not None:
            labels = tensor("groups", groups)
            if not labels.numel() or ((labels < 0) | (labels != labels.round())).any():
                raise ValueError("groups must be integers from 0")
            self._set(groups=labels.long(), _count=int(labels.max()) + 1)
            check_fit("weights (one per group)", self.lam, (self._count,))

    def _check(self, shape: torch.Size) -> None:
        if self.groups is not None:
            check_fit("groups", self.groups, shape)
        elif self.dim is not None:
            check_dim(self.dim, shape)
            others = [size for axis, size in enumerate(shape) if axis != self.dim % len(shape)]
            check_fit("weights (one per group)", self.lam, others)

    def _norms(self, x: Tensor) -> Tensor:
        if self.groups is None:
            return torch.linalg.vector_norm(x, dim=self.dim)
        labels = self.groups.expand_as(x).reshape(-1)
        return x.new_zeros(self._count).index_add(0, labels, x.reshape(-1).square()).sqrt()

    def _value(self, x: Tensor) -> Tensor:
        return (self.lam * self._norms(x)).sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return z * self._spread(shrink_factor(self._norms(z), step * self.lam))

    def _free(self, like: Tensor) -> bool | Tensor:
        return self._spread(self.lam + torch.zeros_like(self._norms(like)) == 0)

    def _spread(self, per_group: Tensor) -> Tensor:
        return per_group[self.groups] if self.dim is None else per_group.unsqueeze(self.dim)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        factor = shrink_factor(self._norms(z), step * self.lam)
        u = x * self._spread(ratio((1 - factor).sqrt(), self._norms(x)))
        diagonal = self._spread(factor).expand_as(z)
        if self.groups is None:
            return Jacobian(diagonal, low_rank(u, 1, self.dim))
        labels = self.groups.expand_as(z).reshape(-1)

        def coupling(rows: Tensor) -> Tensor:
            along = rows.new_zeros((len(rows), self._count))
            along.index_add_(1, labels, rows * u.reshape(-1))
            return along @ along.T

        return Jacobian(diagonal, coupling)


class SparseGroupLasso(GroupLasso):
    """``l1 ‖x‖₁`` plus :class:`GroupLasso`, whose arguments follow."""

    l1: float

    def __init__(
        self,
        l1: float,
        lam: float,
        *,
        dim: int | None = None,
        groups: Values | None = None,
        weights: Values | None = None,
    ) -> None:
        super().__init__(lam, dim=dim, groups=groups, weights=weights)
        self._set(l1=nonnegative("l1", l1))

    def _value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + super()._value(x)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return super()._prox(soft_threshold(z, step * self.l1), step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        grouped = super()._jacobian(soft_threshold(z, step * self.l1), step, x)
        return Jacobian(grouped.diagonal * (z.abs() >= step * self.l1), grouped.coupling)

    def _free(self, like: Tensor) -> bool | Tensor:
        return self.l1 == 0 and super()._free(like)
