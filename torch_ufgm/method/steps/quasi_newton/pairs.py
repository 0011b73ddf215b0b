"""What L-BFGS knows of F: pairs of a step s and a change of gradient y, and a diagonal."""

from __future__ import annotations

import torch
from torch import Tensor

from ...oracle.evaluator import Oracle
from ...oracle.memory import Memory

DIAGONAL_JUMP = 1e-4  # one pair may not shrink an entry's curvature further, as rounding could


class Pairs:
    """Up to ``capacity`` pairs, scaled to ``⟨s, y⟩ = 1``, in rows that the memory's end lends.

    Slots fill from the last to the first, and the oldest is then overwritten.
    """

    def __init__(self, memory: Memory, rows: int, capacity: int, oracle: Oracle) -> None:
        self.memory, self.rows, self.capacity = memory, rows, capacity
        self.total, self.shards = oracle.total, oracle.shards
        # The inverse of R, which holds ⟨sᵢ, yⱼ⟩ wherever pair i is no newer than pair j.
        self.inverse = memory.rows.new_zeros((capacity, capacity))
        self._units = torch.ones_like(self.inverse[0]).diag()
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def clear(self) -> None:
        self.added = 0
        self.inverse.zero_()
        self.memory.confine(self.rows)

    @property
    def vectors(self) -> tuple[Tensor, Tensor]:
        """S and Y, with a row for each pair."""
        first = self.rows - 2 * len(self)
        return self.memory.rows[first : self.rows : 2], self.memory.rows[first + 1 : self.rows : 2]

    @property
    def ages(self) -> list[int]:
        m = len(self)
        return [(self.added + slot) % m for slot in range(m)]

    def add(self, s: Tensor, y: Tensor, scale: float, invert: bool) -> tuple[Tensor, Tensor]:
        """Returns the pair, times ``scale``, as it is stored. ``newton_step`` needs ``invert``."""
        added, m = self.added + 1, min(self.added + 1, self.capacity)
        self.memory.confine(self.rows - 2 * m)
        self.added = 0  # an interrupt must not leave half a pair
        slot, rows = -added % m, self.memory.rows[self.rows - 2 * m : self.rows]
        s, y = torch.mul(s, scale, out=rows[2 * slot]), torch.mul(y, scale, out=rows[2 * slot + 1])
        if invert:  # the oldest pair has only a row in the inverse, and the newest only a column
            inverse, products = self.inverse[-m:, -m:], self.total(rows[::2].mv(y))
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
