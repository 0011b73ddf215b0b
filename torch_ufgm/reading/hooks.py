"""A penalty that was read from the closure, joined to the hooks that its parameters have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..prox.base import Operator
from ..prox.block import Block
from ..prox.combinators import AddRidge, Ridged, Shift, _Boxed
from ..prox.geometry import Euclidean
from ..prox.penalties import ElasticNet, GroupLasso, SparseGroupLasso
from ..prox.sets import Box
from ..prox.shrink import ratio
from .penalties import Penalty

Weights = float | Tensor


def by_parameter(blocks: Sequence[Block], sizes: Sequence[int]) -> Iterator[Block]:
    """Where one operator acts entry by entry on several parameters, each gets a block."""
    ends = torch.tensor(sizes, device="cpu").cumsum(0).tolist()
    for block in blocks:
        inner = sorted({end for end in ends if block.start < end < block.span.stop})
        if inner and block.separable and not any(torch.is_tensor(p) for p in block.op._parts()):
            for start, stop in zip([block.start, *inner], [*inner, block.span.stop], strict=True):
                yield replace(block, start=start, shape=(stop - start,))
        else:
            yield block


def _plain(weights: Tensor) -> Weights:
    """A number, if all weights are the same: operators are quicker with one."""
    low, high = torch.stack(weights.aminmax()).tolist() if weights.numel() else (0.0, 0.0)
    return low if low == high else weights


def _with(op: Operator, /, **fields: object) -> Operator:
    new = object.__new__(type(op))
    new._set(**vars(op) | fields)
    return new


def _net(l1: Weights, l2: Weights) -> Operator:
    return _with(ElasticNet(0.0, 0.0), l1=l1, l2=l2)


def _with_l1(op: Operator, l1: Weights) -> Operator | None:
    if isinstance(op, ElasticNet):
        return _net(op.l1 + l1, op.l2)
    if isinstance(op, Box):
        return _Boxed(_net(l1, 0.0), box=op, _is_set=False)
    if isinstance(op, _Boxed | AddRidge) and (inner := _with_l1(op.op, l1)):
        return _with(op, op=inner, _is_set=False)
    if isinstance(op, GroupLasso) and not isinstance(l1, Tensor):
        both = object.__new__(SparseGroupLasso)
        both._set(**vars(op) | {"l1": getattr(op, "l1", 0.0) + l1})
        return both
    return None


def _with_ridge(op: Operator, l2: Weights, center: Weights) -> Operator | None:
    centred = not isinstance(center, Tensor) and not center
    if isinstance(op, ElasticNet) and centred:
        return _net(op.l1, op.l2 + l2)
    if op._curvature() == 0:
        return _with(Shift(op, 0.0), op=_net(0.0, l2), center=center)
    return (
        Ridged(op, lam=l2, center=center, _is_set=False)
        if op._separable or not torch.is_tensor(l2)
        else None
    )


def joined(block: Block, penalty: Penalty) -> Block | None:
    """The block with its part of the penalty, or None if the prox of the two is not known."""
    l1, l2, pull = (block.part(part) for part in penalty)
    if not (l1.any() or l2.any()):
        return block
    if not (block.trusted and isinstance(block.geometry, Euclidean)):
        return None
    op = _with_l1(block.op, _plain(l1)) if l1.any() else block.op
    op = _with_ridge(op, _plain(l2), _plain(ratio(pull, l2))) if op and l2.any() else op
    return replace(block, op=op) if op else None
