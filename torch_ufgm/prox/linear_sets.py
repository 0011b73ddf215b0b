"""Sets cut out by linear equations and inequalities.

Each projection runs twice: the second pass removes the rounding that a far point leaves.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..tensors.precision import widest
from .arguments import Values, check_fit, number, tensor
from .base import ConvexSet, Step
from .jacobian import Jacobian, on_a_face
from .sets import Box
from .shrink import clip, ratio


def _normal(a: Values) -> Tensor:
    normal = tensor("a", a)
    if not normal.any():
        raise ValueError("a must not be all zero")
    return normal


class Halfspace(ConvexSet):
    """``⟨a, x⟩ ≤ b``."""

    a: Tensor
    b: float

    def __init__(self, a: Values, b: float) -> None:
        self._set(a=_normal(a), b=number("b", b))

    def _nearest(self, z: Tensor) -> Tensor:
        a = self.a.expand_as(z)
        for _ in range(2):
            z = z - a * (((a * z).sum() - self.b).clamp_min(0) / a.square().sum())
        return z

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return on_a_face(torch.ones_like(z), self.a * ((self.a * z).sum() > self.b))


class Affine(ConvexSet):
    """``A @ x.flatten() = b``. Dependent rows are fine if they agree."""

    basis: Tensor  # orthonormal rows, spanning those of A
    level: Tensor  # the set is basis @ x = level

    def __init__(self, A: Values, b: Values) -> None:
        matrix, rhs = torch.atleast_2d(tensor("A", A)), tensor("b", b).reshape(-1)
        if widest(matrix) is not torch.float64:
            matrix, rhs = matrix.cpu(), rhs.cpu()
        if matrix.ndim != 2 or len(matrix) != len(rhs):
            raise ValueError(f"A of shape {tuple(matrix.shape)} does not fit {len(rhs)} values b")
        eps = max(torch.finfo(given.dtype).eps for given in (matrix, rhs))
        lengths = matrix.double().norm(dim=1)
        lengths = lengths.masked_fill(lengths == 0, 1.0)  # a short row binds like a long one
        matrix, rhs = matrix / lengths[:, None], rhs.to(lengths) / lengths
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        rank = int((values > values[0] * eps * max(matrix.shape)).sum())
        reached = left[:, :rank].T @ rhs
        if (left[:, :rank] @ reached - rhs).norm() > math.sqrt(eps) * rhs.norm():
            raise ValueError("the affine set is empty: A x = b has no solution")
        self._set(basis=right[:rank], level=reached / values[:rank])

    def _check(self, shape: torch.Size) -> None:
        if math.prod(shape) != self.basis.shape[1]:
            raise ValueError(
                f"A has {self.basis.shape[1]} columns, which does not fit shape {tuple(shape)}"
            )

    def _nearest(self, z: Tensor) -> Tensor:
        x = z.reshape(-1)
        for _ in range(2):
            x = x - self.basis.T.mv(self.basis.mv(x) - self.level)
        return x.reshape(z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        def coupling(rows: Tensor) -> Tensor:
            across = rows @ self.basis.T.to(rows.dtype)
            return -across @ across.T

        return Jacobian(torch.ones_like(z), coupling)


class BoxHyperplane(ConvexSet):
    """``lower ≤ x ≤ upper`` and ``⟨a, x⟩ = b``: the domain of an SVM's dual."""

    box: Box
    a: Tensor
    b: float

    def __init__(self, lower: Values | None, upper: Values | None, a: Values, b: float) -> None:
        self._set(box=Box(lower, upper), a=_normal(a), b=number("b", b))
        self.box._check(self.a.shape)
        box = self.box._moved(self.a)
        least, most = (float((self.a * box._argmin(sign * self.a)).sum()) for sign in (1, -1))
        slack = 8 * torch.finfo(self.a.dtype).eps * abs(self.b)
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
        for _ in range(2):
            z = z - self._multiplier(z) * self.a
        return self.box._nearest(z)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return on_a_face((x > self.box.lower) & (x < self.box.upper), self.a.expand_as(z))

    def _multiplier(self, z: Tensor) -> Tensor:
        """The θ with ``⟨a, clip(z − θa)⟩ = b``, by walking from 0 along the sorted kinks."""
        excess = (self.a * self.box._nearest(z)).sum() - self.b
        a = self.a.expand_as(z) * excess.sign()  # so that θ is positive
        ends = ratio(torch.stack([z - self.box.lower, z - self.box.upper]), a)
        # Each entry moves between its two kinks, and lowers ⟨a, x⟩ at the rate a² meanwhile.
        ends = torch.stack(ends.clamp(0, torch.finfo(z.dtype).max).aminmax(dim=0))
        kinks, order = ends.flatten().sort()
        squares = a.square().flatten()
        rates = torch.cat([squares, -squares])[order].cumsum(0).clamp_min(0)
        drops = torch.cat([rates.new_zeros(1), (rates[:-1] * kinks.diff()).cumsum(0)])
        passed = (drops < excess.abs()) & (kinks < torch.finfo(z.dtype).max)
        last = (passed.sum(0, keepdim=True) - 1).clamp_min(0)
        theta = kinks[last] + ratio(excess.abs() - drops[last], rates[last])
        return (excess.sign() * theta).squeeze()

    def _argmin(self, slope: Tensor) -> Tensor:
        """A fractional knapsack: from the corner of least ``⟨a, x⟩``, buy the cheapest first."""
        a = self.a.expand_as(slope)
        corner = self.box._argmin(torch.where(a == 0, slope, a))
        order = ratio(slope, a).reshape(-1).argsort()
        room = (a.abs() * (self.box.upper - self.box.lower)).reshape(-1)[order]
        wanted = self.b - (a * corner).sum() - (room.cumsum(0) - room)
        bought = torch.zeros_like(room).scatter(0, order, clip(wanted, 0.0, room))
        return corner + ratio(bought.reshape(a.shape), a)

    def _free(self, like: Tensor) -> bool | None:
        return None if torch.as_tensor(self.box.upper - self.box.lower == math.inf).any() else False
