"""What the autograd graph does not show, noted on its nodes while the closure runs.

A note lives in its node's ``metadata``, so it is freed with the graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .graph import Edge, Node

# The key of a node's ``Note`` in its metadata.
NOTE_KEY = "torch_ufgm note"
# The key of the values that are kept for a node in its metadata.
VALUES_KEY = "torch_ufgm values"


class Signature(NamedTuple):
    """How a call that spells a kink is known again in later closure calls, and after a checkpoint.

    It has no position in the closure, so a line that runs only now and then changes nothing.
    """

    spelling: str  # such as "relu" or "where"
    shape: tuple[int, ...]  # of the operand
    source: str  # a coarse name for what computed the operand, and for a mask its comparison


class Site(NamedTuple):
    """The kinks that calls with one signature spell."""

    calls: int
    entries: int  # in all of those calls
    is_maximum: bool = True  # for a mask: it takes the larger of two values, not the smaller


@dataclass(frozen=True)
class Note:
    """About one call to torch. All nodes that the call made share it."""

    signature: Signature | None = None  # if the call spells a kink
    site: Site | None = None  # if that kink can be named
    named_by_user: bool = False  # it is part of a function of ``nonsmooth`` or ``losses``
    is_assignment: bool = False  # it only copies values into part of a tensor
    is_switch: bool = False  # a mask that depends on the parameters chooses its values
    is_tie: bool = False  # its mask chose between equal values, as at a start from zero
    addend: Any = None  # the constant that it adds, or subtracts from
    constants: tuple[Any, ...] = ()  # its numbers, and its tensors that need no gradient
    unreadable: str = ""  # why a loss that depends on this call cannot be read


# The note of a node on which nothing was recorded.
NO_NOTE = Note()


def note_on(node: Node) -> Note:
    return node.metadata.get(NOTE_KEY, NO_NOTE)


def attach(note: Note, node: Node) -> None:
    node.metadata[NOTE_KEY] = note


def keep_value(tensor: Tensor) -> None:
    """Keep a computed tensor for ``value_of``, since few nodes save their results."""
    assert tensor.grad_fn is not None
    values = tensor.grad_fn.metadata.setdefault(VALUES_KEY, {})  # type: ignore[attr-defined]
    values[tensor.output_nr] = (tensor.detach(), tensor._version)


def value_of(edge: Edge) -> Tensor | None:
    """The edge's tensor, if it was kept and has not been changed in place since."""
    value, version = edge.node.metadata.get(VALUES_KEY, {}).get(edge.output, (None, 0))
    return value if value is not None and value._version == version else None
