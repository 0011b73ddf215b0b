"""The derivative of a prox with respect to its input, which semismooth Newton methods need.

For a convex function it is a symmetric matrix J with eigenvalues from 0 to 1. J is as wide as the
parameters, so it is never formed. Callers need only ``R J Rᵀ``, for a matrix R with a few rows.
So J is stored as ``diag(diagonal) + C``, where a function gives ``R C Rᵀ``. For most operators the
diagonal is a mask, and C is zero or has low rank.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .shrink import ratio

# The most entries of R that one product may copy. Raising it takes fewer and larger products, and
# more temporary memory.
MAX_CHUNK_ENTRIES = 1 << 22

# For up to this many entries of R, multiplying them all is faster than first dropping the columns
# whose weight is zero. Raising it skips the search for those columns more often.
MAX_ENTRIES_WITHOUT_SELECTION = 1 << 15

# Columns are dropped only if fewer than this share of them would be kept. Raising it makes copies
# that save less of the product.
MAX_SELECTED_SHARE = 0.5

# The part C of a Jacobian, as a function from R to ``R C Rᵀ``. Each row of R is a flat direction.
Coupling = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Jacobian:
    """The symmetric matrix ``J = diag(diagonal) + C``."""

    diagonal: Tensor  # in the shape of the prox's input
    coupling: Coupling | None = None  # C, or None if it is zero

    def scaled(self, factor: float | Tensor) -> Jacobian:
        """``factor · J``. A tensor with a factor for each entry is valid only with no coupling."""
        coupling = self.coupling
        if coupling is None:
            return Jacobian(factor * self.diagonal)
        return Jacobian(factor * self.diagonal, lambda rows: factor * coupling(rows))

    def between(self, rows: Tensor) -> Tensor:
        """``rows · J · rowsᵀ``, of shape ``(k, k)``, for ``rows`` of shape ``(k, entries)``."""
        total = None if self.coupling is None else self.coupling(rows)
        diagonal = self.diagonal.reshape(-1).to(rows.dtype)
        chunk_width = MAX_CHUNK_ENTRIES // len(rows)
        for start in range(0, len(diagonal), chunk_width):
            chunk = slice(start, start + chunk_width)
            total = _add_weighted_product(total, rows[:, chunk], diagonal[chunk])
        if total is None:  # there are no entries
            return rows.new_zeros((len(rows), len(rows)))
        return total


def _add_weighted_product(total: Tensor | None, rows: Tensor, weights: Tensor) -> Tensor:
    """``total + rows · diag(weights) · rowsᵀ``, in place. A total of None counts as zero."""
    # On any other device, counting the nonzero weights would make the host wait.
    if rows.is_cpu and rows.numel() > MAX_ENTRIES_WITHOUT_SELECTION:
        nonzero = weights.nonzero().squeeze(1)
        if len(nonzero) < MAX_SELECTED_SHARE * len(weights):
            rows = rows.index_select(1, nonzero)
            weights = weights.index_select(0, nonzero)
    if total is None:
        return (rows * weights) @ rows.T
    return total.addmm_(rows * weights, rows.T)


def plus_outer(u: Tensor, dim: int | None = None) -> Coupling:
    """The coupling ``u uᵀ``. With ``dim``, one such term for each vector of u along it."""

    def coupling(rows: Tensor) -> Tensor:
        components = _inner_products(rows, u, dim)
        return components @ components.T

    return coupling


def minus_outer(u: Tensor, dim: int | None = None) -> Coupling:
    """The coupling ``−u uᵀ``. With ``dim``, one such term for each vector of u along it."""

    def coupling(rows: Tensor) -> Tensor:
        components = _inner_products(rows, u, dim)
        return -components @ components.T

    return coupling


def _inner_products(rows: Tensor, u: Tensor, dim: int | None) -> Tensor:
    """The inner product of each row with u, or with each vector of u along ``dim``, as columns."""
    if dim is None:
        return rows.mv(u.reshape(-1).to(rows.dtype)).unsqueeze(1)
    products = rows.reshape(-1, *u.shape) * u
    dim_after_rows = dim % u.ndim + 1
    return products.sum(dim_after_rows).reshape(len(rows), -1)


def on_a_face(moving: Tensor, normal: Tensor, dim: int | None = None) -> Jacobian:
    """The Jacobian of a projection whose result lies on a flat face of its set.

    On that face the entries outside the mask ``moving`` are fixed, and the others may move in any
    direction that is orthogonal to ``normal``. So J is ``diag(moving) − n nᵀ``, where n is the unit
    vector along the moving entries of the normal. A normal of zero restricts nothing. With ``dim``,
    each vector along that dimension has its own normal.
    """
    normal = normal * moving
    unit_normal = ratio(normal, torch.linalg.vector_norm(normal, dim=dim, keepdim=True))
    return Jacobian(moving.to(normal.dtype), minus_outer(unit_normal, dim))
