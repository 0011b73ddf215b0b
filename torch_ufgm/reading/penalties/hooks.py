"""Joins a penalty that was read from the closure to the hooks that its parameters already have.

That needs the prox of the sum, which is known only for some pairs: an L1 term beside a separable
hook or a group norm, a norm beside a ridge, and a ridge beside nearly anything.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...method.composite import Composite
from ...prox.base import Operator
from ...prox.block import Block
from ...prox.combinators import AddRidge, Ridged, Shift, _Boxed
from ...prox.geometry import Euclidean
from ...prox.penalties import ElasticNet, GroupLasso, SparseGroupLasso
from ...prox.sets import Box
from ...prox.shrink import ratio
from .candidates import Key
from .penalty import Kind, Norm, Penalty, number_if_uniform

Weights = float | Tensor
Op = TypeVar("Op", bound=Operator)


class Joined(NamedTuple):
    """Ψ with the penalty. It is complete only if nothing was refused."""

    space: Composite
    refused: set[Key]


def join(given: Composite, penalty: Penalty) -> Joined:
    """Add the penalty to the user's hooks, block by block."""
    blocks = []
    refused: set[Key] = set()
    for block in _split_by_parameter(given.blocks, penalty.starts):
        first = bisect_right(penalty.starts, block.start) - 1
        parameters = range(first, bisect_left(penalty.starts, block.span.stop))
        # The ridge comes last, as it can wrap whatever the other two have made.
        for kind in (Kind.L1, Kind.NORM, Kind.RIDGE):
            if not _acts_on(penalty, kind, block, parameters):
                continue
            extended = _extended(block, penalty, kind, parameters)
            if extended:
                block = extended
            else:
                refused.update(Key(kind, index) for index in parameters)
        blocks.append(block)
    return Joined(Composite(blocks, given.size), refused)


def _split_by_parameter(blocks: Sequence[Block], starts: Sequence[int]) -> Iterator[Block]:
    """Where one operator acts entry by entry on several parameters, each gets a block."""
    for block in blocks:
        inner = starts[bisect_right(starts, block.start) : bisect_left(starts, block.span.stop)]
        has_tensors = any(torch.is_tensor(part) for part in block.op._parts())
        if not inner or has_tensors or not block.separable:
            yield block
            continue
        bounds = sorted({block.start, *inner, block.span.stop})
        for start, stop in zip(bounds, bounds[1:], strict=False):  # noqa: RUF007
            yield replace(block, start=start, shape=(stop - start,))


def _acts_on(penalty: Penalty, kind: Kind, block: Block, parameters: range) -> bool:
    if kind is Kind.NORM:
        return any(index in penalty.norms for index in parameters)
    if kind is Kind.L1:
        return penalty.has_l1 and bool(block.part(penalty.l1).any())
    return penalty.has_ridge and bool(block.part(penalty.l2).any())


def _extended(block: Block, penalty: Penalty, kind: Kind, parameters: range) -> Block | None:
    """The block with one kind of the penalty's terms, or None if that prox is not known."""
    if not (block.trusted and isinstance(block.geometry, Euclidean)):
        return None
    if kind is Kind.NORM:
        return _with_norm(block, penalty.norms[parameters[0]]) if len(parameters) == 1 else None
    if kind is Kind.L1:
        op = _with_l1(block.op, number_if_uniform(block.part(penalty.l1)))
    else:
        l2 = block.part(penalty.l2)
        center = ratio(block.part(penalty.pull), l2)
        op = _with_ridge(block.op, number_if_uniform(l2), number_if_uniform(center))
    return replace(block, op=op) if op else None


def _copy_as(kind: type[Op], op: Operator, /, **fields: object) -> Op:
    """An operator with op's fields and these. The constructors would check and copy tensors."""
    new = object.__new__(kind)
    new._set(**vars(op) | fields)
    return new


def _elastic_net(l1: Weights, l2: Weights) -> Operator:
    return _copy_as(ElasticNet, ElasticNet(0.0, 0.0), l1=l1, l2=l2)


def _with_l1(op: Operator, l1: Weights) -> Operator | None:
    if isinstance(op, ElasticNet):
        return _elastic_net(op.l1 + l1, op.l2)
    if isinstance(op, Box):
        return _Boxed(_elastic_net(l1, 0.0), box=op, _is_set=False)
    if isinstance(op, _Boxed | AddRidge):
        inner = _with_l1(op.op, l1)
        return inner and _copy_as(type(op), op, op=inner, _is_set=False)
    if isinstance(op, GroupLasso) and not isinstance(l1, Tensor):
        return _copy_as(SparseGroupLasso, op, l1=getattr(op, "l1", 0.0) + l1)
    return None


def _with_norm(block: Block, norm: Norm) -> Block | None:
    """A norm takes the place of an elastic net with plain weights, which is then added back."""
    net = block.op
    if not isinstance(net, ElasticNet) or torch.is_tensor(net.l1) or torch.is_tensor(net.l2):
        return None
    op: Operator | None = norm.operator
    if op and net.l1:
        op = _with_l1(op, net.l1)
    if op and net.l2:
        op = _with_ridge(op, net.l2, 0.0)
    return replace(block, op=op, shape=norm.shape) if op else None


def _with_ridge(op: Operator, l2: Weights, center: Weights) -> Operator | None:
    is_centred = not isinstance(center, Tensor) and center == 0
    if isinstance(op, ElasticNet) and is_centred:
        return _elastic_net(op.l1, op.l2 + l2)
    if op._curvature() == 0:
        return _copy_as(Shift, Shift(op, 0.0), op=_elastic_net(0.0, l2), center=center)
    if op._separable or not isinstance(l2, Tensor):
        return Ridged(op, lam=l2, center=center, _is_set=False)
    return None
