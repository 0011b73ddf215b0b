"""Decides after each iteration whether the run has ended, and with which outcome.

- ``CERTIFIED``: the proved gap is within the target, and the proof survives its checks.
- ``RUNNING``: the run has gained lately, or the examination has found a better point.
- ``PRECISION_LIMIT``: it has ended with no proof, and rounding explains why.
- ``STALLED``: it has ended with no proof for any other reason.

``progress.py`` says when it is time to examine y. Only ``examination.py`` can show that a run with
no proof has converged.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from ...status import Outcome
from ..checks import Checks
from ..lead import Lead
from ..notices import Notice
from ..oracle.evaluator import OutOfBudget
from ..proof.bound import Proof
from ..saved import Record, Saved, keys
from ..steps.base import Report, Tangent
from ..tolerances import IN_NOISE, MINOR
from . import reasons
from .evidence import NO_EVIDENCE, Evidence, Finding
from .examination import Examination
from .progress import Progress, patience
from .scale_warnings import warn_of_coarse_violation, warn_of_large_eps

# While the memory is crowded, the estimated gap of a running run is at least this many times the
# accuracy that it works for. Raising it only makes that estimate larger.
CROWDED_GOALS = 2

# After the budget has cut this many verdicts short in a row, a run with no larger budget ends
# unchecked, so that a loop of short ``minimize`` calls ends. Raising it makes such a loop longer.
MOST_INTERRUPTIONS = 3

# The outcomes of a run that has ended with neither a proof nor a verdict on its constraints.
UNPROVED = (Outcome.STALLED, Outcome.PRECISION_LIMIT)


class Ending(Saved):
    """Gives a run's outcome, and the reason, estimated gap and multipliers that go with it."""

    SECTION = "ending"
    KEYS = keys("cold interruptions calls_in_vain")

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
        self.evidence = NO_EVIDENCE  # from the last iteration, or on which the run has ended
        self.interruptions = 0  # verdicts in a row that the budget has cut short
        self.calls_in_vain = 0  # the most calls that such a verdict has made
        self.duals_before_retry: Tensor | None = None  # the multipliers at the last fresh start

    def decide(self, so_far: Outcome, last_resort: Callable[[], bool]) -> Outcome:
        """The outcome after an iteration that began with the outcome ``so_far``.

        ``last_resort`` is tried before giving up, and returns whether it has changed anything.
        """
        if self.interruptions >= MOST_INTERRUPTIONS:
            self.interruptions = 0
            if self.evaluator.oracle.limit - self.evaluator.calls <= self.calls_in_vain:
                self.evidence = Evidence(Finding.NO_ROOM)
                return Outcome.STALLED
        calls_before = self.evaluator.calls
        try:
            outcome = self._decide(so_far, last_resort)
        except OutOfBudget:
            self.interruptions += 1
            self.calls_in_vain = max(self.calls_in_vain, self.evaluator.calls - calls_before)
            raise
        if self.evaluator.calls > calls_before:
            self.interruptions = 0
        return outcome

    def _decide(self, so_far: Outcome, last_resort: Callable[[], bool]) -> Outcome:
        if self.proof.suffices:
            if so_far is Outcome.CERTIFIED:
                return so_far
            if self.checks.certificate_survives():
                self._warn_of_large_eps(self._extrapolated_gap())
                warn_of_coarse_violation(self.context, self.iterate)
                return Outcome.CERTIFIED
        if so_far in UNPROVED and self._evidence_stands():
            return so_far
        is_descending = self.evidence.finding is Finding.DESCENT and self.iterate.feasible
        self.evidence = NO_EVIDENCE
        report = self.lead.report()
        self._note_progress(report)
        if is_descending or self._has_arrived(report):
            return self._examine(is_final=not report.smooth)
        if self._is_due_to_start_afresh(report):
            return self._examine_or_start_afresh()
        if not self._has_stalled(report) or last_resort():
            return Outcome.RUNNING
        return self._examine(is_final=True)

    @property
    def has_measured_minimum(self) -> bool:
        """Whether the run has ended on the evidence that no nearby point is markedly better."""
        has_ended = self.context.tally.outcome in UNPROVED
        return has_ended and self.evidence.is_minimum and self.gain_left() <= self.iterate.target

    def gain_left(self) -> float:
        """The most by which a nearby point is below y, as measured when the run ended."""
        return self.evidence.gain_left_at(self.iterate.y.objective)

    def estimated_gap(self) -> float:
        """How far y is likely to be above the optimal value. It is a guess until the run ends."""
        if not self.assumptions.convex:  # nothing is known of minima elsewhere
            return math.inf
        outcome = self.context.tally.outcome
        if outcome is Outcome.BUDGET:  # slow gains may be the very reason that the calls ran out
            return self.proof.gap
        if outcome in UNPROVED:
            gap = self.proof.gap  # one that is within the target has not passed its checks
            return min(self.gain_left(), gap) if gap > self.iterate.target else self.gain_left()
        return self._extrapolated_gap()

    def reason(self) -> str:
        """What is known of the result, and what to do if that is too little."""
        outcome = self.context.tally.outcome
        if outcome is Outcome.RUNNING:
            return ""
        if outcome is Outcome.CERTIFIED:
            return reasons.SHOWN if self.assumptions.convexity_is_shown else reasons.ASSUMED
        if outcome is Outcome.INFEASIBLE:
            return reasons.INFEASIBLE
        space = self.evaluator.space
        if outcome is Outcome.BUDGET:
            return reasons.with_advice(reasons.OUT_OF_CALLS, self.assumptions.convex, space)
        if not self.iterate.feasible:
            return reasons.VIOLATED
        if not self.has_measured_minimum:
            failure = reasons.of_failure(self.evidence)
            return reasons.with_advice(failure, self.assumptions.convex, space)
        return reasons.of_minimum(
            self.evidence,
            is_convex=self.assumptions.convex,
            has_bound=self.proof.gap < math.inf,
            has_value=not math.isnan(self.iterate.y.psi),
        )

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

    def _extrapolated_gap(self) -> float:
        guess = self.progress.estimate(self.evaluator.calls, self.iterate.y.objective)
        memory = self.evaluator.memory
        if memory and memory.crowded:  # crowded cuts can level off far from the optimum
            guess = max(guess, CROWDED_GOALS * self.iterate.goal)
        return min(max(guess, self.iterate.error), self.proof.gap)

    def _evidence_stands(self) -> bool:
        """Whether y has been examined, and has gained nothing that matters since."""
        if self.evidence.finding in (Finding.UNCHECKED, Finding.NO_ROOM):
            return False
        has_gained = self.evidence.objective - self.iterate.y.objective > self._resolved_goal
        return not has_gained

    @property
    def _resolved_goal(self) -> float:
        """The least gain that matters, and that the values can show."""
        return max(self.iterate.goal, 2 * self.iterate.error)

    @property
    def _is_provable(self) -> bool:
        has_bound = self.proof.gap < math.inf
        return self.assumptions.convex and (self.proof.certifier.possible or has_bound)

    def _note_progress(self, report: Report) -> None:
        calls = self.evaluator.calls
        iterate = self.iterate
        self.progress.note(
            calls, iterate.y.objective, self.proof.gap, report.accuracy, iterate.goal, iterate.error
        )
        if report.tangent and (self._is_provable or not report.smooth):
            self.progress.note_prediction(calls, max(report.accuracy, iterate.least_eps))
        if report.busy:
            self.progress.restart_wait(calls)

    def _patience(self, report: Report) -> float:
        calls_to_gain = self.progress.gained_at - self.progress.history.begun
        has_bound = self.proof.gap < math.inf
        return patience(calls_to_gain, report.smooth, self._is_provable, has_bound)

    def _is_due_to_start_afresh(self, report: Report) -> bool:
        if report.stuck or not self.lead.can_retry:
            return False
        wait = self._patience(report)
        return self.progress.wants_retry(self.evaluator.calls, wait, self.iterate.goal)

    def _has_stalled(self, report: Report) -> bool:
        iterate = self.iterate
        accuracy = self.progress.accuracy if report.smooth else report.accuracy
        wait = self._patience(report)
        calls = self.evaluator.calls
        return report.stuck or self.progress.has_stalled(
            calls, wait, accuracy, iterate.goal, iterate.error
        )

    def _has_arrived(self, report: Report) -> bool:
        """Whether the leader expects no more gain, and waiting would bring no proof either."""
        iterate = self.iterate
        if report.busy or report.stuck:
            return False
        # Where there is a bound, other kinds of step may yet sharpen it.
        is_solved = report.settled and not IN_NOISE * iterate.error < self.proof.gap < math.inf
        is_accurate = not self._is_provable and report.accuracy <= MINOR * iterate.goal
        if not (report.tangent and iterate.feasible and (is_solved or is_accurate)):
            return False
        is_worse_than_y = abs(report.point.objective - iterate.y.objective) > iterate.target
        return not is_worse_than_y and self.evaluator.calls >= self.progress.rests_until

    def _examine_or_start_afresh(self) -> Outcome:
        """A fresh start brings new cuts. Only a proof, a constraint or a kink needs those."""
        if self.iterate.feasible and not self._is_provable:
            outcome = self._examine(is_final=False)
            if self.evidence.finding is not Finding.UNCHECKED or self.proof.suffices:
                return outcome
        self.duals_before_retry = self.duals()
        self.lead.retry(max(self.iterate.goal, IN_NOISE * self.iterate.error))
        self.progress.note_retry(self.evaluator.calls)
        return Outcome.RUNNING

    def _examine(self, is_final: bool) -> Outcome:
        """Look for a better point, and end the run if there is none.

        The examination ``is_final`` if further steps are not expected to help it.
        """
        calls_before = self.evaluator.calls
        self.checks.measure_before_ending()
        rounding_nearby = self.checks.measure_kinks()
        if self.proof.suffices:  # the noise is less than was set aside for it
            return Outcome.RUNNING
        examination = Examination(self.lead, self.checks)
        evidence = (
            examination.run(is_final) if self.iterate.feasible else Evidence(Finding.VIOLATED)
        )
        if examination.tangent and examination.uneven_units and self._proves(examination.tangent):
            return Outcome.RUNNING  # the next iteration checks the certificate
        self.evidence = evidence._replace(objective=self.iterate.y.objective)
        if not evidence.ends_the_run:
            has_gained = evidence.finding is not Finding.UNCHECKED
            self.progress.note_examination(calls_before, self.evaluator.calls, has_gained)
            return Outcome.RUNNING
        self._warn_of_ending()
        if self._is_limited_by_rounding(rounding_nearby):
            return Outcome.PRECISION_LIMIT
        return Outcome.STALLED

    def _proves(self, tangent: Tangent) -> bool:
        """Try for a proof in the entries' own units, which the steps may not have found."""
        if math.isnan(tangent.point.psi):
            return False
        y = self.iterate.y
        report = self.lead.report()
        self.proof.improve(report._replace(tangent=tangent, accuracy=self.iterate.least_eps))
        self.checks.review(y)
        return self.proof.suffices

    def _warn_of_ending(self) -> None:
        """Give the warnings that a loop of steps would otherwise never see."""
        finding = self.evidence.finding
        if finding is Finding.BLOCKED:
            self.context.warn(Notice.BLOCKED)
        if finding is Finding.WRONG_GRADIENT:
            self.assumptions.distrust_gradient()
        self._warn_of_large_eps(max(self.gain_left(), self.iterate.error))
        if finding is Finding.VIOLATED:
            self.context.warn(Notice.VIOLATED)
        else:
            warn_of_coarse_violation(self.context, self.iterate)

    def _is_limited_by_rounding(self, rounding_nearby: float) -> bool:
        """Whether the target is too small for F's values to show, and nothing else is at fault."""
        if self.evidence.finding is Finding.ROUNDING:
            return True
        iterate = self.iterate
        resolution = max(IN_NOISE * iterate.error, rounding_nearby)
        cannot_reach = iterate.goal < 2 * iterate.error
        cannot_prove = iterate.target < self.proof.gap < math.inf and iterate.target < resolution
        is_close = self.evidence.is_minimum or self._extrapolated_gap() <= resolution
        return (cannot_reach or cannot_prove) and is_close

    def _warn_of_large_eps(self, estimate: float) -> None:
        if self.cold:
            warn_of_large_eps(self.context, self.iterate, self.progress.history.first, estimate)

    def save(self, record: Record) -> None:
        super().save(record)
        self.progress.save(record)
        record.numbers["examination"] = self.evidence.numbers()
        if self.duals_before_retry is not None:
            record.own["duals before the retry"] = self.duals_before_retry

    def load(self, record: Record) -> None:
        super().load(record)
        self.progress.load(record)
        self.evidence = Evidence.restored(record.numbers["examination"])
        self.duals_before_retry = record.own.get("duals before the retry")
