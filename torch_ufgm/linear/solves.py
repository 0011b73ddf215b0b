"""Linear solves with positive definite matrices."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

CG_STEPS = 500

Map = Callable[[Tensor], Tensor]


def inverse(matrix: Tensor) -> Map:
    """Solves with a positive definite matrix, whose diagonal is raised if rounding hides that."""
    for power in range(-14, 1, 2):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not (failed != 0) | factor.diagonal().isnan().any():  # CUDA may not flag a NaN
            break
        matrix.diagonal().mul_(1 + 10.0**power)
    return lambda v: torch.cholesky_solve(v.unsqueeze(1), factor).squeeze(1)


def conjugate_gradients(
    apply: Map, precondition: Map, rhs: Tensor, done: Callable[[Tensor, Tensor], bool]
) -> tuple[Tensor, bool]:
    """An approximate solution, and whether it met ``done(solution, residual)`` in time."""
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction, previous = x, 1.0
    for _ in range(CG_STEPS):
        smoothed = precondition(residual)
        if not (size := float(residual.dot(smoothed))) > 0:
            return x, True
        direction, previous = smoothed.add(direction, alpha=size / previous), size
        image = apply(direction)
        if not (bend := float(direction.dot(image))) > 0:
            return x, True
        x = x.add(direction, alpha=size / bend)
        residual = residual.add(image, alpha=-size / bend)
        if done(x, residual):
            return x, True
    return x, False
