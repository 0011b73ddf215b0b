"""Convex functions of a whole image or matrix: total variation, and the largest eigenvalue."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import nonsmooth
from .arguments import reduce_losses
from .eigen import leading_eigenvector


def total_variation(x: Tensor, dims: int | Sequence[int], isotropic: bool = False) -> Tensor:
    """The total size of the differences between neighbouring entries.

    Let ``D_d x`` hold the forward differences along dimension d, with zeros for those that would
    reach past the last entry. The anisotropic variation is ``Σᵢ Σ_d |D_d x|ᵢ``, and the isotropic
    one is ``Σᵢ √(Σ_d |D_d x|ᵢ²)``.

    Args:
        x: A real or complex tensor, such as a signal, an image or a batch of images.
        dims: The dimension or dimensions along which entries are neighbours.
        isotropic: Whether each entry's differences count by their ℓ2 norm. Default: False.

    Returns:
        A scalar, summed over all dimensions of ``x``.

    Raises:
        ValueError: If ``dims`` is empty, repeats a dimension, or names one that ``x`` lacks.
    """
    dims = [dims] if isinstance(dims, int) else list(dims)
    if not _are_distinct_dimensions(dims, x.ndim):
        raise ValueError(f"dims must be distinct dimensions of shape {tuple(x.shape)}, got {dims}")
    if isotropic:
        # Repeating the last slice gives every difference the shape of x, so that they stack.
        differences = [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in dims]
        return nonsmooth.norm(torch.stack(differences), 0).sum()
    variations = [nonsmooth.abs(x.diff(dim=dim)).sum() for dim in dims]
    return torch.stack(variations).sum()


def largest_eigenvalue(
    input: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Tensor:
    """The largest eigenvalue of the symmetric part ``(A + Aᵀ) / 2`` of each matrix A.

    It is computed as ``vᵀ A v`` for a leading unit eigenvector v. So the gradient is ``v vᵀ``,
    which is a subgradient at repeated eigenvalues too.

    Args:
        input: A matrix or a batch of matrices, of shape ``(*, n, n)``. A sparse one is made dense.
        weight: Nonnegative weights of shape ``(*)``, one for each matrix. Default: all 1.
        reduction: ``"mean"`` (weighted), ``"sum"`` or ``"none"``. Default: ``"mean"``.

    Returns:
        A scalar, or with ``reduction="none"`` a tensor of shape ``(*)``.

    Raises:
        ValueError: If ``input`` is empty or not square, a weight is negative or does not fit, or
            ``reduction`` is unknown.
    """
    is_square = input.ndim >= 2 and input.shape[-1] == input.shape[-2]
    if not is_square or input.numel() == 0:
        raise ValueError(f"largest_eigenvalue needs square matrices, got {tuple(input.shape)}")
    if input.layout is not torch.strided:
        input = input.to_dense()

    matrices = input.reshape(-1, *input.shape[-2:]) if input.ndim > 2 else [input]
    eigenvalues = []
    for matrix in matrices:
        v = leading_eigenvector(matrix.detach())
        eigenvalues.append(v.dot(matrix.mv(v)) / v.dot(v))
    batch_shape = input.shape[:-2]
    return reduce_losses(torch.stack(eigenvalues).reshape(batch_shape), weight, reduction)


def _are_distinct_dimensions(dims: list[int], ndim: int) -> bool:
    """Whether ``dims`` names one or more of ``ndim`` dimensions, each at most once."""
    if not dims or not all(-ndim <= dim < ndim for dim in dims):
        return False
    return len({dim % ndim for dim in dims}) == len(dims)
