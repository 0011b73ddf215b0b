"""Ψ and ξ on the flat vector, block by block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..prox.block import Block


class Composite:
    """The sum of the blocks' operators, in the product of their geometries."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.size = size  # of the whole vector, of which the blocks may cover only a shard
        self.blocks: list[Block] = []
        for block in blocks:
            last = self.blocks[-1] if self.blocks else None
            plain = (
                last
                and block.curvature is not None
                and not (block.has_linear_term or last.has_linear_term)
            )
            if last and plain and block.curvature == last.curvature:
                self.blocks[-1] = replace(last, shape=(block.span.stop - last.start,))
            else:
                self.blocks.append(block)
        self._sizes = [math.prod(block.shape) for block in self.blocks]
        self.quadratic = all(block.quadratic for block in self.blocks)
        forms = [block.quadratic for block in self.blocks]
        lams = {form[0] if form and not isinstance(form[0], Tensor) else None for form in forms}
        self.curvature = lams.pop() if len(lams) == 1 else None  # if it is one number throughout
        self._ridges: Tensor | None = None
        self._valued = [b for b in self.blocks if not (b.is_zero or b.is_set)]
        self.euclidean = all(block.metric is not None for block in self.blocks)  # perhaps weighted
        self.separable = all(block.separable for block in self.blocks)

    def _each(self, rule: Callable[..., Any], *vectors: Tensor) -> list[Any]:
        if len(self.blocks) == 1 and len(self.blocks[0].shape) == 1:
            return [rule(self.blocks[0], *vectors)]
        pieces = (x.split_with_sizes(self._sizes) for x in vectors)
        return [
            rule(block, *(x if len(block.shape) == 1 else x.view(block.shape) for x in parts))
            for block, *parts in zip(self.blocks, *pieces, strict=True)
        ]

    def join(self, rule: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """Apply ``rule(block, *parts)`` to every block, and join the results."""
        parts = [part.flatten() for part in self._each(rule, *vectors)]
        return torch.cat(parts) if parts[1:] else parts[0]

    def total(self, rule: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        return reduce(torch.add, self._each(rule, *vectors))

    def start(self, z: Tensor) -> Tensor:
        return self.join(Block.starting_point, z)

    def value(self, x: Tensor) -> Tensor:
        values = [block.value(block.part(x)) for block in self._valued]
        return reduce(torch.add, values) if values else x.new_zeros(())

    def pairing(self, slope: Tensor, x: Tensor) -> Tensor:
        return slope.dot(x)

    def mirror(self, center: Tensor, slope: Tensor, a: float) -> Tensor:
        return self.join(lambda b, c, s: b.mirror(c, s, a), center, slope)

    def divergence(self, center: Tensor, x: Tensor) -> Tensor:
        return self.total(Block.divergence, center, x)

    def squared_norm(self, d: Tensor) -> Tensor:
        return self.total(Block.squared_norm, d)

    def prox(self, z: Tensor, step: float) -> Tensor:
        """The Euclidean prox of Ψ, whatever the geometries."""
        return self.join(lambda b, z: b.prox(z, step), z)

    def ridges(self, like: Tensor) -> float | Tensor:
        """The curvature of a quadratic Ψ, entry by entry."""
        if self.curvature is None and self._ridges is None:
            self._ridges = self.join(lambda b, x: torch.zeros_like(x) + b.quadratic[0], like)
        return self.curvature or 0.0 if self._ridges is None else self._ridges

    def add_ridge(self, total: Tensor, d: Tensor) -> Tensor:
        """``total`` plus that times d."""
        if isinstance(lam := self.ridges(d), Tensor):
            return total.addcmul(lam, d)
        return total.add(d, alpha=lam) if lam else total

    def pull(self, like: Tensor) -> Tensor | None:
        """The linear term of shifted ridges, if there are any."""
        if not any(block.has_linear_term for block in self.blocks):
            return None
        zero = torch.zeros_like(like)
        return self.join(lambda b, zero: zero + b.quadratic[1] if b.has_linear_term else zero, zero)

    def argmin(self, slope: Tensor) -> Tensor:
        """A minimiser of ⟨slope, x⟩ + Ψ(x), or inf; the slope must be zero on the free entries."""
        return self.join(Block.argmin, slope)

    def free(self, like: Tensor) -> Tensor | None:
        """Which entries Ψ neither bounds nor holds back; None if there is no ``argmin``."""
        parts = self._each(Block.free, like)
        if any(part is None for part in parts):
            return None
        mask = torch.zeros_like(like, dtype=torch.bool)
        for block, part in zip(self.blocks, parts, strict=True):
            per_entry = isinstance(part, Tensor) and part.numel() == math.prod(block.shape)
            block.part(mask)[...] = part.reshape(block.shape) if per_entry else part
        return mask
