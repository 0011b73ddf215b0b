"""Geometries: the Bregman distance ξ by which the optimizer measures its steps.

A geometry gives ξ, a norm in which ``ξ(u, x) ≥ ‖x − u‖² / 2``, and the mirror step::

    argmin_x  ξ(center, x) + a [⟨slope, x⟩ + op(x)]

Here ``op`` is the group's operator, and ``a`` the step size. The symbols are those of Grimmer's
"On Optimal Universal First-Order Methods for Minimizing Heterogeneous Sums".
"""

from __future__ import annotations

import torch
from torch import Tensor

from .arguments import Values, holds_anywhere, number_or_tensor
from .base import Hook, Operator
from .jacobian import Jacobian, minus_outer
from .rows import from_rows, to_rows
from .sets import Simplex

# Under the entropy, a start on the boundary of the simplex moves this share of the way to its
# centre. Raising it lets entries that start at zero grow sooner, and changes the start more.
INTERIOR_SHARE = 1e-3


class Geometry(Hook):
    """The base class of geometries. Each method is given the operator of the same group."""

    def _paired(self, op: Operator | None) -> Operator | None:
        """The operator that the group will use. Raises if the mirror step with it is not known."""
        return op

    def _start(self, op: Operator, z: Tensor) -> Tensor:
        """A point near z from which a run can start."""
        return op._nearest(z)

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ``ξ(center, x) + a [⟨slope, x⟩ + op(x)]``."""
        raise NotImplementedError

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        """The derivative of the mirror step's result, x, with respect to minus the slope."""
        raise NotImplementedError

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        """``‖d‖²`` in the norm in which ξ is 1-strongly convex."""
        raise NotImplementedError

    def _divergence(self, op: Operator, center: Tensor, x: Tensor) -> Tensor:
        """``ξ(center, x)``."""
        return self._squared_norm(op, x - center) / 2


class Euclidean(Geometry):
    """The default geometry, ``ξ(u, x) = ‖x − u‖² / 2``. It works with any operator.

    Its mirror step is the proximal gradient step, ``op.prox(center − a · slope, a)``.
    """

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        z = center.add(slope, alpha=-a)
        lam = op._curvature()
        if lam is not None and lam > 0:
            # The prox of a ridge is a division. Doing it in place saves a second vector.
            return z.div_(1 + a * lam)
        return op._prox(z, a)

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        z = center.add(slope, alpha=-a)
        return op._jacobian(z, a, x).scaled(a)

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        flat = d.flatten()
        return flat.dot(flat)


class Diagonal(Geometry):
    """A weighted Euclidean geometry, ``ξ(u, x) = Σ wᵢ (xᵢ − uᵢ)² / 2``.

    Entry i takes steps that are shorter by the factor wᵢ. So good weights follow the curvature of
    the loss along each entry, and undo bad scaling.

    Args:
        weights: The positive weights w: a number, or a tensor that broadcasts to the shape of x.
            With a tensor, the group's operator must be separable.

    Raises:
        ValueError: If a weight is not positive and finite.
    """

    weights: float | Tensor

    def __init__(self, weights: Values) -> None:
        self._set(weights=number_or_tensor("weights", weights))
        if holds_anywhere(self.weights <= 0):
            raise ValueError("the weights of a diagonal metric must be positive")

    def _paired(self, op: Operator | None) -> Operator | None:
        has_step_per_entry = isinstance(self.weights, Tensor)
        if has_step_per_entry and op is not None and not op._separable:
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

    On a simplex whose entries sum to T, ``ξ(u, x) = T Σ xᵢ log(xᵢ / uᵢ)``. The mirror step
    multiplies each entry by ``exp(−a · slopeᵢ / T)``, and scales the result to the sum T.

    The group's operator must be a ``Simplex``. A group that has none is kept on ``Simplex()``.
    A start on the boundary is moved slightly inside.
    """

    def _paired(self, op: Operator | None) -> Operator:
        if op is None:
            return Simplex()
        if not isinstance(op, Simplex):
            raise ValueError(f"the entropy geometry needs a Simplex and nothing else, got {op}")
        return op

    def _start(self, op: Operator, z: Tensor) -> Tensor:
        # Multiplicative steps never move an entry away from zero, so none may start there.
        x = op._nearest(z)
        uniform = op._nearest(torch.zeros_like(x))
        is_interior = x.min() > 0
        return torch.where(is_interior, x, x.lerp(uniform, INTERIOR_SHARE))

    def _mirror(self, op: Operator, center: Tensor, slope: Tensor, a: float) -> Tensor:
        assert isinstance(op, Simplex)
        logits = to_rows(center.log() - a / op.total * slope, op.dim)
        # An entry that underflowed to zero could never grow again.
        smallest_share = torch.finfo(center.dtype).eps ** 2
        shares = logits.softmax(-1).clamp_min(smallest_share)
        return op.total * from_rows(shares, op.dim, center.shape)

    def _jacobian(
        self, op: Operator, center: Tensor, slope: Tensor, a: float, x: Tensor
    ) -> Jacobian:
        assert isinstance(op, Simplex)
        # The derivative of a softmax with output p is diag(p) − p pᵀ.
        shares = x / op.total
        return Jacobian(shares, minus_outer(shares, op.dim)).scaled(a)

    def _squared_norm(self, op: Operator, d: Tensor) -> Tensor:
        assert isinstance(op, Simplex)
        l1_norms = to_rows(d, op.dim).abs().sum(-1)  # one for each simplex
        return l1_norms.square().sum()

    def _divergence(self, op: Operator, center: Tensor, x: Tensor) -> Tensor:
        assert isinstance(op, Simplex)
        # The terms x − center sum to zero on the simplex. With them each summand is nonnegative,
        # so rounding in the two points' sums does not count as distance.
        return op.total * (x * (x / center).log() - (x - center)).sum()
