"""Bregman geometries: the paper's distance ξ, and the norm in which it is 1-strongly convex."""

from __future__ import annotations

import torch
from torch import Tensor

from .arguments import Values, number_or_tensor
from .base import Hook, Operator
from .jacobian import Jacobian, low_rank
from .sets import Simplex
from .shrink import rows, unrows


class Geometry(Hook):
    def _paired(self, op: Operator | None) -> Operator | None:
        """The group's operator, once it is known that ``_mirror`` can handle it."""
        return op

    def _start(self, op: Operator, z: Tensor) -> Tensor:
        """A point near ``z`` from which the method can start."""
        return op._nearest(z)

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ``ξ(center, x) + a [⟨slope, x⟩ + op(x)]``."""
        raise NotImplementedError

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        """How that minimiser, x, moves against the slope."""
        raise NotImplementedError

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        raise NotImplementedError

    def _divergence(self, op: Operator, center: Tensor, x: Tensor) -> Tensor:
        return self._squared_norm(op, x - center) / 2


class Euclidean(Geometry):
    """``ξ(u, x) = ‖x − u‖² / 2``, the default."""

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        z, lam = center.add(slope, alpha=-a), op._curvature()
        return z.div_(1 + a * lam) if lam else op._prox(z, a)  # a ridge needs no second vector

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        return op._jacobian(center.add(slope, alpha=-a), a, x).scaled(a)

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        d = d.flatten()
        return d.dot(d)


class Diagonal(Geometry):
    """``ξ(u, x) = Σ wᵢ (xᵢ − uᵢ)² / 2``. Good ``weights`` w follow the curvature of each entry."""

    weights: float | Tensor

    def __init__(self, weights: Values) -> None:
        self._set(weights=number_or_tensor("weights", weights))
        if torch.as_tensor(self.weights <= 0).any():
            raise ValueError("the weights of a diagonal metric must be positive")

    def _paired(self, op: Operator | None) -> Operator | None:
        if op is not None and not op._separable and isinstance(self.weights, Tensor):
            raise ValueError(f"a diagonal metric needs a separable operator, which {op} is not")
        return op

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        step = a / self.weights
        return op._prox(center - step * slope, step)

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        step = a / self.weights
        return op._jacobian(center - step * slope, step, x).scaled(step)

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        return (self.weights * d * d).sum()


class Entropy(Geometry):
    """The Kullback-Leibler divergence on the group's :class:`Simplex`, with the ℓ1 norm.

    A group with no other hook is kept on ``Simplex()``.
    """

    def _paired(self, op: Operator | None) -> Operator:
        if op is not None and not isinstance(op, Simplex):
            raise ValueError(f"the entropy geometry needs a Simplex and nothing else, got {op}")
        return Simplex() if op is None else op

    def _start(self, op: Operator, z: Tensor) -> Tensor:
        # Multiplicative steps never leave zero, so move off the boundary.
        x = op._nearest(z)
        return torch.where(x.min() > 0, x, x.lerp(op._nearest(torch.zeros_like(x)), 1e-3))

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        assert isinstance(op, Simplex)
        logits = rows(center.log() - a / op.total * slope, op.dim)
        shares = logits.softmax(-1).clamp_min(torch.finfo(center.dtype).eps ** 2)
        return op.total * unrows(shares, op.dim, center.shape)

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        assert isinstance(op, Simplex)
        return Jacobian(x / op.total, low_rank(x / op.total, -1, op.dim)).scaled(a)

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        assert isinstance(op, Simplex)
        return rows(d, op.dim).abs().sum(-1).square().sum()

    def _divergence(self, op: Operator, center: Tensor, x: Tensor) -> Tensor:
        assert isinstance(op, Simplex)
        return op.total * (x * (x / center).log() - (x - center)).sum()
