"""The price of violating a constraint. It rises until the constraint holds, or plainly cannot."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..prox.jacobian import signs
from .evaluator import Evaluator
from .step import Point

RISE = 8
STUCK = 100  # a penalty this many times the accuracy that was reached is there to stay
RUNAWAY = 4  # a violation this many times the largest so far shows an objective running off
EASING = 0.9  # a rise was futile unless the violation then fell to this share
MOST_FUTILE = 7  # such rises in a row. The objective then counts for nothing beside the penalty
IN_NOISE = 4  # roundings of a penalty that no price will remove
GLANCE = 1 / 8  # of x's length


def with_first_prices(evaluator: Evaluator, y: Point, scale: float) -> Point:
    """y again, once a second point has shown how much the objective and the constraints vary.

    A start can be on a constraint's edge, or at the objective's own minimum, and tell nothing.
    """
    space = evaluator.space
    near = y.x.add(signs(y.x), alpha=GLANCE * scale / math.sqrt(space.size))
    change = abs(
        evaluator.trial(space.start(near), y, remember=False).point.objective - y.objective
    )
    multipliers = evaluator.multipliers
    # A random move changes a value √n times less than the steepest would.
    multipliers.sizes = {k: size * math.sqrt(space.size) for k, size in multipliers.sizes.items()}
    multipliers.unit = (
        max(GLANCE * y.steepness * scale, change if change < math.inf else 0.0) or 1.0
    )
    return evaluator.value(y.x, remember=True)


@dataclass
class Pricing:
    stale: bool = False  # the iterates have not been evaluated at the present prices
    record: float = 0.0  # the largest violation at a rise
    eased: float = math.inf  # the violation when it last fell
    futile: int = 0

    @property
    def hopeless(self) -> bool:
        return self.futile >= MOST_FUTILE

    def wants_rise(self, point: Point, aim: float, allowed: float, noise: float) -> bool:
        """With a high enough price, the penalty at a point is at most twice the point's gap."""
        named = point.named
        if not named.pinched or named.violation <= allowed or named.penalty <= IN_NOISE * noise:
            return False
        stays = named.penalty > STUCK * aim or aim <= noise
        return not self.hopeless and (stays or named.violation > RUNAWAY * self.record)

    def note_rise(self, violation: float) -> None:
        self.stale, self.record = True, max(self.record, violation)
        if EASING * self.eased < violation < self.eased / EASING:
            self.futile += 1
        else:
            self.eased, self.futile = violation, 0
