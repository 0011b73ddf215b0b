"""The guard: one run of the paper's Algorithm 1 from x₀, on a fixed share of the calls.

Restarts and quasi-Newton steps come with no convergence rate. The guard is never restarted, so it
keeps the rate of the paper's Theorem 1.1 for the whole run, with about ``CALL_PERIOD`` times the
calls. It shares the iterate y with the other steps, because its invariant holds for any better y.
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

# The guard gets one closure call in this many. Raising it leaves more calls to the faster steps,
# and weakens the guaranteed rate in proportion.
CALL_PERIOD = 32

# The guard starts after this many calls, by which most runs have ended. Raising it spares more
# runs its cost, and adds to the guaranteed number of calls.
IDLE_CALLS = 256

# The smallest memory that can spare a row for the guard's mean cut. Raising it leaves more small
# memories with all their rows, and with no guaranteed rate.
MIN_ROWS = 16


class Guard(Saved):
    """Of its epoch, it keeps only the mean cut, A and L. The minimiser v follows from those."""

    SECTION = "guard"
    KEYS = keys("offset error A L calls")

    def __init__(self, line_search: LineSearch, slope: Tensor) -> None:
        self.line_search = line_search
        self.slope = slope  # of the mean cut; a row that the memory lends
        self.offset = 0.0  # of the mean cut
        self.error = 0.0  # of the mean cut
        self.A = 0.0  # the sum of its steps' weights
        self.L = 0.0  # the smoothness estimate to try next, or 0 before the first trial
        self.calls = 0  # that it has made

    @classmethod
    def within(cls, store: RowStore, evaluator: Evaluator, scale: float) -> Guard | None:
        """Return a guard that borrows a row of the store, or None if none can be spared."""
        if len(store.rows) < MIN_ROWS:
            return None
        return cls(LineSearch(evaluator, scale, use_memory=False), store.lend_to_guard())

    def restart(self) -> None:
        """Start again from x₀, because F has changed."""
        self.A = 0.0

    def take_share(self, anchor: Tensor, y: Point, eps: float, begun: int) -> Point:
        """Make one trial if one is due, and return a point to offer as the iterate.

        ``anchor`` is x₀, and ``begun`` is the count of calls at the start of the run.
        """
        evaluator = self.line_search.evaluator
        calls_before = evaluator.calls
        is_due = CALL_PERIOD * self.calls < calls_before - begun - IDLE_CALLS
        if not is_due or math.isnan(y.psi):
            return y
        origin = self.line_search.space.start(anchor)
        if self.A == 0:
            y = evaluator.value(origin)
            if not y.is_finite:
                self.calls += 1
                return y
        # One trial at a time, so that a long line search cannot exceed the share of the calls.
        epoch = self.line_search.step(self._epoch(origin, y, eps), interrupted=lambda: True).epoch
        self._keep(epoch)
        self.calls += evaluator.calls - calls_before
        return epoch.y

    def _epoch(self, origin: Tensor, y: Point, eps: float) -> Epoch:
        """Rebuild the epoch from what was kept of it."""
        v = self.line_search.space.mirror(origin, self.slope, self.A) if self.A else origin
        # Every L is a valid start. This one spares the backtracks that a tiny eps would cost.
        L = self.L or y.gradient_norm**2 / eps or 1.0
        return Epoch(origin, y, v, Cut(self.offset, self.slope, self.error), eps, L, self.A)

    def _keep(self, epoch: Epoch) -> None:
        self.slope.copy_(epoch.model.slope)
        self.offset = epoch.model.offset
        self.error = epoch.model.error
        self.A = epoch.A
        self.L = epoch.L
