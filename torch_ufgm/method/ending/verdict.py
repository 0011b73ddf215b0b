"""Decides after each iteration whether the run has ended, and with which outcome.

- ``CERTIFIED``: the proved gap is within the target, and the proof survives its checks.
- ``RUNNING``: the run has gained lately, or a fresh start or a last resort is being tried.
- ``PRECISION_LIMIT``: it has given up, and rounding explains why.
- ``STALLED``: it has given up for any other reason.

``progress.py`` times the gains. ``docs/method.md`` gives the rules under "Giving up".
"""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from ...status import Outcome
from ..checks import Checks
from ..lead import Lead
from ..notices import Notice
from ..proof.bound import Proof
from ..saved import Record, Saved, keys
from ..steps.base import Report
from ..tolerances import IN_NOISE, MINOR
from .progress import Progress, patience
from .scale_warnings import warn_of_coarse_violation, warn_of_large_eps

# The loss's domain counts as blocking the steps if, before a fresh start, over this share of recent
# trials were close by and not finite. Raising it makes that warning rarer.
BLOCKED_SHARE = 0.2

# The domain also counts as blocking them if that share is over this at the end of the run.
# Raising it makes the warning rarer.
BLOCKED_SHARE_AT_END = 2 * BLOCKED_SHARE

# A run whose model is solved ends at once, unless its gradient could gain this many targets over a
# move as long as x. Raising it trusts a solved model on a steeper slope.
SETTLED_SLOPE_TARGETS = 64

# A smooth run that gives up has no estimate of its gap if its gradient could gain this many targets
# over such a move. Raising it gives estimates on steeper slopes, where they may be far too low.
STEEP_SLOPE_TARGETS = SETTLED_SLOPE_TARGETS**2

# While the memory is crowded, the estimated gap of a running run is at least this many times the
# accuracy that it works for. Raising it only makes that estimate larger.
CROWDED_GOALS = 2

# The outcomes of a run that has ended with neither a proof nor a verdict on its constraints.
GIVEN_UP = (Outcome.STALLED, Outcome.PRECISION_LIMIT)


class Ending(Saved):
    """Gives a run's outcome, and the estimated gap and the multipliers that go with it."""

    SECTION = "ending"
    KEYS = keys("cold blocked")

    def __init__(self, lead: Lead, proof: Proof, checks: Checks, cold: bool) -> None:
        self.lead = lead
        self.proof = proof
        self.checks = checks
        self.iterate = lead.iterate
        self.context = lead.context
        self.evaluator = lead.evaluator
        self.assumptions = lead.assumptions
        self.progress = Progress(self.evaluator.calls, self.iterate.y.objective)
        self.cold = cold  # this is the first run. A later one may well start at its answer
        self.blocked = False  # the run was short of finite trials when it last started afresh
        self.duals_before_retry: Tensor | None = None  # the multipliers at that moment

    def decide(self, so_far: Outcome, last_resort: Callable[[], bool]) -> Outcome:
        """The outcome after an iteration that began with the outcome ``so_far``.

        ``last_resort`` is tried before giving up, and returns whether it has changed anything.
        """
        calls = self.evaluator.calls
        if self.proof.suffices:
            if so_far is Outcome.CERTIFIED:
                return so_far
            if self.checks.certificate_survives():
                self._warn_of_large_eps(self.estimated_gap())
                warn_of_coarse_violation(self.context, self.iterate)
                return Outcome.CERTIFIED
        if self._goes_on(calls):
            return Outcome.RUNNING
        if so_far in GIVEN_UP:
            return so_far
        if last_resort():
            return Outcome.RUNNING
        return self._give_up()

    def estimated_gap(self) -> float:
        """A guess at how far the objective at y is above the optimal value."""
        if not self.assumptions.convex:  # the gains say nothing of minima elsewhere
            return math.inf
        return self._estimate(stalled=self.context.tally.outcome in GIVEN_UP)

    def duals(self) -> Tensor | None:
        """The constraints' multipliers: a certificate's, the leader's own, or its last mix's."""
        if self.proof.duals is not None and self.proof.suffices:
            return self.proof.duals
        if self.progress.retry_was_in_vain(self.iterate.target):
            return self.duals_before_retry  # that fresh start has only made them less exact
        tangent = self.lead.report().tangent
        if tangent:
            return tangent.point.duals
        memory = self.evaluator.memory
        mixed = memory.mixed_duals(memory.weights) if memory else None
        return self.iterate.y.duals if mixed is None else mixed

    def _estimate(self, stalled: bool) -> float:
        guess = self.progress.estimate(self.evaluator.calls, self.iterate.y.objective, stalled)
        memory = self.evaluator.memory
        if stalled:
            if self.lead.report().settled:  # a solved model leaves no gains to extrapolate
                guess = min(guess, self.progress.accuracy)
        elif memory and memory.crowded:
            # Crowded cuts can level off far from the optimum, which only a fresh start would show.
            guess = max(guess, CROWDED_GOALS * self.iterate.goal)
        return min(max(guess, self.iterate.error), self.proof.gap)

    def _goes_on(self, calls: int) -> bool:
        """Note the iteration's gain, and start afresh if that is due. Returns whether to go on."""
        report = self.lead.report()
        progress = self.progress
        goal = self.iterate.goal
        gap = self.proof.gap
        noise = self.iterate.error
        has_bound = gap < math.inf
        provable = self.assumptions.convex and (self.proof.certifier.possible or has_bound)
        progress.note(calls, self.iterate.y.objective, gap, report.accuracy, goal, noise)
        if report.tangent and (provable or not report.smooth):
            progress.note_prediction(calls, max(report.accuracy, self.iterate.least_eps))
        if report.busy:
            progress.restart_wait(calls)
            return True
        if report.stuck or self._has_arrived(report, provable, goal):
            return False
        calls_to_gain = progress.gained_at - progress.history.begun
        wait = patience(calls_to_gain, report.smooth, provable, has_bound)
        if self.lead.can_retry and progress.wants_retry(calls, wait, goal):
            self._retry(calls)
            return True
        accuracy = progress.accuracy if report.smooth else report.accuracy
        return not progress.has_stalled(calls, wait, accuracy, goal, noise)

    def _has_arrived(self, report: Report, provable: bool, goal: float) -> bool:
        """Whether the gradient is so small that waiting could bring neither a gain nor a proof."""
        iterate = self.iterate
        # Where there is a bound, other kinds of step may yet sharpen it.
        is_solved = report.settled and not IN_NOISE * iterate.error < self.proof.gap < math.inf
        is_accurate = not provable and report.accuracy <= MINOR * goal
        if not (is_solved or is_accurate):
            return False
        if not (report.tangent and iterate.feasible and self.assumptions.convex):
            return False
        is_as_good_as_y = abs(report.point.objective - iterate.y.objective) <= iterate.target
        targets = SETTLED_SLOPE_TARGETS if report.settled else 1
        return is_as_good_as_y and not self._is_on_a_slope(targets)

    def _is_on_a_slope(self, targets: float) -> bool:
        """Whether the gradient leaves room for a gain of so many targets, within x's length."""
        point = self.lead.report().point
        (x_length,) = self.evaluator.lengths(point.x)
        distance = max(x_length, self.iterate.scale)
        slope = self.evaluator.gradient_length(point, distance / (point.gradient_norm or 1.0))
        return slope * distance > targets * max(self.iterate.goal, self.iterate.error)

    def _retry(self, calls: int) -> None:
        """Before giving up, try what a user's ``warm_restart`` would."""
        self.duals_before_retry = self.duals()
        self.blocked = self.evaluator.failures > BLOCKED_SHARE
        self.lead.retry(max(self.iterate.goal, IN_NOISE * self.iterate.error))
        self.progress.note_retry(calls)

    def _give_up(self) -> Outcome:
        """Measure the noise, give the warnings that apply, and return the outcome."""
        iterate = self.iterate
        self.checks.measure_noise()
        rounding_nearby = self.checks.measure_kinks()
        if self.proof.suffices:  # the noise is less than was set aside for it
            return Outcome.RUNNING
        resolution = max(IN_NOISE * iterate.error, rounding_nearby)
        if self._is_blocked(negligible=max(resolution, iterate.target)):
            self.context.warn(Notice.BLOCKED)
            self.progress.discard_accuracy()  # short steps told nothing about the gap
        elif self.lead.report().smooth and self._is_on_a_slope(STEEP_SLOPE_TARGETS):
            self.progress.discard_accuracy()  # the slope may go on for a long way
        estimate = self._estimate(stalled=True)
        self._warn_of_large_eps(estimate)
        if iterate.feasible:
            warn_of_coarse_violation(self.context, iterate)
        else:
            self.context.warn(Notice.VIOLATED)
        if self._is_limited_by_rounding(estimate, resolution):
            return Outcome.PRECISION_LIMIT
        return Outcome.STALLED

    def _is_blocked(self, negligible: float) -> bool:
        """Whether the line search fails although more than ``negligible`` may be left to gain."""
        y = self.iterate.y
        trials_fail = self.blocked or self.evaluator.failures > BLOCKED_SHARE_AT_END
        psi_size = abs(y.reported - y.loss)
        possible_gain = min(self.proof.gap, y.gradient_norm * self.iterate.scale + psi_size)
        return (self.lead.report().stuck or trials_fail) and possible_gain > negligible

    def _is_limited_by_rounding(self, estimate: float, resolution: float) -> bool:
        """Whether the target, and the gap's ``estimate``, are too small for F's values to show."""
        iterate = self.iterate
        cannot_reach = iterate.goal < 2 * iterate.error
        cannot_prove = iterate.target < self.proof.gap < math.inf and iterate.target < resolution
        return (cannot_reach or cannot_prove) and estimate <= resolution

    def _warn_of_large_eps(self, estimate: float) -> None:
        if self.cold:
            warn_of_large_eps(self.context, self.iterate, self.progress.history.first, estimate)

    def save(self, record: Record) -> None:
        super().save(record)
        self.progress.save(record)
        if self.duals_before_retry is not None:
            record.own["duals before the retry"] = self.duals_before_retry

    def load(self, record: Record) -> None:
        super().load(record)
        self.progress.load(record)
        self.duals_before_retry = record.own.get("duals before the retry")
