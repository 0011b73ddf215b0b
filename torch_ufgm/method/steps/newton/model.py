"""The model of a small problem that Newton steps minimise, as a function of the move d from x:

    m(d) = ⟨g, d⟩ + dᵀ H d / 2 + Σ weight · kink(r + A d) + Ψ(x + d).

The sum runs over the named terms, whose arguments r are linearised by their Jacobian A. The model
is exact for SVMs, quantile fits, QPs and LPs. ``model_solver`` minimises it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...composite import Composite
from ...kinks import Kink


class Piece(NamedTuple):
    """A named term, and its rows of A."""

    kink: Kink
    span: slice  # of the rows
    shape: torch.Size  # of its argument
    constraint: int | None  # its index among the constraints, if it is one

    def part(self, rows: Tensor) -> Tensor:
        """Return its entries of a vector that has one for each row, in its argument's shape."""
        return rows[self.span] if len(self.shape) == 1 else rows[self.span].view(self.shape)


class Model(NamedTuple):
    """The data of m. The rows of all terms are joined, in the order of the pieces."""

    x: Tensor
    gradient: Tensor  # of the Lagrangian at the multipliers ``alpha``: g + Aᵀ (weight · alpha)
    H: Tensor
    A: Tensor
    r: Tensor
    weight: Tensor
    alpha: Tensor  # the terms' multipliers at x
    limit: Tensor  # on the multipliers, so that a model whose constraints conflict has a minimum
    pieces: Sequence[Piece]
    space: Composite  # Ψ
    dtype: torch.dtype  # of the parameters, which may be narrower than that of these tensors


class Solution(NamedTuple):
    """The minimiser of a model."""

    x: Tensor  # x + d, which is an output of the prox
    alpha: Tensor  # the terms' multipliers there
    metric: Tensor  # the diagonal in which moves of x were measured
    sigma: Tensor  # each row's first σ, which is in balance with the rest of the problem
