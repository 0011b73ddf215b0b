"""Operators made from other operators, by rules under which the prox stays known.

With ``prox_op(z, t)`` for the inner operator's prox with step size t::

    c · op(x)                  prox_op(z, c t)
    op(x − c)                  c + prox_op(z − c, t)
    op(x) + (λ / 2) ‖x − c‖²   prox_op((z + t λ c) / (1 + t λ), t / (1 + t λ))
    op(x) − ⟨c, x⟩             prox_op(z + t c, t)

These rules are in section 2.2 of Parikh and Boyd's "Proximal Algorithms". ``base.Operator``
describes the underscored methods.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arguments import Values, nonnegative, number_or_tensor, positive
from .base import Linearised, Operator, Quadratic, Step
from .custom import Custom
from .jacobian import Jacobian
from .sets import Box


def as_operator(hook: Any) -> Operator:
    """What a user gave as a prox, as an :class:`Operator`.

    It may be an operator, a function ``(z, step)``, or an object with such a method ``prox``.
    If that object can be called, the call gives its value.
    """
    if isinstance(hook, Operator):
        return hook
    if isinstance(hook, type):
        raise TypeError(f"got the class {hook.__name__}, not an operator: call it first")
    if hasattr(hook, "prox"):
        return Custom(hook.prox, value=hook if callable(hook) else None)
    if callable(hook):
        return Custom(hook)
    raise TypeError(f"prox must be an operator or a function (z, step), got {hook!r}")


class _Wrapper(Operator):
    """An operator that passes on to an inner one, ``op``, what a subclass does not override.

    ``fields`` become attributes. They may also override the flags that are copied from ``op``.
    """

    op: Operator

    def __init__(self, op: Operator, **fields: Any) -> None:
        op = as_operator(op)
        inherited = {"op": op, "_is_set": op._is_set, "_separable": op._separable}
        self._set(**(inherited | fields))

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x)

    def _nearest(self, z: Tensor) -> Tensor:
        return self.op._nearest(z)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return self.op._free(like)

    def _outgrows_slopes(self) -> bool:
        return self.op._outgrows_slopes()

    def _inward(self, like: Tensor) -> Tensor | None:
        return self.op._inward(like)


class Scale(_Wrapper):
    """An operator times a number: ``factor * op(x)``.

    Args:
        op: Any operator. A set stays the same set.
        factor: A number above 0.

    Raises:
        ValueError: If ``factor`` is not positive and finite.
    """

    factor: float

    def __init__(self, op: Operator, factor: float) -> None:
        super().__init__(op, factor=positive("factor", factor))

    def _value(self, x: Tensor) -> Tensor:
        return self.factor * self.op._value(x)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z, step * self.factor)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z, step * self.factor, x)

    def _linearised(self, step: Step) -> Linearised:
        return self.op._linearised(step * self.factor)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.op._argmin(slope / self.factor)

    def _curvature(self) -> float | None:
        lam = self.op._curvature()
        return None if lam is None else lam * self.factor

    def _quadratic(self) -> Quadratic | None:
        inner = self.op._quadratic()
        if inner is None:
            return None
        return Quadratic(self.factor * inner.curvature, self.factor * inner.linear)


class Shift(_Wrapper):
    """An operator moved to a new origin: ``op(x − center)``.

    For example, ``Shift(Ridge(1.0), image)`` is ``‖x − image‖² / 2``.

    Args:
        op: Any operator.
        center: A number, or a tensor that broadcasts to the shape of x.

    Raises:
        ValueError: If ``center`` is not finite.
    """

    center: float | Tensor

    def __init__(self, op: Operator, center: Values) -> None:
        super().__init__(op, center=number_or_tensor("center", center))

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x - self.center)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.center + self.op._prox(z - self.center, step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        inner_z = z - self.center
        # The inner Jacobian depends on exact zeros and ties in the inner output. Rounding would
        # lose those in x − center, so that output is computed again.
        inner_x = self.op._prox(inner_z, step)
        return self.op._jacobian(inner_z, step, inner_x)

    def _nearest(self, z: Tensor) -> Tensor:
        return self.center + self.op._nearest(z - self.center)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.center + self.op._argmin(slope)

    def _quadratic(self) -> Quadratic | None:
        inner = self.op._quadratic()
        if inner is None:
            return None
        return Quadratic(inner.curvature, inner.linear + inner.curvature * self.center)


class AddRidge(_Wrapper):
    """An operator plus a ridge: ``op(x) + (lam / 2) ‖x‖²``.

    With a positive ``lam`` it gives certificates, even if ``op`` alone does not.

    Args:
        op: Any operator.
        lam: The strength of the ridge, at least 0.

    Raises:
        ValueError: If ``lam`` is negative or not finite.
    """

    lam: float

    def __init__(self, op: Operator, lam: float) -> None:
        super().__init__(op, lam=nonnegative("lam", lam), _is_set=False)

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) + self.lam / 2 * x.square().sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        divisor = 1 + step * self.lam
        return self.op._prox(z / divisor, step / divisor)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        divisor = 1 + step * self.lam
        return self.op._jacobian(z / divisor, step / divisor, x).scaled(1 / divisor)

    def _argmin(self, slope: Tensor) -> Tensor:
        if self.lam == 0:
            return self.op._argmin(slope)
        # Completing the square turns the problem into a prox of the inner operator.
        return self.op._prox(-slope / self.lam, 1 / self.lam)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return False if self.lam > 0 else self.op._free(like)

    def _outgrows_slopes(self) -> bool:
        return self.lam > 0 or self.op._outgrows_slopes()

    def _quadratic(self) -> Quadratic | None:
        inner = self.op._quadratic()
        if inner is None:
            return None
        return Quadratic(inner.curvature + self.lam, inner.linear)


class _ProxArguments(NamedTuple):
    """The input of a prox, and its step size."""

    z: Tensor
    step: Step


class Ridged(_Wrapper):
    """``op(x) + Σ lam (x − center)² / 2``, for a ridge that was recognised in the closure.

    ``lam`` is a positive number, or a tensor that may hold zeros. A tensor needs a separable
    ``op``, because it gives each entry its own step size.
    """

    lam: float | Tensor
    center: float | Tensor

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) + (self.lam * (x - self.center).square()).sum() / 2

    def _inner_arguments(self, z: Tensor, step: Step) -> _ProxArguments:
        """The arguments at which the inner operator's prox equals this operator's."""
        divisor = 1 + step * self.lam
        return _ProxArguments((z + step * self.lam * self.center) / divisor, step / divisor)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        inner = self._inner_arguments(z, step)
        return self.op._prox(inner.z, inner.step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        inner = self._inner_arguments(z, step)
        return self.op._jacobian(inner.z, inner.step, x).scaled(1 / (1 + step * self.lam))

    def _argmin(self, slope: Tensor) -> Tensor:
        # Completing the square turns the problem into a prox of the inner operator.
        if not isinstance(self.lam, Tensor):
            return self.op._prox(self.center - slope / self.lam, 1 / self.lam)
        # Entries with no ridge take the inner minimiser. The 1 only avoids a division by zero.
        nonzero_lam = self.lam.masked_fill(self.lam == 0, 1.0)
        with_ridge = self.op._prox(self.center - slope / nonzero_lam, 1 / nonzero_lam)
        return torch.where(self.lam > 0, with_ridge, self.op._argmin(slope))

    def _free(self, like: Tensor) -> bool | Tensor | None:
        if not isinstance(self.lam, Tensor):
            return False
        inner_free = self.op._free(like)
        return None if inner_free is None else (self.lam == 0) & inner_free

    def _outgrows_slopes(self) -> bool:
        has_ridge_everywhere = bool(torch.as_tensor(self.lam > 0).all())
        return has_ridge_everywhere or self.op._outgrows_slopes()

    def _quadratic(self) -> Quadratic | None:
        inner = self.op._quadratic()
        if inner is None:
            return None
        return Quadratic(inner.curvature + self.lam, inner.linear + self.lam * self.center)


class Joint(_Wrapper):
    """An operator on all of a group's tensors at once, flattened and concatenated in order.

    For example, ``Joint(L2Ball(1.0))`` bounds the norm of all the group's weights together, where
    ``L2Ball(1.0)`` bounds that of each tensor.

    Args:
        op: An operator on vectors. Its tensor settings must fit the concatenated vector.
    """

    def __init__(self, op: Operator) -> None:
        super().__init__(op)

    def _check(self, shape: torch.Size) -> None:
        self.op._check(torch.Size([shape.numel()]))

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x.reshape(-1))

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z.reshape(-1), step).reshape(z.shape)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z.reshape(-1), step, x.reshape(-1))

    def _nearest(self, z: Tensor) -> Tensor:
        return self.op._nearest(z.reshape(-1)).reshape(z.shape)

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.op._argmin(slope.reshape(-1)).reshape(slope.shape)

    def _free(self, like: Tensor) -> bool | Tensor | None:
        return self.op._free(like.reshape(-1))

    def _inward(self, like: Tensor) -> Tensor | None:
        return self.op._inward(like.reshape(-1))


class _Boxed(_Wrapper):
    """A separable ``op`` restricted to a box.

    Each entry is a convex problem in one dimension. Its minimiser on an interval is its
    unconstrained minimiser, clipped to that interval.
    """

    box: Box

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.box._nearest(self.op._prox(z, step))

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        unclipped = self.op._prox(z, step)
        # An entry that was clipped does not move with z, so the mask sets its derivative to zero.
        return self.op._jacobian(z, step, unclipped).scaled(x == unclipped)

    def _nearest(self, z: Tensor) -> Tensor:
        return self.box._nearest(self.op._nearest(z))

    def _argmin(self, slope: Tensor) -> Tensor:
        return self.box._nearest(self.op._argmin(slope))

    def _free(self, like: Tensor) -> bool | Tensor | None:
        inner_free = self.op._free(like)
        return None if inner_free is None else inner_free & self.box._free(like)

    def _outgrows_slopes(self) -> bool:
        if self.box._is_bounded():
            return True
        return self.op._outgrows_slopes() and self.box._outgrows_slopes()

    def _inward(self, like: Tensor) -> Tensor:
        return self.box._inward(like)


class Tilted(_Wrapper):
    """``op(x) − ⟨tilt, x⟩``. Only ``Block.scaled_down`` builds it, and needs no ``_argmin``."""

    tilt: Tensor

    def _value(self, x: Tensor) -> Tensor:
        return self.op._value(x) - (self.tilt * x).sum()

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        return self.op._prox(z + step * self.tilt, step)

    def _jacobian(self, z: Tensor, step: Step, x: Tensor) -> Jacobian:
        return self.op._jacobian(z + step * self.tilt, step, x)


def restricted(op: Operator, domain: Operator) -> Operator:
    """``op`` plus the indicator of ``domain``, for a group that has a prox and a projection.

    Raises:
        ValueError: If the prox of that sum is not known, or two boxes do not intersect.
    """
    lam = op._curvature()
    if lam is not None:
        return AddRidge(domain, lam)
    if isinstance(op, Box) and isinstance(domain, Box):
        _check_boxes_intersect(op, domain)
    if op._separable and isinstance(domain, Box):
        return _Boxed(op, box=domain)
    raise ValueError(
        f"the prox of {op} on the set {domain} is not one followed by the other. A group may "
        "have both keys for a plain Ridge on any set, or a separable penalty on a Box. "
        "Otherwise write the penalty in the closure, or give the prox of the sum."
    )


def _check_boxes_intersect(first: Box, second: Box) -> None:
    """Raise ``ValueError`` if a lower bound of either box exceeds an upper bound of the other."""
    # Box's constructor refuses such bounds.
    Box(first.lower, second.upper)
    Box(second.lower, first.upper)
