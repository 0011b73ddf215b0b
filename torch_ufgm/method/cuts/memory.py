"""The cuts that the method remembers, and their Gram matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..composite import Composite
from ..step import Cut

IDLE_CALLS = 16

Read = Callable[..., np.ndarray]
"""Brings tensors to the host in one wait, as one float64 array, summed over shards."""


class Memory:
    """Up to ``capacity`` cuts. The slopes stay on the device; all that is small is on the host.

    A block with a plain ridge (or no operator) has its own Gram matrix, which gains a row with
    each cut, so that its part of the subproblem needs no pass over the slopes.
    """

    def __init__(self, capacity: int, space: Composite, like: Tensor, read: Read) -> None:
        self.read = read
        self.slopes = like.new_empty((capacity, len(like)))
        self.spans = [block.span for block in space.blocks if block.curvature is not None]
        self.curvatures = np.array([b.curvature for b in space.blocks if b.curvature is not None])
        self.others = [block for block in space.blocks if block.curvature is None]
        self.pull = None  # of shifted ridges, toward their centres
        if any(block.pulls for block in space.blocks):
            self.pull = space.join(
                lambda b, x: 0 * x + (b.quadratic[1] if b.pulls else 0), torch.zeros_like(like)
            )
        self.gram = np.zeros((len(space.blocks), capacity, capacity))
        self.offsets = np.zeros(capacity)
        self.errors = np.zeros(capacity)
        self.last_used = np.zeros(capacity)
        self.weights = np.zeros(capacity)  # of the last step
        self.proof_weights = np.zeros(capacity)  # of the last certificate
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self.clock = 0
        self.newest = 0
        self.caution = 0.0  # where the subproblem's next solve starts
        self.weights[:] = self.proof_weights[:] = 0.0
        self.torn = False  # set while an interrupt would leave the tables inconsistent
        self._known: list[tuple[Tensor, np.ndarray]] = []

    def mix(self, weights: np.ndarray) -> Cut:
        k = len(weights)
        on_device = torch.from_numpy(weights).to(self.slopes.dtype)
        slope = self.slopes[:k].T.mv(on_device.to(self.slopes.device, non_blocking=True))
        return Cut(float(weights @ self.offsets[:k]), slope, float(weights @ self.errors[:k]))

    def _products(self, x: Tensor, k: int) -> list[Tensor]:
        rows, spans = self.slopes[:k], self.spans + [block.span for block in self.others]
        return [rows[:, span].mv(x[span]) for span in spans] if spans[1:] else [rows.mv(x)]

    def products(self, x: Tensor) -> np.ndarray:
        """⟨slope, x⟩ for each block (those with a Gram matrix first) and each cut."""
        for known, products in self._known:
            if known is x:
                return products
        return self.read(*self._products(x, self.count)).reshape(-1, self.count)

    def stage(self, slope: Tensor, *points: Tensor) -> list[Tensor]:
        """Write ``slope`` to a free row; the caller reads the result and passes it to ``commit``.

        The products with ``points`` come along, which saves waiting for the device later.
        """
        self.torn = True
        self._slot = self._free_row()
        self._staged = points = points if self.pull is None else (*points, self.pull)
        self.slopes[self._slot] = slope
        k = max(self.count, self._slot + 1)
        return [product for x in (slope, *points) for product in self._products(x, k)]

    def commit(self, products: np.ndarray, offset: float, error: float) -> None:
        slot, k = self._slot, max(self.count, self._slot + 1)
        row, *others = products.reshape(1 + len(self._staged), -1, k)
        self.gram[:, slot, :k] = self.gram[:, :k, slot] = row
        self.offsets[slot], self.errors[slot] = offset, error
        self._known = list(zip(self._staged, others, strict=True))
        self.count, self.newest, self.clock = k, slot, self.clock + 1
        self.last_used[slot] = self.clock
        self.torn = False

    def abandon(self) -> None:
        """Give up the staged row, which is not finite; the last cut fills the hole."""
        if self._slot < self.count:
            self.count -= 1
            self._blend(self._slot, self.count, 1.0)
            self.newest = min(self.newest, self.count - 1)
        self._known = []
        self.torn = False

    def find(self, cut: Cut) -> int:
        """The row that holds ``cut``, which is added if need be."""
        same = (self.offsets == cut.offset) & (self.errors == cut.error)
        if same[: self.count].any():
            return int(same.argmax())
        self.commit(self.read(*self.stage(cut.slope)), cut.offset, cut.error)
        return self.newest

    def touch(self, weights: np.ndarray) -> None:
        self.last_used[: len(weights)][weights > 0] = self.clock

    def _free_row(self) -> int:
        """A long-unused row, a new one, the longest-unused, or one freed by merging two in use."""
        busy = self.weights > 0
        age = np.where(busy, np.inf, self.last_used)
        slot = int(age[: self.count or 1].argmin())
        # Every row costs time at every call, so the memory grows only while its cuts earn that.
        idle = self.count > 0 and self.clock - age[slot] > IDLE_CALLS + busy.sum()
        if self.count < len(age) and not idle:
            return self.count
        if age[slot] > self.last_used[busy].max(initial=-1) and busy.sum() > 1:
            slot, kept = map(int, np.where(busy, self.weights, np.inf).argsort()[:2])
            self._blend(kept, slot, float(self.weights[slot] / self.weights[[slot, kept]].sum()))
        self.proof_weights[slot] = 0.0
        return slot

    def _blend(self, kept: int, gone: int, share: float) -> None:
        """Move cut ``kept`` toward cut ``gone`` by ``share``, and hand it the other's weight."""
        if share == 1:
            self.slopes[kept] = self.slopes[gone]
        else:
            self.slopes[kept].lerp_(self.slopes[gone], share)
        for table in (self.offsets, self.errors, self.gram, self.gram.swapaxes(1, 2)):
            table[..., kept] = (1 - share) * table[..., kept] + share * table[..., gone]
        for weights in (self.weights, self.proof_weights):
            weights[kept] += weights[gone]
            weights[gone] = 0.0
        self.last_used[kept] = self.last_used[gone]
