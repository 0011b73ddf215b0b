"""Nonsmooth functions that name their kinks to the optimizer. Their values are those of torch.

Each is a maximum of linear functions, ``h(r) = max ⟨α, r⟩`` over α in a simple set: an interval
for ``abs`` and ``relu``, the simplex for ``max``, and the unit ball for ``norm``. Inside a UFGM
closure the optimizer may keep the multipliers α and use them as the gradient, which is far faster
where many kinks meet at the optimum. Anywhere else these are ordinary functions.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .naming import Dims, as_rows, named

__all__ = ["abs", "max", "norm", "relu"]


def abs(x: Tensor) -> Tensor:
    """``|x|`` in every entry, as ``torch.abs`` gives it.

    Args:
        x: A real or complex tensor of any shape.

    Returns:
        A real tensor of the same shape.
    """
    if x.is_complex():
        # The modulus of a complex number is the ℓ2 norm of its real and imaginary parts.
        return named(lambda _: x.abs(), _as_real_pairs(x), "norm")
    return named(torch.abs, x, "interval", -1.0, 1.0)


def relu(x: Tensor) -> Tensor:
    """``max(x, 0)`` in every entry, as ``torch.relu`` gives it.

    Args:
        x: A real tensor of any shape.

    Returns:
        A tensor of the same shape.
    """
    return named(torch.relu, x, "interval", 0.0, 1.0)


def max(x: Tensor, dim: Dims = None) -> Tensor:
    """The largest entry along ``dim``, as ``torch.amax`` gives it.

    Args:
        x: A real tensor of any shape.
        dim: The dimension or dimensions to reduce. Default: all.

    Returns:
        A tensor with the shape of ``x`` without ``dim``. No indices come with it.
    """
    return named(lambda rows: rows.amax(-1), as_rows(x, dim), "max")


def norm(x: Tensor, dim: Dims = None) -> Tensor:
    """The ℓ2 norm ``√(Σ |xᵢ|²)`` along ``dim``, as ``torch.linalg.vector_norm`` gives it.

    Args:
        x: A real or complex tensor of any shape.
        dim: The dimension or dimensions to reduce. Default: all.

    Returns:
        A real tensor with the shape of ``x`` without ``dim``.
    """
    rows = as_rows(x, dim)
    if rows.is_complex():
        rows = _as_real_pairs(rows).flatten(-2)
    return named(lambda rows: torch.linalg.vector_norm(rows, dim=-1), rows, "norm")


def _as_real_pairs(x: Tensor) -> Tensor:
    """A complex tensor as a real one, whose new last dimension holds each entry's two parts."""
    return torch.view_as_real(x.resolve_conj())
