"""Kinks that are written with a comparison, such as ``where(r > 0, r, 0)`` or ``r[r < 0] = 0``.

A mask from a comparison, and whatever is computed from it entry by entry, has two branches: its
values where the comparison holds, and where it does not. When such a tensor reaches the loss, the
result is ``A where the comparison holds, else B``. If A − B is a multiple of the difference that
was compared, the two meet where the mask switches, and the result is max(A, B) or min(A, B).

A tensor that is computed from a mask in any other way has no known branches. It is still followed,
so that ``explain()`` can name it if it reaches the loss.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..notes import Signature
from .calls import TorchCall, leaves, signature_of, varies

# A number or a tensor.
Value = Any

# The names of the functions that make a mask by comparing two values.
COMPARISONS = frozenset(("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"))
# The names of the functions whose result still stands for the mask that they were given.
CASTS = frozenset(("float", "double", "int", "long", "to", "type", "type_as", "clone"))

# The keywords under which torch takes a function's operands, in their order.
OPERAND_KEYWORDS = ("condition", "input", "other")

# The meaning of a tensor that is computed from a mask, and whose branches are not known.
UNKNOWN_BRANCHES = object()


def _times(first: Value, second: Value) -> Value:
    """The product. A factor of zero gives the constant 0, which shows a hinge's flat side."""
    for factor, other in ((first, second), (second, first)):
        if isinstance(factor, Real) and factor in (0, 1):
            return other if factor == 1 else 0.0
    return first * second


def _chosen(mask: float, first: Value, second: Value) -> Value:
    """``where`` on one branch, in which the mask is 1 or 0."""
    return first if mask else second


# Functions that act entry by entry, each with what it does to one branch.
ENTRYWISE: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("add", "radd"), operator.add),
    **dict.fromkeys(("mul", "rmul", "multiply"), _times),
    **dict.fromkeys(("div", "truediv"), operator.truediv),
    **dict.fromkeys(("invert", "logical_not"), lambda mask: 1 - mask),
    "sub": operator.sub,
    "rsub": lambda first, second: second - first,
    "neg": operator.neg,
    "abs": abs,
    "where": _chosen,
}


class Comparison(NamedTuple):
    """``left`` against ``right``, of which at least one depends on the parameters."""

    key: Hashable  # equal for a comparison that is written twice
    relation: str  # such as "gt" or "not gt"
    left: Value
    right: Value


class Branches(NamedTuple):
    """A tensor's values where a comparison holds, and where it fails."""

    comparison: Comparison
    holds: Value
    fails: Value  # None if the tensor is a selection, which has no entries there


class Choice(NamedTuple):
    """A call whose result is one of two values in each entry, by a comparison."""

    spelling: str
    comparison: Comparison
    first: Value
    second: Value
    is_summed: bool = False  # the call returns the sum of that

    @property
    def signature(self) -> Signature:
        """It tells ``r * (r > 0)``, a maximum, from ``r * (r < 0)``, a minimum."""
        operand = self.first if varies(self.first) else self.second
        signature = signature_of(self.spelling, operand)
        side = "if" if operand is self.first else "unless"
        return signature._replace(source=f"{signature.source} {side} {self.comparison.relation}")

    def as_extremum(self, is_maximum: bool) -> TorchCall:
        """The larger or the smaller value. It works on copies, which no later call can change."""
        x, other = (self.first, self.second) if varies(self.first) else (self.second, self.first)
        if isinstance(other, Tensor):
            pairwise = torch.maximum if is_maximum else torch.minimum
            return TorchCall(pairwise, (x.clone(), other.clone()), {})
        return TorchCall(torch.clamp_min if is_maximum else torch.clamp_max, (x.clone(), other), {})


class _Followed(NamedTuple):
    tensor: Tensor  # held, so that its id is not used again
    version: int
    meaning: Any  # its ``Branches``, ``UNKNOWN_BRANCHES``, or the tensor that it was detached from


class Masks:
    """Follows the masks of one closure call."""

    def __init__(self) -> None:
        self._followed: dict[int, _Followed] = {}

    def clear(self) -> None:
        """Let go of all tensors, so that a closure with many batches holds only one."""
        self._followed.clear()

    def _meaning(self, value: Value) -> Any:
        followed = self._followed.get(id(value))
        return followed.meaning if followed and followed.version == value._version else None

    def _branches(self, value: Value) -> Branches | None:
        meaning = self._meaning(value)
        return meaning if isinstance(meaning, Branches) else None

    def _attached(self, value: Value) -> Value:
        meaning = self._meaning(value)
        return meaning if isinstance(meaning, Tensor) else value

    def takes_a_mask(self, call: TorchCall) -> bool:
        """Whether the values of some argument depend on a mask that depends on the parameters."""
        if not self._followed:
            return False
        meanings = map(self._meaning, call.value_arguments())
        return any(each is UNKNOWN_BRANCHES or isinstance(each, Branches) for each in meanings)

    def meaning_of_result(self, call: TorchCall) -> Any:
        """What to ``follow`` about the result of a call that is about to run, or None."""
        meaning = self._known_meaning(_with_operands_in_order(call))
        if meaning is None and call.operand() is None and self.takes_a_mask(call):
            return UNKNOWN_BRANCHES
        return meaning

    def _known_meaning(self, call: TorchCall) -> Any:
        name = call.name
        if name in COMPARISONS and len(call.args) == 2:
            return self._compared(name, *map(self._attached, call.args))
        if call.args and varies(call.args[0]) and _is_detach(call):
            return call.args[0]
        if not any(map(self._branches, call.args)):
            return None
        if name in CASTS:
            return self._branches(call.args[0])
        if name in ("getitem", "masked_select") and len(call.args) == 2:
            return self._selected(*call.args)
        return self._entrywise(call)

    def follow(self, result: Any, meaning: Any) -> None:
        for tensor in leaves(result):
            if isinstance(tensor, Tensor):
                self._followed[id(tensor)] = _Followed(tensor, tensor._version, meaning)

    def _compared(self, name: str, left: Value, right: Value) -> Branches | None:
        if not (varies(left) or varies(right)):
            return None
        sides = ((id(x), x._version) if isinstance(x, Tensor) else x for x in (left, right))
        return Branches(Comparison((name, *sides), name, left, right), holds=1.0, fails=0.0)

    def _selector(self, mask: Value, shape: torch.Size | None = None) -> Comparison | None:
        """The comparison behind a boolean mask of this shape. Its key says which side is True."""
        branches = self._branches(mask)
        if not branches or mask.dtype is not torch.bool or shape not in (None, mask.shape):
            return None
        are_numbers = isinstance(branches.holds, Real) and isinstance(branches.fails, Real)
        if not (are_numbers and branches.holds + branches.fails == 1):
            return None
        comparison = branches.comparison
        relation = comparison.relation if branches.holds else f"not {comparison.relation}"
        return comparison._replace(key=(comparison.key, branches.holds), relation=relation)

    def _selected(self, tensor: Tensor, mask: Value) -> Branches | None:
        comparison = self._selector(mask, tensor.shape)
        return comparison and Branches(comparison, holds=tensor, fails=None)

    def _entrywise(self, call: TorchCall) -> Branches | None:
        """Apply the call to each branch, if all that it takes is of one comparison or constant."""
        rule = ENTRYWISE.get(call.name)
        known = [self._branches(value) for value in call.args]
        first = next(filter(None, known))
        if rule is None or call.kwargs:
            return None
        if rule is _chosen and not (len(known) == 3 and self._selector(call.args[0])):
            return None
        is_selection = first.fails is None
        for value, branches in zip(call.args, known, strict=True):
            if branches and branches.comparison.key != first.comparison.key:
                return None
            # A selection has its own length, so only a single number can be combined with it.
            if not branches and (getattr(value, "ndim", 0) > 0 if is_selection else varies(value)):
                return None
        pairs = list(zip(call.args, known, strict=True))
        holds = rule(*(each.holds if each else value for value, each in pairs))
        if is_selection:
            return first._replace(holds=holds)
        fails = rule(*(each.fails if each else value for value, each in pairs))
        return Branches(first.comparison, holds, fails)

    def choice_in(self, call: TorchCall) -> Choice | None:
        """How the call lets a mask choose between values, if it does and if one of them varies."""
        name = call.name
        if not (self._followed or name == "threshold") or not torch.is_grad_enabled():
            return None
        rule = _CHOICES.get(name)
        if rule is None:
            return None
        call = _with_operands_in_order(call)
        choice = rule(self, *call.args, **call.kwargs)
        return choice if choice and (varies(choice.first) or varies(choice.second)) else None

    def _where(self, condition: Tensor, input: Value = None, other: Value = None) -> Choice | None:
        comparison = self._selector(condition)
        return comparison and Choice("where", comparison, input, other)

    def _masked_fill(self, input: Tensor, mask: Tensor, value: Value) -> Choice | None:
        comparison = self._selector(mask)
        return comparison and Choice("masked_fill", comparison, value, input)

    def _assignment(self, target: Tensor, mask: Any, value: Value) -> Choice | None:
        comparison = self._selector(mask, target.shape)
        selection = self._branches(value)
        if comparison and selection and selection.comparison.key == comparison.key:
            value = selection.holds
        elif getattr(value, "ndim", 0) > 0:
            return None
        return comparison and Choice("a masked assignment", comparison, value, target)

    def _product(self, input: Value, other: Value) -> Choice | None:
        for factor, x in ((input, other), (other, input)):
            branches = self._branches(factor)
            if branches and branches.fails is not None and varies(x):
                first = _times(branches.holds, x)
                second = _times(branches.fails, x)
                return Choice("a product with a mask", branches.comparison, first, second)
        return None

    def _sum(self, input: Tensor, *dims: Any, **options: Any) -> Choice | None:
        """A selection has one dimension, so any sum of it is the whole sum."""
        branches = self._branches(input)
        if not branches or branches.fails is not None:
            return None
        return Choice("a selection", branches.comparison, branches.holds, 0.0, is_summed=True)

    def _threshold(
        self, input: Tensor, threshold: float, value: float, inplace: bool = False
    ) -> Choice:
        return Choice("threshold", Comparison(None, "gt", input, threshold), input, value)


# For each function that can apply a mask, the method that reads its choice between two values.
_CHOICES: dict[str, Callable[..., Choice | None]] = {
    "where": Masks._where,
    "masked_fill": Masks._masked_fill,
    "setitem": Masks._assignment,
    "mul": Masks._product,
    "rmul": Masks._product,
    "multiply": Masks._product,
    "sum": Masks._sum,
    "threshold": Masks._threshold,
}


def _with_operands_in_order(call: TorchCall) -> TorchCall:
    """The call with its operands by position, and for ``x.where(mask, y)`` with the mask first."""
    operands = [*call.args, *(call.kwargs[key] for key in OPERAND_KEYWORDS if key in call.kwargs)]
    if call.function is Tensor.where:
        operands.insert(0, operands.pop(1))
    options = {key: value for key, value in call.kwargs.items() if key not in OPERAND_KEYWORDS}
    return TorchCall(call.function, tuple(operands), options)


def _is_detach(call: TorchCall) -> bool:
    """Whether it is ``x.detach()``, or reads the attribute ``x.data``."""
    attribute = getattr(getattr(call.function, "__self__", None), "__name__", "")
    return call.name == "detach" or (call.name == "get" and attribute == "data")
