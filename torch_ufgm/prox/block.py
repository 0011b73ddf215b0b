"""The interface through which the optimizer uses operators and geometries.

The optimizer keeps all parameters in one flat vector, which it divides into blocks. The penalty Ψ
and the Bregman distance ξ are sums over the blocks, so the mirror step::

    argmin_x  ξ(center, x) + a [⟨slope, x⟩ + Ψ(x)]

splits into one such problem for each block, with that block's operator and geometry.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .base import Linearised, Operator, Quadratic, Step
from .combinators import Scale, Tilted
from .custom import Custom
from .geometry import Diagonal, Entropy, Euclidean, Geometry
from .jacobian import Jacobian


@dataclass(frozen=True)
class Block:
    """An operator and a geometry on consecutive entries of the flat vector.

    ``part`` takes the whole flat vector. The other methods take and return tensors of ``shape``.
    """

    start: int  # the index of the block's first entry in the flat vector
    shape: tuple[int, ...]  # the shape in which the operator sees the block's entries
    op: Operator
    geometry: Geometry

    @cached_property
    def span(self) -> slice:
        """The block's entries in the flat vector."""
        return slice(self.start, self.start + math.prod(self.shape))

    def part(self, x: Tensor) -> Tensor:
        """The block's entries of the flat vector x, as a view of ``shape``."""
        # Even a view takes time to make, so those that would change nothing are skipped.
        is_whole_vector = self.start == 0 and len(x) == self.span.stop
        entries = x if is_whole_vector else x[self.span]
        return entries if len(self.shape) == 1 else entries.view(self.shape)

    def moved(self, like: Tensor) -> Block:
        """A copy whose operator's tensors have the device and the precision of ``like``."""
        return replace(self, op=self.op._moved(like))

    @cached_property
    def trusted(self) -> bool:
        """Whether the operator is built in, and so is known to be convex and never to change."""
        return not any(isinstance(part, Custom) for part in self.op._parts())

    @property
    def is_set(self) -> bool:
        """Whether the operator is the indicator of a set, whose value is 0 at feasible points."""
        return self.op._is_set

    @property
    def is_zero(self) -> bool:
        """Whether the operator is zero everywhere, as for a group with no prox or projection."""
        return self.op._curvature() == 0

    @property
    def separable(self) -> bool:
        """Whether the operator acts entry by entry, and so takes a step size for each entry."""
        return self.op._separable

    @property
    def metric(self) -> float | Tensor | None:
        """The weights w if ``ξ(u, x) = Σ w (x − u)² / 2``, and None for any other geometry."""
        if isinstance(self.geometry, Entropy):
            return None
        if isinstance(self.geometry, Diagonal):
            return self.geometry.weights
        return 1.0

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """The operator's coefficients if it is a separable quadratic, and otherwise None."""
        return self.op._quadratic()

    @cached_property
    def curvature(self) -> float | None:
        """The curvature of a quadratic operator, if it is one number and the geometry Euclidean.

        The mirror step is then ``(center + a · linear − a · slope) / (1 + a · curvature)``.
        """
        if not isinstance(self.geometry, Euclidean) or self.quadratic is None:
            return None
        curvature = self.quadratic.curvature
        return None if isinstance(curvature, Tensor) else curvature

    @property
    def has_linear_term(self) -> bool:
        """Whether the operator is a quadratic with a linear term, as a shifted ridge is."""
        if self.quadratic is None:
            return False
        linear = self.quadratic.linear
        return isinstance(linear, Tensor) or linear != 0

    def starting_point(self, z: Tensor) -> Tensor:
        """A point of the domain near z, from which a run can start."""
        return self.geometry._start(self.op, z)

    def nearest(self, z: Tensor) -> Tensor:
        """The Euclidean projection of z onto the operator's domain."""
        return self.op._nearest(z)

    def value(self, x: Tensor) -> Tensor:
        """The operator's value at a point of its domain, or NaN if the user gave none."""
        return self.op._value(x)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """The minimiser of ``step · op(x) + ‖x − z‖² / 2``, whatever the block's geometry."""
        return self.op._prox(z, step)

    def linearised(self, step: Step) -> Linearised:
        """The prox with this step size, as a function of z that also offers its Jacobian."""
        return self.op._linearised(step)

    def prox_jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        """The derivative of ``x = prox(z, step)`` with respect to z."""
        return self.op._jacobian(z, step, x)

    def mirror(self, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ``ξ(center, x) + a [⟨slope, x⟩ + op(x)]``."""
        return self.geometry._mirror(self.op, center, slope, a)

    def mirror_jacobian(self, center: Tensor, slope: Tensor, a: float, x: Tensor) -> Jacobian:
        """The derivative of ``x = mirror(center, slope, a)`` with respect to minus the slope."""
        return self.geometry._jacobian(self.op, center, slope, a, x)

    def divergence(self, center: Tensor, x: Tensor) -> Tensor:
        """The Bregman distance ``ξ(center, x)``."""
        return self.geometry._divergence(self.op, center, x)

    def squared_norm(self, d: Tensor) -> Tensor:
        """``‖d‖²`` in the norm in which ξ is 1-strongly convex."""
        return self.geometry._squared_norm(self.op, d)

    def argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ``⟨slope, x⟩ + op(x)``, with infinite entries if there is none.

        Lower bounds on the optimal value are computed from it.
        """
        return self.op._argmin(slope)

    def free(self, like: Tensor) -> bool | Tensor | None:
        """Which entries the operator neither penalises nor bounds; None if it has no ``argmin``.

        ``argmin`` is finite only if the slope is zero on those entries.
        """
        return self.op._free(like)

    @cached_property
    def outgrows_slopes(self) -> bool:
        """Whether ``argmin`` is finite for every slope that is zero on the free entries."""
        return self.op._outgrows_slopes()

    def inward(self, like: Tensor) -> Tensor:
        """A slope that rises along every ray of a cone or a half-open box, and zero otherwise."""
        slope = None if self.outgrows_slopes else self.op._inward(like)
        return torch.zeros_like(like) if slope is None else slope

    def scaled_down(self, weight: float, tilt: Tensor | None) -> Block:
        """The block with the operator ``weight · op(x) − ⟨tilt, x⟩``, for a weight just below 1.

        For a norm or a cone, the slope at an optimum lies on the boundary of the slopes for which
        ``argmin`` is finite. At an optimum with this operator, it lies strictly inside them. Other
        operators need no such margin, so their blocks are returned as they are.
        """
        if self.outgrows_slopes:
            return self
        op: Operator = Scale(self.op, weight)
        if tilt is not None:
            op = Tilted(op, tilt=tilt)
        return replace(self, op=op)
