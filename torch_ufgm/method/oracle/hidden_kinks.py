"""Measures how far rounding may have lowered F at y, by putting kinks on their flat side.

A hinge whose margin was rounded up to 1 returns a value and a gradient of zero, so neither the
estimate of rounding nor ``noise.py`` sees it at y. Points around y do, as they are much steeper.
The error that it hides is then bounded by convexity, for a move d that crosses the kink:

    F(y) ≤ (F(y + d) + F(y − d)) / 2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...tensors.pseudorandom import signs
from ..tolerances import ROUNDINGS
from .evaluator import Evaluator
from .noise import measure_noise
from .point import Point

# The shortest move d, in units in the last place of x: past any kink that usual rounding could
# hide. Raising it makes the bound on the hidden error safer and looser.
NEAR_MOVE_ULPS = 8

# The move that looks for steeper points, as a share of x: past a kink that bfloat16 could hide.
# Raising it finds kinks that are further off, and so takes the extra calls more often.
FAR_MOVE = 2.0**-5

# Where the values are noisy, d is long enough for F to rise by this many times the noise. Hidden
# terms add up, whereas the errors that make the noise partly cancel. Raising it loosens the bound.
RISE_IN_NOISES = 4

# A neighbour with over this many times y's rounding has terms that y does not show. Raising it
# saves calls, and overlooks more such terms.
STEEPER = 2


class HiddenKinks(NamedTuple):
    """What the terms that are flat at y add to the errors of F's values."""

    hidden: float  # how far F may lie above the value at y
    noise: float = 0.0  # at the steepest neighbour, if it exceeds the rounding there
    rounding: float = 0.0  # at that neighbour


class _Opposites(NamedTuple):
    """The calls at y + d and y − d."""

    forward: Point
    backward: Point


def measure_kinks(evaluator: Evaluator, y: Point, gap: float) -> HiddenKinks:
    """The errors from terms that are flat at y. It takes four calls, or 11 or more if any are."""
    last_place = y.cut.error / ROUNDINGS  # one unit in the last place of y's terms
    steepest = steepest_neighbour(evaluator, y)
    rounding = steepest.cut.error
    if not rounding > STEEPER * y.cut.error:
        return HiddenKinks(last_place)
    noise = measure_noise(evaluator, steepest, gap).size
    move = NEAR_MOVE_ULPS * evaluator.oracle.precision
    if noise > rounding:
        rise = RISE_IN_NOISES * noise
        move = max(move, FAR_MOVE * rise / max(steepest.loss - y.loss, rise))
    else:  # so little may only reflect that F is larger out there
        noise = 0.0
    return HiddenKinks(last_place + _hidden_error(evaluator, y, move), noise, rounding)


def steepest_neighbour(evaluator: Evaluator, y: Point) -> Point:
    """Of four points around y, the one whose terms are largest, and so most rounded."""
    around = [point for pair in _neighbours(evaluator, y, FAR_MOVE) for point in pair]
    return max(around, key=lambda point: point.cut.error)


def _hidden_error(evaluator: Evaluator, y: Point, move: float) -> float:
    """How far the mean of the values on either side of y is above y's, beyond its rounding."""
    hidden = 0.0
    for pair in _neighbours(evaluator, y, move):
        mean = (pair.forward.loss + pair.backward.loss) / 2
        if mean < math.inf:
            hidden = max(hidden, mean - y.loss - y.cut.error)
    return hidden


def _neighbours(evaluator: Evaluator, y: Point, move: float) -> list[_Opposites]:
    """Two pairs of calls, in which each entry of y changes by the share ``move``.

    Scaling x changes a sum of terms that have one sign. Random signs change a sum that cancels.
    """
    pairs = []
    for direction in (y.x, signs(y.x) * y.x):
        forward = evaluator.value(evaluator.space.start(y.x.add(direction, alpha=move)))
        backward = evaluator.value(evaluator.space.start(y.x.add(direction, alpha=-move)))
        pairs.append(_Opposites(forward, backward))
    return pairs
