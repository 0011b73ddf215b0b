"""Constraints on any tensor that the closure computes.

Each function states ``r(x) ≤ 0`` or ``r(x) = 0`` for a residual r, and returns a zero that is to
be added to the loss. In the backward pass that zero sends the constraint's multipliers α to r, so
the closure's gradient is that of the Lagrangian ``F(x) + ⟨α, r(x)⟩``. The optimizer updates α by
the method of multipliers. So these functions work only under UFGM, and need no penalty weight.

Example::

    def closure():
        loss = (X @ w - y).square().mean() + constraints.at_most(w.abs().sum(), 2.0)
        loss.backward()
        return loss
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
    """Require ``value ≤ bound`` in every entry.

    Args:
        value: A floating-point tensor of any shape. Each entry must be a convex function of the
            parameters, smooth or not.
        bound: A number, or a tensor that broadcasts with ``value``. It may be infinite.

    Returns:
        A scalar zero, which must be added to the loss. Under ``torch.no_grad()`` it has no effect.

    Raises:
        TypeError: If ``value`` is not a floating-point tensor.
        ValueError: If ``value`` does not depend on the parameters, or if it and ``bound``
            broadcast to more entries than either has.
        RuntimeError: If it is called with gradients on outside a UFGM closure, during stochastic
            steps, or while a CUDA graph is being recorded.
    """
    return _require(_residual(value, bound), bound, is_equality=False)


def at_least(value: Tensor, bound: float | Tensor) -> Tensor:
    """Require ``value ≥ bound`` in every entry.

    Args:
        value: A floating-point tensor of any shape. Each entry must be a concave function of the
            parameters, smooth or not.
        bound: A number, or a tensor that broadcasts with ``value``. It may be infinite.

    Returns:
        A scalar zero, which must be added to the loss. Under ``torch.no_grad()`` it has no effect.

    Raises:
        TypeError, ValueError, RuntimeError: As for :func:`at_most`.
    """
    return _require(-_residual(value, bound), bound, is_equality=False)


def equal(value: Tensor, bound: float | Tensor) -> Tensor:
    """Require ``value = bound`` in every entry.

    Args:
        value: A floating-point tensor of any shape. Each entry must be an affine function of the
            parameters. A curved one gets a warning, and a local solution with no certificate.
        bound: A number, or a tensor that broadcasts with ``value``.

    Returns:
        A scalar zero, which must be added to the loss. Under ``torch.no_grad()`` it has no effect.

    Raises:
        TypeError, ValueError, RuntimeError: As for :func:`at_most`.
    """
    return _require(_residual(value, bound), bound, is_equality=True)


def _residual(value: Tensor, bound: float | Tensor) -> Tensor:
    """``value − bound``, after checking that the two fit each other."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"a constraint's value must be a floating-point tensor, got {value!r}")
    residual = value - bound
    bound_entries = bound.numel() if isinstance(bound, Tensor) else 0
    if residual.numel() > max(value.numel(), bound_entries):
        raise ValueError(
            f"a value of shape {tuple(value.shape)} and its bound broadcast to "
            f"{tuple(residual.shape)}, which pairs every entry with every bound"
        )
    return residual


def _require(residual: Tensor, bound: float | Tensor, is_equality: bool) -> Tensor:
    """Register ``residual ≤ 0``, or ``residual = 0``, with the optimizer, and return the zero."""
    if torch.compiler.is_compiling():
        # A compiler would drop a result that the user forgot to add to the loss. Running
        # outside the graph lets the optimizer report that mistake.
        return torch.compiler.disable(_require)(residual, bound, is_equality)
    if not torch.is_grad_enabled() or residual.numel() == 0:
        return residual.new_zeros(())

    call = current()
    if call is None:
        raise RuntimeError(NO_CONSTRAINTS_ON_BATCHES)
    if not residual.requires_grad:
        raise ValueError("a constraint's value does not depend on the parameters: is it detached?")
    if is_captured(residual):
        raise RuntimeError("a CUDA graph would freeze a constraint's multipliers: leave it outside")

    if in_backward():
        # Activation checkpointing is recomputing the forward pass, which may repeat a constraint
        # that has its index already. It is counted only if its own backward pass runs.
        index = None
    else:
        index = call.next_constraint()
        call.constraints.note_bound(index, bound)
    return _Constraint.apply(residual, is_equality, call, index)


class _Constraint(torch.autograd.Function):
    """A zero whose gradient with respect to the residual is the constraint's multipliers.

    ``call`` is the optimizer's record of the closure call that is in progress. ``index`` is
    this constraint's position among the closure's constraints, or None if it has none yet.

    ``torch_ufgm.reading`` finds this node in the autograd graph by the name of the class, and
    reads its attribute ``equality``. Neither can be renamed here alone.
    """

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, is_equality: bool, call: CallRecord, index: int | None
    ) -> Tensor:
        ctx.residual = residual
        ctx.equality = is_equality
        ctx.call = call
        ctx.index = index
        return residual.new_zeros(())

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        call = ctx.call
        index = call.next_constraint() if ctx.index is None else ctx.index
        gradient = call.constraint_gradient(index, ctx.residual.detach(), ctx.equality, weight)
        return gradient, None, None, None
