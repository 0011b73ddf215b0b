"""How noisy the closure's values really are.

The sizes of F and of its gradient miss terms that cancel inside the closure. Between two close
points, though, a convex F changes by an amount between its two slopes, and any miss is noise.

Both miss a term that is flat at y, such as a hinge whose margin was rounded up to 1. Only the
points around y show that one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from ...tensors.pseudorandom import signs
from ..tolerances import ROUNDINGS
from .evaluator import Evaluator
from .point import Point

NOISE_CALLS = 48  # that the measurements may take at the end of a budget
FIRST_SPREAD = 256  # units in the last place of x: enough to make every rounding fall anew
LAST_SPREAD = 0.5  # of x's size,
LAST_WHILE_STILL = 8.0  # or so many times that size if F has not moved at all: it may be one stair
SPACING = (1.0, 1.13, 1.29)  # close, so that the slopes agree; uneven, so that roundings do not
FURTHER = (1.37, 1.52, 1.63, 1.81, 1.94)  # a noise's size is worth more samples,
MATTERS = 1e-3  # once it is this share of the gap
RESOLVED = 8  # a change counts as seen once it is this many times the noise
SAFETY = 3  # a few samples understate the largest miss
CREEP, STRIDE = 4, 16  # the least growth of the move: while F misses its slopes, and otherwise
ACROSS = 8  # units in the last place of x: past any kink that usual rounding could hide
FAR_ACROSS = 2.0**-5  # of x: past one that bfloat16 could hide
ACROSS_NOISE = 4  # noises. Hidden terms add up, where the errors that make the noise partly cancel
STEEPER = 2  # a neighbour with this many times y's rounding has terms that y does not show


class Kinks(NamedTuple):
    """What the terms that are flat at y add to the doubt about F's values."""

    hidden: float  # how far F may lie above y's value
    noise: float = 0.0
    rounding: float = 0.0


def measure_noise(evaluator: Evaluator, y: Point, gap: float) -> tuple[float, bool]:
    """The noise near y beyond ``y.cut.error``, and whether a wrong gradient would look the same.

    Values that are rounded coarsely stand still under a small move. So the move grows until F
    follows its slopes. That takes three calls or a few more.
    A noise that matters beside ``gap`` is sampled more.
    """
    y = evaluator.with_exact_tangent(y)
    size, error = y.x.abs(), y.cut.error
    (length,) = evaluator.lengths(size)
    size += length / math.sqrt(evaluator.space.size) / 1024 or 1.0  # zeros move too
    # At a corner of the domain, one of two opposite ways may lead nowhere.
    ends = [evaluator.space.start(y.x + way * signs(size) * size) for way in (1, -1)]
    first, second = evaluator.lengths(*(end - y.x for end in ends))
    toward = ends[second > 2 * first]
    t, worst, grain = FIRST_SPREAD * torch.finfo(size.dtype).eps, 0.0, 0.0
    stood_still = scrambled = False
    while True:
        base, change, jumps, earlier = y, math.inf, [], worst
        for share in SPACING + FURTHER:
            if share in FURTHER and SAFETY * worst <= max(error, MATTERS * gap):
                break
            x = y.x.lerp(toward, t * share)
            x = evaluator.space.start(x) if t > LAST_SPREAD else x
            answer = evaluator.trial(x, base, remember=False)
            point = answer.point
            if math.inf == point.F:
                return max(SAFETY * worst - error, grain), False
            # The penalty is our own, and exact; it must not hide the closure's noise.
            trend = (answer.start_slope + answer.end_slope) / 2 - (
                point.terms.penalty - base.terms.penalty
            )
            expected, jump = abs(trend), abs(point.loss - base.loss)
            miss = (
                abs(point.loss - base.loss - trend) - abs(answer.end_slope - answer.start_slope) / 2
            )
            base, change, worst = point, min(change, expected), max(worst, miss)
            scrambled |= miss > RESOLVED * (expected + error)
            # A small term may move while the large one stands still, and that is no jump.
            jumps += [jump] * (RESOLVED * jump > max(miss, 0.0))
            if not jumps and expected > error:
                stood_still = True
                break
        if stood_still and not grain:
            # The values come in steps of at most this. A step is high enough to explain the misses.
            grain = min((jump for jump in jumps if 2 * jump > worst + 2 * error), default=0.0)
        wanted = RESOLVED * (worst + error)
        # A miss that grows with the move is one term standing still while the others follow.
        followed = change >= wanted and worst <= 2 * max(error, earlier)
        resolved = grain > 0 if stood_still else followed or not (change or worst)
        last = LAST_WHILE_STILL if stood_still else LAST_SPREAD
        if resolved or t >= last:
            return max(SAFETY * worst - error, grain), not (resolved or scrambled)
        # At a smooth minimum the change grows with the square of the move.
        growth = min(max(math.sqrt(4 * wanted / change) if change else 0, STRIDE), 1e6)
        t = min(t * (CREEP if stood_still or worst > 2 * error else growth), last)


def measure_kinks(evaluator: Evaluator, y: Point, gap: float) -> Kinks:
    """Four calls, and seven or more on top of those beside a kink with a flat side."""
    steepest, own = steepest_neighbour(evaluator, y), y.cut.error / ROUNDINGS
    if not (rounding := steepest.cut.error) > STEEPER * y.cut.error:
        return Kinks(own)
    noise, _ = measure_noise(evaluator, steepest, gap)
    noise *= noise > rounding  # less may only reflect that F is larger out there
    spread = ACROSS * evaluator.oracle.precision
    if wanted := ACROSS_NOISE * noise:  # go as far as F takes to rise by that
        spread = max(spread, FAR_ACROSS * wanted / max(steepest.loss - y.loss, wanted))
    # A convex F is at most the mean of its values on either side, where kinks no longer hide.
    means = [(first.loss + second.loss) / 2 for first, second in _neighbours(evaluator, y, spread)]
    hidden = max([0.0, *(mean - y.loss - y.cut.error for mean in means if mean < math.inf)])
    return Kinks(own + hidden, noise, rounding)


def steepest_neighbour(evaluator: Evaluator, y: Point) -> Point:
    """The point around y whose terms are largest, and so most rounded."""
    around = [point for pair in _neighbours(evaluator, y, FAR_ACROSS) for point in pair]
    return max(around, key=lambda point: point.cut.error)


def _neighbours(evaluator: Evaluator, y: Point, spread: float) -> list[list[Point]]:
    """Two opposite pairs. Scaling x moves a sum of like terms, random signs one that cancels."""
    return [
        [evaluator.value(evaluator.space.start(y.x.add(move, alpha=t))) for t in (spread, -spread)]
        for move in (y.x, signs(y.x) * y.x)
    ]
