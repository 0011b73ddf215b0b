"""Boxes, simplices, balls and cones, with their Euclidean projections.

With ``[u]₊ = max(u, 0)``, the projections of a point z outside the set are::

    Box               min(max(z, lower), upper)
    Simplex           [z − θ]₊, for the θ that gives the right sum
    L1Ball            sign(z) [|z| − θ]₊, and NuclearBall does that to the singular values
    L2Ball            z · radius / ‖z‖
    PSDCone           V diag([λ]₊) Vᵀ, where V diag(λ) Vᵀ is the symmetric part of z
    SecondOrderCone   [(t + ‖v‖) / 2]₊ · (1, v / ‖v‖), for z = (t, v)

Most are in chapter 6 of Parikh and Boyd's "Proximal Algorithms". ``base.Operator`` describes the
underscored methods.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .arguments import (
    Values,
    check_dim,
    check_matrix,
    holds_anywhere,
    nonnegative,
    number_or_tensor,
    positive,
)
from .base import BoundedSet, ConvexSet, Homogeneous, Step
from .jacobian import Jacobian, minus_outer, on_a_face, plus_outer
from .rows import from_rows, one_hot_like, to_rows
from .shrink import clip, onto_l1_ball, onto_simplex, ratio
from .spectral import eigenvalue_jacobian, singular_value_jacobian, svd


class Box(ConvexSet):
    """The set ``lower ≤ x ≤ upper``, entry by entry. Parameters stay in it exactly.

    Args:
        lower: The lower bounds: a number, or a tensor that broadcasts to the shape of x. Entries
            may be ``-inf``. Default: no bound.
        upper: The upper bounds, likewise. Entries may be ``inf``. Default: no bound.

    Raises:
        ValueError: If a bound is NaN, the two do not broadcast together, or the box is empty.
    """

    _separable = True
    lower: float | Tensor
    upper: float | Tensor

    def __init__(self, lower: Values | None = None, upper: Values | None = None) -> None:
        low = number_or_tensor("lower", -math.inf if lower is None else lower, allow_infinite=True)
        high = number_or_tensor("upper", math.inf if upper is None else upper, allow_infinite=True)
        try:
            is_empty = (low > high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError as error:
            raise ValueError(f"lower and upper do not fit each other: {error}") from error
        if holds_anywhere(is_empty):
            raise ValueError("the box is empty: lower must not exceed upper")
        self._set(lower=low, upper=high)

    def _is_bounded(self) -> bool:
        """Whether every entry has two finite bounds."""
        return not holds_anywhere(self.upper - self.lower == math.inf)

    def _nearest(self, z: Tensor) -> Tensor:
        return clip(z, self.lower, self.upper)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        is_unclipped = x == z
        return Jacobian(is_unclipped.to(z.dtype))

    def _argmin(self, slope: Tensor) -> Tensor:
        # Each entry goes as far against its slope as its bounds allow.
        without_bounds = (-slope * math.inf).masked_fill(slope == 0, 0.0)
        return self._nearest(without_bounds)

    def _free(self, like: Tensor) -> bool | Tensor:
        return (self.lower == -math.inf) & (self.upper == math.inf)

    def _outgrows_slopes(self) -> bool:
        has_exactly_one_bound = (self.lower == -math.inf) ^ (self.upper == math.inf)
        return not holds_anywhere(has_exactly_one_bound)

    def _inward(self, like: Tensor) -> Tensor:
        # +1 for an entry that is open only above, −1 for one open only below, and otherwise 0.
        ones = torch.ones_like(like)
        open_above = ones * (self.upper == math.inf)
        open_below = ones * (self.lower == -math.inf)
        return open_above - open_below


class NonNegative(Box):
    """The set ``x ≥ 0``, entry by entry. It is the same as ``Box(lower=0)``."""

    def __init__(self) -> None:
        super().__init__(0.0, None)


class LinfBall(Box):
    """The set ``maxᵢ |xᵢ| ≤ radius``. It is the same as ``Box(-radius, radius)``.

    Args:
        radius: A number, at least 0. Default: 1.

    Raises:
        ValueError: If ``radius`` is negative or not finite.
    """

    def __init__(self, radius: float = 1.0) -> None:
        radius = nonnegative("radius", radius)
        super().__init__(-radius, radius)


class Simplex(BoundedSet):
    """The set ``x ≥ 0`` and ``Σ x = total``, such as probabilities or a portfolio's weights.

    Args:
        total: The sum, above 0. Default: 1.
        dim: The dimension along which the sums are taken. With -1, each row of a matrix is on a
            simplex of its own. Default: one sum over the whole tensor.

    Raises:
        ValueError: If ``total`` is not positive and finite.
    """

    total: float
    dim: int | None

    def __init__(self, total: float = 1.0, *, dim: int | None = None) -> None:
        self._set(total=positive("total", total), dim=dim)

    def _check(self, shape: torch.Size) -> None:
        check_dim(self.dim, shape)

    def _nearest(self, z: Tensor) -> Tensor:
        projected = onto_simplex(to_rows(z, self.dim), self.total)
        return from_rows(projected, self.dim, z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return on_a_face(moving=x > 0, normal=torch.ones_like(x), dim=self.dim)

    def _argmin(self, slope: Tensor) -> Tensor:
        # The whole total goes to the entry with the least slope.
        slopes = to_rows(slope, self.dim)
        vertices = one_hot_like(slopes, slopes.argmin(-1))
        return self.total * from_rows(vertices, self.dim, slope.shape)


class _Ball(BoundedSet):
    """The tensors whose norm is at most ``radius``."""

    radius: float

    def __init__(self, radius: float = 1.0) -> None:
        self._set(radius=nonnegative("radius", radius))


class L1Ball(_Ball):
    """The set ``Σ |xᵢ| ≤ radius``. Its projection sets small entries to exactly zero.

    Args:
        radius: A number, at least 0. Default: 1.

    Raises:
        ValueError: If ``radius`` is negative or not finite.
    """

    def _nearest(self, z: Tensor) -> Tensor:
        return onto_l1_ball(z.reshape(-1), self.radius).reshape(z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # From outside, x keeps its zeros and its ℓ1 norm. Inside, the Jacobian is the identity.
        is_outside = z.abs().sum() > self.radius
        moving = (x != 0) | ~is_outside
        return on_a_face(moving, normal=x.sign() * is_outside)

    def _argmin(self, slope: Tensor) -> Tensor:
        # The whole radius goes to the entry with the steepest slope.
        steepest = one_hot_like(slope.reshape(-1), slope.abs().argmax()).reshape(slope.shape)
        return -self.radius * slope.sign() * steepest


class L2Ball(_Ball):
    """The set ``‖x‖₂ ≤ radius``, with the norm taken over all entries of the tensor.

    Args:
        radius: A number, at least 0. Default: 1.

    Raises:
        ValueError: If ``radius`` is negative or not finite.
    """

    def _nearest(self, z: Tensor) -> Tensor:
        return z * ratio(self.radius, z.norm()).clamp_max(1)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # From outside, J = (radius / ‖z‖) (I − n nᵀ) for the unit vector n along z. Inside, J = I.
        length = z.norm()
        factor = ratio(self.radius, length).masked_fill(length <= self.radius, 1.0)
        is_outside = factor < 1
        tangent = on_a_face(moving=torch.ones_like(z), normal=z * is_outside)
        return tangent.scaled(factor)

    def _argmin(self, slope: Tensor) -> Tensor:
        return -slope * ratio(self.radius, slope.norm())


class NuclearBall(_Ball):
    """The matrices whose singular values sum to at most ``radius``.

    It applies only to tensors with two dimensions, and each projection takes one SVD.

    Args:
        radius: A number, at least 0. Default: 1.

    Raises:
        ValueError: If ``radius`` is negative or not finite.
    """

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape)

    def _nearest(self, z: Tensor) -> Tensor:
        factors = svd(z)
        return factors.with_values(onto_l1_ball(factors.values, self.radius))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        factors = svd(z)
        thresholded = onto_l1_ball(factors.values, self.radius)
        at_fixed_threshold = singular_value_jacobian(z, factors, thresholded)

        # From outside, the threshold moves so that the positive singular values keep their sum.
        # That removes the direction in which they all rise together.
        is_outside = factors.values.sum() > self.radius
        in_the_sum = ((thresholded > 0) & is_outside).to(z.dtype)
        unit_normal = factors.with_values(ratio(in_the_sum, in_the_sum.norm()))
        correction = minus_outer(unit_normal)

        def coupling(rows: Tensor) -> Tensor:
            return at_fixed_threshold.between(rows) + correction(rows)

        return Jacobian(at_fixed_threshold.diagonal, coupling)

    def _argmin(self, slope: Tensor) -> Tensor:
        # The whole radius goes to the slope's leading pair of singular vectors.
        factors = svd(slope)
        largest = one_hot_like(factors.values, factors.values.argmax())
        return -self.radius * factors.with_values(largest)


class PSDCone(ConvexSet, Homogeneous):
    """The symmetric positive semidefinite matrices.

    It applies only to square matrices, and each projection takes one eigendecomposition.
    """

    def _check(self, shape: torch.Size) -> None:
        check_matrix(self, shape, square=True)

    def _nearest(self, z: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(_symmetric_part(z))
        x = (vectors * values.clamp_min(0)) @ vectors.T
        return _symmetric_part(x)  # the product is symmetric only up to rounding

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        values, vectors = torch.linalg.eigh(_symmetric_part(z))
        return eigenvalue_jacobian(z, values, vectors)

    def _inward(self, like: Tensor) -> Tensor:
        # The identity matrix: the trace rises along every ray of the cone.
        return like.new_ones(len(like)).diag()


def _symmetric_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2


class SecondOrderCone(ConvexSet, Homogeneous):
    """The set ``‖x[1:]‖₂ ≤ x[0]``, for each vector along the last dimension.

    It applies to tensors with at least one dimension.
    """

    def _check(self, shape: torch.Size) -> None:
        if not shape:
            raise ValueError("SecondOrderCone needs at least one dimension, got shape ()")

    def _nearest(self, z: Tensor) -> Tensor:
        t = z[..., :1]
        v = z[..., 1:]
        v_norm = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
        new_t = ((t + v_norm) / 2).clamp_min(0)
        on_boundary = torch.cat([new_t, v * ratio(new_t, v_norm)], -1)
        return torch.where(v_norm <= t, z, on_boundary)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        """The identity inside the cone, and zero where z is projected to the origin.

        Any other ``z = (t, v)`` lands on a ray of the boundary. With ``n = v / ‖v‖``, x follows z
        fully along that ray, ``(1, n) / √2``. Around the axis it follows by the factor
        ``x[0] / ‖v‖``, in the directions of v that are orthogonal to n.
        """
        t = z[..., :1]
        v = z[..., 1:]
        v_norm = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
        lands_on_a_ray = v_norm > t.abs()
        n = ratio(v, v_norm) * lands_on_a_ray
        around_axis = ratio(x[..., :1], v_norm) * lands_on_a_ray

        identity_inside = (v_norm <= t).to(z.dtype)
        diagonal = torch.cat([identity_inside, (identity_inside + around_axis).expand_as(n)], -1)
        ray = torch.cat([lands_on_a_ray.to(z.dtype), n], -1) / math.sqrt(2)
        along_ray = plus_outer(ray, dim=-1)
        # The diagonal applies ``around_axis`` to all of v, so its part along n is taken out again.
        radial = torch.cat([torch.zeros_like(t), n * around_axis.sqrt()], -1)
        without_radial = minus_outer(radial, dim=-1)
        return Jacobian(diagonal, lambda rows: along_ray(rows) + without_radial(rows))

    def _inward(self, like: Tensor) -> Tensor:
        # The cone's axis: x[0] rises along every ray of the cone.
        return torch.cat([torch.ones_like(like[..., :1]), torch.zeros_like(like[..., 1:])], -1)
