"""The thresholding rules from which the proxes of norms and the projections onto balls are built.

Soft thresholding, ``sign(z) max(|z| − t, 0)``, is the prox of ``t |x|``. The projection onto a
simplex is ``max(z − θ, 0)``, for the threshold θ that gives the right sum. θ is found by sorting,
as in Duchi, Shalev-Shwartz, Singer and Chandra's "Efficient Projections onto the ℓ1-Ball for
Learning in High Dimensions". No function here makes the host wait for the device.
"""

from __future__ import annotations

import torch
from torch import Tensor


def ratio(top: float | Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and 0 where ``bottom`` is 0."""
    return (top / bottom).masked_fill(bottom == 0, 0.0)


def clip(z: Tensor, lower: float | Tensor, upper: float | Tensor) -> Tensor:
    """``min(max(z, lower), upper)``. Each bound may be a number or a tensor."""
    if isinstance(lower, Tensor) == isinstance(upper, Tensor):
        return z.clamp(lower, upper)  # type: ignore[arg-type]
    # torch's clamp refuses one number beside one tensor.
    return z.clamp_min(lower).clamp_max(upper)


def soft_threshold(z: Tensor, level: float | Tensor) -> Tensor:
    """z with each entry moved toward zero by ``level``, stopping at zero."""
    return z - clip(z, -level, level)


def shrink_factor(norm: Tensor, level: float | Tensor) -> Tensor:
    """``max(1 − level / norm, 0)``: the factor that shortens a vector by ``level``, or to zero."""
    return ratio((norm - level).clamp_min(0), norm)


def simplex_threshold(z: Tensor, total: float | Tensor) -> Tensor:
    """The θ with ``Σ max(z − θ, 0) = total`` along the last dimension, which is kept with size 1.

    If the k largest entries are those above θ, then θ is their sum less ``total``, over k. Any
    other k gives a lower value, so θ is the largest of these candidates.
    """
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)
    sums_of_largest = z.sort(descending=True).values.cumsum(-1)
    candidates = (sums_of_largest - total) / counts
    return candidates.amax(-1, keepdim=True)


def onto_simplex(z: Tensor, total: float) -> Tensor:
    """The projection of z onto ``x ≥ 0, Σ x = total``, along the last dimension."""
    # Adding a constant does not change the projection. Removing the largest entry keeps ``total``
    # from being lost in the rounding of a distant z.
    z = z - z.amax(-1, keepdim=True)
    x = (z - simplex_threshold(z, total)).clamp_min(0)
    # Rescaling removes the rounding error that is left in the sum.
    return x * ratio(total, x.sum(-1, keepdim=True))


def onto_l1_ball(z: Tensor, radius: float) -> Tensor:
    """The projection of the vector z onto ``‖x‖₁ ≤ radius``."""
    magnitudes = z.abs()
    is_inside = magnitudes.sum() <= radius
    return torch.where(is_inside, z, z.sign() * onto_simplex(magnitudes, radius))
