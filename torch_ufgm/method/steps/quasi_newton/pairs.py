"""What L-BFGS knows of F: pairs of a step s and a change of gradient y, and a diagonal."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...oracle.memory import Memory

DIAGONAL_JUMP = 1e-4  # one pair may not shrink an entry's curvature further, as rounding could
# Fitting y gives the shortest sensible steps (0), and fitting s the longest (1). BFGS mends a scale
# that is too large quickly, and one that is too small slowly, so we lean a little to the second.
BOLDNESS = 0.25


class Pairs:
    """Up to ``capacity`` pairs, scaled to ``⟨s, y⟩ = 1``, in rows that the memory's end lends.

    Slots fill from the last to the first, and the oldest is then overwritten.
    """

    def __init__(
        self, memory: Memory, rows: int, capacity: int, total: Callable[[Tensor], Tensor]
    ) -> None:
        self.memory, self.rows, self.capacity, self.total = memory, rows, capacity, total
        # The inverse of R, which holds ⟨sᵢ, yⱼ⟩ wherever pair i is no newer than pair j.
        self.inverse = memory.rows.new_zeros((capacity, capacity))
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def clear(self) -> None:
        self.added = 0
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

    def add(self, s: Tensor, y: Tensor, scale: float = 1.0) -> tuple[Tensor, Tensor]:
        """Returns the pair, times ``scale``, as it is stored."""
        added, m = self.added + 1, min(self.added + 1, self.capacity)
        self.memory.confine(self.rows - 2 * m)
        self.added = 0  # an interrupt must not leave half a pair
        slot, rows = -added % m, self.memory.rows[self.rows - 2 * m : self.rows]
        s, y = torch.mul(s, scale, out=rows[2 * slot]), torch.mul(y, scale, out=rows[2 * slot + 1])
        # The oldest pair takes its row and column with it; the new one adds a column.
        inverse = self.inverse[-m:, -m:]
        row, column = inverse[slot].zero_(), inverse[:, slot].zero_()
        torch.neg(inverse.mv(self.total(rows[::2].mv(y))), out=column)
        row[slot].fill_(1.0)
        self.added = added
        return s, y

    def newton_step(self, gradient: Tensor, diagonal: Tensor) -> Tensor:
        """The inverse Hessian times ``gradient``: the two-loop recursion, in matrix form."""
        if not (m := len(self)):
            return diagonal * gradient
        (S, Y), inverse = self.vectors, self.inverse[-m:, -m:]
        alpha = inverse.mv(self.total(S.mv(gradient)))
        inner = torch.addmv(gradient, Y.T, alpha, alpha=-1).mul_(diagonal)
        return inner.addmv_(S.T, inverse.T.mv(alpha - self.total(Y.mv(inner))))


def learn_diagonal(
    diagonal: Tensor, s: Tensor, y: Tensor, total: Callable[[Tensor], Tensor]
) -> Tensor:
    """Gilbert and Lemaréchal's: rescale to fit the pair, then keep a BFGS update's diagonal."""
    squares, moved = y * y, (s * s).div_(diagonal)
    shortest, longest = total(squares.dot(diagonal)), total(moved.sum())
    curvature = shortest * (shortest * longest) ** -BOLDNESS
    kept = moved.div_(-longest).add_(1).clamp_min_(DIAGONAL_JUMP)
    return squares.addcdiv_(kept.mul_(curvature), diagonal).reciprocal_()
