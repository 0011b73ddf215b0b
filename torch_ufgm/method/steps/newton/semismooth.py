"""Semismooth Newton steps on one round of the method of multipliers. ``linear`` uses them too."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

SLOPES = 40  # that one line search may look at
LEVEL = 0.1  # it ends once the slope is this share of the first
UNSEEN = 8  # steps whose gains are below rounding. They still improve the multipliers, for a while


class Round(Protocol):
    """A convex function whose kinks have been smoothed, and a point that moves on it."""

    def linearise(self) -> float:
        """Find the Newton direction, and return its decrement ⟨gradient, H⁻¹ gradient⟩."""

    def rise(self) -> Callable[[float], float]:
        """How much the slope along that direction has risen after a step of length t."""

    def move(self, t: float, decrement: float) -> float:
        """Take a step of about that length. Returns the length taken, or 0."""

    def charge(self) -> float:
        """Twice what the multipliers are charged for their move from the centres."""

    def rounding(self) -> float:
        """Of the function's value."""


def minimise(problem: Round, most: int) -> tuple[int, float]:
    """Step until what is left to gain is small beside the charge. Returns the steps, and that."""
    steps, charge, unseen = 0, 0.0, 0
    while steps < most:
        steps += 1
        if not (decrement := problem.linearise()) > 0:
            break
        t, level = _line_search(problem.rise(), decrement)
        if not (t := problem.move(t, decrement)):
            break
        charge, unseen = problem.charge(), unseen + (decrement <= problem.rounding())
        # After a short step the active rows have changed, and the decrement says less.
        if decrement <= (charge if t > 2 / 3 else charge / 100) or unseen > UNSEEN or not level:
            break
    return steps, charge


def _line_search(rise: Callable[[float], float], decrement: float) -> tuple[float, bool]:
    """About the best step length, by the secant method; and False if rounding hides that."""
    low, low_slope, high, high_slope, t = 0.0, -decrement, math.inf, 0.0, 1.0
    for _ in range(SLOPES):
        slope, foot = rise(t) - decrement, 0.0
        if not abs(slope) > LEVEL * decrement:
            return t, True
        if slope < 0:
            low, low_slope = t, slope
        else:
            if high_slope > slope:  # a stiff kink is a straight wall, and two points show its foot
                foot = t - slope * (high - t) / (high_slope - slope)
            high, high_slope = t, slope
        if high == math.inf:
            t *= decrement / max(decrement + slope, decrement / 4)
        elif foot > low:
            t = foot
        else:
            t = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.25), 0.9)
    return t, False


def inverse(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves with a positive definite matrix, whose diagonal is raised if rounding hides that."""
    for power in range(-14, 1, 2):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not (failed != 0) | factor.diagonal().isnan().any():  # CUDA may not flag a NaN
            break
        matrix.diagonal().mul_(1 + 10.0**power)
    return lambda v: torch.cholesky_solve(v.unsqueeze(1), factor).squeeze(1)
