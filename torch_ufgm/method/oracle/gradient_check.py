"""Tells a wrong gradient from a nonconvex loss, by a finite difference.

Both make a tangent pass above a value. But over a short enough move d, any loss with a correct
gradient, smooth or not, changes by something between the slopes at the move's two ends:

    F(x + d) − F(x) lies between ⟨∇F(x), d⟩ and ⟨∇F(x + d), d⟩.
"""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ...tensors.pseudorandom import scattered_off_zero
from ..tolerances import IN_NOISE
from .evaluator import Evaluator
from .point import Point

# The lengths of the moves, as shares of each entry's size, are these powers of the machine epsilon.
# A longer one is tried if a shorter one fails. Raising them lets more rounding into the test.
LENGTH_POWERS = (1 / 2, 1 / 3, 1 / 5)

# An entry counts as at least this share of the entries' mean size. Raising it moves tiny entries
# further, which may take them out of the loss's domain.
LEAST_SIZE = 1e-3

# The change may miss the slopes by this share of their size. Raising it overlooks larger errors in
# a gradient.
MISS_SHARE = 0.02

# A miss is repeated with a move that is this many times as long. A wrong gradient's miss then grows
# by that factor or its square, up to ``GROWTH_ERROR`` of it. Raising that blames more noise on it.
REPEAT_FACTOR = 1.7
GROWTH_ERROR = 0.1


class Fit(Enum):
    """How a gradient fits the values."""

    RIGHT = auto()  # or rounding hides both
    MASKED = auto()  # it is right but for entries where it is zero, as when a user freezes them
    NOISY = auto()  # they miss each other, but not steadily
    WRONG = auto()


# The fits that are likely to be a mistake in the closure.
FAULTY = (Fit.NOISY, Fit.WRONG)


def fit_of_gradient(evaluator: Evaluator, point: Point) -> Fit:
    """Compare the gradient near the point with the values, which usually takes one call."""
    base = evaluator.with_exact_tangent(point)
    (total,) = evaluator.numbers(base.x.abs().sum())
    mean = total / evaluator.space.size
    sizes = base.x.abs() + (LEAST_SIZE * mean if mean else 1.0)
    # The random part shows a missing term, and the downhill part a wrong factor.
    direction = sizes * (scattered_off_zero(base.x, seed=0) / 2 - base.cut.slope.sign())
    fit = _fit_along(evaluator, base, direction)
    if fit is Fit.RIGHT or not base.gradient_norm:
        return fit
    is_zero = base.cut.slope == 0
    (zeros,) = evaluator.numbers(is_zero.sum().to(base.x.dtype))
    if zeros and _fit_along(evaluator, base, direction.masked_fill(is_zero, 0.0)) is Fit.RIGHT:
        return Fit.MASKED
    return fit


def _fit_along(evaluator: Evaluator, base: Point, direction: Tensor) -> Fit:
    fit = Fit.RIGHT
    for power in LENGTH_POWERS:
        move = evaluator.oracle.precision**power * direction
        miss = _miss(evaluator, base, move)
        if miss is None:
            continue
        if not miss.size:
            return Fit.RIGHT
        if fit is not Fit.WRONG:
            longer = _miss(evaluator, base, REPEAT_FACTOR * move)
            fit = Fit.WRONG if longer and _grows_steadily(miss, longer) else Fit.NOISY
    return fit


class _Miss(NamedTuple):
    size: float  # by which the change of F lies outside its slopes, or 0 if it fits them
    change: float


def _miss(evaluator: Evaluator, base: Point, move: Tensor) -> _Miss | None:
    """None if the move shows nothing beside rounding, or is not finite."""
    answer = evaluator.trial(evaluator.space.start(base.x + move), base, remember=False)
    change = answer.point.F - base.F
    lowest = min(answer.start_slope, answer.end_slope)
    highest = max(answer.start_slope, answer.end_slope)
    size = max(abs(change), abs(lowest), abs(highest))
    rounding = base.cut.error + answer.point.cut.error
    if not IN_NOISE * rounding < size < math.inf:
        return None
    miss = max(lowest - change, change - highest)
    return _Miss(miss if miss > MISS_SHARE * size + rounding else 0.0, change)


def _grows_steadily(miss: _Miss, longer: _Miss) -> bool:
    if not miss.change:  # coarsely rounded values stand still, and so miss in proportion too
        return False
    growth = longer.size / miss.size
    return (1 - GROWTH_ERROR) * REPEAT_FACTOR <= growth <= (1 + GROWTH_ERROR) * REPEAT_FACTOR**2
