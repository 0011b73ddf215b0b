"""How noisy the closure's values really are.

The sizes of F and of its gradient miss terms that cancel inside the closure. Between two close
points, though, a convex F changes by an amount between its two slopes, and any miss is noise.
"""

from __future__ import annotations

import math

import torch

from ..prox.jacobian import signs
from .evaluator import Evaluator
from .step import Point

FIRST_SPREAD = 256  # units in the last place of x: enough to make every rounding fall anew
LAST_SPREAD = 0.5  # of x's size
SPACING = (1.0, 1.13, 1.29)  # close, so that the slopes agree; uneven, so that roundings do not
FURTHER = (1.37, 1.52, 1.63, 1.81, 1.94)  # once there is noise, its size is worth more samples
RESOLVED = 8  # a change counts as seen once it is this many times the noise
FAR_BELOW = 1000  # one sample rules out a noise that is this many times the change it resolved
SAFETY = 3  # a few samples understate the largest miss
CREEP, STRIDE = 4, 16  # the least growth of the move: while F stands still, and otherwise


def measure_noise(evaluator: Evaluator, y: Point, suspected: float = 0.0) -> tuple[float, bool]:
    """The noise near y beyond ``y.cut.error``, and whether a wrong gradient would look the same.

    Values that are rounded coarsely stand still under a small move. So the move grows until F
    follows its slopes. That takes three calls or a few more; one, if it rules out ``suspected``.
    """
    y = evaluator.sharp(y)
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
            if share in FURTHER and SAFETY * worst <= error:
                break
            point, leaving, arriving, _ = evaluator.trial(
                y.x.lerp(toward, t * share), base, remember=False
            )
            if math.inf == point.F:
                return max(SAFETY * worst - error, grain), False
            # The price of a violation is our own, and exact; it must not hide the closure's noise.
            trend = (leaving + arriving) / 2 - (point.named.penalty - base.named.penalty)
            expected, jump = abs(trend), abs(point.loss - base.loss)
            miss = abs(point.loss - base.loss - trend) - abs(arriving - leaving) / 2
            base, change, worst = point, min(change, expected), max(worst, miss)
            scrambled |= miss > RESOLVED * (expected + error)
            if (
                RESOLVED * miss < change
                and FAR_BELOW * (change + error) < suspected
                and jump
                and not stood_still
            ):
                return 0.0, False
            jumps += [jump] * (jump > 0)
            if not jumps and expected > error:
                stood_still = True
                break
        if stood_still and jumps and not grain:
            grain = min(jumps)  # the values come in steps of at most this
        wanted = RESOLVED * (worst + error)
        # A miss that grows with the move is one term standing still while the others follow.
        followed = change >= wanted and worst <= max(2 * error, CREEP * earlier)
        resolved = grain > 0 if stood_still else followed or not (change or worst)
        if resolved or t >= LAST_SPREAD:
            return max(SAFETY * worst - error, grain), not (resolved or scrambled)
        # At a smooth minimum the change grows with the square of the move.
        growth = min(max(math.sqrt(4 * wanted / change) if change else 0, STRIDE), 1e6)
        t = min(t * (CREEP if stood_still else growth), LAST_SPREAD)
