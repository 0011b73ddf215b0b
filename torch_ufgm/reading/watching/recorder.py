"""Watches a closure call that is read. It leaves notes on the graph, and passes on each loss.

The closure's values stay as they are. A kink that is written with a mask is replaced by the maximum
or the minimum that has the same values, so that the rules of curvature can see it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...tensors.pseudorandom import scattered
from .. import explanations
from ..failures import attempt
from ..graph import Graph, Node, Parameters, edge_of, operation
from ..notes import Note, Signature, Site, attach, keep_value
from .calls import ClosureMode, TorchCall, leaves, signature_of, varies
from .compiled import EAGER, wrappers_on_stack
from .masks import Choice, Masks
from .spellings import SPELLINGS, spelling_of, values_of

BACKWARD = (Tensor.backward, torch.autograd.backward)
ASSIGNMENTS = ("setitem", "copy", "fill", "zero")
ADDITIONS = ("add", "radd", "sub", "rsub")
# These take only a shape, a dtype or a device from their other tensors.
LIKE_OTHER = ("to", "type_as", "view_as", "expand_as", "reshape_as")

# The roundings of the largest entry within which two ways to compute a kink must agree. Raising it
# accepts sums that cancel more, and rules that are slightly wrong.
SAME_VALUE = 256

# The roundings of the largest entry within which a mask's two branches must meet where it switches.
# Raising it accepts longer sums in the branches, and larger jumps between them.
SAME_SLOPE = 4096


class Listener(Protocol):
    """Takes the losses of one closure call."""

    parameters: Parameters
    thorough: bool  # the spellings are to be checked, and the constants and values kept

    def add_backward(self, losses: list[Any], is_weighted: bool) -> None:
        """Read these losses, on which ``backward`` is about to run."""


class _Extremum(NamedTuple):
    """What a ``Choice`` has turned out to be."""

    call: TorchCall
    values: Tensor
    is_maximum: bool


def delivered(call: TorchCall, values: Tensor) -> Tensor:
    """The ``values`` as the result of a call that they replace, in place if that call is."""
    return call.args[0].copy_(values) if call.is_in_place else values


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
        self.outer_wrappers = wrappers_on_stack()  # ``step`` itself may have been compiled

    def handle(self, call: TorchCall) -> Any:
        if call.function in BACKWARD:
            weight = call.kwargs.get("gradient", call.kwargs.get("grad_tensors"))
            is_weighted = weight is not None or len(call.args) > 1
            self.listener.add_backward(list(leaves(call.args[:1])), is_weighted)
            self.masks.clear()
            return call.run()
        earlier = attempt(_nodes_of_arguments, call) or set()
        choice = attempt(self.masks.choice_in, call)
        meaning = attempt(self.masks.meaning_of_result, call)
        if choice:
            result, note = self._run_choice(call, choice)
        elif call.function in SPELLINGS and call.operand() is not None:
            result, note = self._run_spelt(call)
        else:
            result, note = call.run(), Note(is_assignment=call.name in ASSIGNMENTS)
        if meaning is not None:
            self.masks.follow(result, meaning)
        attempt(self._annotate, call, result, note, earlier)
        return result

    def _run_spelt(self, call: TorchCall) -> tuple[Any, Note]:
        if self.record and self.record.naming:
            return call.run(), Note(named_by_user=True)
        signature = attempt(signature_of, call.name, call.operand())
        # In place on a view, autograd hides the operation. And a check needs the old values.
        needs_copy = call.is_in_place and (self.thorough or call.args[0]._is_view())
        result = (call.on_a_copy() if needs_copy else call).run()
        site = attempt(self._site, call, values_of(result))
        if needs_copy:
            result = call.args[0].copy_(result)
        return result, Note(signature, site, is_assignment=needs_copy)

    def _site(self, call: TorchCall, values: Tensor) -> Site | None:
        """The site of a call, if its rule gives the call's own values."""
        if not self.thorough:
            return Site(calls=1, entries=values.numel())
        spelling = spelling_of(call)
        if spelling is None or spelling.r.layout is not torch.strided:
            return None
        scale = spelling.r.detach().abs().max()  # the rule's own subtraction may round at this size
        if not _same_values(spelling.value().reshape(values.shape), values, scale):
            return None
        return Site(calls=1, entries=spelling.r.numel())

    def _run_choice(self, call: TorchCall, choice: Choice) -> tuple[Any, Note]:
        written = attempt(_written_values, call)
        extremum = None if written is None else attempt(self._extremum, choice, written)
        if extremum is None:
            return call.run(), Note(is_switch=True)
        signature: Signature = choice.signature
        site = attempt(self._site, extremum.call, extremum.values)
        values = extremum.values.sum() if choice.is_summed else extremum.values
        site = site and site._replace(is_maximum=extremum.is_maximum)
        constants = _constants(extremum.call)
        return delivered(call, values), Note(
            signature, site, constants=constants, is_assignment=True
        )

    def _extremum(self, choice: Choice, written: Tensor) -> _Extremum | None:
        for is_maximum in (True, False):
            call = choice.as_extremum(is_maximum)
            values = call.run()
            result = values.sum() if choice.is_summed else values
            is_alike = result.shape == written.shape and result.dtype is written.dtype
            if is_alike and _same_values(result, written, written.abs().max()):
                is_kink = not self.thorough or self._branches_meet(choice)
                return _Extremum(call, values, is_maximum) if is_kink else None
        return None

    def _branches_meet(self, choice: Choice) -> bool:
        """Whether the branches' difference d is a constant multiple of the compared difference t.

        Then ``t · ∇d = d · ∇t`` in each entry. A sum of those with random weights is checked.
        """
        comparison = choice.comparison
        d, t = torch.broadcast_tensors(
            choice.first - choice.second, comparison.left - comparison.right
        )
        parameters = self.listener.parameters
        graph = Graph([edge_of(d), edge_of(t)], parameters)
        with torch.no_grad():
            weights = scattered(d, seed=0)
            first = parameters.flat(graph.transposed({edge_of(d): weights * t}))
            second = parameters.flat(graph.transposed({edge_of(t): weights * d}))
            tolerance = SAME_SLOPE * torch.finfo(d.dtype).eps * first.abs().max()
            return bool((first - second).abs().max() <= tolerance)

    def _annotate(self, call: TorchCall, result: Any, note: Note, earlier: set[Node]) -> None:
        """Leave the note on every node that the call has made."""
        outputs = call.args[:1] if call.name == "setitem" else leaves(result)
        tensors = [x for x in outputs if isinstance(x, Tensor) and x.grad_fn is not None]
        nodes = _new_nodes(tensors, earlier)
        if not nodes:
            return
        note = replace(note, addend=_addend(call), unreadable=self._why_unreadable(call))
        if self.thorough:
            is_rewritten = bool(note.constants) or note.is_switch
            note = note if is_rewritten else replace(note, constants=_constants(call))
            for x in (*tensors, *call.arguments()):
                if varies(x) and x.grad_fn is not None:
                    keep_value(x)
        for node in nodes:
            attach(note, node)

    def _why_unreadable(self, call: TorchCall) -> str:
        if wrappers_on_stack() > self.outer_wrappers:
            return explanations.COMPILED
        if _saves_through_hooks():
            return explanations.CHECKPOINTED
        return explanations.SVD_DRIVER if call.kwargs.get("driver") else ""


def _nodes_of_arguments(call: TorchCall) -> set[Node]:
    """With those of the tensors that they are views of, which a change in place also replaces."""
    tensors = [x for x in call.arguments() if isinstance(x, Tensor)]
    tensors += [x._base for x in tensors if x._base is not None]
    return {x.grad_fn for x in tensors}


def _new_nodes(results: list[Tensor], earlier: set[Node]) -> set[Node]:
    found: set[Node] = set()
    stack: list[Node] = [x.grad_fn for x in results]
    while stack:
        node = stack.pop()
        is_old = node is None or node in earlier or operation(node) == "AccumulateGrad"
        if not (is_old or node in found):
            found.add(node)
            stack += [below for below, _ in node.next_functions]
    return found


def _addend(call: TorchCall) -> Any:
    if call.name not in ADDITIONS or call.kwargs or len(call.args) != 2:
        return None
    return next((x for x in call.args if not varies(x)), None)


def _constants(call: TorchCall) -> tuple[Any, ...]:
    if call.name in LIKE_OTHER:
        return ()
    kinds = Real | Tensor | np.ndarray
    return tuple(x for x in call.arguments() if isinstance(x, kinds) and not varies(x))


@torch.no_grad()
def _written_values(call: TorchCall) -> Tensor:
    """What the call as written gives, with nothing changed in place."""
    if not call.is_in_place:
        return call.run()
    copy = call.on_a_copy()
    copy.run()
    return copy.args[0]


@torch.no_grad()
def _same_values(first: Tensor, second: Tensor, scale: Tensor) -> bool:
    eps = max(torch.finfo(first.dtype).eps, torch.finfo(second.dtype).eps)
    size = float(scale.to(second.dtype).maximum(second.abs().max()))
    return math.isfinite(size) and float((first - second).abs().max()) <= SAME_VALUE * eps * size


def _saves_through_hooks() -> bool:
    """As under activation checkpointing, where a look at a saved tensor would recompute it."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("saved tensors have hooks"):
            return False
    except RuntimeError:
        return True
