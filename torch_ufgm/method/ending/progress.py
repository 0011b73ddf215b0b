"""Tracks a run's gains, to tell when one without a sufficient proof has stalled.

A gain is a fall of the objective by more than ``MINOR`` times the target and more than the noise,
or a marked fall of the proved gap. Time is counted in closure calls. A run has stalled once

    calls since the last gain > patience(calls up to that gain).

The rule is a heuristic, so it only says when to examine y, and never that y is good.
"""

from __future__ import annotations

import math

from ..saved import Record, Saved, keys, restore_attributes, values_by_key
from ..tolerances import MINOR
from .history import History

# The proved gap must fall below this share of its value at the last gain to count as another.
# Raising it lets a slowly improving bound keep a run going.
GAP_SHARE = 0.9

# The least patience, in calls, on a smooth F with no proof. Raising it ends short runs later.
SMOOTH_PATIENCE = 9

# That patience grows by the calls up to the last gain, divided by this. Raising it ends long runs
# sooner.
SMOOTH_PATIENCE_DIVISOR = 5

# The least patience, in calls, where F is nonsmooth or a proof is possible, but not both. Raising
# it ends short runs later.
LEAST_PATIENCE = 50

# The least patience, in calls, where F is nonsmooth and a proof is possible. Raising it gives the
# cuts of a short run longer to yield one.
LEAST_NONSMOOTH_PROOF_PATIENCE = 100

# Until the steps work at an accuracy well below the target, the patience is multiplied by this.
# Raising it makes a false stall rarer, and a true one dearer.
COARSE_ACCURACY_FACTOR = 6

# After this share of the patience, the run starts afresh from y for the rest. Raising it leaves
# the fresh start fewer calls.
RETRY_SHARE = 2 / 3

# If Ψ has no value, a finer accuracy counts as a gain until it is the target divided by this.
# Raising it makes such runs work to a finer accuracy.
FINEST_ACCURACY_DIVISOR = 1e3


def patience(calls: int, smooth: bool, provable: bool, bounded: bool) -> float:
    """The calls to wait for another gain, after ``calls`` up to the last one.

    ``provable`` says that a proof is possible, and ``bounded`` that there is a lower bound already.
    """
    if provable:  # a first bound is worth doubling the calls for
        least = LEAST_PATIENCE if smooth else LEAST_NONSMOOTH_PROOF_PATIENCE
        return max(least, calls // 2 if bounded else calls)
    if smooth:  # gains come at every step
        return SMOOTH_PATIENCE + calls / SMOOTH_PATIENCE_DIVISOR
    return max(LEAST_PATIENCE, calls // 2)  # cuts gain rarely, after many calls without a gain


class Progress(Saved):
    """The last gain in the objective or the gap, and the last fresh start."""

    SECTION = "progress"
    KEYS = keys(
        "objective gap retried_at rests_until",
        marked="gained_at",
        aim="accuracy",
        promised="predicted",
        retried="objective_at_retry",
    )
    HISTORY_KEYS = keys("begun first", history="entries")

    def __init__(self, calls: int, objective: float) -> None:
        self.history = History(calls, objective)
        self.gained_at = calls  # the count of calls from which the wait is measured
        self.objective = math.inf  # at its last gain
        self.gap = math.inf  # the proved one, at the last gain in it or in the objective
        self.accuracy = math.inf  # the finest that steps have worked at since the objective's gain
        self.predicted = math.inf  # a step's predicted decrease, when that last fell markedly
        self.retried_at = 0  # the count of calls at the last fresh start, or 0 if there was none
        self.objective_at_retry = math.inf
        self.rests_until = 0.0  # before this count of calls, only a stall leads to an examination

    def note(
        self, calls: int, objective: float, gap: float, accuracy: float, target: float, noise: float
    ) -> None:
        """Take note of an iteration, whose step worked at this ``accuracy``."""
        if math.isnan(objective):  # Ψ has no value, so the accuracy stands in for the gap
            is_coarse = accuracy > max(target, 2 * noise)
            is_improving = self.accuracy > accuracy > target / FINEST_ACCURACY_DIVISOR
            has_gained = is_coarse or is_improving
        else:
            has_gained = self.objective - objective > max(MINOR * target, noise)
        if has_gained:
            self.objective = objective
            self.accuracy = accuracy
        if has_gained or gap < GAP_SHARE * self.gap - noise:
            self.gained_at = calls
            self.gap = gap
        self.accuracy = min(self.accuracy, accuracy)
        self.history.note(calls, min(objective, self.objective))

    def note_prediction(self, calls: int, predicted: float) -> None:
        """Count a marked fall of a step's predicted decrease as a gain, as y or a proof may lag."""
        if predicted < MINOR * self.predicted:
            self.gained_at = calls
            self.predicted = predicted

    def restart_wait(self, calls: int) -> None:
        """Start the wait for the next gain anew."""
        self.gained_at = calls

    def exclude_calls(self, count: int) -> None:
        """Leave so many calls out of the wait for the next gain."""
        self.gained_at += count

    def note_retry(self, calls: int) -> None:
        """The run starts afresh from y."""
        self.objective_at_retry = self.objective
        self.retried_at = calls

    def note_examination(self, calls_before: int, calls: int, has_gained: bool) -> None:
        """The run goes on after an examination, for at least as many calls as that took.

        If it has gained nothing, another would do no better until the run has stalled.
        """
        if has_gained:
            self.gained_at = calls
            self.rests_until = calls + (calls - calls_before)
        else:
            self.exclude_calls(calls - calls_before)
            self.rests_until = math.inf

    def retry_was_in_vain(self, target: float) -> bool:
        """Whether there was a fresh start, and it has gained no more than the target."""
        return self.retried_at > 0 and self.objective_at_retry - self.objective <= target

    def wants_retry(self, calls: int, wait: float, target: float) -> bool:
        """Whether a fresh start is due: the first, or another after one that gained the target."""
        may_help = not self.retried_at or self.objective_at_retry - self.objective > target
        return may_help and calls - self.gained_at > RETRY_SHARE * wait

    def has_stalled(
        self, calls: int, wait: float, accuracy: float, target: float, noise: float
    ) -> bool:
        """Whether the ``wait`` for a gain is over. It is longer while the accuracy is coarse."""
        is_fine = accuracy <= max(MINOR * target, 2 * noise)
        if not is_fine:
            wait *= COARSE_ACCURACY_FACTOR
        return calls - self.gained_at > wait

    def estimate(self, calls: int, objective: float) -> float:
        """A guess at the gap: the extrapolated gains, but at least the steps' accuracy."""
        return max(self.accuracy, self.history.gain_left(calls, objective))

    def save(self, record: Record) -> None:
        super().save(record)
        record.numbers[self.SECTION].update(values_by_key(self.history, self.HISTORY_KEYS))

    def load(self, record: Record) -> None:
        super().load(record)
        restore_attributes(self.history, record.numbers.get(self.SECTION, {}), self.HISTORY_KEYS)
