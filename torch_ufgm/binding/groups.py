"""From parameter groups and their hooks to the blocks of Ψ."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..method.composite import Composite
from ..method.options import Options
from ..prox.arguments import nonnegative
from ..prox.base import Hook, Operator
from ..prox.block import Block
from ..prox.combinators import AddRidge, Joint, as_operator, restricted
from ..prox.custom import Projection
from ..prox.geometry import Entropy, Euclidean, Geometry
from ..prox.penalties import Ridge
from ..tensors.precision import widest
from ..tensors.pseudorandom import signs
from ..tensors.sharding import is_dtensor, local

HOOKS = ("prox", "projection", "geometry")

_WHOLE = "is an option of the whole optimizer: pass it to UFGM or warm_restart, not to a group"
_REFUSED = {
    "momentum": "UFGM sets its own momentum: remove the option",
    **{
        name: f"{name} {_WHOLE}"
        for name in ("eps", "rtol", "L0", "memory", "restart", "optimal_value", "radius")
    },
}
# These may be a user's own keys, so they get only a warning.
_IGNORED = {
    **{option.name: f"it {_WHOLE}" for option in fields(Options)},
    **dict.fromkeys(
        ("bound", "bounds", "box", "clamp", "constraint", "constraints"),
        'to bound the parameters, use a "projection", such as prox.Box(0, 1)',
    ),
}


def trainable(group: dict[str, Any]) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def check_keys(group: dict[str, Any]) -> None:
    for key in group.keys() - {"params", "param_names", *HOOKS}:
        if key in _REFUSED:
            raise ValueError(_REFUSED[key])
        if near := difflib.get_close_matches(str(key), [*HOOKS, "proj", "proximal"], 1, 0.8):
            hook = {"proj": "projection", "proximal": "prox"}.get(near[0], near[0])
            raise ValueError(f"unknown group option {key!r}: did you mean {hook!r}?")


def ignored_keys(group: dict[str, Any]) -> Iterator[str]:
    """A warning for each key that looks as if it were meant for the optimizer."""
    for key, value in group.items():
        operator = key not in HOOKS and (isinstance(value, Hook) or hasattr(value, "prox"))
        if advice := f"an operator belongs under one of {HOOKS}" if operator else _IGNORED.get(key):
            yield f"UFGM ignores the group key {key!r}: {advice}."


def _operator(group: dict[str, Any]) -> Operator | None:
    penalty, domain = group.get("prox"), group.get("projection")
    op = None if penalty is None else as_operator(penalty)
    if domain is None:
        return op
    if not isinstance(domain, Operator):
        if hasattr(domain, "prox"):
            own = as_operator(domain)
            domain = Projection(lambda z: own._prox(z, 1.0))
        elif callable(domain):
            domain = Projection(domain)
        else:
            raise TypeError(f"projection must be a set or a function (z), got {domain!r}")
    if not domain._is_set:
        raise TypeError(f'{domain} is not a set: give it under "prox", not "projection"')
    return domain if op is None else restricted(op, domain)


def _holds(hook: Hook, kind: type) -> bool:
    return any(isinstance(part, kind) for part in hook._parts())


def group_blocks(group: dict[str, Any], start: int = 0) -> Iterator[Block]:
    """The blocks of one group; raises if its hooks do not suit each other or its tensors."""
    check_keys(group)
    geometry = group.get("geometry") or Euclidean()
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be prox.Euclidean, Diagonal or Entropy, got {geometry!r}")
    op = _operator(group)
    if decay := nonnegative("weight_decay", group.get("weight_decay") or 0.0):
        op = Ridge(decay) if op is None else AddRidge(op, decay)
    op = geometry._paired(op) or Ridge(0.0)
    if not (params := trainable(group)):
        return
    like = local(params[0].detach())
    shapes = [local(p.detach()).shape for p in params]
    tensors = _holds(op, Tensor) or _holds(geometry, Tensor)
    uniform = op._separable and not tensors and not isinstance(geometry, Entropy)
    if is_dtensor(params[0]) and not uniform:
        raise ValueError(
            f"{op} cannot act on one shard at a time. Sharded parameters take only separable "
            "operators whose settings are plain numbers, such as Ridge, L1, ElasticNet and Box."
        )
    if uniform or _holds(op, Joint):
        shapes = [torch.Size([sum(shape.numel() for shape in shapes)])]
    op, geometry = op._moved(like), geometry._moved(like)
    for shape in shapes:
        if uniform or shape.numel():
            op._check(shape)
            geometry._check(shape)
            yield Block(start, tuple(shape), op, geometry)
            start += shape.numel()


def composite(groups: Sequence[dict[str, Any]]) -> Composite:
    blocks: list[Block] = []
    for group in groups:
        blocks += group_blocks(group, blocks[-1].span.stop if blocks else 0)
    return Composite(blocks, sum(p.numel() for group in groups for p in trainable(group)))


def _describe(value: Any) -> str:
    """Checkpoints store this text. It has only names that pickles fix as well."""
    if isinstance(value, Hook):
        public = (f"{k}={_describe(v)}" for k, v in vars(value).items() if not k.startswith("_"))
        return f"{type(value).__name__}({', '.join(public)})"
    if isinstance(value, Tensor):
        return f"<{'x'.join(map(str, value.shape))} tensor>"
    return "<function>" if callable(value) else str(value)


class Settings(NamedTuple):
    """What identifies the built-in hooks."""

    text: str  # their classes and their plain arguments
    checksums: list[float]  # one for each tensor that they hold


def settings(groups: Sequence[dict[str, Any]]) -> Settings:
    """What identifies the built-in hooks: their settings, and checksums of their tensors."""
    firsts = (next(group_blocks(group), None) for group in groups)
    hooks = [hook for block in firsts if block for hook in (block.op, block.geometry)]
    sums = []
    for part in (part for hook in hooks for part in hook._parts()):
        if isinstance(part, Tensor):
            # In float32 a change to a small entry would be lost in the sum.
            values = (part if widest(part) is torch.float64 else part.cpu()).double().reshape(-1)
            values = values.nan_to_num(posinf=math.pi, neginf=-math.e)
            sums.append(float((values * torch.ones_like(values).cumsum(0)).sum()))
    return Settings("; ".join(map(_describe, hooks)), sums)


def behaviour(space: Composite, x: Tensor) -> list[Tensor]:
    """Checksums of users' own hooks near x: such a function can change without being replaced."""
    sums = []
    for block in space.blocks:
        if not block.trusted:
            here = x[block.span]
            sums.append(block.op._value(here.view(block.shape)))
            push = signs(here) * (1 + here.abs())
            for z in (here + push, here - 8 * push):
                p = block.op._prox(z.view(block.shape), 2**-4)
                sums += [block.op._value(p), p.reshape(-1).dot(push)]
    return sums


def check_values(space: Composite, x: Tensor) -> None:
    """A user's prox must minimise what their value describes: no other step's output is better."""
    for block in space.blocks:
        if block.trusted:
            continue
        op, here = block.op, x[block.span]
        z = (here + signs(here) * (1 + here.abs())).view(block.shape)
        for step in (2.0**power for power in range(-12, 13, 4)):
            own, *others = (op._prox(z, step * ratio) for ratio in (1, 0.5, 0.9, 1.1, 2))
            costs = torch.stack(
                [step * op._value(p) + (p - z).square().sum() / 2 for p in (own, *others)]
            )
            slack = 1e-4 * (costs[0].abs() + (own - z).norm() * z.norm())
            if costs[0] - costs.min() > slack + 16 * torch.finfo(x.dtype).eps * z.square().sum():
                raise ValueError(
                    "an operator's value and prox describe different functions: prox(z, step) "
                    "must minimise step * value(x) + ||x - z||^2 / 2"
                )
