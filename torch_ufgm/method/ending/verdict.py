"""Whether a run has ended, how, and what it must then warn of."""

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

BLOCKED_SHARE = 0.2  # of recent trials. If more failed close by, the loss's domain is in the way
# A target is large beside a descent of fewer than this many: if it is the default, and if not.
ROUGH_DEFAULT, ROUGH_CHOSEN = 1000, 20
FAR = 0.1  # a run that moved x by this share of its length did not start at the answer
COARSE = 1e-3  # of x's length: a point this far from a constraint's bound does not meet it
STEEP = 64  # targets, which a straight slope could gain over x's length
GIVEN_UP = Outcome.STALLED, Outcome.PRECISION_LIMIT


class Ending(Saved):
    SECTION, KEYS = "ending", keys("cold blocked")

    def __init__(self, lead: Lead, proof: Proof, checks: Checks, cold: bool) -> None:
        self.lead = lead
        self.proof = proof
        self.checks = checks
        self.iterate = lead.iterate
        self.context = lead.context
        self.evaluator = lead.evaluator
        self.assumptions = lead.assumptions
        self.progress = Progress(
            self.evaluator.calls, self.evaluator.calls, self.iterate.y.objective
        )
        self.cold = cold  # this is the first run. A later one may well start at its answer
        self.blocked = False  # the run was short of finite trials when it last started afresh
        self.duals_before_retry: Tensor | None = None

    def estimated_gap(self) -> float:
        if not self.assumptions.convex:  # its gains say nothing of minima elsewhere
            return math.inf
        return self._estimate(self.context.tally.outcome in GIVEN_UP)

    def _estimate(self, stalled: bool) -> float:
        guess = self.progress.estimate(self.evaluator.calls, self.iterate.y.objective, stalled)
        if stalled and self.lead.report().settled:  # a solved model leaves no gains to extrapolate
            guess = min(guess, self.progress.aim)
        # Crowded cuts can level off far from the optimum, which only a fresh start would show.
        if not stalled and (memory := self.evaluator.memory) and memory.crowded:
            guess = max(guess, 2 * self.iterate.goal)
        return min(max(guess, self.iterate.error), self.proof.gap)

    def duals(self) -> Tensor | None:
        """The constraints' multipliers: a certificate's, the leader's own, or its last mix's."""
        if self.proof.duals is not None and self.proof.suffices:
            return self.proof.duals
        progress, report, memory = self.progress, self.lead.report(), self.evaluator.memory
        if progress.retried_at and progress.retried - progress.objective <= self.iterate.target:
            return self.duals_before_retry  # a fresh start that finds nothing only blurs them
        if report.tangent:
            return report.tangent.point.duals
        mixed = memory.mixed_duals(memory.weights) if memory else None
        return self.iterate.y.duals if mixed is None else mixed

    def decide(self, so_far: Outcome, last_resort: Callable[[], bool]) -> Outcome:
        """``last_resort`` is tried before giving up, and says whether it has changed anything."""
        calls = self.evaluator.calls
        if self.proof.suffices and so_far is Outcome.CERTIFIED:
            return so_far
        if self.proof.suffices and self.checks.certificate_survives():
            self._weigh_target(self.estimated_gap())
            self._weigh_violation()
            return Outcome.CERTIFIED
        if self._goes_on(calls):
            return Outcome.RUNNING
        if so_far in GIVEN_UP:
            return so_far
        return Outcome.RUNNING if last_resort() else self._give_up()

    def _goes_on(self, calls: int) -> bool:
        report, progress, goal = self.lead.report(), self.progress, self.iterate.goal
        gap, noise = self.proof.gap, self.iterate.error
        progress.note(calls, self.iterate.y.objective, gap, report.accuracy, goal, noise)
        provable = self.assumptions.convex and (self.proof.certifier.possible or gap < math.inf)
        if report.tangent and (provable or not report.smooth):
            progress.note_aim(calls, max(report.accuracy, self.iterate.least_eps))
        if report.busy:
            progress.mark(calls)
            return True
        if report.stuck or self._arrived(report, provable):
            return False
        wait = patience(progress.marked - progress.begun, report.smooth, provable, gap < math.inf)
        if self.lead.can_retry and progress.wants_retry(calls, wait, goal):
            self._retry(calls)
            return True
        aim = progress.aim if report.smooth else report.accuracy
        return not progress.has_stalled(calls, wait, aim, goal, noise)

    def _arrived(self, report: Report, provable: bool) -> bool:
        """Whether the gradient is so small that waiting could bring neither a gain nor a proof."""
        iterate, point = self.iterate, report.point
        # Where there is a bound, other kinds of step may yet sharpen it.
        settled = report.settled and not IN_NOISE * self.iterate.error < self.proof.gap < math.inf
        done = settled or (not provable and report.accuracy <= MINOR * iterate.goal)
        if not (done and report.tangent and iterate.feasible and self.assumptions.convex):
            return False
        alike = abs(point.objective - iterate.y.objective) <= iterate.target
        return alike and not self._on_a_slope(STEEP if report.settled else 1)

    def _on_a_slope(self, targets: float) -> bool:
        """Whether the gradient leaves room for a gain of so many targets, within x's length."""
        point = self.lead.report().point
        size = max(*self.evaluator.lengths(point.x), self.iterate.scale)
        slope = self.evaluator.gradient_length(point, size / (point.gradient_norm or 1.0))
        return slope * size > targets * max(self.iterate.goal, self.iterate.error)

    def _retry(self, calls: int) -> None:
        """Before giving up, try what a user's ``warm_restart`` would."""
        self.duals_before_retry = self.duals()
        self.blocked = self.evaluator.failures > BLOCKED_SHARE
        self.lead.retry(max(self.iterate.goal, IN_NOISE * self.iterate.error))
        self.progress.note_retry(calls)

    def _give_up(self) -> Outcome:
        iterate, proof = self.iterate, self.proof
        self.checks.measure_noise()
        nearby = self.checks.measure_kinks()
        if proof.suffices:  # the noise is less than was set aside for it
            return Outcome.RUNNING
        blur = max(IN_NOISE * iterate.error, nearby)
        if self._is_blocked(max(blur, iterate.target)):
            self.context.warn(Notice.BLOCKED)
            self.progress.discard_aim()  # short steps told nothing about the gap
        elif self.lead.report().smooth and self._on_a_slope(STEEP**2):
            self.progress.discard_aim()  # it has stopped on a slope, which may go a long way
        self._weigh_target(estimate := self._estimate(stalled=True))
        if not iterate.feasible:
            self.context.warn(Notice.VIOLATED)
        else:
            self._weigh_violation()
        unprovable = iterate.target < proof.gap < math.inf and iterate.target < blur
        limited = (iterate.goal < 2 * iterate.error or unprovable) and estimate <= blur
        return Outcome.PRECISION_LIMIT if limited else Outcome.STALLED

    def _is_blocked(self, negligible: float) -> bool:
        """Whether the line search fails although more than ``negligible`` may be left to find."""
        y, failing = self.iterate.y, self.evaluator.failures > 2 * BLOCKED_SHARE
        left = min(self.proof.gap, y.gradient_norm * self.iterate.scale + abs(y.reported - y.loss))
        return (self.lead.report().stuck or self.blocked or failing) and left > negligible

    def _weigh_violation(self) -> None:
        """Warn if a constraint's whole scale is so small that ``max_violation`` says little."""
        y, rows = self.iterate.y, self.evaluator.constraints
        if y.terms.distance and y.terms.distance > COARSE * max(
            *self.evaluator.lengths(y.x), rows.length
        ):
            self.context.warn(Notice.COARSE_VIOLATION)

    def _weigh_target(self, estimate: float) -> None:
        """Warn if the objective's whole scale is so small that ``eps`` says little."""
        first, y, target = self.progress.first, self.iterate.y, self.iterate.target
        options = self.context.options
        times = ROUGH_DEFAULT if options.eps is None else ROUGH_CHOSEN
        rough = first - y.objective < times * min(estimate, target)
        # Without restarts eps is the paper's own parameter, and whoever sets it knows its scale.
        absolute = self.context.restarts and target > options.rtol * abs(y.objective)
        if rough and absolute and self.cold:
            moved, size = self.evaluator.lengths(y.x - self.context.anchor, y.x)
            if moved > FAR * size or 0 < abs(first) < times * target:
                self.context.warn(Notice.LARGE_EPS)

    def save(self, record: Record) -> None:
        super().save(record)
        self.progress.save(record)
        if self.duals_before_retry is not None:
            record.own["duals before the retry"] = self.duals_before_retry

    def load(self, record: Record) -> None:
        super().load(record)
        self.progress.load(record)
        self.duals_before_retry = record.own.get("duals before the retry")
