"""Convex penalties that are finite everywhere, and their proxes.

With step size t, and ``[u]₊ = max(u, 0)``, the proxes of z are::

    ElasticNet    sign(z) [|z| − t l1]₊ / (1 + t l2)
    L2Norm        z [1 − t lam / ‖z‖]₊, and GroupLasso does the same in each group
    LinfNorm      z minus its projection onto the ℓ1 ball of radius t lam
    NuclearNorm   U diag([s − t lam]₊) Vᵀ, for z = U diag(s) Vᵀ

They are in chapter 6 of Parikh and Boyd's "Proximal Algorithms". ``base.Operator`` describes the
underscored methods.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .arguments import (
    Values,
    check_dim,
    check_fit,
    check_matrix,
    holds_anywhere,
    nonnegative,
    tensor,
    weighted,
)
from .base import Homogeneous, Linearised, Operator, ProxResult, Quadratic, Step
from .jacobian import Coupling, Jacobian, plus_outer
from .shrink import clip, ratio, shrink_factor, simplex_threshold, soft_threshold
from .spectral import singular_value_jacobian, singular_values, svd


class ElasticNet(Operator):
    """The penalty ``Σ wᵢ (l1 |xᵢ| + (l2 / 2) xᵢ²)``.

    Args:
        l1: The strength of the ℓ1 term, at least 0.
        l2: The strength of the ridge term, at least 0.
        weights: The nonnegative weights w, which broadcast to the shape of x. An entry with the
            weight 0 is not penalised. Default: all 1.

    Raises:
        ValueError: If a strength or a weight is negative or not finite.
    """

    _separable = True
    # The strengths, already multiplied by the weights.
    l1: float | Tensor
    l2: float | Tensor

    def __init__(self, l1: float, l2: float, weights: Values | None = None) -> None:
        self._set(l1=weighted("l1", l1, weights), l2=weighted("l2", l2, weights))

    def _value(self, x: Tensor) -> Tensor:
        # A term whose strength is zero is skipped, here and below, to save passes over x.
        has_l1 = _may_be_nonzero(self.l1)
        has_l2 = _may_be_nonzero(self.l2)
        if has_l1 and has_l2:
            return self._ridge_value(x) + self._l1_value(x)
        if has_l1:
            return self._l1_value(x)
        if has_l2:
            return self._ridge_value(x)
        return x.new_zeros(())

    def _l1_value(self, x: Tensor) -> Tensor:
        if isinstance(self.l1, Tensor):
            return (self.l1 * x.abs()).sum()
        return x.abs().sum() * self.l1

    def _ridge_value(self, x: Tensor) -> Tensor:
        if isinstance(self.l2, Tensor):
            return (self.l2 * x * x).sum() / 2
        flat = x.flatten()
        return flat.dot(flat) * (self.l2 / 2)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._linearised(step)(z).x

    def _linearised(self, step: Step) -> Linearised:
        # These may be tensors, so they are computed once for all calls with this step size.
        has_l1 = _may_be_nonzero(self.l1)
        threshold = step * self.l1 if has_l1 else 0.0
        negative_threshold = -threshold
        has_l2 = _may_be_nonzero(self.l2)
        divisor = 1 + step * self.l2 if has_l2 else 1.0

        def prox(z: Tensor) -> ProxResult:
            x = z
            if has_l1:
                x = x - clip(x, negative_threshold, threshold)
            if has_l2:
                x = x / divisor
            return ProxResult(x, lambda: self._jacobian(z, step, x))

        return prox

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # The diagonal is 1 for the entries beyond the threshold, and 0 for the others.
        if not isinstance(self.l1, Tensor) and self.l1 > 0:
            diagonal = x.sign().abs_()  # all thresholds are positive, so x's zeros tell
        else:
            diagonal = (z.abs() >= step * self.l1).to(z.dtype)
        if _may_be_nonzero(self.l2):
            diagonal = diagonal / (1 + step * self.l2)
        return Jacobian(diagonal)

    def _argmin(self, slope: Tensor) -> Tensor:
        excess_slope = soft_threshold(-slope, self.l1)
        # Where the slope exceeds l1 and there is no ridge, the division rightly gives infinity.
        return (excess_slope / self.l2).masked_fill(excess_slope == 0, 0.0)

    def _free(self, like: Tensor) -> bool | Tensor:
        return self.l1 + self.l2 == 0

    def _outgrows_slopes(self) -> bool:
        grows_only_linearly = (self.l1 > 0) & (self.l2 == 0)
        return not holds_anywhere(grows_only_linearly)

    def _curvature(self) -> float | None:
        if _may_be_nonzero(self.l1) or isinstance(self.l2, Tensor):
            return None
        return self.l2

    def _quadratic(self) -> Quadratic | None:
        if _may_be_nonzero(self.l1):
            return None
        return Quadratic(curvature=self.l2, linear=0.0)


def _may_be_nonzero(strength: float | Tensor) -> bool:
    """False only for the number 0. Looking into a tensor would make the host wait."""
    return isinstance(strength, Tensor) or strength > 0


class Ridge(ElasticNet):
    """The penalty ``(lam / 2) Σ wᵢ xᵢ²``, also known as weight decay.

    Args:
        lam: The strength, at least 0.
        weights: The nonnegative weights w, which broadcast to the shape of x. An entry with the
            weight 0 is not penalised. Default: all 1.

    Raises:
        ValueError: If ``lam`` or a weight is negative or not finite.
    """

    def __init__(self, lam: float, weights: Values | None = None) -> None:
        self._set(l1=0.0, l2=weighted("lam", lam, weights))


class L1(ElasticNet):
    """The lasso penalty ``lam Σ wᵢ |xᵢ|``. Its prox sets small entries to exactly zero.

    Args:
        lam: The strength, at least 0.
        weights: The nonnegative weights w, which broadcast to the shape of x. An entry with the
            weight 0 is not penalised. Default: all 1.

    Raises:
        ValueError: If ``lam`` or a weight is negative or not finite.
    """

    def __init__(self, lam: float, weights: Values | None = None) -> None:
        self._set(l1=weighted("lam", lam, weights), l2=0.0)


class _Norm(Homogeneous):
    """``lam`` times a norm of the whole tensor."""

    lam: float

    def __init__(self, lam: float) -> None:
        self._set(lam=nonnegative("lam", lam))

    def _free(self, like: Tensor) -> bool:
        return self.lam == 0


class L2Norm(_Norm):
    """The penalty ``lam ‖x‖₂``, not squared. Its prox sets a short tensor to exactly zero.

    Args:
        lam: The strength, at least 0.

    Raises:
        ValueError: If ``lam`` is negative or not finite.
    """

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * x.norm()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return z * shrink_factor(z.norm(), step * self.lam)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # J = factor · I + (1 − factor) n nᵀ, for the unit vector n along x.
        factor = shrink_factor(z.norm(), step * self.lam)
        direction = ratio(x, x.norm())
        return Jacobian(factor.expand_as(z), plus_outer(direction * (1 - factor).sqrt()))


class LinfNorm(_Norm):
    """The penalty ``lam maxᵢ |xᵢ|``. Its prox clips the largest entries to a common size.

    Args:
        lam: The strength, at least 0.

    Raises:
        ValueError: If ``lam`` is negative or not finite.
    """

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * x.abs().max()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        # The amounts that are clipped off add up to step · lam, unless all of z is less.
        level = simplex_threshold(z.abs().reshape(-1), step * self.lam).clamp_min(0).squeeze()
        return clip(z, -level, level)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # Entries that are not clipped follow z. The clipped ones share one size, so they move
        # together along the vector of their signs.
        is_unclipped = x == z
        clipped_signs = x.sign().masked_fill(is_unclipped, 0.0)
        direction = ratio(clipped_signs, clipped_signs.norm())
        return Jacobian(is_unclipped.to(z.dtype), plus_outer(direction))


class NuclearNorm(_Norm):
    """``lam`` times the sum of a matrix's singular values. Its prox lowers the matrix's rank.

    It applies only to tensors with two dimensions, and each prox takes one SVD.

    Args:
        lam: The strength, at least 0.

    Raises:
        ValueError: If ``lam`` is negative or not finite.
    """

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape)

    def _value(self, x: Tensor) -> Tensor:
        return self.lam * singular_values(x).sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._linearised(step)(z).x

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self._linearised(step)(z).jacobian()

    def _linearised(self, step: Step) -> Linearised:
        def prox(z: Tensor) -> ProxResult:
            factors = svd(z)
            thresholded = (factors.values - step * self.lam).clamp_min(0)
            x = factors.with_values(thresholded)
            return ProxResult(x, lambda: singular_value_jacobian(z, factors, thresholded))

        return prox


class GroupLasso(Homogeneous):
    """The penalty ``lam Σ_g w_g ‖x_g‖₂`` over groups g. Its prox sets whole groups to zero.

    Give exactly one of ``dim`` and ``groups``.

    Args:
        lam: The strength, at least 0.
        dim: The dimension along which each norm is taken. For a matrix, 0 makes a group of each
            column.
        groups: Each entry's group, as integers from 0 that broadcast to the shape of x.
        weights: The nonnegative weights w, one per group. With ``dim`` they broadcast to the shape
            of x without that dimension. Default: all 1.

    Raises:
        ValueError: If both or neither of ``dim`` and ``groups`` are given, a group is not an
            integer from 0, ``lam`` or a weight is negative, or the weights do not fit the groups.
    """

    lam: float | Tensor  # the strength, already multiplied by the weights
    dim: int | None
    groups: Tensor | None
    _count: int  # the number of groups, if they are given by ``groups``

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
            labels = _checked_labels(groups)
            self._set(groups=labels, _count=int(labels.max()) + 1)
            check_fit("weights (one per group)", self.lam, (self._count,))

    def _check(self, shape: torch.Size) -> None:
        if self.groups is not None:
            check_fit("groups", self.groups, shape)
        elif self.dim is not None:
            check_dim(self.dim, shape)
            shape_of_norms = list(shape)
            del shape_of_norms[self.dim]
            check_fit("weights (one per group)", self.lam, shape_of_norms)

    def _norms(self, x: Tensor) -> Tensor:
        """The ℓ2 norm of each group."""
        if self.groups is None:
            return torch.linalg.vector_norm(x, dim=self.dim)
        labels = self.groups.expand_as(x).reshape(-1)
        sums_of_squares = x.new_zeros(self._count).index_add(0, labels, x.reshape(-1).square())
        return sums_of_squares.sqrt()

    def _per_entry(self, per_group: Tensor) -> Tensor:
        """Each group's number at the places of its entries, in a shape that broadcasts to x's."""
        if self.dim is None:
            return per_group[self.groups]
        return per_group.unsqueeze(self.dim)

    def _value(self, x: Tensor) -> Tensor:
        return (self.lam * self._norms(x)).sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        factors = shrink_factor(self._norms(z), step * self.lam)
        return z * self._per_entry(factors)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # In each group J = factor · I + u uᵀ, where u lies along x with length √(1 − factor).
        factors = shrink_factor(self._norms(z), step * self.lam)
        u = x * self._per_entry(ratio((1 - factors).sqrt(), self._norms(x)))
        diagonal = self._per_entry(factors).expand_as(z)
        return Jacobian(diagonal, self._outer_in_each_group(u))

    def _outer_in_each_group(self, u: Tensor) -> Coupling:
        """The coupling ``Σ_g u_g u_gᵀ``."""
        if self.groups is None:
            return plus_outer(u, self.dim)
        labels = self.groups.expand_as(u).reshape(-1)

        def coupling(rows: Tensor) -> Tensor:
            components = rows.new_zeros((len(rows), self._count))
            components.index_add_(1, labels, rows * u.reshape(-1))
            return components @ components.T

        return coupling

    def _free(self, like: Tensor) -> bool | Tensor:
        strength_per_group = self.lam + torch.zeros_like(self._norms(like))
        return self._per_entry(strength_per_group == 0)


def _checked_labels(groups: Values) -> Tensor:
    """The entries' groups as a tensor of integers."""
    labels = tensor("groups", groups)
    is_invalid = (labels < 0) | (labels != labels.round())
    if labels.numel() == 0 or is_invalid.any():
        raise ValueError("groups must be integers from 0")
    return labels.long()


class SparseGroupLasso(GroupLasso):
    """The penalty ``l1 ‖x‖₁ + lam Σ_g w_g ‖x_g‖₂``, which zeroes both groups and single entries.

    Its prox is that of the ℓ1 term followed by that of the groups. Give exactly one of ``dim`` and
    ``groups``.

    Args:
        l1: The strength of the ℓ1 term, at least 0.
        lam: The strength of the groups' term, at least 0.
        dim: The dimension along which each norm is taken.
        groups: Each entry's group, as integers from 0 that broadcast to the shape of x.
        weights: The nonnegative weights w, one per group. They do not apply to the ℓ1 term.
            Default: all 1.

    Raises:
        ValueError: If ``l1`` is negative, or as for :class:`GroupLasso`.
    """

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
        threshold = step * self.l1
        of_groups = super()._jacobian(soft_threshold(z, threshold), step, x)
        # The coupling lies along x, so it is already zero for the entries within the threshold.
        beyond_threshold = z.abs() >= threshold
        return Jacobian(of_groups.diagonal * beyond_threshold, of_groups.coupling)

    def _free(self, like: Tensor) -> bool | Tensor:
        if self.l1 > 0:
            return False
        return super()._free(like)
