"""Kinks that the optimizer can see. They have the values of torch's functions.

Inside a UFGM closure the optimizer may keep multipliers for them, which is far faster where many
kinks meet at the optimum. Anywhere else they are ordinary functions.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .kinks import named

__all__ = ["abs", "max", "norm", "relu"]

Dims = int | Sequence[int] | None


def abs(x: Tensor) -> Tensor:
    """``torch.abs(x)``."""
    return named(torch.abs, x, "interval", -1.0, 1.0)


def relu(x: Tensor) -> Tensor:
    """``torch.relu(x)``."""
    return named(torch.relu, x, "interval", 0.0, 1.0)


def max(x: Tensor, dim: Dims = None) -> Tensor:
    """The largest entry, over all of x or along ``dim``, as ``torch.amax`` gives it."""
    return named(lambda rows: rows.amax(-1), _rows(x, dim), "max")


def norm(x: Tensor, dim: Dims = None) -> Tensor:
    """The ℓ2 norm, of all of x or along ``dim``."""
    return named(lambda rows: torch.linalg.vector_norm(rows, dim=-1), _rows(x, dim), "norm")


def _rows(x: Tensor, dim: Dims) -> Tensor:
    """x with the dimensions to reduce joined into its last."""
    if dim is None or not x.ndim:
        return x.reshape(-1)
    dims = (dim,) if isinstance(dim, int) else tuple(dim)
    return x.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))
