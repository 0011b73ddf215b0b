"""The method of multipliers, around the quasi-Newton search.

In each round the search minimises F with its named kinks smoothed. Then the multipliers' centres
move to where they are, and σ adapts. Every call still gives a true value and a true cut.
"""

from __future__ import annotations

import math

from .curvature.search import ROUGH, QuasiNewton
from .evaluator import Evaluator

# A round ends once a step promises less than this share of the multipliers' charge, and the
# gradient is down to this share. The first alone ends rounds too soon as σ grows.
SMALL_GAIN, SMALL_GRADIENT = 0.2, 0.5
QUICK = 6  # steps. After a round this short σ doubles; too large a σ makes F rough again
SHRUNK = 8  # a round also ends once the shortfall has shrunk this much: σ was for another scale
ENDLESS = 60  # and after one this long it halves
SLOW = 12  # steps in one round, after which the cuts take over if they can hold all the kinks
ROOM = 0.5  # for that, the free multipliers must fit in this share of the memory
MOST_SETBACKS = 6  # rounds in a row that end in roughness, which no named kink can explain
MOST_STRIKES = 4  # rounds whose values do not fit their gradients
MISFIT = 0.1  # of a step's promised gain. Nested kinks are off by less, once σ is large enough
LARGEST_SIGMA = 1e9  # beyond it, multipliers would follow the rounding of their arguments


class Smoother:
    def __init__(self, evaluator: Evaluator, search: QuasiNewton) -> None:
        self.evaluator, self.search, self.multipliers = evaluator, search, evaluator.multipliers
        self.active = False  # the search works on the smoothed F
        self.stale = False  # its iterate has not been evaluated since that changed
        self.begun = 0  # the call at which it last became active
        self.steps = 0  # in this round
        self.first_gradient = self.first_shortfall = math.inf
        self.setbacks = 0
        self.strikes: float = 0

    @property
    def usable(self) -> bool:
        return self.strikes < MOST_STRIKES

    @property
    def aim(self) -> float:
        point = self.search.point
        assert point
        return max(self.search.outlook, point.F - point.smooth)

    def _cuts_suffice(self) -> bool:
        """A cut pins down about one kink, and no more kinks meet than x has entries."""
        rows = self.search.pairs.rows
        if self.evaluator.space.size <= rows:
            return True
        if self.evaluator.calls - self.begun < rows:  # the kinks are still gathering
            return False
        return self.evaluator.numbers(self.multipliers.free_to_move())[0] <= ROOM * rows

    def start(self) -> None:
        self.active = self.stale = True
        self.begun, self.setbacks = self.evaluator.calls, 0

    def refresh(self) -> bool:
        """Begin a round, unless one is under way. False if the smoothed F is of no use."""
        search = self.search
        assert search.point
        if self.stale:
            point = self.evaluator.value(search.point.x, remember=True, smoothed=True)
            if point.named.faults or math.inf == point.F:
                self.strikes = MOST_STRIKES
                return False
            search.point, self.stale, self.steps = point, False, 0
            self.first_gradient, self.first_shortfall = self._gradient(), point.named.shortfall
        return True

    def after_step(self, moved: bool, tolerance: float) -> bool:
        """End the round if it is done. False once the cuts should take over."""
        search, evaluator = self.search, self.evaluator
        assert search.point
        self.steps += 1
        if search.misfit > max(MISFIT * search.outlook if moved else 0.0, tolerance):
            self.strikes += 1
            return self.usable and self._next_round(4.0)
        rough = not moved or evaluator.roughness > ROUGH
        if (rough or not self.steps % SLOW) and self._cuts_suffice():
            return False
        if rough:
            self.setbacks, evaluator.roughness = self.setbacks + 1, ROUGH / 2
            return self.setbacks <= MOST_SETBACKS and self._next_round(0.5)
        small = search.outlook <= SMALL_GAIN * search.point.named.charge
        if small and self._gradient() <= SMALL_GRADIENT * self.first_gradient:
            self.setbacks = 0
            return self._next_round(2.0 if self.steps <= QUICK else 1.0)
        if search.point.named.shortfall < self.first_shortfall / SHRUNK:
            return self._next_round(1.0)
        return self.steps < ENDLESS or self._next_round(0.5)

    def _next_round(self, factor: float) -> bool:
        self.stale = True
        self.multipliers.recentre()
        if factor != 1 and self.multipliers.sigma * factor <= LARGEST_SIGMA:
            self.multipliers.sigma *= factor
            self.search.stiffen(factor)  # the curvature at the kinks is σ
        return self.refresh()

    def _gradient(self) -> float:
        assert self.search.point
        return self.evaluator.gradient_length(self.search.point, 1 / self.search.L)
