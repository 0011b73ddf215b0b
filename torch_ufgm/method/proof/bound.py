"""The run's lower bound: when to try for a better one, and whether the iterate contradicts it.

``certificate.py`` computes a bound, min(ℓ + Ψ) for a mix ℓ of cuts. That takes time and sometimes
closure calls, so this module schedules the tries and keeps the highest result. The proved gap is

    gap = F(y) + Ψ(y) − (highest bound − allowances for noise).

A try changes more than the bound. It checks the memory's cuts against F at y, which may widen their
errors and note a contradiction in the evaluator. It marks the cuts that it mixes as used, so the
memory keeps them longer. Its subproblems spend the memory's allowance of Newton steps, and its
closure calls may add cuts. Later steps use that memory, so the schedule affects the iterates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...status import Outcome
from ..context import Context
from ..iterate import Iterate
from ..oracle.point import Point
from ..saved import Record, Saved, keys
from ..steps.base import Mix, Report, Tangent, Task
from .certificate import Certifier
from .minimum import Ball

# The fewest closure calls between two bounds from mixes of cuts. One costs about as much as a step
# on the memory. Raising it saves time, and delays a certificate.
CALLS_PER_BOUND = 16

# Beside quasi-Newton steps such a bound is expensive, so the wait is also at least the run's calls
# divided by this. Raising it makes those bounds more frequent.
AGE_PER_BOUND = 2

# After probes that gave no proof, the next wait for this many times the calls that probes may take.
# Raising it wastes fewer calls on failed probes, and delays those that would succeed.
PROBE_PAUSE = 2

# With no penalty, probes may take this many calls, or as many as the run has made. Raising it lets
# short runs on larger problems try for a proof.
FEW_PROBES = 80

# At a point that slightly violates a constraint, F may be below the optimum by this many times its
# penalty. Raising it makes a wrong bound harder to detect on constrained problems.
PENALTY_MARGIN = 1000

# A bound that can be finite only near a minimiser is tried once the steps' accuracy is within this
# many targets. Raising it starts the tries earlier, when more of them fail.
NEAR_TARGETS = 16

# Once their accuracy is within this many targets, steps use the scaled-down Ψ, whose minimiser
# gives a finite bound. Raising it makes them switch earlier.
SCALE_DOWN_TARGETS = 1000


class Contradictions(NamedTuple):
    """What the objective at y says against the lower bounds. The run decides what follows."""

    optimal_value_is_wrong: bool = False  # the objective is clearly below the user's value
    excess: float = 0.0  # of the cuts' bound over the objective, if the allowances do not cover it


NO_CONTRADICTIONS = Contradictions()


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
        """The bound that can be claimed, with allowances for noise; -inf if there is none."""
        y = self.iterate.y
        if math.isnan(y.psi) or not self.assumptions.convex:
            return -math.inf
        return self.allowances.lowered(self.best, self.hints.optimal_value, y)

    @property
    def gap(self) -> float:
        """How far the objective at y is above the optimal value at most."""
        bound = self.lower_bound
        return self.iterate.y.objective - bound if bound > -math.inf else math.inf

    @property
    def suffices(self) -> bool:
        """Whether the gap is within the target, at a point that meets the constraints."""
        iterate = self.iterate
        target = iterate.target
        if not (self.gap <= target and iterate.feasible):
            return False
        # A point that violates a constraint slightly can still lie far below the optimum.
        below_optimum = self.best - iterate.y.objective > target + 2 * iterate.error
        return not below_optimum

    def task(self, report: Report) -> Task:
        """What the proof asks of the next step, given the leader's last report."""
        space = self.evaluator.space
        proving = self.context.tally.outcome is Outcome.RUNNING and self.assumptions.convex
        if proving and report.tangent and self.certifier.needs_dual_feasibility:
            target = self.iterate.target
            if report.accuracy <= SCALE_DOWN_TARGETS * target:
                space = self.certifier.scaled_down(self.iterate.y, target)
        return Task(self.gap, space)

    def improve(self, report: Report) -> None:
        """Try for a higher bound from the leader's report, if a try is due. Ψ must have a value."""
        if not self.assumptions.convex:
            return
        target = max(self.iterate.target, self.iterate.error)
        radius = self.hints.radius
        ball = None if radius is None else Ball(self.context.anchor, radius)
        if report.tangent:
            self._from_tangent(report.tangent, report, target, ball)
        elif report.mix:
            self._from_mix(report.mix, target, ball)

    def findings(self) -> Contradictions:
        """Compare the objective at y with the bounds, neither of which may lie above it."""
        if not self.iterate.feasible:  # an infeasible point can lie below the optimum
            return NO_CONTRADICTIONS
        y = self.iterate.y
        highest = y.objective + PENALTY_MARGIN * y.terms.penalty
        given = self.hints.optimal_value
        value_is_wrong = (
            given is not None and given > self.allowances.raised(highest, y) + self.iterate.target
        )
        excess = self.best - highest
        bound_is_too_high = self.assumptions.convex and excess > self.allowances.of_gap(y)
        return Contradictions(value_is_wrong, excess if bound_is_too_high else 0.0)

    def withdraw(self) -> None:
        """Give up the bound, because something that it rests on has turned out false."""
        self.best = -math.inf

    def _raise_to(self, bound: float, duals: Tensor | None) -> None:
        if bound > self.best:
            self.best = bound
            self.duals = duals

    def _may_succeed(self, accuracy: float, target: float, ball: Ball | None) -> bool:
        """Whether a finite bound is likely enough, while the steps work at this accuracy."""
        certifier = self.certifier
        if ball or certifier.finite_for_all_slopes:
            return True
        too_early = accuracy > NEAR_TARGETS * target
        return (certifier.possible or certifier.unpenalised) and not too_early

    def _from_mix(self, mix: Mix, target: float, ball: Ball | None) -> None:
        """Try for a bound while the paper's step leads."""
        waited = self.evaluator.calls - self.tried_at
        if waited < CALLS_PER_BOUND or not self._may_succeed(mix.accuracy, target, ball):
            return
        if self.certifier.memory:
            self._from_memory(mix.y, mix.reach, mix.accuracy, target, ball)
        else:
            bound = self.certifier.from_pair(mix.cut, mix.y.cut, mix.y.x, mix.reach, ball)
            self._raise_to(bound, duals=None)
            self.tried_at = self.evaluator.calls

    def _from_tangent(
        self, tangent: Tangent, report: Report, target: float, ball: Ball | None
    ) -> None:
        """Try for a bound while a step for a smooth F leads. The cheapest sources come first."""
        if not self._may_succeed(report.accuracy, target, ball):
            return
        certifier = self.certifier
        point = tangent.point
        calls = self.evaluator.calls
        step = 1 / report.L
        is_accurate = report.accuracy <= target
        if is_accurate and not certifier.free_entries:
            self._raise_to(certifier.from_cut(point.cut, point.x, step, ball), point.duals)

        # Beside a norm the tangent gives a bound sooner than a mix. With no penalty, probes do.
        mix_helps = ball or certifier.finite_for_all_slopes
        wait = max(CALLS_PER_BOUND, (calls - self.begun) // AGE_PER_BOUND)
        if mix_helps and calls - self.tried_at >= wait and point.objective - self.best > target:
            self._from_memory(point, step, report.accuracy, target, ball)

        is_proved = point.objective - self.best <= target
        if is_accurate and not is_proved and self._probes_are_due(calls, report.settled):
            self._raise_to(certifier.from_probes(tangent, target), point.duals)
            if self.evaluator.calls > calls:
                self.probed_at = self.evaluator.calls

    def _from_memory(
        self, y: Point, step: float, accuracy: float, target: float, ball: Ball | None
    ) -> None:
        bound = self.certifier.from_memory(y, step, accuracy, target, ball)
        self._raise_to(bound, self.certifier.duals)
        self.tried_at = self.evaluator.calls

    def _probes_are_due(self, calls: int, settled: bool) -> bool:
        """Whether to probe along the free entries. A ``settled`` run may be about to end."""
        if not self.certifier.free_entries:
            return False
        cost = self.certifier.free_entries.most_probes
        has_paused = self.probed_at == self.begun or calls - self.probed_at >= PROBE_PAUSE * cost
        worth_it = self.certifier.possible or cost <= max(calls - self.begun, FEW_PROBES)
        fits_budget = calls + cost < self.evaluator.oracle.limit
        return (has_paused or settled) and worth_it and fits_budget

    def save(self, record: Record) -> None:
        super().save(record)
        if self.duals is not None:
            record.own["duals of the bound"] = self.duals

    def load(self, record: Record) -> None:
        super().load(record)
        self.duals = record.own.get("duals of the bound")
