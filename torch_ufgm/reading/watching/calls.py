"""One call to a torch function, as a function mode sees it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...method.oracle.call import current
from ..graph import operation
from ..notes import Signature

# Frames between a mode's handler and the Python function that it stands in for. Raising it finds
# that function through more wrappers, and might find an outer call of it instead.
DISPATCH_DEPTH = 3

# The operations that a signature names as its operand's source. No kink's result comes from one of
# these, so a signature is the same whether or not the kinks before it are named.
SOURCES = ("Sub", "Rsub", "Mul", "Mv", "Mm", "Addmm")

# These take only a shape, a dtype or a device from their other tensors.
LIKE_OTHER = ("to", "type_as", "view_as", "expand_as", "reshape_as")


class TorchCall(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)

    @property
    def name(self) -> str:
        """The same for a function, a method and an operator, in place or not: "add" for ``+=``."""
        return getattr(self.function, "__name__", "").strip("_")

    @property
    def is_in_place(self) -> bool:
        name = getattr(self.function, "__name__", "")
        has_underscore = name.endswith("_") and not name.endswith("__")
        return has_underscore or name == "__setitem__" or bool(self.kwargs.get("inplace"))

    def arguments(self) -> Iterator[Any]:
        """All arguments, with lists and tuples opened."""
        return leaves((self.args, tuple(self.kwargs.values())))

    def value_arguments(self) -> Iterator[Any]:
        """The same, less the tensors that give only a shape, a dtype or a device."""
        if self.name in LIKE_OTHER:
            return iter(self.args[:1])
        makes_a_tensor = self.name.endswith("_like") or self.name.startswith("new_")
        return leaves(self.args[1:]) if makes_a_tensor else self.arguments()

    def operand(self) -> Tensor | None:
        """The first argument that requires a gradient, if the call is recorded by autograd."""
        if not torch.is_grad_enabled():
            return None
        return next(filter(varies, (*self.args, *self.kwargs.values())), None)

    def with_target_first(self) -> TorchCall:
        """For a call in place, the same call with the tensor that it changes as ``args[0]``."""
        if self.args or "input" not in self.kwargs or not self.is_in_place:
            return self
        options = dict(self.kwargs)
        return TorchCall(self.function, (options.pop("input"),), options)

    def delivered(self, values: Tensor) -> Tensor:
        """These values in place of the call's result, and in its target if it works in place."""
        return self.args[0].copy_(values) if self.is_in_place else values

    @torch.no_grad()
    def written_values(self) -> Tensor:
        """What the call gives, with no graph, and with nothing changed in place."""
        if not self.is_in_place:
            return self.run()
        copy = self.on_a_copy()
        copy.run()
        return copy.args[0]

    def on_a_copy(self) -> TorchCall:
        """The same call with its first argument cloned, so that it changes nothing in place."""
        return self._replace(args=(self.args[0].clone(), *self.args[1:]))


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def varies(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def signature_of(spelling: str, operand: Tensor) -> Signature:
    source = "parameter" if operand.grad_fn is None else operation(operand.grad_fn)
    is_named = source == "parameter" or source in SOURCES
    return Signature(spelling, tuple(operand.shape), source if is_named else "")


class ClosureMode(TorchFunctionMode):
    """Hands the calls of one closure to ``handle``, and lets all others pass."""

    def __init__(self) -> None:
        super().__init__()
        self.record = current()  # an optimizer inside the closure has a record of its own

    def handle(self, call: TorchCall) -> Any:
        """Run the call, or one that gives the same values, and return its result."""
        raise NotImplementedError

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if torch.compiler.is_compiling():
            return function(*args, **(kwargs or {}))
        call = TorchCall(function, args, _with_hidden_arguments(function, args, kwargs or {}))
        is_transformed = torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
        if is_transformed or current() is not self.record:
            return call.run()
        return self.handle(call.with_target_first())


def _with_hidden_arguments(function: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with those that a Python function of torch has not passed on to the mode.

    ``l1_loss`` leaves out its ``weight``, so any mode would change its value. The function's own
    frame is still on the stack, and has all its arguments.
    """
    code = getattr(function, "__code__", None)
    if code is None:
        return kwargs
    names = code.co_varnames[len(args) : code.co_argcount + code.co_kwonlyargcount]
    missing = [name for name in names if name not in kwargs]
    frame: FrameType | None = sys._getframe(2) if missing else None
    for _ in range(DISPATCH_DEPTH):
        if frame is None:
            break
        if frame.f_code is code:
            return kwargs | {name: frame.f_locals[name] for name in missing}
        frame = frame.f_back
    return kwargs
