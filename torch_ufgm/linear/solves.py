"""Linear solves with positive definite matrices."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

CG_STEPS = 500

Map = Callable[[Tensor], Tensor]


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
