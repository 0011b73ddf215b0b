"""Weights that make a mix of cuts level: its slope on some entries is zero, up to rounding.

With G the slopes on those entries, one row for each cut, this looks near a guess for w with

    Gᵀw = 0,   Σw = 1,   w ≥ 0.

It projects the guess onto the equations by least squares, drops the cuts whose weights came out
negative, and repeats. That heuristic can miss a solution, but what it returns has been checked.
"""

from __future__ import annotations

import numpy as np

from ..tolerances import IN_NOISE, ROUNDINGS

# A mixed slope counts as zero within this many units in the last place of its terms. Raising it
# finds more level mixes, and lets their bounds ignore a larger slope.
LEVEL_ULPS = IN_NOISE * ROUNDINGS

# The least-squares solves for one projection. Each after the first removes rounding that the one
# before has left, so raising it gains little.
PROJECTION_PASSES = 2

# Projected weights must sum to more than this, or least squares has cancelled the slopes by
# shrinking all weights. Raising it rejects more projections that are not exact.
LEAST_SUM = 0.5


def level_weights(
    slopes: np.ndarray, guess: np.ndarray, eps: float, floor: np.ndarray | float = 0.0
) -> np.ndarray | None:
    """Weights w on the simplex, near ``guess``, with ``w @ slopes = 0``; None if it finds none.

    The equation holds up to the rounding of terms with the machine epsilon ``eps``, plus ``floor``
    for each column. The cuts that the guess uses are tried first, and then all of them.
    """
    for candidates in (guess > 0, np.ones(len(guess), dtype=bool)):
        weights = _level_among(candidates, slopes, guess, eps, floor)
        if weights is not None:
            return weights
    return None


def is_level(slopes: np.ndarray, weights: np.ndarray, eps: float, floor: np.ndarray) -> bool:
    """Whether ``weights @ slopes = 0``, up to the errors that ``level_weights`` allows."""
    return _Equations(slopes, eps, floor).hold_at(weights)


def _level_among(
    candidates: np.ndarray,
    slopes: np.ndarray,
    guess: np.ndarray,
    eps: float,
    floor: np.ndarray | float,
) -> np.ndarray | None:
    """Level weights that are zero outside the mask ``candidates``, or None."""
    used = candidates.copy()
    while used.any():
        equations = _Equations(slopes[used], eps, floor)
        projected = equations.project(guess[used])
        if projected.min() < 0:
            used[used] = projected >= 0
            continue
        if not equations.hold_at(projected):
            return None
        weights = np.zeros(len(guess))
        weights[used] = projected / projected.sum()
        return weights
    return None


class _Equations:
    """Gᵀw = 0 and, in the last row, Σw = 1. Each row is scaled to a largest coefficient of 1."""

    def __init__(self, slopes: np.ndarray, eps: float, floor: np.ndarray | float) -> None:
        scale = np.abs(slopes).max(0)
        scale[scale == 0] = 1.0
        self.matrix = np.vstack([(slopes / scale).T, np.ones(len(slopes))])
        self.goal = np.append(np.zeros(len(scale)), 1.0)
        self.absolute_error = np.append(floor / scale, 0.0)  # allowed in each row
        self.relative_error = LEVEL_ULPS * eps  # allowed in each term

    def project(self, weights: np.ndarray) -> np.ndarray:
        """The nearest solution, ignoring the directions that the allowed errors cover."""
        cutoff = max(self.relative_error, self.absolute_error.max())
        for _ in range(PROJECTION_PASSES):
            residual = self.goal - self.matrix @ weights
            correction, *_ = np.linalg.lstsq(self.matrix, residual, rcond=cutoff)
            weights = weights + correction
        return weights

    def hold_at(self, weights: np.ndarray) -> bool:
        """Whether these weights, once normalised, cancel the slopes within the allowed errors."""
        residual = np.abs(self.matrix @ weights - self.goal)
        allowed = self.relative_error * (np.abs(self.matrix) @ weights) + self.absolute_error
        slopes_cancel = (residual[:-1] <= allowed[:-1]).all()
        return bool(weights.sum() > LEAST_SUM and slopes_cancel)
