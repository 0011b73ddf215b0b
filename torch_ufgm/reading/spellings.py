"""The ways in which people write a kink. A new one is a line of ``SPELLINGS``.

A rule gets the call's result and its arguments. It returns the same values with the kink named, or
None if this use of the function is no kink.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as nnf

from .. import nonsmooth
from ..nonsmooth.naming import Dims, as_rows, named

Rule = Callable[..., Any]


def _as(value: Tensor, r: Tensor, kind: str, *shape: float, sign: int = 1) -> Tensor:
    """``value``, which is ``sign`` times that kink of r, plus a constant."""
    reduced = r.shape if kind == "interval" else r.shape[:-1]
    own = (value if sign > 0 else -value).reshape(reduced)
    kink = named(lambda _: own, r, kind, *shape).reshape(value.shape)
    return kink if sign > 0 else -kink


def _relu(value: Tensor, input: Tensor, inplace: bool = False) -> Tensor:
    return _as(value, input, "interval", 0.0, 1.0)


def _leaky(
    value: Tensor, input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Any:
    return _as(value, input, "interval", negative_slope, 1.0) if negative_slope < 1 else None


def _abs(value: Tensor, input: Tensor) -> Tensor:
    if input.is_complex():
        return _as(value, torch.view_as_real(input.resolve_conj()), "norm")
    return _as(value, input, "interval", -1.0, 1.0)


def _larger(sign: int, value: Tensor, input: Any, other: Any = None, **bound: Any) -> Tensor:
    (other,) = bound.values() or [other]
    varies = [isinstance(x, Tensor) and x.requires_grad for x in (input, other)]
    if all(varies):
        pairs = torch.stack(torch.broadcast_tensors(input, other), -1)
        return _as(value, pairs if sign > 0 else -pairs, "max", sign=sign)
    x, level = (input, other) if varies[0] else (other, input)
    r = x if sign > 0 and isinstance(level, int | float) and not level else sign * (x - level)
    return _as(value, r, "interval", 0.0, 1.0, sign=sign)


def _clamp(value: Tensor, input: Tensor, min: Any = None, max: Any = None) -> Tensor | None:
    if max is None or (isinstance(max, float) and max == math.inf):
        return _larger(1, value, input, min)
    return _larger(-1, value, input, max) if min is None else None


def _largest(
    sign: int, value: Any, input: Tensor, dim: Any = None, keepdim: bool = False, **other: Any
) -> Any:
    if isinstance(dim, Tensor) or "other" in other:
        return _larger(sign, value, input, other.get("other", dim))
    rows = as_rows(input if sign > 0 else -input, other.get("axis", dim))
    if isinstance(value, Tensor):
        return _as(value, rows, "max", sign=sign)
    return type(value)((_as(value[0], rows, "max", sign=sign), value[1]))


def _norm(
    value: Tensor, input: Tensor, p: Any = 2, dim: Dims = None, keepdim: bool = False, **more: Any
) -> Any:
    p, rows = more.get("ord", p), as_rows(input, more.get("axis", dim))
    if p in (None, 2, "fro"):
        pairs = torch.view_as_real(rows.resolve_conj()).flatten(-2) if rows.is_complex() else rows
        return _as(value, pairs, "norm")
    if p == math.inf and not rows.is_complex():
        return _as(value, torch.cat([rows, -rows], -1), "max")
    return _carried(value, nonsmooth.abs(rows).sum(-1)) if p == 1 else None


def _linalg_norm(
    value: Tensor, input: Tensor, ord: Any = None, dim: Dims = None, *_: Any, **more: Any
) -> Any:
    """The other norms of a matrix are not those of its entries."""
    of_matrices = input.ndim == 2 if dim is None else not isinstance(dim, int) and len(dim) == 2
    return None if of_matrices and ord not in (None, "fro") else _norm(value, input, ord, dim)


def _matrix_norm(
    value: Tensor, input: Tensor, ord: Any = "fro", dim: Dims = (-2, -1), *_: Any, **more: Any
) -> Any:
    return _linalg_norm(value, input, ord, dim)


def _carried(value: Tensor, same: Tensor) -> Tensor:
    """``value``, with the gradient of another way to compute it."""
    return value.detach() + (same - same.detach()).reshape(value.shape)


def _loss(
    each: Rule, value: Tensor, *arguments: Tensor, reduction: str = "mean", **options: Any
) -> Any:
    """For torch's own losses, which pass all but their tensors by keyword."""
    if options.pop("size_average", None) is not None or options.pop("reduce", None) is not None:
        return None
    if (losses := each(*arguments, **options)) is None:
        return None
    return _carried(value, losses if reduction == "none" else getattr(losses, reduction)())


def _l1(input: Tensor, target: Tensor, weight: Tensor | None = None, beta: float = 0.0) -> Any:
    return nonsmooth.abs(input - target) if weight is None and not beta else None


def _ranking(first: Tensor, second: Tensor, target: Tensor, margin: float = 0.0) -> Tensor:
    return nonsmooth.relu(margin - target * (first - second))


def _embedding(input: Tensor, target: Tensor, margin: float = 1.0) -> Tensor:
    return input * (target != -1) + nonsmooth.relu(margin - input) * (target != 1)


def _multi_margin(
    input: Tensor, target: Tensor, p: int = 1, margin: float = 1.0, weight: Any = None
) -> Any:
    scores, own = input.reshape(-1, input.shape[-1]), target.reshape(-1, 1)
    if p != 1:
        return None
    losses = nonsmooth.relu(margin + scores - scores.gather(1, own)).scatter(1, own, 0.0).mean(1)
    return losses if weight is None else losses * weight[own[:, 0]]


def _multilabel_margin(input: Tensor, target: Tensor) -> Tensor:
    scores, labels = (x.reshape(-1, x.shape[-1]) for x in (input, target))
    listed, labels = (labels >= 0).cumprod(1).to(scores), labels.clamp_min(0)
    others = torch.zeros_like(scores).scatter_add(1, labels, listed) == 0
    margins = 1 - scores.gather(1, labels).unsqueeze(2) + scores.unsqueeze(1)
    return (nonsmooth.relu(margins) * listed.unsqueeze(2) * others.unsqueeze(1)).mean(2).sum(1)


def _spelt(names: str) -> list[Any]:
    """As functions, as methods, and in place. Modules call the functions."""
    found = (
        getattr(owner, name + mark, None)
        for name in names.split()
        for owner in (torch, Tensor)
        for mark in ("", "_")
    )
    return [function for function in found if function is not None]


_TABLE: list[tuple[list[Any], Rule]] = [
    ([*_spelt("relu"), nnf.relu], _relu),
    ([nnf.leaky_relu], _leaky),
    ([*_spelt("abs absolute"), Tensor.__abs__], _abs),
    (_spelt("clamp clip"), _clamp),
    (_spelt("maximum fmax clamp_min"), partial(_larger, 1)),
    (_spelt("minimum fmin clamp_max"), partial(_larger, -1)),
    (_spelt("max amax"), partial(_largest, 1)),
    (_spelt("min amin"), partial(_largest, -1)),
    ([*_spelt("norm"), torch.linalg.vector_norm], _norm),
    ([torch.linalg.norm], _linalg_norm),
    ([torch.linalg.matrix_norm], _matrix_norm),
    ([torch.dist, Tensor.dist], lambda value, input, other, p=2: _norm(value, input - other, p)),
    (
        [torch.hypot],
        lambda value, *sides: _norm(value, torch.stack(torch.broadcast_tensors(*sides)), 2, 0),
    ),
    ([nnf.l1_loss, nnf.smooth_l1_loss], partial(_loss, _l1)),
    ([nnf.margin_ranking_loss], partial(_loss, _ranking)),
    ([nnf.hinge_embedding_loss], partial(_loss, _embedding)),
    ([nnf.multi_margin_loss], partial(_loss, _multi_margin)),
    ([nnf.multilabel_margin_loss], partial(_loss, _multilabel_margin)),
]
SPELLINGS: dict[Any, Rule] = {
    function: rule for functions, rule in _TABLE for function in functions
}
