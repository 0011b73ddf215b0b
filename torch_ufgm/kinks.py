"""How a named kink reaches the optimizer, in eager and in compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .binding.ranks import is_dtensor
from .method.multipliers import Multipliers, current
from .smoothing import Interval, Kink, Largest, Length


def _kink(kind: str, shape: list[float]) -> Kink:
    return Interval(*shape) if kind == "interval" else Largest() if kind == "max" else Length()


def named(plain: Callable[[Tensor], Tensor], r: Tensor, kind: str, *shape: float) -> Tensor:
    """``plain(r)``, which is a kink of this ``kind``; an interval's ``shape`` is its arguments."""
    if not (r.requires_grad and torch.is_grad_enabled() and r.is_floating_point() and r.numel()):
        return plain(r)
    # Transforms of torch.func, sparse and sharded tensors are left to the black box.
    if (
        torch._C._are_functorch_transforms_active()
        or r.layout is not torch.strided
        or is_dtensor(r)
    ):
        return plain(r)
    if torch.compiler.is_compiling():  # the graph is reused, so it asks at run time
        return _compiled(r, plain(r.detach()), kind, list(shape))[0]
    if (multipliers := current()) is None:
        return plain(r)
    multipliers.kinks += r.numel()
    if not multipliers.smoothed:
        return plain(r)
    return _Smoothed.apply(r, plain, _kink(kind, list(shape)), multipliers)


def _gradient(multipliers: Multipliers | None, kink: Kink, r: Tensor, weight: Tensor) -> Tensor:
    # With gradients on, this backward pass is itself part of the loss, and must be the true one.
    if multipliers is None or not multipliers.smoothed or torch.is_grad_enabled():
        return (weight if weight.ndim == r.ndim else weight.unsqueeze(-1)) * kink.subgradient(r)
    wide = torch.promote_types(r.dtype, torch.float32)
    return multipliers.gradient(kink, r.to(wide), weight.to(wide)).to(r.dtype)


class _Smoothed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, r: Tensor, plain: Callable[[Tensor], Tensor], kink: Kink, multipliers: Multipliers
    ) -> Tensor:
        ctx.kink, ctx.multipliers = kink, multipliers  # a device's backward pass has its own thread
        ctx.save_for_backward(r)
        return plain(r)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        (r,) = ctx.saved_tensors
        return _gradient(ctx.multipliers, ctx.kink, r, weight), None, None, None


# A compiled graph passes only tensors from its forward to its backward pass: here, a ticket.
_tickets: WeakValueDictionary[int, Multipliers] = WeakValueDictionary()


@torch.library.custom_op("torch_ufgm::kink", mutates_args=())
def _compiled(r: Tensor, value: Tensor, kind: str, shape: list[float]) -> tuple[Tensor, Tensor]:
    if multipliers := current():
        multipliers.kinks += r.numel()
        _tickets[id(multipliers)] = multipliers
    return value.clone(), torch.tensor(id(multipliers), device="cpu")


@torch.library.custom_op("torch_ufgm::kink_gradient", mutates_args=())
def _compiled_gradient(
    r: Tensor, weight: Tensor, ticket: Tensor, kind: str, shape: list[float]
) -> Tensor:
    return _gradient(_tickets.get(int(ticket)), _kink(kind, shape), r, weight).contiguous()


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(inputs[0], output[1])
    ctx.kind = inputs[2:]


def _backward(ctx: Any, weight: Tensor, _: Tensor) -> tuple[Any, ...]:
    r, ticket = ctx.saved_tensors
    return _compiled_gradient(r, weight, ticket, *ctx.kind), None, None, None


_compiled.register_fake(
    lambda r, value, *_: (torch.empty_like(value), torch.empty((), dtype=torch.long, device="cpu"))
)
_compiled_gradient.register_fake(lambda r, *_: r.new_empty(r.shape))
_compiled.register_autograd(_backward, setup_context=_remember)
