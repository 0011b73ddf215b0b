"""Estimates the Jacobian J of a prox that has no formula for it, such as a user's own.

For a short move d, ``J d ≈ prox(z + d) − prox(z)``. If the prox acts entry by entry, one move that
changes every entry gives the whole diagonal. Otherwise ``R J Rᵀ`` takes one move along each row
of R.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors.pseudorandom import signs
from .jacobian import Coupling, Jacobian
from .shrink import ratio

# Two estimates of the diagonal agree if their mean difference is below this many times the
# relative length of a move, which is about their own error. Raising it treats more proxes as
# separable, which saves calls but ignores weak coupling between entries.
AGREEMENT_TOLERANCE = 4


def estimate_jacobian(
    prox: Callable[[Tensor], Tensor], z: Tensor, x: Tensor, separable: bool
) -> Jacobian:
    """The Jacobian of ``prox`` at z, given ``x = prox(z)``.

    ``separable`` says that the prox is known to act entry by entry.
    """
    # This length balances the error of the linear approximation against that of rounding.
    relative_length = math.sqrt(torch.finfo(z.dtype).eps)
    scale = z.abs() + z.abs().mean()
    move = relative_length * signs(z) * scale.masked_fill(scale == 0, 1.0)
    diagonal = ((prox(z + move) - x) / move).clamp(0, 1)
    if separable:
        return Jacobian(diagonal)

    # Many functions are separable without being declared so. For those, a move with another
    # pattern of signs gives the same diagonal.
    positive_move = move.abs()
    second_diagonal = (prox(z + positive_move) - x) / positive_move
    disagreement = (second_diagonal - diagonal).abs().mean()
    if disagreement < AGREEMENT_TOLERANCE * relative_length:
        return Jacobian(diagonal)
    return Jacobian(torch.zeros_like(z), _coupling_by_rows(prox, z, x, move.norm()))


def _coupling_by_rows(
    prox: Callable[[Tensor], Tensor], z: Tensor, x: Tensor, move_length: Tensor
) -> Coupling:
    """A function that estimates ``R J Rᵀ`` by a move of this length along each row of R."""

    def coupling(rows: Tensor) -> Tensor:
        steps = ratio(move_length, rows.norm(dim=1, keepdim=True))
        changes = []
        for step, row in zip(steps, rows, strict=True):
            move = (step * row).view_as(z).to(z)
            changes.append(prox(z + move) - x)
        derivatives = ratio(torch.stack(changes).reshape(rows.shape), steps)
        return _made_semidefinite(derivatives @ rows.T)

    return coupling


def _made_semidefinite(estimate: Tensor) -> Tensor:
    """The symmetric part of a matrix, with its eigenvalues replaced by their absolute values.

    The true ``R J Rᵀ`` is positive semidefinite, but an estimate by differences need not be.
    """
    twice_symmetric_part = (estimate + estimate.T).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
    values, vectors = torch.linalg.eigh(twice_symmetric_part)
    return (vectors * (values.abs() / 2)) @ vectors.T
