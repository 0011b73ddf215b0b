"""How a named kink reaches the optimizer, in eager and in compiled code.

A kink is a convex function ``h(r) = max over α of ⟨α, r⟩ − cost(α)`` of a residual r, such as
``|r|`` (see ``method/kinks.py``). ``named`` always returns the exact value h(r). But if the
optimizer is smoothing the present closure call, the backward pass sends r the multipliers α of the
smoothed kink, in place of autograd's subgradient. Eager code does that in an autograd function.
Compiled code does it in two custom operators, which ask at run time whether a call is smoothed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..method.kinks import Kink, kink_of
from ..method.oracle.call import RECORDING, CallRecord, current
from ..tensors.sharding import is_dtensor

Dims = int | Sequence[int] | None  # the dimensions to reduce; None or () stands for all


def as_rows(x: Tensor, dim: Dims) -> Tensor:
    """x with the dimensions to reduce joined into its last."""
    if dim is None or dim in ((), []) or not x.ndim:
        return x.reshape(-1)
    dims = (dim,) if isinstance(dim, int) else tuple(dim)
    return x.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))


def is_captured(r: Tensor) -> bool:
    """Whether a CUDA graph is being recorded. Replaying it would run no Python."""
    return r.is_cuda and torch.cuda.is_current_stream_capturing()


def named(plain: Callable[[Tensor], Tensor], r: Tensor, kind: str, *form: float) -> Tensor:
    """``plain(r)``, made known as a kink to the optimizer whose closure is running, if any.

    Args:
        plain: Computes the kink with ordinary torch operations.
        r: The residual.
        kind: The name of the set of multipliers, as ``kink_of`` takes it.
        form: The arguments of that set, such as its bounds, if it is an interval.
    """
    # Outside a closure nothing of ours is traced, so an exported model needs only torch.
    if not (RECORDING and r.requires_grad and torch.is_grad_enabled()):
        return plain(r)
    if not _can_be_smoothed(r):
        return plain(r)
    if torch.compiler.is_compiling():  # the graph is reused, so it asks at run time
        value, _ticket = torch.ops.torch_ufgm.kink(r, plain(r.detach()), kind, list(form))
        return value
    call = current()
    if call is None or is_captured(r):
        return plain(r)
    call.count_kinks(r.numel())
    value = call.value_of_kink(plain, r)
    if not call.smoothed:
        return value
    return _Smoothed.apply(r, value, kink_of(kind, list(form)), call)


def _can_be_smoothed(r: Tensor) -> bool:
    """Whether r is real, dense, unsharded and not empty, and under ordinary reverse-mode autograd.

    A kink of any other r stays unnamed, and the optimizer gets autograd's subgradient.
    """
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    has_real_entries = r.is_floating_point() and r.numel() > 0
    return has_real_entries and r.layout is torch.strided and not is_dtensor(r)


def _smoothed_gradient(call: CallRecord, kink: Kink, r: Tensor, weight: Tensor) -> Tensor:
    """The smoothed kink's gradient in r, times ``weight``. It is computed in float32 at least."""
    wide = torch.float64 if r.dtype is torch.float64 else torch.float32
    return call.gradient(kink, r.to(wide), weight.to(wide)).to(r.dtype)


class _Smoothed(torch.autograd.Function):
    """Passes ``value`` on, and sends the multipliers to r in place of the value's own gradient."""

    @staticmethod
    def forward(ctx: Any, r: Tensor, value: Tensor, kink: Kink, call: CallRecord) -> Tensor:
        # Nothing goes through save_for_backward. Activation checkpointing then finds the same
        # saved tensors whether or not its recomputation comes through here.
        ctx.r = r
        ctx.version = r._version
        ctx.kink = kink
        ctx.call = call
        return value.detach()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        needs_plain_gradient = (
            torch.is_grad_enabled()  # this backward pass is itself part of the loss
            or torch._C._functorch.is_legacy_batchedtensor(weight)
            or torch._C._functorch.is_batchedtensor(weight)
            or ctx.r._version != ctx.version  # r has been edited in place
            or not ctx.call.gives_multipliers
        )
        if needs_plain_gradient:
            return None, weight, None, None
        return _smoothed_gradient(ctx.call, ctx.kink, ctx.r, weight), None, None, None


# A compiled graph passes only tensors from its forward to its backward pass. So the forward pass
# returns a ticket, a tensor with the id of the call's record, for the backward pass to look up.
_calls_by_ticket: WeakValueDictionary[int, CallRecord] = WeakValueDictionary()


def _compiled(r: Tensor, value: Tensor, kind: str, form: list[float]) -> tuple[Tensor, Tensor]:
    """The operator ``kink``: counts the kink's entries, and returns its value and a ticket."""
    call = current()
    if call:
        call.count_kinks(r.numel())
        _calls_by_ticket[id(call)] = call
    return value.clone(), torch.tensor(id(call), device="cpu")


def _compiled_gradient(
    r: Tensor, weight: Tensor, ticket: Tensor, kind: str, form: list[float]
) -> Tensor:
    """The operator ``kink_gradient``: the smoothed gradient in r, or else a subgradient."""
    call = _calls_by_ticket.get(int(ticket))
    kink = kink_of(kind, form)
    if call and call.smoothed:
        return _smoothed_gradient(call, kink, r, weight).contiguous()
    if weight.ndim != r.ndim:  # the kink has reduced the last dimension
        weight = weight.unsqueeze(-1)
    return (weight * kink.subgradient(r)).contiguous()


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    r, _value, kind, form = inputs
    _result, ticket = output
    ctx.save_for_backward(r, ticket)
    ctx.kind = kind
    ctx.form = form


def _backward(ctx: Any, weight: Tensor, _ticket_weight: Tensor) -> tuple[Any, ...]:
    r, ticket = ctx.saved_tensors
    gradient = torch.ops.torch_ufgm.kink_gradient(r, weight, ticket, ctx.kind, ctx.form)
    return gradient, None, None, None


def _define(name: str, schema: str, body: Callable[..., Any], fake: Callable[..., Any]) -> None:
    """Register a custom operator. ``fake`` gives the compiler the shapes of its outputs.

    The bodies hold state, so they must stay out of CUDA graphs. Versions of torch that lack the tag
    for that leave out any graph with a CPU tensor, such as the ticket.
    """
    tags = [torch.Tag.pt2_compliant_tag]
    cudagraph_unsafe = getattr(torch.Tag, "cudagraph_unsafe", None)
    if cudagraph_unsafe:
        tags.append(cudagraph_unsafe)
    torch.library.define(f"torch_ufgm::{name}", schema, tags=tags)
    torch.library.impl(f"torch_ufgm::{name}", "default", torch._disable_dynamo(body))
    torch.library.register_fake(f"torch_ufgm::{name}", fake)


_define(
    "kink",
    "(Tensor r, Tensor value, str kind, float[] form) -> (Tensor, Tensor)",
    _compiled,
    lambda r, value, *_: (torch.empty_like(value), torch.empty((), dtype=torch.long, device="cpu")),
)
_define(
    "kink_gradient",
    "(Tensor r, Tensor weight, Tensor ticket, str kind, float[] form) -> Tensor",
    _compiled_gradient,
    lambda r, *_: r.new_empty(r.shape),
)
torch.library.register_autograd("torch_ufgm::kink", _backward, setup_context=_save_for_backward)
