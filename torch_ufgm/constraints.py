"""Constraints on any tensor that the closure computes.

Each function returns a zero, to be added to the loss. Its gradient carries the constraint's
multipliers, so it works only under UFGM. No penalty weight is needed.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .method.notices import NO_CONSTRAINTS_ON_BATCHES
from .method.oracle.call import CallRecord, current, in_backward
from .nonsmooth.naming import is_captured

__all__ = ["at_least", "at_most", "equal"]


def at_most(value: Tensor, bound: float | Tensor) -> Tensor:
    """Require ``value ≤ bound`` in every entry, for a convex ``value``."""
    return _require(_excess(value, bound), bound, False)


def at_least(value: Tensor, bound: float | Tensor) -> Tensor:
    """Require ``value ≥ bound`` in every entry, for a concave ``value``."""
    return _require(-_excess(value, bound), bound, False)


def equal(value: Tensor, bound: float | Tensor) -> Tensor:
    """Require ``value = bound`` in every entry, for an affine ``value``."""
    return _require(_excess(value, bound), bound, True)


def _excess(value: Tensor, bound: float | Tensor) -> Tensor:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"a constraint's value must be a floating-point tensor, got {value!r}")
    excess = value - bound
    if excess.numel() > max(value.numel(), bound.numel() if isinstance(bound, Tensor) else 0):
        raise ValueError(
            f"a value of shape {tuple(value.shape)} and its bound broadcast to "
            f"{tuple(excess.shape)}, which pairs every entry with every bound"
        )
    return excess


def _require(excess: Tensor, bound: float | Tensor, equality: bool) -> Tensor:
    if torch.compiler.is_compiling():  # a compiler would drop a result that is left unused
        return torch.compiler.disable(_require)(excess, bound, equality)
    if not (torch.is_grad_enabled() and excess.numel()):
        return excess.new_zeros(())
    if (call := current()) is None:
        raise RuntimeError(NO_CONSTRAINTS_ON_BATCHES)
    if not excess.requires_grad:
        raise ValueError("a constraint's value does not depend on the parameters: is it detached?")
    if is_captured(excess):
        raise RuntimeError("a CUDA graph would freeze a constraint's multipliers: leave it outside")
    # A recomputation is counted only if its own backward pass runs: it may be a mere repeat.
    index = None if in_backward() else call.next_constraint()
    if index is not None:
        call.constraints.note_bound(index, bound)
    return _Constraint.apply(excess, equality, call, index)


class _Constraint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, excess: Tensor, equality: bool, call: CallRecord, index: int | None
    ) -> Tensor:
        ctx.excess, ctx.equality, ctx.call, ctx.index = excess, equality, call, index
        return excess.new_zeros(())

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        call = ctx.call
        index = call.next_constraint() if ctx.index is None else ctx.index
        pull = call.constraint_gradient(index, ctx.excess.detach(), ctx.equality, weight)
        return pull, None, None, None
