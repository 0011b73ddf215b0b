"""Thresholding rules that penalties and sets share."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor


def clip(z: Tensor, lower: float | Tensor, upper: float | Tensor) -> Tensor:
    if isinstance(lower, Tensor) == isinstance(upper, Tensor):
        return z.clamp(lower, upper)  # type: ignore[arg-type]
    return z.clamp_min(lower).clamp_max(upper)  # clamp refuses one number and one tensor


def soft_threshold(z: Tensor, level: float | Tensor) -> Tensor:
    return z - clip(z, -level, level)


def ratio(top: float | Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and 0 where ``bottom`` is 0."""
    return (top / bottom).masked_fill(bottom == 0, 0.0)


def shrink_factor(norm: Tensor, level: float | Tensor) -> Tensor:
    """The factor that shortens a vector by ``level``, stopping at zero."""
    return ratio((norm - level).clamp_min(0), norm)


def water_level(z: Tensor, total: float | Tensor) -> Tensor:
    """The θ with ``Σ max(z − θ, 0) = total`` along the last dimension."""
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)
    levels = (z.sort(descending=True).values.cumsum(-1) - total) / counts
    return levels.amax(-1, keepdim=True)


def onto_simplex(z: Tensor, total: float) -> Tensor:
    """Project along the last dimension. Shifting and rescaling keep a far ``z`` feasible."""
    z = z - z.amax(-1, keepdim=True)
    x = (z - water_level(z, total)).clamp_min(0)
    return x * ratio(total, x.sum(-1, keepdim=True))


def onto_l1_ball(z: Tensor, radius: float) -> Tensor:
    size = z.abs()
    return torch.where(size.sum() <= radius, z, z.sign() * onto_simplex(size, radius))


def svd_driver(z: Tensor) -> str | None:
    """Bounds rest on singular values, and CUDA's default driver only approximates them."""
    return "gesvd" if z.is_cuda else None


def svd(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return torch.linalg.svd(z, full_matrices=False, driver=svd_driver(z))


def on_singular_values(z: Tensor, rule: Callable[[Tensor], Tensor]) -> Tensor:
    left, values, right = svd(z)
    return (left * rule(values)) @ right


def rows(x: Tensor, dim: int | None) -> Tensor:
    """``x`` with ``dim`` last; all of ``x`` as one row if ``dim`` is None."""
    return x.reshape(-1) if dim is None else x.movedim(dim, -1)


def unrows(x: Tensor, dim: int | None, shape: torch.Size) -> Tensor:
    return x.reshape(shape) if dim is None else x.movedim(-1, dim)


def indicate(x: Tensor, index: Tensor) -> Tensor:
    """One-hot rows shaped like ``x``."""
    return torch.zeros_like(x).scatter(-1, index.unsqueeze(-1), 1.0)
