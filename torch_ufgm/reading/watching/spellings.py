"""The functions of torch that spell a kink. A new one is a line of ``_TABLE``.

A rule takes the function's arguments, and says which kink h of which tensor r the call computes.
Its signature lists every argument that it understands, so that any other raises a TypeError. It
returns None if this use of the function is no kink.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...method.kinks import kink_of
from ...nonsmooth.naming import as_rows, named
from .calls import TorchCall, varies

# Other names that torch accepts for an argument, each with the name that the rules use.
ALIASES = {"axis": "dim", "keepdims": "keepdim", "ord": "p", "x": "input", "A": "input"}

# What each value of a loss's ``reduction`` argument does to its entries.
REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": torch.clone,
    "mean": torch.mean,
    "sum": torch.sum,
}


class Spelling(NamedTuple):
    """A call whose value is ``finish(sign · h(r) + offset)``. h is a kink, ``finish`` is linear."""

    r: Tensor
    kind: str  # of h, as ``kink_of`` takes it
    bounds: tuple[float, ...] = ()  # of an interval's multipliers
    sign: int = 1
    offset: float | Tensor = 0.0  # a constant
    finish: Callable[[Tensor], Tensor] | None = None

    def value(self) -> Tensor:
        return self._from(self._kink_value(self.r))

    def _kink_value(self, r: Tensor) -> Tensor:
        return kink_of(self.kind, list(self.bounds)).value(r)

    def _from(self, kink_values: Tensor) -> Tensor:
        value = self.sign * kink_values + self.offset
        return self.finish(value) if self.finish else value

    def named(self, value: Tensor) -> Tensor:
        """The call's own ``value``, with a gradient that goes through the named kink."""
        r = self.r.clone()  # the closure may change r in place before its backward pass
        if self.finish:
            same = self._from(named(self._kink_value, r, self.kind, *self.bounds))
            return value.detach() + (same - same.detach()).reshape(value.shape).to(value.dtype)
        shape = r.shape if self.kind == "interval" else r.shape[:-1]
        own = (value if self.sign > 0 else -value).reshape(shape)
        result = named(lambda _: own, r, self.kind, *self.bounds).reshape(value.shape)
        return result if self.sign > 0 else -result


Rule = Callable[..., Spelling | None]


def spelling_of(call: TorchCall) -> Spelling | None:
    """Raises a TypeError if the call has an argument that its rule does not understand."""
    keywords = {ALIASES.get(name, name): value for name, value in call.kwargs.items()}
    if keywords.get("out") is None:
        keywords.pop("out", None)
    return SPELLINGS[call.function](*call.args, **keywords)


def values_of(result: Any) -> Tensor:
    """A call's tensor, without the indices that a maximum along a dimension comes with."""
    return result if isinstance(result, Tensor) else result[0]


def with_values(result: Any, values: Tensor) -> Any:
    return values if isinstance(result, Tensor) else type(result)((values, result[1]))


def _positive_part(r: Tensor) -> Spelling:
    return Spelling(r, "interval", (0.0, 1.0))


def _relu(input: Tensor, inplace: bool = False) -> Spelling:
    return _positive_part(input)


def _leaky_relu(
    input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Spelling | None:
    if negative_slope >= 1:
        return None
    return Spelling(input, "interval", (float(negative_slope), 1.0))


def _abs(input: Tensor) -> Spelling:
    if input.is_complex():  # a modulus is the length of a pair
        return Spelling(torch.view_as_real(input.resolve_conj()), "norm")
    return Spelling(input, "interval", (-1.0, 1.0))


def _pairwise(sign: int, input: Any, other: Any) -> Spelling:
    """The larger of two tensors, entry by entry, or with a negative ``sign`` the smaller."""
    if varies(input) and varies(other):
        pairs = torch.stack(torch.broadcast_tensors(input, other), -1)
        return Spelling(pairs if sign > 0 else -pairs, "max", sign=sign)
    x, level = (input, other) if varies(input) else (other, input)
    if isinstance(level, Tensor) and level.dtype is torch.bool:
        level = level.to(x.dtype)
    is_zero = isinstance(level, Real) and level == 0
    r = x if is_zero else x - level
    return _positive_part(r if sign > 0 else -r)._replace(sign=sign, offset=level)


def _clamp(input: Tensor, min: Any = None, max: Any = None) -> Spelling | None:
    if max is None or (isinstance(max, Real) and max == math.inf):
        return _pairwise(1, input, min)
    if min is None or (isinstance(min, Real) and min == -math.inf):
        return _pairwise(-1, input, max)
    return None


def _clamp_min(input: Tensor, min: Any) -> Spelling:
    return _pairwise(1, input, min)


def _clamp_max(input: Tensor, max: Any) -> Spelling:
    return _pairwise(-1, input, max)


def _dims(dim: Any) -> tuple[int, ...] | None:
    """As plain integers: torch also accepts NumPy's."""
    if dim is None:
        return None
    return (int(dim),) if isinstance(dim, Integral) else tuple(map(operator.index, dim))


def _extreme(
    sign: int, input: Tensor, dim: Any = None, keepdim: bool = False, *, other: Any = None
) -> Spelling:
    """``torch.max`` and ``torch.min``, whose second argument is a dimension or a tensor."""
    if other is not None or isinstance(dim, Tensor):
        return _pairwise(sign, input, dim if other is None else other)
    return Spelling(as_rows(input if sign > 0 else -input, _dims(dim)), "max", sign=sign)


def _vector_norm(
    input: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Spelling | None:
    rows = as_rows(input, _dims(dim))
    if p in (None, 2, "fro"):
        pairs = torch.view_as_real(rows.resolve_conj()).flatten(-2) if rows.is_complex() else rows
        return Spelling(pairs, "norm")
    if p == math.inf and not rows.is_complex():
        return Spelling(torch.cat([rows, -rows], -1), "max")
    if p == 1:
        return _abs(rows)._replace(finish=lambda values: values.sum(-1))
    return None


def _linalg_norm(
    input: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Spelling | None:
    """Of a matrix's norms, only the Frobenius norm is a norm of its entries."""
    dims = _dims(dim)
    is_of_matrices = input.ndim == 2 if dims is None else len(dims) == 2
    if is_of_matrices and p not in (None, "fro"):
        return None
    return _vector_norm(input, p, dims)


def _matrix_norm(
    input: Tensor, p: Any = "fro", dim: Any = (-2, -1), keepdim: bool = False, dtype: Any = None
) -> Spelling | None:
    return _linalg_norm(input, p, dim)


def _dist(input: Tensor, other: Tensor, p: Any = 2) -> Spelling | None:
    return _vector_norm(input - other, p)


def _hypot(input: Tensor, other: Tensor) -> Spelling:
    return Spelling(torch.stack(torch.broadcast_tensors(input, other), -1), "norm")


def _loss(
    each: Rule,
    *tensors: Tensor,
    size_average: None = None,
    reduce: None = None,
    reduction: str = "mean",
    **options: Any,
) -> Spelling | None:
    """One of torch's losses, which pass all but their tensors to a mode by keyword."""
    spelling = each(*tensors, **options)
    if spelling is None or size_average is not None or reduce is not None:
        return None
    per_sample = spelling.finish or (lambda values: values)
    reduced = REDUCTIONS[reduction]
    return spelling._replace(finish=lambda values: reduced(per_sample(values)))


def _l1_loss(
    input: Tensor, target: Tensor, weight: Tensor | None = None, **reduction: Any
) -> Spelling | None:
    def each(input: Tensor, target: Tensor) -> Spelling:
        if weight is None:
            return _abs(input - target)
        # The weighted mean divides by the sum of the weights, and not by their number.
        is_mean = reduction.get("reduction", "mean") == "mean"
        factors = weight / weight.mean() if is_mean else weight
        return _abs(input - target)._replace(finish=lambda values: values * factors)

    return _loss(each, input, target, **reduction)


def _smooth_l1(input: Tensor, target: Tensor, beta: float = 1.0) -> Spelling | None:
    return _abs(input - target) if beta == 0 else None


def _margin_ranking(first: Tensor, second: Tensor, target: Tensor, margin: float = 0.0) -> Spelling:
    return _positive_part(margin - target * (first - second))


def _hinge_embedding(input: Tensor, target: Tensor, margin: float = 1.0) -> Spelling:
    def finish(hinges: Tensor) -> Tensor:
        return input * (target != -1) + hinges * (target != 1)

    return _positive_part(margin - input)._replace(finish=finish)


def _multi_margin(
    input: Tensor, target: Tensor, p: int = 1, margin: float = 1.0, weight: Any = None
) -> Spelling | None:
    if p != 1:
        return None
    scores = input.reshape(-1, input.shape[-1])
    own_class = target.reshape(-1, 1)

    def finish(hinges: Tensor) -> Tensor:
        losses = hinges.scatter(1, own_class, 0.0).mean(1)
        return losses if weight is None else losses * weight[own_class[:, 0]]

    return _positive_part(margin + scores - scores.gather(1, own_class))._replace(finish=finish)


def _multilabel_margin(input: Tensor, target: Tensor) -> Spelling:
    """Each row of ``target`` lists classes up to its first −1. Each is to outscore the others."""
    scores = input.reshape(-1, input.shape[-1])
    labels = target.reshape(-1, target.shape[-1])
    is_listed = (labels >= 0).cumprod(1).to(scores)
    labels = labels.clamp_min(0)
    is_other_class = torch.zeros_like(scores).scatter_add(1, labels, is_listed) == 0

    def finish(hinges: Tensor) -> Tensor:
        return (hinges * is_listed.unsqueeze(2) * is_other_class.unsqueeze(1)).mean(2).sum(1)

    margins = 1 - scores.gather(1, labels).unsqueeze(2) + scores.unsqueeze(1)
    return _positive_part(margins)._replace(finish=finish)


def _variants(names: str) -> list[Any]:
    """As functions, as methods, and in place. Modules call the functions."""
    found = (
        getattr(owner, name + suffix, None)
        for name in names.split()
        for owner in (torch, Tensor)
        for suffix in ("", "_")
    )
    return [function for function in found if function is not None]


# The torch functions that spell a kink, grouped by the rule that handles them.
_TABLE: list[tuple[list[Any], Rule]] = [
    ([*_variants("relu"), functional.relu], _relu),
    ([functional.leaky_relu, functional.leaky_relu_], _leaky_relu),
    ([*_variants("abs absolute"), Tensor.__abs__], _abs),
    (_variants("clamp clip"), _clamp),
    (_variants("clamp_min"), _clamp_min),
    (_variants("clamp_max"), _clamp_max),
    (_variants("maximum fmax"), partial(_pairwise, 1)),
    (_variants("minimum fmin"), partial(_pairwise, -1)),
    (_variants("max amax"), partial(_extreme, 1)),
    (_variants("min amin"), partial(_extreme, -1)),
    ([*_variants("norm"), torch.linalg.vector_norm], _vector_norm),
    ([torch.linalg.norm], _linalg_norm),
    ([torch.linalg.matrix_norm], _matrix_norm),
    (_variants("dist"), _dist),
    (_variants("hypot"), _hypot),
    ([functional.l1_loss], _l1_loss),
    ([functional.smooth_l1_loss], partial(_loss, _smooth_l1)),
    ([functional.margin_ranking_loss], partial(_loss, _margin_ranking)),
    ([functional.hinge_embedding_loss], partial(_loss, _hinge_embedding)),
    ([functional.multi_margin_loss], partial(_loss, _multi_margin)),
    ([functional.multilabel_margin_loss], partial(_loss, _multilabel_margin)),
]
# The rule for each of those functions.
SPELLINGS: dict[Any, Rule] = {
    function: rule for functions, rule in _TABLE for function in functions
}
