"""Algorithm 1, never restarted, on a fixed share of the calls.

Restarts and quasi-Newton steps come with no rate. This run keeps Theorem 1.1 for them: it takes
their y whenever that is better, and hands back its own if that is.
"""

from __future__ import annotations

import math

from torch import Tensor

from .backbone import Backbone
from .cuts.memory import Memory
from .step import Cut, Epoch, Point

SHARE = 32  # it gets one call in this many,
GRACE = 256  # after this many: most runs have ended by then
LEAST_ROWS = 16  # its mean cut takes one of the memory's rows, which a smaller memory cannot spare


class Guard:
    """Of its epoch it keeps only the mean cut and a few numbers; v follows from those."""

    def __init__(self, backbone: Backbone, slope: Tensor) -> None:
        self.backbone, self.slope = backbone, slope
        self.offset = self.error = self.A = self.L = 0.0
        self.calls = 0

    @classmethod
    def within(cls, memory: Memory, backbone: Backbone) -> Guard | None:
        if len(memory.rows) < LEAST_ROWS:
            return None
        memory.confine(len(memory.rows) - 1)
        return cls(backbone, memory.rows[-1].zero_())

    def take_share(self, anchor: Tensor, y: Point, eps: float, begun: int) -> Point:
        """The better of y and the point after a step, if one is due."""
        evaluator, space = self.backbone.evaluator, self.backbone.space
        if SHARE * self.calls >= (calls := evaluator.calls) - begun - GRACE or math.isnan(y.psi):
            return y
        v = origin = space.start(anchor)
        if self.A:
            v = space.mirror(origin, self.slope, self.A)
        elif math.inf == (y := evaluator.value(origin)).F:
            self.calls += 1
            return y
        # Every L is a valid start. This one spares the backtracks that a tiny eps would cost.
        L = self.L or y.steepness**2 / eps or 1.0
        epoch = Epoch(origin, y, v, Cut(self.offset, self.slope, self.error), eps, L, self.A)
        # One trial at a time, so that a long line search cannot overdraw the share.
        epoch, _ = self.backbone.step(epoch, lambda: True)
        self.slope.copy_(epoch.model.slope)
        self.offset, self.error, self.A, self.L = (
            epoch.model.offset,
            epoch.model.error,
            epoch.A,
            epoch.L,
        )
        self.calls += evaluator.calls - calls
        return epoch.y
