"""Proxes that act on a matrix's singular values or eigenvalues, and their Jacobians.

Such a prox maps ``Z = U diag(s) Vᵀ`` to ``U diag(g) Vᵀ``, where here ``g = max(s − θ, 0)`` for a
threshold θ. To differentiate it along a direction D, take ``M = Uᵀ D V``. The derivative multiplies

- entry (i, j) of the symmetric part of M by ``(gᵢ − gⱼ) / (sᵢ − sⱼ)``,
- entry (i, j) of the antisymmetric part of M by ``(gᵢ + gⱼ) / (sᵢ + sⱼ)``,
- column j of the part of ``D V`` that is outside the range of U by ``gⱼ / sⱼ``.

For the eigenvalues of a symmetric matrix only the first rule applies.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.precision import svd_driver
from .jacobian import Jacobian
from .shrink import ratio


class SVD(NamedTuple):
    """The thin singular value decomposition ``left · diag(values) · right`` of an m×n matrix."""

    left: Tensor  # U, of shape (m, k) with k = min(m, n)
    values: Tensor  # s, of shape (k,), from the largest to the smallest
    right: Tensor  # Vᵀ, of shape (k, n)

    def with_values(self, values: Tensor) -> Tensor:
        """The matrix with the same singular vectors and these singular values."""
        return (self.left * values) @ self.right


def svd(z: Tensor) -> SVD:
    """The thin singular value decomposition of z, accurate to rounding on every device."""
    return SVD(*torch.linalg.svd(z, full_matrices=False, driver=svd_driver(z)))


def singular_values(z: Tensor) -> Tensor:
    """The singular values of z, accurate to rounding on every device."""
    return torch.linalg.svdvals(z, driver=svd_driver(z))


def singular_value_jacobian(z: Tensor, factors: SVD, thresholded: Tensor) -> Jacobian:
    """The Jacobian at z of the map that lowers singular values by a fixed amount, stopping at 0.

    ``factors`` is the decomposition of z, and ``thresholded`` holds the lowered values g.
    """
    # A pair (i, j) has a weight of zero unless gᵢ or gⱼ is positive, so only the first ``rank``
    # columns are computed. On a device the host would wait for the rank, so all are computed.
    rank = int(thresholded.count_nonzero()) if z.is_cpu else len(thresholded)

    def coupling(rows: Tensor) -> Tensor:
        directions = rows.reshape(-1, *z.shape)
        U = factors.left.to(rows.dtype)
        V = factors.right.T.to(rows.dtype)
        if len(U) < len(V):
            # Transposing a wide matrix makes V square, so that only U has a part outside its range.
            directions = directions.mT
            U, V = V, U

        rotated = directions @ V[:, :rank]
        M = U.T @ rotated
        M_transposed = (U[:, :rank].T @ directions @ V).mT
        weights = _singular_value_weights(factors.values, thresholded, rank)
        symmetric = _weighted_gram(M + M_transposed, weights.symmetric)
        antisymmetric = _weighted_gram(M - M_transposed, weights.antisymmetric)
        outside = _weighted_gram(rotated - U @ M, weights.outside)
        return symmetric + antisymmetric + outside

    return Jacobian(torch.zeros_like(z), coupling)


def eigenvalue_jacobian(z: Tensor, values: Tensor, vectors: Tensor) -> Jacobian:
    """The Jacobian at z of the projection onto the positive semidefinite matrices.

    ``values`` and ``vectors`` are the eigendecomposition of the symmetric part of z.
    """

    def coupling(rows: Tensor) -> Tensor:
        V = vectors.to(rows.dtype)
        M = V.T @ rows.reshape(-1, *z.shape) @ V
        weights = _divided_differences(values, values.clamp_min(0))
        return _weighted_gram((M + M.mT) / 2, weights)

    return Jacobian(torch.zeros_like(z), coupling)


class _Weights(NamedTuple):
    """The weights of the three rules, for the first ``rank`` columns."""

    symmetric: Tensor  # for M + Mᵀ, of shape (k, rank)
    antisymmetric: Tensor  # for M − Mᵀ, of shape (k, rank)
    outside: Tensor  # for the part outside the range of U, of shape (rank,)


def _singular_value_weights(s: Tensor, g: Tensor, rank: int) -> _Weights:
    """The weights for singular values s that are lowered to g."""
    # M ± Mᵀ is twice the symmetric or antisymmetric part, and enters the product twice.
    symmetric = _divided_differences(s, g)[:, :rank] / 4
    antisymmetric = ratio(g[:rank] + g[:, None], s[:rank] + s[:, None]) / 4
    # A pair (i, j) with i ≥ rank also stands for (j, i), whose column is not computed.
    symmetric[rank:] *= 2
    antisymmetric[rank:] *= 2
    return _Weights(symmetric, antisymmetric, outside=ratio(g, s)[:rank])


def _divided_differences(s: Tensor, g: Tensor) -> Tensor:
    """``(gᵢ − gⱼ) / (sᵢ − sⱼ)`` for all pairs, where ``g = max(s − θ, 0)``."""
    quotients = ratio(g - g[:, None], s - s[:, None])
    # Between two values above the threshold the slope is exactly 1, even where they are equal.
    both_positive = (g > 0) & (g > 0)[:, None]
    return quotients.masked_fill(both_positive, 1.0)


def _weighted_gram(matrices: Tensor, weights: Tensor) -> Tensor:
    """The inner products ``Σ weights · A · B`` between all pairs A, B in a batch of matrices."""
    return (matrices * weights).flatten(1) @ matrices.flatten(1).T
