"""Sets that are defined by linear equations and inequalities, and their projections.

With ``[t]₊ = max(t, 0)``, the projections of z are::

    Halfspace       z − a [⟨a, z⟩ − b]₊ / ‖a‖²
    Affine          z − Qᵀ (Q z − c), for equations Q x = c with orthonormal rows
    BoxHyperplane   clip(z − θ a), for the multiplier θ that gives ⟨a, x⟩ = b

``base.Operator`` describes the underscored methods.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.precision import widest
from .arguments import Values, check_fit, number, tensor
from .base import ConvexSet, Step
from .jacobian import Jacobian, on_a_face
from .sets import Box
from .shrink import clip, ratio

# How often each projection is applied. One pass misses the set by the rounding error of z, which
# is large if z is far away, and the second removes that. More passes would only cost time.
PROJECTION_PASSES = 2

# A hyperplane may miss its box by this many units in the last place of b, since rounding can do
# that to one that touches a corner. Raising it accepts sets that are empty by a wider margin.
EMPTINESS_TOLERANCE_IN_ULPS = 8


class Halfspace(ConvexSet):
    """The set ``⟨a, x⟩ ≤ b``. It gives no certificate by itself.

    Args:
        a: The normal, a tensor that broadcasts to the shape of x.
        b: The bound, a number.

    Raises:
        ValueError: If ``a`` is all zero, or an argument is not finite.
    """

    a: Tensor
    b: float

    def __init__(self, a: Values, b: float) -> None:
        self._set(a=_checked_normal(a), b=number("b", b))

    def _nearest(self, z: Tensor) -> Tensor:
        a = self.a.expand_as(z)
        for _ in range(PROJECTION_PASSES):
            violation = ((a * z).sum() - self.b).clamp_min(0)
            z = z - a * (violation / a.square().sum())
        return z

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # From outside, x stays on the boundary. Inside, the mask makes the normal zero, so J = I.
        is_outside = (self.a * z).sum() > self.b
        return on_a_face(moving=torch.ones_like(z), normal=self.a * is_outside)


class Affine(ConvexSet):
    """The set ``A @ x.flatten() = b``. It gives no certificate by itself.

    Args:
        A: A matrix of shape ``(m, n)``, where x has n entries, or a single row of shape ``(n,)``.
            Dependent rows are allowed if their equations agree.
        b: The right-hand side, with m entries.

    Raises:
        ValueError: If the shapes do not fit, an entry is not finite, or there is no solution.
    """

    # The set is stored as ``basis @ x = level``.
    basis: Tensor  # orthonormal rows that span those of A
    level: Tensor

    def __init__(self, A: Values, b: Values) -> None:
        matrix = torch.atleast_2d(tensor("A", A))
        rhs = tensor("b", b).reshape(-1)
        if matrix.ndim != 2 or len(matrix) != len(rhs):
            raise ValueError(f"A of shape {tuple(matrix.shape)} does not fit {len(rhs)} values b")
        equations = _orthonormalised(matrix, rhs)
        self._set(basis=equations.matrix, level=equations.rhs)

    def _check(self, shape: torch.Size) -> None:
        columns = self.basis.shape[1]
        if math.prod(shape) != columns:
            raise ValueError(f"A has {columns} columns, which does not fit shape {tuple(shape)}")

    def _nearest(self, z: Tensor) -> Tensor:
        x = z.reshape(-1)
        for _ in range(PROJECTION_PASSES):
            residual = self.basis.mv(x) - self.level
            x = x - self.basis.T.mv(residual)
        return x.reshape(z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        # The Jacobian is I − basisᵀ basis at every point.
        def coupling(rows: Tensor) -> Tensor:
            components = rows @ self.basis.T.to(rows.dtype)
            return -components @ components.T

        return Jacobian(torch.ones_like(z), coupling)


class _Equations(NamedTuple):
    """The linear system ``matrix @ x = rhs``."""

    matrix: Tensor
    rhs: Tensor


def _orthonormalised(matrix: Tensor, rhs: Tensor) -> _Equations:
    """A system in float64 with orthonormal rows and the same solutions. Raises if it has none."""
    if widest(matrix) is not torch.float64:
        matrix = matrix.cpu()
        rhs = rhs.cpu()
    # The rank is judged at the precision in which the user gave the data.
    eps = max(torch.finfo(matrix.dtype).eps, torch.finfo(rhs.dtype).eps)

    # A short row constrains x as much as a long one, so all are scaled to unit length first.
    row_lengths = matrix.double().norm(dim=1)
    row_lengths = row_lengths.masked_fill(row_lengths == 0, 1.0)
    matrix = matrix / row_lengths[:, None]
    rhs = rhs.to(row_lengths) / row_lengths

    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    negligible_value = values[0] * eps * max(matrix.shape)
    rank = int((values > negligible_value).count_nonzero())
    range_basis = left[:, :rank]
    rhs_in_range = range_basis.T @ rhs
    distance_from_range = (range_basis @ rhs_in_range - rhs).norm()
    if distance_from_range > math.sqrt(eps) * rhs.norm():
        raise ValueError("the affine set is empty: A x = b has no solution")
    return _Equations(right[:rank], rhs_in_range / values[:rank])


class BoxHyperplane(ConvexSet):
    """The set ``lower ≤ x ≤ upper`` and ``⟨a, x⟩ = b``, such as the domain of an SVM's dual.

    It gives certificates if all bounds are finite.

    Args:
        lower: The lower bounds: a number, a tensor that broadcasts to the shape of ``a``, or None.
        upper: The upper bounds, likewise.
        a: The normal of the hyperplane, with one entry for each entry of x.
        b: The right-hand side, a number.

    Raises:
        ValueError: If ``a`` is all zero, the shapes do not fit, or the set is empty.
    """

    box: Box
    a: Tensor
    b: float

    def __init__(self, lower: Values | None, upper: Values | None, a: Values, b: float) -> None:
        self._set(box=Box(lower, upper), a=_checked_normal(a), b=number("b", b))
        self.box._check(self.a.shape)
        self._check_not_empty()

    def _check_not_empty(self) -> None:
        """Raise ``ValueError`` unless b is among the values that ``⟨a, x⟩`` takes on the box."""
        box = self.box._moved(self.a)
        least = float((self.a * box._argmin(self.a)).sum())
        most = float((self.a * box._argmin(-self.a)).sum())
        slack = EMPTINESS_TOLERANCE_IN_ULPS * torch.finfo(self.a.dtype).eps * abs(self.b)
        if not least - slack <= self.b <= most + slack:
            raise ValueError(
                f"the set is empty: on the box <a, x> runs from {least:g} to {most:g}, "
                f"which misses b = {self.b:g}"
            )

    def _check(self, shape: torch.Size) -> None:
        check_fit("a", self.a, shape)
        if self.a.numel() != math.prod(shape):
            raise ValueError(f"a of shape {tuple(self.a.shape)} does not fit shape {tuple(shape)}")

    def _nearest(self, z: Tensor) -> Tensor:
        for _ in range(PROJECTION_PASSES):
            z = z - self._multiplier(z) * self.a
        return self.box._nearest(z)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        between_bounds = (x > self.box.lower) & (x < self.box.upper)
        return on_a_face(moving=between_bounds, normal=self.a.expand_as(z))

    def _multiplier(self, z: Tensor) -> Tensor:
        """The θ with ``⟨a, clip(z − θ a)⟩ = b``."""
        residual = (self.a * self.box._nearest(z)).sum() - self.b
        # With a's sign chosen so, ⟨a, x⟩ starts too high by |residual| and θ is positive.
        sign = residual.sign()
        decrease = self._decrease_along(z, self.a.expand_as(z) * sign)
        return (sign * decrease.solve(residual.abs())).squeeze()

    def _decrease_along(self, z: Tensor, a: Tensor) -> _PiecewiseLinear:
        """How far ``⟨a, clip(z − θ a)⟩`` has fallen since θ = 0, as a function of θ ≥ 0.

        Entry i is between its bounds for an interval of θ, and adds aᵢ² to the slope there.
        """
        at_bounds = ratio(torch.stack([z - self.box.lower, z - self.box.upper]), a)
        interval = at_bounds.clamp(0, torch.finfo(z.dtype).max).aminmax(dim=0)
        breakpoints, order = torch.stack([interval.min, interval.max]).flatten().sort()

        squares = a.square().flatten()
        slope_changes = torch.cat([squares, -squares])[order]
        slopes = slope_changes.cumsum(0).clamp_min(0)  # rounding could leave one below zero
        rises = slopes[:-1] * breakpoints.diff()
        values = torch.cat([slopes.new_zeros(1), rises.cumsum(0)])
        return _PiecewiseLinear(breakpoints, values, slopes)

    def _argmin(self, slope: Tensor) -> Tensor:
        """Solve the fractional knapsack problem greedily.

        Start at the corner of the box where ``⟨a, x⟩`` is least. Then move entries to their other
        bound, in the order of their cost per unit of ``⟨a, x⟩``, until that has risen to b.
        """
        a = self.a.expand_as(slope)
        # An entry that the equation does not involve simply minimises its own cost.
        corner = self.box._argmin(torch.where(a == 0, slope, a))
        cheapest_first = ratio(slope, a).reshape(-1).argsort()

        # How much each entry can raise ⟨a, x⟩, and how much is still needed when its turn comes.
        capacities = (a.abs() * (self.box.upper - self.box.lower)).reshape(-1)[cheapest_first]
        capacity_before = capacities.cumsum(0) - capacities
        still_needed = self.b - (a * corner).sum() - capacity_before
        sorted_rises = clip(still_needed, 0.0, capacities)
        rises = torch.zeros_like(capacities).scatter(0, cheapest_first, sorted_rises)
        return corner + ratio(rises.reshape(a.shape), a)

    def _free(self, like: Tensor) -> bool | None:
        # The greedy solution starts at a corner, so it needs a bounded box.
        return False if self.box._is_bounded() else None


class _PiecewiseLinear(NamedTuple):
    """A continuous, nondecreasing, piecewise linear function of one variable."""

    breakpoints: Tensor  # in rising order; the largest float stands for infinity
    values: Tensor  # the function's value at each breakpoint
    slopes: Tensor  # its slope after each breakpoint

    def solve(self, wanted: Tensor) -> Tensor:
        """The point at which the function reaches the value ``wanted``, with shape ``(1,)``."""
        is_finite = self.breakpoints < torch.finfo(self.breakpoints.dtype).max
        is_before = (self.values < wanted) & is_finite
        # The index stays a tensor of shape (1,), so that the host does not wait for it.
        last = (is_before.sum(0, keepdim=True) - 1).clamp_min(0)
        return self.breakpoints[last] + ratio(wanted - self.values[last], self.slopes[last])


def _checked_normal(a: Values) -> Tensor:
    """A copy of a hyperplane's normal, which must not be zero."""
    normal = tensor("a", a)
    if not normal.any():
        raise ValueError("a must not be all zero")
    return normal
