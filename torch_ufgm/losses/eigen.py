"""A leading eigenvector without a full decomposition, and with proof that it leads.

Lanczos alone can settle on the wrong eigenvalue, and crawls through the clusters that appear at
a minimiser. So it only places a shift; Lanczos on the shifted inverse then separates the cluster,
and a Cholesky factorisation shows that no eigenvalue is left above.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..tensors.precision import FullPrecision

SMALL = 200  # up to this size a full decomposition is faster
ROUNDINGS = 32  # the proved accuracy, in units in the last place of the largest |eigenvalue|


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """A vector whose Rayleigh quotient is the symmetric part's largest eigenvalue, to rounding."""
    A = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    A = (A + A.T).nan_to_num_(0.0, 0.0, 0.0)  # the caller's quotient will not be finite
    with FullPrecision(A.device):
        v = _shift_invert(A) if len(A) > SMALL else None
        return (torch.linalg.eigh(A).eigenvectors[:, -1] if v is None else v).to(matrix.dtype)


def _shift_invert(A: Tensor) -> Tensor | None:
    v = torch.arange(1, len(A) + 1, dtype=A.dtype, device=A.device).pow(1.5).sin()
    size = A.mv(normalize(A.mv(normalize(A.mv(v), dim=0)), dim=0)).norm()  # at most the true one
    tolerance = ROUNDINGS * torch.finfo(A.dtype).eps * float(size)
    _, v = next(_lanczos(A.mv, v, 24, 24), (0.0, v))
    work = torch.empty_like(A, memory_format=torch.contiguous_format)
    for _ in range(3 if tolerance else 0):
        value, residual = _quotient(A, v)
        for margin in (max(residual, tolerance) * 4**k for k in range(4)):
            if (factor := _factor(A, value + margin, work)) is not None:
                break
        else:
            return None
        if margin <= tolerance:
            return v
        distance = math.inf  # from the shift down to the estimate
        for ritz, best in _lanczos(partial(_solve, factor), v, 6, 72):
            previous, distance, v = distance, 1 / ritz, best
            if previous - distance <= tolerance / 4:
                break
        if _factor(A, _quotient(A, v)[0] + tolerance, work) is not None:
            return v
    return None


def _quotient(A: Tensor, v: Tensor) -> list[float]:
    """The Rayleigh quotient of a unit vector, and the length of its residual."""
    image = A.mv(v)
    value = v.dot(image)
    return torch.stack([value, (image - value * v).norm()]).tolist()


def _factor(A: Tensor, shift: float, work: Tensor) -> Tensor | None:
    """The Cholesky factor of ``shift − A``, which exists if all eigenvalues are below shift."""
    factor = torch.neg(A, out=work).T  # the transpose has LAPACK's layout, so nothing is copied
    factor.diagonal().add_(shift)
    _, failed = torch.linalg.cholesky_ex(factor, out=(factor, A.new_empty((), dtype=torch.int32)))
    # CUDA can report success and leave NaN in the factor.
    return None if (failed != 0) | factor.diagonal().isnan().any() else factor


def _solve(factor: Tensor, v: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, v.unsqueeze(1), upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True).squeeze(1)


def _lanczos(
    apply: Callable[[Tensor], Tensor], v: Tensor, every: int, most: int
) -> Iterator[tuple[float, Tensor]]:
    """The leading Ritz value and vector, after every so many steps."""
    basis, projected = v.new_empty((most, len(v))), v.new_zeros((most, most))
    for k in range(1, most + 1):
        known = basis[:k]
        known[-1] = v / v.norm().clamp_min(torch.finfo(v.dtype).tiny)
        v = apply(known[-1])
        projected[k - 1, :k] = overlap = known.mv(v)
        v = torch.addmv(v, known.T, overlap, alpha=-1)
        v = torch.addmv(v, known.T, known.mv(v), alpha=-1)  # twice, to stay orthogonal
        if k % every == 0:
            small = projected[:k, :k].cpu()
            if not small.isfinite().all():
                return
            values, vectors = torch.linalg.eigh(small)
            best = known.T.mv(vectors[:, -1].to(v.device))
            yield float(values[-1]), best / best.norm()
