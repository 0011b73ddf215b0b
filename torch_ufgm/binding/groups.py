"""Builds Ψ and the geometry from the parameter groups' hooks.

A group adds ``prox(x) + indicator of projection(x) + (weight_decay / 2) ‖x‖²`` to Ψ, for each of
its trainable tensors x. Each tensor becomes a ``Block`` of the flat vector. The whole group becomes
one block if that makes no difference, or if its operator is ``Joint``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..method.composite import Composite
from ..prox.arguments import nonnegative
from ..prox.base import Hook, Operator
from ..prox.block import Block
from ..prox.combinators import AddRidge, Joint, as_operator, restricted
from ..prox.custom import Projection
from ..prox.geometry import Entropy, Euclidean, Geometry
from ..prox.penalties import Ridge
from ..tensors.sharding import is_dtensor, local
from .group_keys import check_keys


def trainable(group: dict[str, Any]) -> list[Tensor]:
    """The group's parameters that require a gradient. The others are no part of x."""
    return [p for p in group["params"] if p.requires_grad]


def composite(groups: Sequence[dict[str, Any]]) -> Composite:
    """Ψ and the geometry of all groups, on the flat vector."""
    blocks: list[Block] = []
    for group in groups:
        start = blocks[-1].span.stop if blocks else 0
        blocks += group_blocks(group, start)
    size = sum(p.numel() for group in groups for p in trainable(group))
    return Composite(blocks, size)


def group_blocks(group: dict[str, Any], start: int = 0) -> Iterator[Block]:
    """The blocks of one group, from index ``start`` of the flat vector on.

    Raises TypeError or ValueError if the hooks do not suit each other or the group's tensors.
    """
    check_keys(group)
    geometry = group.get("geometry") or Euclidean()
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be prox.Euclidean, Diagonal or Entropy, got {geometry!r}")
    op = geometry._paired(_operator(group)) or Ridge(0.0)
    params = trainable(group)
    if not params:
        return
    uniform = _treats_entries_alike(op, geometry)
    if is_dtensor(params[0]) and not uniform:
        raise ValueError(
            f"{op} cannot act on one shard at a time. Sharded parameters take only separable "
            "operators whose settings are plain numbers, such as Ridge, L1, ElasticNet and Box."
        )
    shapes = [local(p.detach()).shape for p in params]
    if uniform or _contains(op, Joint):
        shapes = [torch.Size([sum(shape.numel() for shape in shapes)])]
    like = local(params[0].detach())
    op = op._moved(like)
    geometry = geometry._moved(like)
    for shape in shapes:
        if uniform or shape.numel():  # a rank whose shard is empty needs the same blocks as others
            op._check(shape)
            geometry._check(shape)
            yield Block(start, tuple(shape), op, geometry)
            start += shape.numel()


def _operator(group: dict[str, Any]) -> Operator | None:
    """The sum of the group's ``prox``, ``projection`` and ``weight_decay``, if it has any."""
    op = None
    if group.get("prox") is not None:
        op = as_operator(group["prox"])
    if group.get("projection") is not None:
        domain = _as_set(group["projection"])
        op = domain if op is None else restricted(op, domain)
    decay = nonnegative("weight_decay", group.get("weight_decay") or 0.0)
    if decay:
        op = Ridge(decay) if op is None else AddRidge(op, decay)
    return op


def _as_set(projection: Any) -> Operator:
    """The indicator of the set that a group's ``projection`` stands for."""
    if isinstance(projection, Operator):
        if not projection._is_set:
            raise TypeError(f'{projection} is not a set: give it under "prox", not "projection"')
        return projection
    if hasattr(projection, "prox"):
        indicator = as_operator(projection)
        return Projection(lambda z: indicator._prox(z, 1.0))  # the same for any step size
    if callable(projection):
        return Projection(projection)
    raise TypeError(f"projection must be a set or a function (z), got {projection!r}")


def _treats_entries_alike(op: Operator, geometry: Geometry) -> bool:
    """Whether the hooks act on each entry alone, and on all with the same settings."""
    has_tensor_settings = _contains(op, Tensor) or _contains(geometry, Tensor)
    return op._separable and not has_tensor_settings and not isinstance(geometry, Entropy)


def _contains(hook: Hook, kind: type) -> bool:
    """Whether the hook is, or is built from, an instance of ``kind``."""
    return any(isinstance(part, kind) for part in hook._parts())
