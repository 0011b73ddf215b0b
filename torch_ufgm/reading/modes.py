"""The two ways to watch a closure run: to read it, and to name the kinks that were found."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from ..method.oracle.call import current
from .curvature import Curvatures
from .graph import Graph, Node, kind
from .penalties import Penalties, Penalty
from .spellings import SPELLINGS

logger = logging.getLogger("torch_ufgm")
BACKWARD = Tensor.backward, torch.autograd.backward
# These take nothing but a shape, a dtype or a device from their other tensors, or from their own.
LIKE_OTHER = ("to", "type_as", "view_as", "expand_as", "reshape_as")
LIKE_OWN = (
    "zeros_like",
    "ones_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
    "new_tensor",
)


class Site(NamedTuple):
    """A call that spells a kink, known by its place among all such calls."""

    name: str
    shape: list[int]
    entries: int


def _name(function: Any) -> str:
    return getattr(function, "__name__", "")


def _is_spelt(function: Any, args: Sequence[Any]) -> bool:
    return (
        function in SPELLINGS
        and not ((terms := current()) is None or terms.naming)
        and torch.is_grad_enabled()
        and any(isinstance(x, Tensor) and x.requires_grad for x in args[:2])
    )


def _in_place(function: Any, kwargs: dict[str, Any]) -> bool:
    name = _name(function)
    return (name.endswith("_") and not name.endswith("__")) or bool(kwargs.get("inplace"))


class Naming(TorchFunctionMode):
    """Names the kinks at the sites that a reading accepted."""

    def __init__(self, sites: dict[int, Site]) -> None:
        super().__init__()
        self.sites, self.count = sites, 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling() or not _is_spelt(function, args):
            return function(*args, **kwargs)
        site, self.count = self.sites.get(self.count), self.count + 1
        if not site or site[:2] != (_name(function), list(getattr(args[0], "shape", ()))):
            return function(*args, **kwargs)
        if not _in_place(function, kwargs):
            return SPELLINGS[function](function(*args, **kwargs), *args, **kwargs)
        x, *rest = args
        return x.copy_(
            SPELLINGS[function](function(x.clone(), *rest, **kwargs), x.clone(), *rest, **kwargs)
        )


class Reading(TorchFunctionMode):
    """Notes what the graph will not show, and reads each loss as ``backward`` is called on it."""

    def __init__(
        self, params: Sequence[Tensor], x: Tensor, takes: Callable[[Penalty], bool]
    ) -> None:
        super().__init__()
        self.params, self.x, self.takes = params, x, takes
        self.calls: list[tuple[Site, range]] = []  # with the numbers of the nodes that each made
        self.numbers: dict[Node, float] = {}
        self.opaque: set[Node] = set()
        self.derived = WeakTensorKeyDictionary()  # computed from the parameters, with no gradient
        self.branched = False  # Python has chosen its way by such a value
        self.legible = self.convex = True
        self.losses: list[Tensor] = []
        self.sites: dict[int, Site] = {}
        self.penalty = Penalty.none(x)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling() or not self.legible:
            return function(*args, **kwargs)
        if function in BACKWARD:
            weighted = (
                len(args) > 1 or kwargs.get("gradient", kwargs.get("grad_tensors")) is not None
            )
            try:
                self.legible = not weighted and all(map(self._read, tree_leaves(args[0])))
            except (RuntimeError, AttributeError):  # reading is a favour, and must not stop a run
                logger.debug("UFGM could not read the closure.", exc_info=True)
                self.legible = False
            return function(*args, **kwargs)
        spelt, terms = _is_spelt(function, args), current()
        own = (args[0].clone(), *args[1:]) if spelt and _in_place(function, kwargs) else args
        first = torch.autograd._get_sequence_nr()
        result = function(*args, **kwargs)
        if spelt and terms:
            nodes, before = range(first, torch.autograd._get_sequence_nr()), terms.kinks
            try:  # it only counts the entries, as this call is not smoothed
                SPELLINGS[function](result, *own, **kwargs)
            except TypeError:  # an argument that the rule does not know
                terms.reset_kinks(before)
            site = Site(_name(function), list(getattr(args[0], "shape", ())), terms.kinks - before)
            self.calls.append((site, nodes))
            terms.reset_kinks(before)
        self._follow(function, args, kwargs, result)
        return result

    def _follow(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        name = _name(function)
        given = (
            []
            if name in LIKE_OWN
            else args[:1]
            if name in LIKE_OTHER
            else tree_leaves((args, kwargs))
        )
        tensors = [x for x in given if isinstance(x, Tensor)]
        derived = any(x in self.derived for x in tensors)
        self.branched |= derived and name == "__bool__"
        for out in tree_leaves(args[0] if name == "__setitem__" else result):
            if not isinstance(out, Tensor):
                continue
            if out.grad_fn is None:
                if not out.requires_grad and (derived or any(x.requires_grad for x in tensors)):
                    self.derived[out] = True
                continue
            if (derived and name != "__get__") or (
                self.branched and all(out is not x for x in tensors)
            ):
                self.opaque.add(out.grad_fn)
            for number in args[:2]:
                if isinstance(number, int | float):
                    self.numbers[out.grad_fn] = number
            self.legible &= not _saves_through_hooks()

    def _read(self, loss: Tensor) -> bool:
        """False if the closure must be left as it is."""
        if loss.grad_fn is None or loss.numel() != 1:
            return False
        self.losses.append(loss.detach())
        graph = Graph(loss, self.params)
        if not graph.order:
            return True
        with torch.no_grad():
            curvatures = Curvatures(graph, self.numbers, self.opaque, careful=False)
            if curvatures.undecided and not curvatures.network and self._worth_care(curvatures):
                curvatures = Curvatures(graph, self.numbers, self.opaque, careful=True)
            whole = curvatures.forms[graph.root.node]
            # If a convex loss is piecewise linear terms plus a smooth rest, that rest is convex.
            if curvatures.network or not (whole.convex or whole.kinks in (0, 1)):
                return False
            nodes = set(whole.sites) - curvatures.barred
            for node, penalty in Penalties(curvatures).found(self.x):
                is_l1 = bool(penalty.l1.any())
                spelt = node in nodes and self._place(node) is not None
                if (spelt if is_l1 else whole.convex) and self.takes(
                    more := self.penalty.plus(penalty)
                ):
                    self.penalty = more
                    nodes.discard(node)
            self.convex &= whole.convex
        places = (self._place(node) for node in nodes)
        self.sites |= {place: self.calls[place][0] for place in places if place is not None}
        return True

    def _worth_care(self, curvatures: Curvatures) -> bool:
        """Telling a square costs passes through its factors, so something must be at stake."""
        graph, forms, penalties = curvatures.graph, curvatures.forms, Penalties(curvatures)
        return bool(self.calls) or any(
            penalties.is_candidate(node)
            or (
                len(pair := graph.operands(node)) == 2
                and kind(node) != "Add"
                and all(forms[e.node].entries for e in pair)
            )
            for node in graph.order
        )

    def _place(self, node: Node) -> int | None:
        number = node._sequence_nr()
        return next(
            (k for k, (site, nodes) in enumerate(self.calls) if number in nodes and site.entries),
            None,
        )


def _saves_through_hooks() -> bool:
    """As under activation checkpointing, where a look at a saved tensor would recompute it."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("saved tensors have hooks"):
            return False
    except RuntimeError:
        return True
