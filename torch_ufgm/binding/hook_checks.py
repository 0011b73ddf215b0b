"""Checks that the groups' hooks are what a run takes them to be.

A run holds only for the Ψ that it began with. Built-in hooks are immutable, so their ``settings``
identify them. A user's own function can change without being replaced, so its ``behaviour`` is
sampled at each step. ``check_values`` tests, once, that such a prox matches its stated value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..method.composite import Composite
from ..prox.base import Hook, Operator
from ..tensors.precision import widest
from ..tensors.pseudorandom import signs
from .groups import group_blocks

# The step size at which ``behaviour`` calls a prox. Raising it makes a shrinking prox return more
# zeros, which hide changes. Checkpoints hold the results, so it cannot change.
BEHAVIOUR_STEP = 2**-4

# The second point of ``behaviour`` is this many times as far from x as the first, on the other
# side. Raising it samples the hook further out. Checkpoints hold the results, so it cannot change.
FAR_FACTOR = 8

# The step sizes at which ``check_values`` tests a prox. A wider range covers more extreme weights.
TESTED_STEPS = tuple(2.0**power for power in range(-12, 13, 4))

# ``check_values`` compares a prox's output at one step size with its *rivals*: the outputs at these
# multiples of that size. Each further multiple costs a prox for each tested size.
RIVAL_RATIOS = (0.5, 0.9, 1.1, 2)

# The share of the prox objective's size by which a rival output may be better. Raising it accepts
# less exact operators, and more wrong values.
PROX_TOLERANCE = 1e-4

# The roundings of ‖z‖² by which a rival output may be better, beyond PROX_TOLERANCE. Raising it
# accepts less exact operators, and more wrong values.
PROX_ROUNDINGS = 16


class Settings(NamedTuple):
    """What identifies the built-in hooks."""

    text: str  # their classes and their plain arguments
    checksums: list[float]  # one for each tensor that they hold


def settings(groups: Sequence[dict[str, Any]]) -> Settings:
    """The settings of each group's operator and geometry. Checkpoints store them."""
    hooks: list[Hook] = []
    for group in groups:
        block = next(group_blocks(group), None)  # all blocks of a group have the same hooks
        if block:
            hooks += [block.op, block.geometry]
    tensors = [part for hook in hooks for part in hook._parts() if isinstance(part, Tensor)]
    return Settings(
        text="; ".join(_describe(hook) for hook in hooks),
        checksums=[_checksum(tensor) for tensor in tensors],
    )


def _describe(value: Any) -> str:
    """A hook or a setting as text. It uses only names that pickles fix, so it stays the same."""
    if isinstance(value, Hook):
        public = (f"{k}={_describe(v)}" for k, v in vars(value).items() if not k.startswith("_"))
        return f"{type(value).__name__}({', '.join(public)})"
    if isinstance(value, Tensor):
        return f"<{'x'.join(map(str, value.shape))} tensor>"
    return "<function>" if callable(value) else str(value)


def _checksum(tensor: Tensor) -> float:
    """``Σ i · tensor[i]``, counting from 1, with arbitrary finite numbers for the infinities."""
    # In float32 a change to a small entry would be lost in the sum.
    if widest(tensor) is not torch.float64:
        tensor = tensor.cpu()
    values = tensor.double().reshape(-1).nan_to_num(posinf=math.pi, neginf=-math.e)
    positions = torch.ones_like(values).cumsum(0)
    return float((values * positions).sum())


def _displacement(x: Tensor) -> Tensor:
    """A repeatable move with pseudorandom signs, which is larger than x in every entry."""
    return signs(x) * (1 + x.abs())


def behaviour(space: Composite, x: Tensor) -> list[Tensor]:
    """Checksums of users' own hooks: the value at x, and the prox at two points around x."""
    checksums = []
    for block in space.blocks:
        if block.trusted:
            continue
        entries = x[block.span]
        checksums.append(block.op._value(entries.view(block.shape)))
        move = _displacement(entries)
        for z in (entries + move, entries - FAR_FACTOR * move):
            output = block.op._prox(z.view(block.shape), BEHAVIOUR_STEP)
            checksums.append(block.op._value(output))
            checksums.append(output.reshape(-1).dot(move))
    return checksums


def check_values(space: Composite, x: Tensor) -> None:
    """Raise ValueError if a user's prox does not minimise the function that their value gives."""
    for block in space.blocks:
        if block.trusted:
            continue
        entries = x[block.span]
        z = (entries + _displacement(entries)).view(block.shape)
        if any(_has_better_rival(block.op, z, step) for step in TESTED_STEPS):
            raise ValueError(
                "an operator's value and prox describe different functions: prox(z, step) "
                "must minimise step * value(x) + ||x - z||^2 / 2"
            )


def _has_better_rival(op: Operator, z: Tensor, step: float) -> bool:
    """Whether another step size's output has a lower ``step · op(x) + ‖x − z‖² / 2``."""
    output = op._prox(z, step)
    rivals = [op._prox(z, step * ratio) for ratio in RIVAL_RATIOS]
    costs = torch.stack(
        [step * op._value(x) + (x - z).square().sum() / 2 for x in (output, *rivals)]
    )
    own_cost = costs[0]
    inexactness = PROX_TOLERANCE * (own_cost.abs() + (output - z).norm() * z.norm())
    rounding = PROX_ROUNDINGS * torch.finfo(z.dtype).eps * z.square().sum()
    return bool(own_cost - costs.min() > inexactness + rounding)
