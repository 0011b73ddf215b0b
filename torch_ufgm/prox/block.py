"""The protocol between the method and the hooks. The method knows them only as blocks."""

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
    """An operator and a geometry on a stretch of the flat vector. Arguments come in ``shape``."""

    start: int
    shape: tuple[int, ...]
    op: Operator
    geometry: Geometry

    @cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def moved(self, like: Tensor) -> Block:
        """With its operator's tensors in the precision of ``like``."""
        return replace(self, op=self.op._moved(like))

    def part(self, x: Tensor) -> Tensor:
        x = x if not self.start and len(x) == self.span.stop else x[self.span]
        return x if len(self.shape) == 1 else x.view(self.shape)

    @cached_property
    def trusted(self) -> bool:
        """Whether the operator is built in, and so is known to be convex and to stay as it is."""
        return not any(isinstance(part, Custom) for part in self.op._parts())

    @property
    def is_set(self) -> bool:
        return self.op._is_set

    @property
    def metric(self) -> float | Tensor | None:
        """The weights w if ``ξ(u, x) = Σ w (x − u)² / 2``."""
        if isinstance(self.geometry, Entropy):
            return None
        return self.geometry.weights if isinstance(self.geometry, Diagonal) else 1.0

    @property
    def separable(self) -> bool:
        """Whether the operator acts entry by entry, and so takes a step for each."""
        return self.op._separable

    @cached_property
    def curvature(self) -> float | None:
        """``lam`` if the mirror step is ``(center + a pull − a slope) / (1 + a lam)``."""
        form = self.quadratic if isinstance(self.geometry, Euclidean) else None
        return form[0] if form and not isinstance(form[0], Tensor) else None

    @cached_property
    def quadratic(self) -> Quadratic | None:
        return self.op._quadratic()

    @property
    def pulls(self) -> bool:
        """Whether this is a ridge around a point other than the origin."""
        return self.quadratic is not None and (
            torch.is_tensor(pull := self.quadratic[1]) or pull != 0
        )

    @property
    def absent(self) -> bool:
        return self.op._curvature() == 0

    def entry(self, z: Tensor) -> Tensor:
        """A point of the domain near z, from which the method can start."""
        return self.geometry._start(self.op, z)

    def nearest(self, z: Tensor) -> Tensor:
        """The Euclidean projection onto the domain."""
        return self.op._nearest(z)

    def value(self, x: Tensor) -> Tensor:
        return self.op._value(x)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """The Euclidean prox, whatever the geometry."""
        return self.op._prox(z, step)

    def linearised(self, step: Step) -> Linearised:
        return self.op._linearised(step)

    def prox_jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        """How ``x = prox(z, step)`` moves with z."""
        return self.op._jacobian(z, step, x)

    def mirror(self, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ``ξ(center, x) + a [⟨slope, x⟩ + op(x)]``."""
        return self.geometry._mirror(self.op, center, slope, a)

    def mirror_jacobian(self, center: Tensor, slope: Tensor, a: float, x: Tensor) -> Jacobian:
        """How ``x = mirror(center, slope, a)`` moves against the slope."""
        return self.geometry._jacobian(self.op, center, slope, a, x)

    def divergence(self, center: Tensor, x: Tensor) -> Tensor:
        return self.geometry._divergence(self.op, center, x)

    def squared_norm(self, d: Tensor) -> Tensor:
        return self.geometry._squared_norm(self.op, d)

    def argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ``⟨slope, x⟩ + op(x)``, which certificates rest on."""
        return self.op._argmin(slope)

    def free(self, like: Tensor) -> bool | Tensor | None:
        """The entries on which ``argmin`` needs a zero slope; None if there is no ``argmin``."""
        return self.op._free(like)

    @cached_property
    def outgrows_slopes(self) -> bool:
        """Whether ``argmin`` is finite for any slope on the other entries."""
        return self.op._outgrows_slopes()

    def inward(self, like: Tensor) -> Tensor:
        """A slope that rises along every ray of a cone or an open box; zero for the rest."""
        slope = None if self.outgrows_slopes else self.op._inward(like)
        return torch.zeros_like(like) if slope is None else slope

    def scaled_down(self, weight: float, tilt: Tensor | None) -> Block:
        """With ``weight · op(x) − ⟨tilt, x⟩`` for an operator that a slope can outgrow."""
        if self.outgrows_slopes:
            return self
        op = Scale(self.op, weight)
        return replace(self, op=op if tilt is None else Tilted(op, tilt=tilt))
