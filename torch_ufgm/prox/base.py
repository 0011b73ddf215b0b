"""What every operator offers to users, and what it tells the method."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..tensors.precision import FullPrecision
from .arguments import check_fit
from .jacobian import Jacobian, probed

Step = float | Tensor
"""A step size; a separable operator also takes one per entry."""

Quadratic = tuple[float | Tensor, float | Tensor]
"""``lam`` and ``pull`` of ``Σ lam x² / 2 − pull x``, plus a constant."""

Linearised = Callable[[Tensor], tuple[Tensor, Callable[[], Jacobian]]]
"""A prox with a fixed step. It gives its output, and a way to get its Jacobian there."""

AnyHook = TypeVar("AnyHook", bound="Hook")


class Hook:
    """An immutable setting of a parameter group: a run relies on it staying as it is."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or hasattr(self, "_sealed"):
            raise AttributeError(
                f"{type(self).__name__} is immutable: put a new one in the parameter group, "
                'as in optimizer.param_groups[0]["prox"] = prox.L1(0.1)'
            )
        super().__setattr__(name, value)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields, _sealed=True)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<{'x'.join(map(str, value.shape))} tensor>"
            return "<function>" if callable(value) and not isinstance(value, Hook) else repr(value)

        fields = (f"{name}={show(value)}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"

    def _parts(self) -> Iterator[Any]:
        """This hook and everything inside it."""
        yield self
        for value in vars(self).values():
            yield from value._parts() if isinstance(value, Hook) else [value]

    def _check(self, shape: torch.Size) -> None:
        """Raise unless the hook applies to tensors of this shape."""
        for name, value in vars(self).items():
            if isinstance(value, Hook):
                value._check(shape)
            else:
                check_fit(f"{type(self).__name__}'s {name}", value, shape)

    def _moved(self: AnyHook, like: Tensor) -> AnyHook:
        """A copy whose tensors have the device and precision of ``like``."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Hook):
                vars(moved)[name] = value._moved(like)
            elif isinstance(value, Tensor):
                dtype = like.dtype if value.is_floating_point() else value.dtype
                vars(moved)[name] = value.to(dtype).to(like.device)  # it may lack float64
        return moved


class Operator(Hook):
    """A closed convex function: ``op(x)`` is its value and ``op.prox(z, step)`` its prox.

    Make your own with :class:`Custom`. The underscored members serve ``block.Block``, and
    expect an operator that has been ``_moved`` to its argument.
    """

    _is_set = False
    _separable = False  # a sum of functions of one entry each

    def __call__(self, x: Tensor) -> Tensor:
        """The value at ``x``: ``inf`` if ``x`` is off the domain by more than rounding."""
        op, wide = self._prepared(x)
        tolerance = min(math.sqrt(torch.finfo(x.dtype).eps), 0.02)
        with FullPrecision(x.device):
            off = (op._nearest(wide) - wide).norm() > tolerance * wide.norm()
            return op._value(wide).masked_fill(off, math.inf).to(x.dtype)

    def prox(self, z: Tensor, step: float = 1.0) -> Tensor:
        """The minimiser of ``step * op(x) + ‖x − z‖² / 2``."""
        if step < 0:
            raise ValueError(f"step must not be negative, got {step}")
        op, wide = self._prepared(z)
        with FullPrecision(z.device):
            return op._prox(wide, step).to(z.dtype)

    def _prepared(self, x: Tensor) -> tuple[Operator, Tensor]:
        if not x.is_floating_point():
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor, got {x.dtype}")
        self._check(x.shape)
        wide = x.to(torch.promote_types(x.dtype, torch.float32))  # no SVD in half precision
        return self._moved(wide), wide

    def _value(self, x: Tensor) -> Tensor:
        """The value at a point known to be in the domain; NaN if it is unknown."""
        raise NotImplementedError

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        raise NotImplementedError

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        """The derivative of the prox at z, where its output is x."""
        return probed(lambda near: self._prox(near, step), z, x, self._separable)

    def _linearised(self, step: Step) -> Linearised:
        """For several proxes with one step. A dear one can keep its factors for the Jacobian."""
        return lambda z: (x := self._prox(z, step), lambda: self._jacobian(z, step, x))

    def _nearest(self, z: Tensor) -> Tensor:
        """The nearest point of the domain."""
        return z

    def _argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ``⟨slope, x⟩ + op(x)``, which certificates rest on; inf if none."""
        raise NotImplementedError

    def _free(self, like: Tensor) -> bool | Tensor | None:
        """The entries on which ``_argmin`` needs a zero slope; None if there is no ``_argmin``."""
        return None

    def _outgrows_slopes(self) -> bool:
        """Whether ``_argmin`` is finite for any slope on the other entries."""
        return True

    def _inward(self, like: Tensor) -> Tensor | None:
        """For an unbounded set, a slope that rises along every ray in it."""
        return None

    def _curvature(self) -> float | None:
        """``lam`` if the operator is exactly ``(lam / 2) ‖x‖²``."""
        return None

    def _quadratic(self) -> Quadratic | None:
        return None


class ConvexSet(Operator):
    """The indicator of a set: its prox is the projection, whatever the step."""

    _is_set = True

    def _value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self._nearest(z)


class BoundedSet(ConvexSet):
    def _free(self, like: Tensor) -> bool:
        return False


class Homogeneous(Operator):
    """A norm, or a cone: ``⟨slope, x⟩ + op(x)`` is least at zero, or has no minimum."""

    def _argmin(self, slope: Tensor) -> Tensor:
        pull = self._prox(-slope, 1.0)
        return pull.masked_fill(pull != 0, math.inf)

    def _free(self, like: Tensor) -> bool | Tensor:
        return False

    def _outgrows_slopes(self) -> bool:
        return False
