"""The protocol between the method and the hooks. The method knows them only as blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .base import Operator, Quadratic, Step
from .geometry import Euclidean, Geometry
from .jacobian import Jacobian


@dataclass(frozen=True)
class Block:
    """An operator and a geometry on a stretch of the flat vector. Arguments come in ``shape``."""

    start: int
    shape: tuple[int, ...]
    op: Operator
    geometry: Geometry

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def separable(self) -> bool:
        """Whether the operator acts entry by entry, and so takes a step for each."""
        return self.op._separable

    @property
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

    def value(self, x: Tensor) -> Tensor:
        return self.op._value(x)

    def prox(self, z: Tensor, step: Step) -> Tensor:
        """The Euclidean prox, whatever the geometry."""
        return self.op._prox(z, step)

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

    def free(self) -> bool | Tensor | None:
        """The entries on which ``argmin`` needs a zero slope; None if there is no ``argmin``."""
        return self.op._free()
