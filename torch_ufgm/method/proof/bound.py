"""The run's lower bound: when to try for a better one, and whether the iterate contradicts it."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...status import Outcome
from ..context import Context
from ..iterate import Iterate
from ..oracle.point import Point
from ..saved import Record, Saved, keys
from ..steps.base import Mix, Report, Task
from .certificate import Ball, Certifier

CALLS_PER_BOUND = 16  # a bound costs about as much as a step of the memory
# Beside quasi-Newton steps a bound is dear, so it also waits for the run's age over this.
AGE_PER_BOUND = 2
REST = 2  # after probes fail, this many times their calls pass before the next
FEW_PROBES = 80  # with no penalty, a proof may take this many calls, or double the run's
PENALTY_MARGIN = 1000  # F at a point that misses a constraint may be too low by this many penalties
NEAR = 16  # targets. From this accuracy on, a proof may be at hand
SCALE_DOWN_FROM = 1000  # targets. From this accuracy on, steps head for a point that gives a bound


class Findings(NamedTuple):
    """What the objective at y says against the lower bounds. The run decides what follows."""

    optimal_value_is_wrong: bool = False  # the objective is clearly below the user's value
    excess: float = 0.0  # of the cuts' bound over the objective, if the allowances do not cover it


class Proof(Saved):
    """The best lower bound so far. It may call the closure, but changes only its own state."""

    SECTION = "proof"
    KEYS = keys("begun tried_at probed_at", bound="best")

    def __init__(self, context: Context, iterate: Iterate) -> None:
        self.context = context
        self.iterate = iterate
        self.evaluator = context.evaluator
        self.assumptions = context.assumptions
        self.allowances = context.allowances
        self.hints = context.hints
        self.certifier = Certifier(self.evaluator, iterate.y.x)
        self.best = -math.inf  # allows for rounding, but not for noise
        self.duals: Tensor | None = None  # the constraints' multipliers that give that bound
        self.begun = self.evaluator.calls  # the count of calls at the start of the run
        self.tried_at = self.begun  # that count at the last bound from a mix of cuts
        self.probed_at = self.begun  # that count after the last probes

    @property
    def lower_bound(self) -> float:
        y = self.iterate.y
        if math.isnan(y.psi) or not self.assumptions.convex:
            return -math.inf
        return self.allowances.lowered(self.best, self.hints.optimal_value, y)

    @property
    def gap(self) -> float:
        bound = self.lower_bound
        return self.iterate.y.objective - bound if bound > -math.inf else math.inf

    @property
    def suffices(self) -> bool:
        """Whether the gap is within the target, at a point that meets the constraints."""
        iterate = self.iterate
        # A point that violates a constraint slightly can still lie far below the optimum.
        below_optimum = self.best - iterate.y.objective > iterate.target + 2 * iterate.error
        return self.gap <= iterate.target and iterate.feasible and not below_optimum

    def task(self, report: Report) -> Task:
        """What the proof asks of the next step, given the leader's last report."""
        target = self.iterate.target
        space = self.evaluator.space
        proving = self.context.tally.outcome is Outcome.RUNNING and self.assumptions.convex
        if proving and report.tangent and report.accuracy <= SCALE_DOWN_FROM * target:
            space = self.certifier.scaled_down(self.iterate.y, target)
        return Task(self.gap, space)

    def improve(self, report: Report) -> None:
        """Try for a higher bound from the leader's report, if a try is due. Ψ must have a value."""
        if not self.assumptions.convex:
            return
        target = max(self.iterate.target, self.iterate.error)
        radius = self.hints.radius
        ball = None if radius is None else (self.context.anchor, radius)
        if report.tangent:
            self._from_tangent(report, target, ball)
        elif report.mix:
            self._from_mix(report.mix, target, ball)

    def findings(self) -> Findings:
        """Compare the objective at y with the bounds, neither of which may lie above it."""
        if not self.iterate.feasible:  # an infeasible point can lie below the optimum
            return Findings()
        y = self.iterate.y
        highest = y.objective + PENALTY_MARGIN * y.terms.penalty
        given = self.hints.optimal_value
        value_is_wrong = (
            given is not None and given > self.allowances.raised(highest, y) + self.iterate.target
        )
        excess = self.best - highest
        bound_is_too_high = self.assumptions.convex and excess > self.allowances.of_gap(y)
        return Findings(value_is_wrong, excess if bound_is_too_high else 0.0)

    def withdraw(self) -> None:
        """Give up the bound, because something that it rests on has turned out false."""
        self.best = -math.inf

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
