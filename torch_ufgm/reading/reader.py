"""Watches the closure run. One call is read; later ones get the names and the hooks that it found.

The closure is never changed. A kink keeps its value and only gets another gradient, and a penalty
that has become a hook is subtracted from the closure's answer.
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from ..method.composite import Composite
from ..method.oracle.terms import current
from ..method.saved import Record
from ..precision import widest
from ..prox.shrink import ratio
from .curvature import Curvatures
from .graph import Graph, Node, kind
from .hooks import by_parameter, joined
from .penalties import Penalties, Penalty
from .spellings import SPELLINGS

logger = logging.getLogger("torch_ufgm")
SAME = 64  # roundings by which two readings of one weight may differ
BACKWARD = Tensor.backward, torch.autograd.backward
# Their results take nothing but a shape, a dtype or a device from the tensors after the first,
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


class _Naming(TorchFunctionMode):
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


class _Reading(TorchFunctionMode):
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
        self.penalty = Penalty(*[torch.zeros_like(x)] * 3)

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
                terms.kinks = before
            site = Site(_name(function), list(getattr(args[0], "shape", ())), terms.kinks - before)
            self.calls.append((site, nodes))
            terms.kinks = before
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


class Reader:
    """What has been recognised, and the Ψ that goes with it."""

    def __init__(self, params: Sequence[Tensor], given: Composite, allowed: bool) -> None:
        self.params, self.given, self.allowed = params, given, allowed
        self.sites: dict[int, Site] = {}
        self.penalty: Penalty | None = None
        self.space, self._text = given, ""
        self.due = False  # the next call is read
        self.changed = False  # the last reading differed from the one before
        self._reading: _Reading | None = None
        self.latest: tuple[dict[int, Site], Penalty | None] = {}, None

    @property
    def entries(self) -> int:
        return sum(site.entries for site in self.sites.values())

    @property
    def found(self) -> bool:
        return bool(self.sites or self.penalty)

    def forget(self) -> None:
        self._adopt({}, None)

    def watching(self, x: Tensor) -> AbstractContextManager[Any]:
        """For one call of the closure, at x."""
        if self.due:
            self.latest, self.changed = ({}, None), self.found
        due, self.due, self._reading = self.due and self.allowed, False, None
        if due:
            self._reading = _Reading(
                self.params, x, lambda penalty: self._joined(penalty) is not None
            )
            return self._reading
        smoothed = self.sites and (terms := current()) and terms.smoothed
        return _Naming(self.sites) if smoothed else nullcontext()

    def conclude(self, loss: Tensor, alone: bool) -> None:
        """After a call that was read, which returned ``loss``."""
        if not (reading := self._reading):
            return
        self._reading, terms = None, current()
        sites, factor = reading.sites, terms.factor if terms else 1.0
        penalty = Penalty(*(factor * part for part in reading.penalty))
        # The weights are those of the losses that backward was called on, so these must add up.
        total = (
            factor * sum(float(each) for each in reading.losses)
            if alone and (sites or reading.penalty.l1.any() or reading.penalty.l2.any())
            else math.nan
        )
        rounding = SAME * torch.finfo(reading.x.dtype).eps
        # A ridge leaves only if all the rest is known to be convex.
        unproved = not reading.convex and bool(penalty.l2.any())
        if not (reading.legible and math.isclose(total, float(loss), rel_tol=rounding)) or unproved:
            sites, penalty = {}, Penalty(*[torch.zeros_like(reading.x)] * 3)
        old = self.penalty or Penalty(*[torch.zeros_like(reading.x)] * 3)
        same = (
            torch.allclose(a, b, rounding, 0.0) for a, b in zip(old[:2], penalty[:2], strict=True)
        )
        self.changed = sites != self.sites or not all(same)
        self.latest = sites, penalty if penalty.l1.any() or penalty.l2.any() else None

    def accept(self) -> None:
        """Take up the last reading."""
        self._adopt(*self.latest)
        if self.found and self.changed:
            logger.info("UFGM recognised in the closure: %s.", self)

    def _joined(self, penalty: Penalty) -> Composite | None:
        blocks = by_parameter(self.given.blocks, [p.numel() for p in self.params])
        found = [joined(block, penalty) for block in blocks]
        complete = [block for block in found if block]
        return Composite(complete, self.given.size) if len(complete) == len(found) else None

    def _adopt(self, sites: dict[int, Site], penalty: Penalty | None) -> None:
        self.sites, self.penalty = sites, penalty
        self.space = (self._joined(penalty) if penalty else None) or self.given
        self._text = "; ".join(self._described())
        if penalty:
            self._center = ratio(penalty.pull, penalty.l2) if penalty.pull.any() else None
            self._has = bool(penalty.l1.any()), bool(penalty.l2.any())

    def moved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient of the penalty that has become a hook."""
        assert self.penalty
        slopes, value = [], x.new_zeros((), dtype=widest(x))
        if self._has[0]:
            slopes.append(x.sign().mul_(self.penalty.l1))
            value = value + slopes[0].dot(x)
        if self._has[1]:
            off = x if self._center is None else x - self._center
            slopes.append(off * self.penalty.l2)
            value = value.add(slopes[-1].dot(off), alpha=0.5)
        return value, slopes[0] + slopes[1] if slopes[1:] else slopes[0]

    def _described(self) -> Iterator[str]:
        for name, count in Counter(site.name for site in self.sites.values()).items():
            entries = sum(site.entries for site in self.sites.values() if site.name == name)
            yield f"{count} kink{'s' * (count > 1)} written as {name}, with {entries} entries"
        sizes = [p.numel() for p in self.params]
        for what, weights in zip(("an L1 term", "a ridge"), self.penalty or (), strict=False):
            for place, part in enumerate(weights.split(sizes)):
                if part.any():
                    yield f"{what} of weight {float(part.max()):.6g} on parameter {place}"

    def __str__(self) -> str:
        return self._text

    def save(self, record: Record) -> None:
        record.numbers["reading"] = {
            "sites": [[place, *site] for place, site in self.sites.items()],
            "allowed": self.allowed,
        }
        if self.penalty:
            record.own["penalty"] = list(self.penalty)

    def load(self, record: Record) -> None:
        saved = record.numbers.get("reading", {})
        sites, self.allowed = saved.get("sites", []), self.allowed and saved.get("allowed", True)
        penalty = Penalty(*record.own["penalty"]) if "penalty" in record.own else None
        self._adopt({place: Site(*site) for place, *site in sites}, penalty)
