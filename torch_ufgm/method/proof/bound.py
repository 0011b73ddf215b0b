"""The run's lower bound: when to try for a better one, how much to claim, and when to withdraw."""

from __future__ import annotations

import math

from torch import Tensor

from ...status import Outcome
from ..lead import Lead
from ..notices import Notice
from ..oracle.assumptions import Misread
from ..oracle.noise import NOISE_CALLS, measure_kinks, measure_noise
from ..oracle.point import Point
from ..saved import Record, Saved, keys
from ..steps.base import Mix, Report, Task
from ..tolerances import IN_NOISE
from .certificate import Ball, Certifier

CALLS_PER_BOUND = 16  # a bound costs about as much as a step of the memory
# Beside quasi-Newton steps a bound is dear, so it also waits for the run's age over this.
AGE_PER_BOUND = 2
REST = 2  # after probes fail, this many times their calls pass before the next
FEW_PROBES = 80  # with no penalty, a proof may take this many calls, or double the run's
PENALTY_MARGIN = 1000  # F at a point that misses a constraint may be too low by this many penalties
NEAR = 16  # targets. From this accuracy on, a proof may be at hand
SCALE_DOWN_FROM = 1000  # targets. From this accuracy on, steps head for a point that gives a bound
UNMEASURED = 1 / 16  # until the noise is measured, this share of the gap is set aside for it


class Proof(Saved):
    SECTION = "proof"
    KEYS = keys("begun tried_at probed_at", bound="best")

    def __init__(self, lead: Lead) -> None:
        self.lead, self.iterate, self.context = lead, lead.iterate, lead.context
        self.evaluator = self.context.evaluator
        self.certifier = Certifier(self.evaluator, self.iterate.y.x)
        self.assumptions, self.options = self.context.assumptions, self.context.options
        self.best = -math.inf  # allows for rounding, but not for noise
        self.duals: Tensor | None = None  # the constraints' multipliers that give that bound
        self.tried_at = self.probed_at = self.begun = self.evaluator.calls

    @property
    def noise(self) -> float:
        """How far the objective's value at y may be off."""
        return max(self.iterate.y.cut.error, self.assumptions.hidden) + self.assumptions.noise

    @property
    def lower_bound(self) -> float:
        y, noise, given = self.iterate.y, self.assumptions.noise, self.options.optimal_value
        if math.isnan(y.psi) or not self.assumptions.convex:
            return -math.inf
        bound = self.best - 2 * noise  # it may have raised the cuts, and lowered the value at y
        if not self.assumptions.measured:
            bound -= UNMEASURED * abs(y.objective - bound)
        bound = bound if given is None else max(bound, given - noise)
        return min(bound - self.assumptions.hidden, y.objective - y.cut.error - noise)

    @property
    def gap(self) -> float:
        bound = self.lower_bound
        return self.iterate.y.objective - bound if bound > -math.inf else math.inf

    @property
    def suffices(self) -> bool:
        iterate = self.iterate
        # An objective far below the bound has been bought with a violation.
        bought = self.best - iterate.y.objective > iterate.target + 2 * self.noise
        return self.gap <= iterate.target and iterate.feasible and not bought

    def task(self) -> Task:
        report, target, space = self.lead.report(), self.iterate.target, self.evaluator.space
        proving = self.context.tally.outcome is Outcome.RUNNING and self.assumptions.convex
        if proving and report.tangent and report.accuracy <= SCALE_DOWN_FROM * target:
            space = self.certifier.scaled_down(self.iterate.y, target)
        return Task(self.gap, space)

    def improve(self) -> None:
        report, y, radius = self.lead.report(), self.iterate.y, self.options.radius
        if math.isnan(y.psi):
            self.context.warn(Notice.NO_VALUE)
            return
        target = max(self.iterate.target, self.noise)
        ball = None if radius is None else (self.context.anchor, radius)
        if self.assumptions.convex and report.tangent:
            self._from_tangent(report, target, ball)
        elif self.assumptions.convex and report.mix:
            self._from_mix(report.mix, target, ball)
        self.check(y)

    def survives_challenge(self) -> bool:
        """Before it is called a certificate: measure the noise, and look for a better point."""
        y = self.iterate.y
        self.assumptions.check_before_ending(y, self.gap)
        if self.suffices and self.options.optimal_value is None:
            doubt = max(self.gap, self.iterate.target / 2)  # a smaller gain could pass for noise
            self.iterate.offer(
                self.assumptions.seek_better_point(y, doubt, 1 / self.lead.report().L)
            )
            if self.certifier.unpenalised:
                self.assumptions.probe_far_away(y, self.iterate.scale)
            self.check(y)
        self.allow_for_kinks()
        return self.suffices

    def allow_for_kinks(self) -> float:
        """A gap rests on the value at y, as well as on the bound. Returns the rounding nearby."""
        gap = self.gap
        return self.assumptions.look_across_kinks(self.iterate.y, gap) if gap < math.inf else 0.0

    def allow_for_noise_now(self) -> None:
        """The same for a run that is cut short. All that it finds counts only at this y."""
        y, gap, assumptions = self.iterate.y, self.gap, self.assumptions
        if not gap < math.inf:
            return
        # Values too coarse to measure with the full allowance of calls support no gap at all.
        ample = self.evaluator.oracle.limit - self.evaluator.calls >= NOISE_CALLS
        known, cut_short = assumptions.hidden, math.inf if ample else 0.0
        assumptions.hidden = max(known, cut_short)
        noise, _ = measure_noise(self.evaluator, y, gap)
        assumptions.hidden = max(known, cut_short, 2 * noise)
        kinks = measure_kinks(self.evaluator, y, gap)
        assumptions.hidden = max(known, 2 * max(noise, kinks.noise) + kinks.hidden)

    def check(self, before: Point) -> None:
        """Hold the calls made since y was ``before`` against the assumptions and the bounds."""
        options, assumptions, target = self.options, self.assumptions, self.iterate.target
        if not assumptions.review(before, self.iterate.y, target, self.lead.report().accuracy):
            self._contradicted(before)
        y = self.iterate.y
        if not self.iterate.feasible:  # its objective may be below the optimal value
            return
        highest = y.objective + PENALTY_MARGIN * y.terms.penalty
        ceiling = highest + IN_NOISE * self.noise + assumptions.slack + target
        if options.optimal_value is not None and options.optimal_value > ceiling:
            self.context.warn(Notice.WRONG_VALUE)
            options.optimal_value = None
        excess = self.best - highest
        if not (assumptions.convex and excess > self.noise + assumptions.noise):
            return
        assumptions.check_reference()
        if not assumptions.explains(excess, y):
            self.best = -math.inf
            if options.radius is None or self.evaluator.terms.terms:
                self._contradicted(y)
            else:
                self.context.warn(Notice.WRONG_RADIUS)
                options.radius = None

    def doubt_multipliers(self, for_good: bool) -> None:
        """Drop all that was built on them."""
        self.best = -math.inf
        if for_good:
            self.assumptions.check_reference()  # a term may have been added
            self.evaluator.contradiction, self.evaluator.suspect = 0.0, None
            self.lead.stop_smoothing()
        elif self.evaluator.memory:
            self.evaluator.memory.clear()

    def _contradicted(self, before: Point) -> None:
        """Multipliers and a reading assume more than convexity, so they take the blame first."""
        if self.evaluator.terms.terms and self.assumptions.convex:
            self.doubt_multipliers(for_good=True)
        elif self.assumptions.convex and self.evaluator.oracle.reader.found:
            raise Misread(before.F)
        elif self.assumptions.convex:
            self.assumptions.refute()
        self.lead.drop_cuts(before if before.smoothed_F == before.F else self.iterate.y)

    def _raise_to(self, bound: float, duals: Tensor | None) -> None:
        if bound > self.best:
            self.best, self.duals = bound, duals

    def _from_memory(
        self, y: Point, step: float, accuracy: float, target: float, ball: Ball
    ) -> None:
        bound = self.certifier.from_memory(y, step, accuracy, target, ball)
        self._raise_to(bound, self.certifier.duals)
        self.tried_at = self.evaluator.calls

    def _hopeless(self, accuracy: float, target: float, ball: Ball) -> bool:
        certifier = self.certifier
        if ball or (certifier.possible and not certifier.needs_dual_feasibility):
            return False
        return not (certifier.possible or certifier.unpenalised) or accuracy > NEAR * target

    def _from_mix(self, mix: Mix, target: float, ball: Ball) -> None:
        y, waited, certifier = mix.y, self.evaluator.calls - self.tried_at, self.certifier
        if waited < CALLS_PER_BOUND or self._hopeless(mix.accuracy, target, ball):
            return
        if certifier.memory:
            self._from_memory(y, mix.reach, mix.accuracy, target, ball)
        else:
            self._raise_to(certifier.from_cuts([mix.cut, y.cut], y.x, mix.reach, ball), None)
            self.tried_at = self.evaluator.calls

    def _from_tangent(self, report: Report, target: float, ball: Ball) -> None:
        assert report.tangent
        point, aim = report.tangent.point, report.accuracy
        certifier, calls = self.certifier, self.evaluator.calls
        if self._hopeless(aim, target, ball):
            return
        step, near, age = 1 / report.L, aim <= target, calls - self.begun
        if near and not certifier.intercepts:
            self._raise_to(certifier.from_cuts([point.cut], point.x, step, ball), point.duals)
        wait = max(CALLS_PER_BOUND, age // AGE_PER_BOUND)
        # Beside a norm the tangent gets there first, and with no penalty the probes do.
        mixes = bool(ball) or (certifier.possible and not certifier.needs_dual_feasibility)
        if mixes and calls - self.tried_at >= wait and point.objective - self.best > target:
            self._from_memory(point, step, aim, target, ball)
        if not (near and (free := certifier.intercepts)) or point.objective - self.best <= target:
            return
        rested = self.probed_at == self.begun or calls - self.probed_at >= REST * free.most_probes
        worth_it = certifier.possible or free.most_probes <= max(age, FEW_PROBES)
        due = rested or report.settled  # a settled run may be about to end
        if due and worth_it and calls + free.most_probes < self.evaluator.oracle.limit:
            self._raise_to(certifier.from_probes(report.tangent, target), point.duals)
            if self.evaluator.calls > calls:
                self.probed_at = self.evaluator.calls

    def save(self, record: Record) -> None:
        super().save(record)
        if self.duals is not None:
            record.own["duals of the bound"] = self.duals

    def load(self, record: Record) -> None:
        super().load(record)
        self.duals = record.own.get("duals of the bound")
