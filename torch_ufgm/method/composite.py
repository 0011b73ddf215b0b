"""The penalty Ψ and the Bregman distance ξ on the flat vector, as sums over its blocks.

    Ψ(x) = Σ_b Ψ_b(x_b),        ξ(u, x) = Σ_b ξ_b(u_b, x_b).

Both separate by block, so the mirror step, the minimiser of ``ξ(u, x) + a [⟨g, x⟩ + Ψ(x)]``, is
taken block by block. The symbols are those of Nesterov's "Universal gradient methods for convex
optimization problems". If x is sharded, the sums here cover only this rank's shard.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..prox.block import Block


def _is_plain_ridge(block: Block) -> bool:
    """Whether the block is ``λ ‖x‖² / 2`` for one number λ ≥ 0, in the Euclidean geometry."""
    return block.curvature is not None and not block.has_linear_term


def _merge_equal_ridges(blocks: Sequence[Block]) -> list[Block]:
    """The blocks, with neighbours that are the same plain ridge joined to save operations."""
    merged = list(blocks[:1])
    for block in blocks[1:]:
        last = merged[-1]
        if _is_plain_ridge(block) and _is_plain_ridge(last) and block.curvature == last.curvature:
            merged[-1] = replace(last, shape=(block.span.stop - last.start,))
        else:
            merged.append(block)
    return merged


def _common_curvature(blocks: Sequence[Block]) -> float | None:
    """The curvature of Ψ if it is a quadratic with the same one in every entry, or else None."""
    curvatures = set()
    for block in blocks:
        if block.quadratic is None or isinstance(block.quadratic.curvature, Tensor):
            return None
        curvatures.add(block.quadratic.curvature)
    return curvatures.pop() if len(curvatures) == 1 else None


def _curvature_by_entry(block: Block, like: Tensor) -> Tensor:
    assert block.quadratic
    return torch.zeros_like(like) + block.quadratic.curvature


def _linear_term_by_entry(block: Block, zeros: Tensor) -> Tensor:
    if block.quadratic and block.has_linear_term:
        return zeros + block.quadratic.linear
    return zeros


class Composite:
    """The sum of the blocks' operators, in the product of their geometries."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.size = size  # of the whole vector, of which the blocks may cover only a shard
        self.blocks = _merge_equal_ridges(blocks)
        self.quadratic = all(block.quadratic for block in self.blocks)  # Ψ = 0 counts too
        self.curvature = _common_curvature(self.blocks)
        self.euclidean = all(block.metric is not None for block in self.blocks)  # perhaps weighted
        self.separable = all(block.separable for block in self.blocks)  # Ψ acts entry by entry
        self._sizes = [math.prod(block.shape) for block in self.blocks]
        # The blocks whose value at a feasible point may be other than zero.
        self._penalised = [block for block in self.blocks if not (block.is_zero or block.is_set)]
        self._ridges: Tensor | None = None  # the result of ``ridges``, once it has been computed

    def _each(self, rule: Callable[..., Any], *vectors: Tensor) -> list[Any]:
        """``rule(block, *parts)`` for every block, with its parts of the vectors in its shape."""
        if len(self.blocks) == 1 and len(self.blocks[0].shape) == 1:
            return [rule(self.blocks[0], *vectors)]
        pieces = (x.split_with_sizes(self._sizes) for x in vectors)
        return [
            rule(block, *(x if len(block.shape) == 1 else x.view(block.shape) for x in parts))
            for block, *parts in zip(self.blocks, *pieces, strict=True)
        ]

    def join(self, rule: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """Apply ``rule(block, *parts)`` to every block, and join the results into a flat vector."""
        parts = [part.flatten() for part in self._each(rule, *vectors)]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def total(self, rule: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """The sum of ``rule(block, *parts)`` over all blocks."""
        return reduce(torch.add, self._each(rule, *vectors))

    def start(self, z: Tensor) -> Tensor:
        """A feasible point near z, from which a run can start."""
        return self.join(Block.starting_point, z)

    def value(self, x: Tensor) -> Tensor:
        """Ψ(x) at a feasible x, or NaN if the user gave a prox without its value."""
        values = [block.value(block.part(x)) for block in self._penalised]
        return reduce(torch.add, values) if values else x.new_zeros(())

    def mirror(self, center: Tensor, slope: Tensor, a: float) -> Tensor:
        """The minimiser of ``ξ(center, x) + a [⟨slope, x⟩ + Ψ(x)]``."""
        return self.join(lambda block, u, g: block.mirror(u, g, a), center, slope)

    def divergence(self, center: Tensor, x: Tensor) -> Tensor:
        """The Bregman distance ``ξ(center, x)``."""
        return self.total(Block.divergence, center, x)

    def squared_norm(self, d: Tensor) -> Tensor:
        """``‖d‖²`` in the norm in which ξ is 1-strongly convex."""
        return self.total(Block.squared_norm, d)

    def prox(self, z: Tensor, step: float) -> Tensor:
        """The minimiser of ``step · Ψ(x) + ‖x − z‖² / 2``, whatever the geometries."""
        return self.join(lambda block, part: block.prox(part, step), z)

    def ridges(self, like: Tensor) -> float | Tensor:
        """The diagonal of a quadratic Ψ's Hessian. It is one number if all entries are equal."""
        if self.curvature is not None:
            return self.curvature
        if self._ridges is None:
            self._ridges = self.join(_curvature_by_entry, like)
        return self._ridges

    def add_ridge(self, total: Tensor, d: Tensor) -> Tensor:
        """``total + H d``, where H is the Hessian of a quadratic Ψ."""
        diagonal = self.ridges(d)
        if isinstance(diagonal, Tensor):
            return total.addcmul(diagonal, d)
        return total.add(d, alpha=diagonal) if diagonal else total

    def pull(self, like: Tensor) -> Tensor | None:
        """The vector c in the term ``−⟨c, x⟩`` of shifted ridges, or None if Ψ has none."""
        if not any(block.has_linear_term for block in self.blocks):
            return None
        return self.join(_linear_term_by_entry, torch.zeros_like(like))

    def argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ``⟨slope, x⟩ + Ψ(x)``, with infinite entries if there is none.

        The slope must be zero on the ``free`` entries.
        """
        return self.join(Block.argmin, slope)

    def free(self, like: Tensor) -> Tensor | None:
        """A mask of the entries that Ψ neither penalises nor bounds; None if it has no argmin."""
        parts = self._each(Block.free, like)
        if any(part is None for part in parts):
            return None
        mask = torch.zeros_like(like, dtype=torch.bool)
        for block, part in zip(self.blocks, parts, strict=True):
            per_entry = isinstance(part, Tensor) and part.numel() == math.prod(block.shape)
            block.part(mask)[...] = part.reshape(block.shape) if per_entry else part
        return mask
