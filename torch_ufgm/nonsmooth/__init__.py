"""Kinks that the optimizer can see. They have the values of torch's functions.

Inside a UFGM closure the optimizer may keep multipliers for them, which is far faster where many
kinks meet at the optimum. Anywhere else they are ordinary functions.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .naming import Dims, as_rows, named

__all__ = ["abs", "max", "norm", "relu"]


def abs(x: Tensor) -> Tensor:
    """``torch.abs(x)``."""
    if x.is_complex():  # a modulus is the length of a pair
        return named(lambda _: x.abs(), torch.view_as_real(x.resolve_conj()), "norm")
    return named(torch.abs, x, "interval", -1.0, 1.0)


def relu(x: Tensor) -> Tensor:
    """``torch.relu(x)``."""
    return named(torch.relu, x, "interval", 0.0, 1.0)


def max(x: Tensor, dim: Dims = None) -> Tensor:
    """The largest entry, over all of x or along ``dim``, as ``torch.amax`` gives it."""
    return named(lambda rows: rows.amax(-1), as_rows(x, dim), "max")


def norm(x: Tensor, dim: Dims = None) -> Tensor:
    """The ℓ2 norm, of all of x or along ``dim``."""
    rows = as_rows(x, dim)
    rows = torch.view_as_real(rows.resolve_conj()).flatten(-2) if rows.is_complex() else rows
    return named(lambda rows: torch.linalg.vector_norm(rows, dim=-1), rows, "norm")
