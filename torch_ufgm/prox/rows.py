"""Reshapes a tensor so that a rule along the last dimension can act along any, or on all of it."""

from __future__ import annotations

import torch
from torch import Tensor


def to_rows(x: Tensor, dim: int | None) -> Tensor:
    """x with ``dim`` moved last. If ``dim`` is None, all of x as one row."""
    return x.reshape(-1) if dim is None else x.movedim(dim, -1)


def from_rows(rows: Tensor, dim: int | None, shape: torch.Size) -> Tensor:
    """The inverse of ``to_rows``, for a tensor that had this shape."""
    return rows.reshape(shape) if dim is None else rows.movedim(-1, dim)


def one_hot_like(rows: Tensor, index: Tensor) -> Tensor:
    """Zeros like ``rows``, with a 1 in each row at that row's ``index``."""
    return torch.zeros_like(rows).scatter(-1, index.unsqueeze(-1), 1.0)
