"""Watches a closure call that is read. It leaves notes on the graph, and passes on each loss.

The closure's values stay as they are. A kink that is written with a mask is replaced by the maximum
or the minimum that has the same values, so that the rules of curvature can see it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .. import explanations
from ..failures import attempt
from ..graph import Node, Parameters, operation
from ..notes import Note, Site, attach, keep_value
from .agreement import branches_meet, checked_site, extremum_of
from .backward import BACKWARD, BackwardPasses
from .calls import ClosureMode, TorchCall, leaves, signature_of, varies
from .compiled import EAGER, wrappers_on_stack
from .masks import Choice, Masks
from .spellings import SPELLINGS, values_of

# These only copy values into their target.
ASSIGNMENTS = ("setitem", "copy", "fill", "zero")
# These may add a constant, which their nodes do not save.
ADDITIONS = ("add", "radd", "sub", "rsub")

# These leave their result's contents to chance. It is zeroed, so that it compares as a constant.
UNINITIALISED = ("empty", "empty_like", "new_empty")


class Listener(Protocol):
    """Takes the losses of one closure call."""

    parameters: Parameters
    thorough: bool  # the spellings are to be checked, and the constants and values kept

    def add_backward(self, losses: list[Any], is_weighted: bool) -> None:
        """Read these losses, on which ``backward`` is about to run."""

    def discard_losses(self) -> None:
        """Forget the losses so far, whose gradients the closure has cleared."""


class _Ran(NamedTuple):
    """A call's result, and the note for the nodes that it made."""

    result: Any
    note: Note


@contextmanager
def recording(listener: Listener) -> Iterator[None]:
    """A block around a closure call that is to be read."""
    with EAGER, Recorder(listener):
        yield


class Recorder(ClosureMode):
    """Only the user's own call runs outside ``attempt``, so only its errors reach the user."""

    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self.listener = listener
        self.thorough = listener.thorough
        self.masks = Masks()
        self.passes = BackwardPasses(listener.parameters.tensors)
        self.outer_wrappers = wrappers_on_stack()  # ``step`` itself may have been compiled

    def handle(self, call: TorchCall) -> Any:
        if call.function in BACKWARD:
            return self._run_backward(call)
        choice = attempt(self.masks.choice_in, call)
        meaning = attempt(self.masks.meaning_of_result, call)
        earlier = attempt(_nodes_of_operands, call, choice) or set()
        if choice:
            ran = self._run_choice(call, choice)
        elif attempt(self.masks.takes_a_mask, call):
            ran = _Ran(call.run(), Note(is_switch=True))
        elif call.function in SPELLINGS and call.operand() is not None:
            ran = self._run_spelt(call)
        elif self.thorough and call.name in UNINITIALISED:
            ran = _Ran(call.run(), Note())
            attempt(Tensor.zero_, ran.result.detach())
        else:
            note = Note(is_assignment=call.name in ASSIGNMENTS, constants=self._constants(call))
            ran = _Ran(call.run(), note)
        if meaning is not None:
            self.masks.follow(ran.result, meaning)
        attempt(self._annotate, call, ran, earlier)
        return ran.result

    def _run_backward(self, call: TorchCall) -> Any:
        if attempt(self.passes.were_cleared):
            self.listener.discard_losses()
        weight = call.kwargs.get("gradient", call.kwargs.get("grad_tensors"))
        is_weighted = weight is not None or len(call.args) > 1
        self.listener.add_backward(list(leaves(call.args[:1])), is_weighted)
        self.masks.clear()
        return self.passes.run(call)

    def _run_spelt(self, call: TorchCall) -> _Ran:
        """Run a call to one of the functions that spell a kink."""
        constants = self._constants(call)
        if self.record and self.record.naming:
            return _Ran(call.run(), Note(named_by_user=True, constants=constants))
        signature = attempt(signature_of, call.name, call.operand())
        # In place on a view, autograd hides the operation. And a check needs the old values.
        needs_copy = call.is_in_place and (self.thorough or call.args[0]._is_view())
        result = (call.on_a_copy() if needs_copy else call).run()
        site = attempt(self._site, call, values_of(result))
        if needs_copy:
            result = call.args[0].copy_(result)
        return _Ran(result, Note(signature, site, is_assignment=needs_copy, constants=constants))

    def _run_choice(self, call: TorchCall, choice: Choice) -> _Ran:
        """Run the maximum or the minimum that a mask spells, or else the call as it is written."""
        extremum = attempt(extremum_of, choice, call)
        if extremum is None or not self._is_continuous(choice):
            return _Ran(call.run(), Note(is_switch=True))
        site = attempt(self._site, extremum.call, extremum.values)
        note = Note(
            choice.signature,
            site and site._replace(is_maximum=extremum.is_maximum),
            is_assignment=True,
            is_tie=extremum.is_tie,
            constants=self._constants(extremum.call),
        )
        values = extremum.values.sum() if choice.is_summed else extremum.values
        return _Ran(call.delivered(values), note)

    def _is_continuous(self, choice: Choice) -> bool:
        """Whether the choice's branches meet. Only a thorough reading spends the time to check."""
        return not self.thorough or bool(attempt(branches_meet, choice, self.listener.parameters))

    def _site(self, call: TorchCall, values: Tensor) -> Site | None:
        if self.thorough:
            return checked_site(call, values)
        return Site(calls=1, entries=values.numel())

    def _constants(self, call: TorchCall) -> tuple[Any, ...]:
        """The call's numbers, and its tensors that need no gradient, if they are to be compared."""
        if not self.thorough:
            return ()
        if call.is_in_place and _is_constant_tensor(call.args[0]) and call.operand() is not None:
            call = call.on_a_copy()  # the call overwrites that constant
        kinds = Real | Tensor | np.ndarray
        return tuple(x for x in call.value_arguments() if isinstance(x, kinds) and not varies(x))

    def _annotate(self, call: TorchCall, ran: _Ran, earlier: set[Node]) -> None:
        """Leave the note on every node that the call has made."""
        outputs = call.args[:1] if call.name == "setitem" else leaves(ran.result)
        tensors = [x for x in outputs if isinstance(x, Tensor) and x.grad_fn is not None]
        nodes = _new_nodes(tensors, earlier)
        if not nodes:
            return
        note = replace(ran.note, addend=_addend(call), unreadable=self._why_unreadable(call))
        if self.thorough:
            for x in (*tensors, *call.arguments()):
                if varies(x) and x.grad_fn is not None:
                    keep_value(x)
        for node in nodes:
            attach(note, node)

    def _why_unreadable(self, call: TorchCall) -> str:
        if _saves_through_hooks():  # first, as ``checkpoint`` also runs in a compiler's wrapper
            return explanations.CHECKPOINTED
        if wrappers_on_stack() > self.outer_wrappers:
            return explanations.COMPILED
        return explanations.SVD_DRIVER if call.kwargs.get("driver") else ""


def _nodes_of_operands(call: TorchCall, choice: Choice | None) -> set[Node]:
    """The nodes that the call builds on: those of its arguments, and of its choice's branches.

    For a view, that of its base is included, since a change in place replaces it too.
    """
    branches = (choice.first, choice.second) if choice else ()
    tensors = [x for x in (*call.arguments(), *branches) if isinstance(x, Tensor)]
    tensors += [x._base for x in tensors if x._base is not None]
    return {x.grad_fn for x in tensors}


def _new_nodes(results: list[Tensor], earlier: set[Node]) -> set[Node]:
    """The nodes between the ``earlier`` ones and the results."""
    found: set[Node] = set()
    stack: list[Node] = [x.grad_fn for x in results]
    while stack:
        node = stack.pop()
        is_old = node is None or node in earlier or operation(node) == "AccumulateGrad"
        if not (is_old or node in found):
            found.add(node)
            stack += [below for below, _ in node.next_functions]
    return found


def _is_constant_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.requires_grad


def _addend(call: TorchCall) -> Any:
    if call.name not in ADDITIONS or call.kwargs or len(call.args) != 2:
        return None
    return next((x for x in call.args if not varies(x)), None)


def _saves_through_hooks() -> bool:
    """As under activation checkpointing, where a look at a saved tensor would recompute it."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("saved tensors have hooks"):
            return False
    except RuntimeError:
        return True
