"""When a run without a sufficient certificate should end, and how close it probably got."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field

from ..saved import Saved, keys
from ..tolerances import MINOR

MARKED_NARROWING = 0.9  # of the gap
SLOW_AIM = 6  # until the method has aimed well past the target, it waits this many times longer
RETRY_AFTER = 2 / 3  # of the patience: the rest is for a fresh start
# The gains of the last such share of the run are set against those of the one before.
WINDOWS = 1 / 6, 1 / 3
SLOWING = 2  # gains seldom shrink geometrically for long, so their sum is taken this many times,
MOST_LEFT = 9  # but as at most this many of the last. A stalled run then puts it within the target
HISTORY_SPACING = 64  # records thin out to one in this share of the run's length


def patience(calls: int, smooth: bool, provable: bool, bounded: bool) -> float:
    """The calls to wait for another gain, after ``calls`` to the last one."""
    if provable:  # a proof is worth doubling the calls for
        return max(50 if smooth else 100, calls // 2 if bounded else calls)
    # On a smooth F gains come at every step. Cuts gain by fits, after many calls without.
    return 9 + calls / 5 if smooth else max(50, calls // 2)


@dataclass
class Progress(Saved):
    """The last marked gain in the objective or the gap, timed in closure calls."""

    SECTION = "progress"
    KEYS = keys(
        "begun marked first objective gap aim retried retried_at history", promised="predicted"
    )

    begun: int
    marked: int
    first: float  # the objective at the start
    objective: float = math.inf
    gap: float = math.inf
    aim: float = math.inf  # the least accuracy that the method has aimed at since that gain
    predicted: float = math.inf  # by a quasi-Newton step
    retried: float = math.inf  # the objective at the last fresh start
    retried_at: int = 0
    history: list[list[float]] = field(default_factory=list)  # of calls and objective

    def note(
        self, calls: int, objective: float, gap: float, aim: float, target: float, noise: float
    ) -> None:
        if math.isnan(objective):  # with no objective to watch, the aim stands in for the gap
            gained = aim > max(target, 2 * noise) or self.aim > aim > target / 1e3
        else:
            gained = self.objective - objective > max(MINOR * target, noise)
        if gained:
            self.objective, self.aim = objective, aim
        if gained or gap < MARKED_NARROWING * self.gap - noise:
            self.marked, self.gap = calls, gap
        self.aim = min(self.aim, aim)
        if not self.history or calls - self.history[-1][0] > (calls - self.begun) / HISTORY_SPACING:
            self.history.append([calls, min(objective, self.objective)])

    def note_aim(self, calls: int, predicted: float) -> None:
        """A fall of the search's aim is progress where a proof or y itself can lag behind it."""
        if predicted < MINOR * self.predicted:
            self.marked, self.predicted = calls, predicted

    def mark(self, calls: int) -> None:
        """Start the wait for the next gain anew."""
        self.marked = calls

    def exclude_calls(self, count: int) -> None:
        """Leave so many calls out of the wait for the next gain."""
        self.marked += count

    def note_retry(self, calls: int) -> None:
        self.retried = self.objective
        self.retried_at = calls

    def discard_aim(self) -> None:
        """The accuracy that the method aimed at says nothing about the gap."""
        self.aim = math.inf

    def wants_retry(self, calls: int, wait: float, target: float) -> bool:
        fresh = not self.retried_at or self.retried - self.objective > target
        return fresh and calls - self.marked > RETRY_AFTER * wait

    def has_stalled(self, calls: int, wait: float, aim: float, target: float, noise: float) -> bool:
        past = aim <= max(MINOR * target, 2 * noise)
        return calls - self.marked > (wait if past else SLOW_AIM * wait)

    def estimate(self, calls: int, objective: float, stalled: bool) -> float:
        """What is left to gain, if the gains go on shrinking as they have lately."""
        spans = (max((calls - self.begun) * share, 1) for share in WINDOWS)
        left = max(self._extrapolated(calls, objective, span) for span in spans)
        if stalled:  # a window may reach back past the last marked gain, into a fast descent
            left = min(left, MOST_LEFT * (self.objective - objective))
        return max(self.aim, left)

    def _extrapolated(self, calls: int, objective: float, span: float) -> float:
        places = (bisect.bisect(self.history, [calls - n * span, math.inf]) for n in (1, 2))
        before, long_before = (self.history[i - 1][1] if i else self.first for i in places)
        recent, earlier = before - objective, long_before - before
        if not recent > 0:
            return 0.0
        ratio = recent / earlier if earlier > 0 else 1.0
        return recent * min(SLOWING * ratio / max(1 - ratio, 1 / MOST_LEFT), MOST_LEFT)
