"""Algorithm 1, never restarted, on a fixed share of the calls.

Restarts and quasi-Newton steps come with no rate. This run keeps Theorem 1.1 for them: it takes
their y whenever that is better, and hands back its own if that is.
"""

from __future__ import annotations

import math

from torch import Tensor

from ...oracle.evaluator import Evaluator
from ...oracle.point import Cut, Point
from ...oracle.row_store import RowStore
from ...saved import Saved, keys
from .line_search import LineSearch
from .step import Epoch

SHARE = 32  # it gets one call in this many,
GRACE = 256  # after this many: most runs have ended by then
LEAST_ROWS = 16  # its mean cut takes one of the memory's rows, which a smaller memory cannot spare


class Guard(Saved):
    """Of its epoch it keeps only the mean cut and a few numbers; v follows from those."""

    SECTION, KEYS = "guard", keys("offset error A L calls")

    def __init__(self, line_search: LineSearch, slope: Tensor) -> None:
        self.line_search, self.slope = line_search, slope
        self.offset = self.error = self.A = self.L = 0.0
        self.calls = 0

    @classmethod
    def within(cls, store: RowStore, evaluator: Evaluator, scale: float) -> Guard | None:
        if len(store.rows) < LEAST_ROWS:
            return None
        return cls(LineSearch(evaluator, False, scale), store.lend_to_guard())

    def restart(self) -> None:
        """Start again from x₀, because F has changed."""
        self.A = 0.0

    def take_share(self, anchor: Tensor, y: Point, eps: float, begun: int) -> Point:
        """The better of y and the point after a step, if one is due."""
        evaluator, space = self.line_search.evaluator, self.line_search.space
        if SHARE * self.calls >= (calls := evaluator.calls) - begun - GRACE or math.isnan(y.psi):
            return y
        v = origin = space.start(anchor)
        if self.A:
            v = space.mirror(origin, self.slope, self.A)
        elif math.inf == (y := evaluator.value(origin)).F:
            self.calls += 1
            return y
        # Every L is a valid start. This one spares the backtracks that a tiny eps would cost.
        L = self.L or y.gradient_norm**2 / eps or 1.0
        epoch = Epoch(origin, y, v, Cut(self.offset, self.slope, self.error), eps, L, self.A)
        # One trial at a time, so that a long line search cannot overdraw the share.
        epoch, _ = self.line_search.step(epoch, lambda: True)
        self.slope.copy_(epoch.model.slope)
        self.offset, self.error, self.A, self.L = (
            epoch.model.offset,
            epoch.model.error,
            epoch.A,
            epoch.L,
        )
        self.calls += evaluator.calls - calls
        return epoch.y
