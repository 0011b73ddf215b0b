"""Operators made from a user's own functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .arguments import nonnegative
from .base import Operator, Step


class Custom(Operator):
    """A convex function given by its ``prox(z, step)`` and, if known, its ``value(x)``.

    Args:
        separable: the function is a sum of functions of one entry each, and ``prox`` accepts
            a tensor of steps. Needed beside a box, a diagonal metric or sharded parameters.
        strong_convexity: a modulus of strong convexity, which gives certificates.
        minimizer: maps ``slope`` to a minimiser of ``⟨slope, x⟩ + value(x)``. It gives
            certificates on a bounded domain.
    """

    function: Callable[[Tensor, Any], Tensor]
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
        if not callable(prox) or not all(f is None or callable(f) for f in (value, minimizer)):
            raise TypeError("prox, value and minimizer must be functions")
        self._set(
            function=prox,
            value=value,
            strong_convexity=nonnegative("strong_convexity", strong_convexity),
            minimizer=minimizer,
            _separable=separable,
        )

    def __call__(self, x: Tensor) -> Tensor:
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
        # The point is in the domain, so an infinite value is rounding and tells nothing.
        return self(x).nan_to_num(math.nan, math.nan, math.nan)

    def _prox(self, z: Tensor, step: Step) -> Tensor:
        if not (self._separable or self._is_set):
            step = float(step)
        x = self.function(z.clone(), step)  # the function may work in place
        if not isinstance(x, Tensor) or x.shape != z.shape:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"a prox or projection must return a tensor of shape {tuple(z.shape)}, got {got}"
            )
        return x.to(z)

    def _nearest(self, z: Tensor) -> Tensor:
        return self._prox(z, math.sqrt(torch.finfo(z.dtype).tiny))

    def _argmin(self, slope: Tensor) -> Tensor:
        if self.minimizer is not None:
            return self.minimizer(slope)
        # Each proximal-point step cuts the distance to the minimiser 16-fold.
        x, step = torch.zeros_like(slope), 15 / self.strong_convexity
        for _ in range(10):
            x = self._prox(x - step * slope, step)
        return x

    def _free(self, like: Tensor) -> bool | None:
        return False if self.minimizer is not None or self.strong_convexity else None


class Projection(Custom):
    """The indicator of the set that a user's function projects onto."""

    _is_set = True

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__(lambda z, step: project(z), lambda x: 0.0)
