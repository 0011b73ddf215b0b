"""What L-BFGS knows of F: pairs of a step s and a change of gradient y, and a diagonal."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ....tensors.arrays import on_device
from ...oracle.protocols import Oracle
from ...oracle.row_store import RowStore

DIAGONAL_JUMP = 1e-4  # one pair may not shrink an entry's curvature further, as rounding could


class Pairs:
    """Up to ``capacity`` pairs, scaled to ``⟨s, y⟩ = 1``, in rows that the store lends.

    Slots fill from the last to the first, and the oldest is then overwritten.
    """

    def __init__(self, store: RowStore, most: int, oracle: Oracle) -> None:
        self.store = store
        self.memory = store.cuts
        self.total = oracle.total
        self.shards = oracle.shards
        self.most = most  # the largest capacity that there are rows for
        self.capacity = most
        self.added = 0  # pairs since the last ``clear``, with those that were overwritten
        # The inverse of R, which holds ⟨sᵢ, yⱼ⟩ wherever pair i is no newer than pair j.
        self.inverse = store.rows.new_zeros((most, most))
        self._units = torch.ones_like(self.inverse[0]).diag()

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def clear(self) -> None:
        self.added = 0
        self.inverse.zero_()
        self.store.lend_to_pairs(0)

    def set_capacity(self, capacity: int) -> None:
        """Keep up to so many pairs, if there are rows for them. None may be stored yet."""
        self.capacity = min(capacity, self.most)

    @property
    def vectors(self) -> tuple[Tensor, Tensor]:
        """S and Y, with a row for each pair."""
        return self.store.pairs(len(self))

    def scale_curvature(self, factor: float) -> None:
        """Make the pairs describe a Hessian that is ``factor`` times as large."""
        S, Y = self.vectors
        S /= math.sqrt(factor)
        Y *= math.sqrt(factor)

    def numbers(self) -> dict[str, Any]:
        """What a checkpoint needs beside the rows."""
        m = len(self)
        inverse = self.inverse[-m:, -m:].tolist() if m else []
        return {"pairs": self.added, "capacity": self.capacity, "inverse": inverse}

    def restore(self, saved: dict[str, Any]) -> None:
        self.set_capacity(saved["capacity"])
        self.added = saved["pairs"]
        if m := len(self):
            self.inverse[-m:, -m:] = on_device(saved["inverse"], self.inverse)

    @property
    def ages(self) -> list[int]:
        m = len(self)
        return [(self.added + slot) % m for slot in range(m)]

    def add(self, s: Tensor, y: Tensor, scale: float, invert: bool) -> tuple[Tensor, Tensor]:
        """Returns the pair, times ``scale``, as it is stored. ``newton_step`` needs ``invert``."""
        added, m = self.added + 1, min(self.added + 1, self.capacity)
        self.store.lend_to_pairs(m)
        self.added = 0  # an interrupt must not leave half a pair
        slot = -added % m
        S, Y = self.store.pairs(m)
        s = torch.mul(s, scale, out=S[slot])
        y = torch.mul(y, scale, out=Y[slot])
        if invert:  # the oldest pair has only a row in the inverse, and the newest only a column
            inverse, products = self.inverse[-m:, -m:], self.total(S.mv(y))
            inverse[slot].zero_()
            inverse[:, slot] = torch.addmv(self._units[slot, :m], inverse, products, alpha=-1)
        self.added = added
        return s, y

    def newton_step(self, gradient: Tensor, diagonal: Tensor) -> Tensor:
        """The inverse Hessian times ``gradient``: the two-loop recursion, in matrix form."""
        if not (m := len(self)):
            return diagonal * gradient
        (S, Y), inverse = self.vectors, self.inverse[-m:, -m:]
        alpha = inverse.mv(self.total(S.mv(gradient)))
        inner = torch.addmv(gradient, Y.T, alpha, alpha=-1).mul_(diagonal)
        left = self.total(torch.addmv(alpha, Y, inner, beta=1 / self.shards, alpha=-1))
        return inner.addmv_(S.T, inverse.T.mv(left))

    def balanced(self, diagonal: Tensor, y: Tensor, free: Tensor) -> Tensor:
        """Lengthen the ``free`` entries' steps, until those weigh as much in y as all the rest.

        An intercept can undo a shift of all the weights, and only the ridge resists that move.
        It is the slowest of all, unless the intercept's steps match those of the weights together.
        The factor is at most the ratio of their numbers, as one pair may hardly show an intercept.
        """
        parts = torch.stack([y * y * diagonal, torch.ones_like(y)])
        ratios = self.total((parts * ~free).sum(1)) / self.total((parts * free).sum(1))
        return diagonal.where(~free, diagonal * ratios.amin().nan_to_num(1.0).clamp_min(1))

    def learn_diagonal(self, diagonal: Tensor, s: Tensor, y: Tensor, boldness: float) -> Tensor:
        """Gilbert and Lemaréchal's: rescale to fit the pair, then keep a BFGS update's diagonal.

        Fitting y gives the shortest sensible steps, and fitting s the longest. ``boldness``, from
        0 to 1, picks a scale in between.
        """
        squares, moved = y * y, (s * s).div_(diagonal)
        shortest, longest = self.total(squares.dot(diagonal)), self.total(moved.sum())
        kept = torch.addcdiv(self._units[0, 0], moved, longest, value=DIAGONAL_JUMP - 1, out=moved)
        kept.mul_((shortest * longest).pow_(-boldness).mul_(shortest))
        return squares.addcdiv_(kept, diagonal).reciprocal_()
