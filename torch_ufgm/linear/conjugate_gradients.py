"""Preconditioned conjugate gradients (Hestenes and Stiefel) for ``A x = rhs``, with A definite."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The iterations allowed for one system. Raising it gives better Newton directions on badly
# conditioned data, each at a higher cost.
MAX_ITERATIONS = 500

LinearMap = Callable[[Tensor], Tensor]
StoppingTest = Callable[[Tensor, Tensor], bool]  # takes x and its residual ``rhs − A x``


class IterativeSolution(NamedTuple):
    """The last iterate of conjugate gradients."""

    x: Tensor
    finished: bool  # False if the iterations ran out


def conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, rhs: Tensor, is_accurate: StoppingTest
) -> IterativeSolution:
    """Iterate from zero until ``is_accurate`` holds, or rounding leaves no further progress.

    ``apply`` multiplies by A, and ``precondition`` by an approximation of its inverse.
    """
    x = torch.zeros_like(rhs)
    residual = rhs
    direction = torch.zeros_like(rhs)
    previous_square = 1.0
    for _ in range(MAX_ITERATIONS):
        preconditioned = precondition(residual)
        square = float(residual.dot(preconditioned))
        if not square > 0:
            return IterativeSolution(x, finished=True)
        direction = preconditioned.add(direction, alpha=square / previous_square)
        previous_square = square
        image = apply(direction)
        curvature = float(direction.dot(image))
        if not curvature > 0:
            return IterativeSolution(x, finished=True)
        length = square / curvature
        x = x.add(direction, alpha=length)
        residual = residual.add(image, alpha=-length)
        if is_accurate(x, residual):
            return IterativeSolution(x, finished=True)
    return IterativeSolution(x, finished=False)
