"""The curvature pairs of L-BFGS, and the product of its inverse Hessian with a gradient.

A pair is a step s and the change y of the gradient over it, scaled to ``⟨s, y⟩ = 1``. Let S and Y
have the pairs as rows, let D be the initial diagonal, and let R hold ``⟨sᵢ, yⱼ⟩`` wherever pair i
is no newer than pair j. The two-loop recursion is then (Byrd, Nocedal and Schnabel, 1994)

    α = R⁻¹ S g,    q = D (g − Yᵀ α),    H g = q + Sᵀ R⁻ᵀ (α − Y q).

R⁻¹ is updated with each pair, so that a step takes a few matrix products and no loop.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....tensors.arrays import on_device
from ...oracle.protocols import Oracle
from ...oracle.row_store import RowStore


class Pair(NamedTuple):
    """A step, and the change of the gradient over it."""

    s: Tensor
    y: Tensor


class Pairs:
    """Up to ``capacity`` pairs, in rows that the store lends.

    Slots fill from the last to the first, and the oldest is then overwritten.
    """

    def __init__(self, store: RowStore, max_capacity: int, oracle: Oracle) -> None:
        self.store = store
        self.memory = store.cuts
        self.total = oracle.total  # sums a tensor over the ranks that share the parameters
        self.shards = oracle.shards  # the number of those ranks
        self.max_capacity = max_capacity  # the most pairs that there are rows for
        self.capacity = max_capacity
        self.count = 0  # the pairs that are stored
        self.added = 0  # the pairs since the last ``clear``, with those that were overwritten
        # R⁻¹ is the last ``count`` rows and columns of this.
        self.inverse = store.rows.new_zeros((max_capacity, max_capacity))
        self._identity = torch.ones_like(self.inverse[0]).diag()

    def clear(self) -> None:
        """Forget all pairs, and return their rows to the store."""
        self.count = 0
        self.added = 0
        self.inverse.zero_()
        self.store.lend_to_pairs(0)

    def set_capacity(self, capacity: int) -> None:
        """Keep up to so many pairs, if there are rows for them. None may be stored yet."""
        self.capacity = min(capacity, self.max_capacity)

    def ages(self) -> list[int]:
        """Return, for each slot, the number of pairs that are newer than the one in it."""
        return [(self.added + slot) % self.count for slot in range(self.count)]

    def add(self, s: Tensor, y: Tensor, scale: float, invert: bool) -> Pair:
        """Store the pair times ``scale``, and return it as stored.

        With ``invert``, R⁻¹ is kept up to date, which only ``newton_step`` needs.
        """
        added = self.added + 1
        m = min(added, self.capacity)
        self.store.lend_to_pairs(m)
        # No pair counts until this one is complete, so that an interrupt cannot leave half of it.
        self.count = 0
        self.added = 0
        slot = -added % m  # the first while the slots are filling, and then the oldest
        S, Y = self.store.pairs(m)
        s = torch.mul(s, scale, out=S[slot])
        y = torch.mul(y, scale, out=Y[slot])
        if invert:
            inverse = self.inverse[-m:, -m:]
            products = self.total(S.mv(y))
            # The oldest pair has only a row in R⁻¹, and the newest has only a column.
            inverse[slot].zero_()
            inverse[:, slot] = torch.addmv(self._identity[slot, :m], inverse, products, alpha=-1)
        self.count = m
        self.added = added
        return Pair(s, y)

    def scale_curvature(self, factor: float) -> None:
        """Make the pairs describe a Hessian that is ``factor`` times as large."""
        S, Y = self.store.pairs(self.count)
        S /= math.sqrt(factor)
        Y *= math.sqrt(factor)

    def newton_step(self, gradient: Tensor, diagonal: Tensor) -> Tensor:
        """Return H g, for the inverse Hessian H that the pairs make of ``diagonal``."""
        m = self.count
        if m == 0:
            return diagonal * gradient
        S, Y = self.store.pairs(m)
        inverse = self.inverse[-m:, -m:]
        alpha = inverse.mv(self.total(S.mv(gradient)))
        q = torch.addmv(gradient, Y.T, alpha, alpha=-1).mul_(diagonal)
        # α − Y q. Every rank has all of α, so each adds only its share to the sum.
        correction = self.total(torch.addmv(alpha, Y, q, beta=1 / self.shards, alpha=-1))
        return q.addmv_(S.T, inverse.T.mv(correction))

    def numbers(self) -> dict[str, Any]:
        """Return what a checkpoint needs beside the rows."""
        m = self.count
        inverse = self.inverse[-m:, -m:].tolist() if m else []
        return {"pairs": self.added, "capacity": self.capacity, "inverse": inverse}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what ``numbers`` returned."""
        self.set_capacity(saved["capacity"])
        self.added = saved["pairs"]
        self.count = min(self.added, self.capacity)
        if self.count:
            self.inverse[-self.count :, -self.count :] = on_device(saved["inverse"], self.inverse)
