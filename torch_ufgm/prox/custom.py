"""Operators made from a user's own functions.

The user gives ``prox(z, step) = argmin_x step · value(x) + ‖x − z‖² / 2``. What else the optimizer
needs is derived from it: the projection onto the domain is the prox with a vanishing step size,
and a minimiser of ``⟨slope, x⟩ + value(x)`` comes from the proximal point method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .arguments import nonnegative
from .base import Operator, Step

# The factor by which each proximal point step shrinks the distance to the minimiser of a strongly
# convex operator. Raising it converges faster, but calls the user's prox further from the origin,
# where it rounds more.
PROXIMAL_POINT_CONTRACTION = 16

# The number of those steps, which together shrink the distance by 16¹⁰, about 10¹². Raising it
# makes lower bounds more exact, for one more call of the user's prox each.
PROXIMAL_POINT_STEPS = 10


class Custom(Operator):
    """A convex function that is given by its prox and, if that is known, its value.

    Without ``value`` a run still converges, but reports only the closure's loss and gives no
    certificate. A certificate needs ``value``, and ``strong_convexity`` or ``minimizer``. Those
    two are taken on trust.

    Args:
        prox: Maps ``(z, step)`` to the x that minimises ``step * value(x) + ‖x − z‖² / 2``, in
            the shape of z. It may change z in place.
        value: Maps x to the function's value, as a number or a tensor with one entry.
            Default: unknown.
        separable: Whether the function is a sum of functions of one entry each, and ``prox``
            accepts a tensor of step sizes. That is needed beside a box, a diagonal metric or
            sharded parameters. Default: False.
        strong_convexity: A modulus of strong convexity, at least 0. Default: 0.
        minimizer: Maps ``slope`` to a minimiser of ``⟨slope, x⟩ + value(x)``, which exists for
            every slope on a bounded domain. Default: unknown.

    Raises:
        TypeError: If ``prox``, ``value`` or ``minimizer`` is not a function.
        ValueError: If ``strong_convexity`` is negative or not finite.

    Example::

        toward_one = Custom(
            prox=lambda z, step: (z + step) / (1 + step),
            value=lambda x: (x - 1).square().sum() / 2,
            strong_convexity=1.0,
        )
    """

    function: Callable[[Tensor, Any], Tensor]  # the user's prox
    value: Callable[[Tensor], Tensor | float] | None
    strong_convexity: float
    minimizer: Callable[[Tensor], Tensor] | None

    def __init__(
        self,
        prox: Callable[[Tensor, Any], Tensor],
        value: Callable[[Tensor], Tensor | float] | None = None,
        *,
        separable: bool = False,
        strong_convexity: float = 0.0,
        minimizer: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        optional_functions = [given for given in (value, minimizer) if given is not None]
        if not all(callable(given) for given in (prox, *optional_functions)):
            raise TypeError("prox, value and minimizer must be functions")
        self._set(
            function=prox,
            value=value,
            strong_convexity=nonnegative("strong_convexity", strong_convexity),
            minimizer=minimizer,
            _separable=separable,
        )

    def __call__(self, x: Tensor) -> Tensor:
        """The user's ``value(x)``, as a scalar with the dtype and the device of x.

        Raises:
            TypeError: If the operator was built without ``value``.
            ValueError: If ``value`` returns more than one number.
        """
        if self.value is None:
            raise TypeError("this operator has no value: build it as Custom(prox, value)")
        value = self.value(x)
        if not isinstance(value, Tensor):
            return x.new_full((), value)
        if value.numel() != 1:
            raise ValueError(f"an operator's value must be one number, got {tuple(value.shape)}")
        return value.to(x).reshape(())

    def _value(self, x: Tensor) -> Tensor:
        if self.value is None:
            return x.new_full((), math.nan)
        # The point is known to be in the domain. An infinite value there comes from rounding, so
        # it counts as unknown.
        return self(x).nan_to_num(nan=math.nan, posinf=math.nan, neginf=math.nan)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        accepts_tensor_steps = self._separable or self._is_set
        if not accepts_tensor_steps:
            step = float(step)
        x = self.function(z.clone(), step)  # a copy, because the function may work in place
        if not isinstance(x, Tensor) or x.shape != z.shape:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"a prox or projection must return a tensor of shape {tuple(z.shape)}, got {got}"
            )
        return x.to(z)

    def _nearest(self, z: Tensor) -> Tensor:
        # As the step size tends to zero, the prox tends to the projection onto the domain.
        vanishing_step = math.sqrt(torch.finfo(z.dtype).tiny)
        return self._prox(z, vanishing_step)

    def _argmin(self, slope: Tensor) -> Tensor:
        if self.minimizer is not None:
            return self.minimizer(slope)
        # With modulus μ, a step of size t divides the distance to the minimiser by 1 + t μ.
        step = (PROXIMAL_POINT_CONTRACTION - 1) / self.strong_convexity
        x = torch.zeros_like(slope)
        for _ in range(PROXIMAL_POINT_STEPS):
            x = self._prox(x - step * slope, step)
        return x

    def _free(self, like: Tensor) -> bool | None:
        has_argmin = self.minimizer is not None or self.strong_convexity > 0
        return False if has_argmin else None


class Projection(Custom):
    """The indicator of the set that a user's function ``project(z)`` projects onto."""

    _is_set = True

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__(prox=lambda z, step: project(z), value=lambda x: 0.0)
