"""The method of multipliers, around the quasi-Newton search.

In each round the search minimises F with its named kinks smoothed. Then the multipliers' centres
move to where they are, and σ adapts. Every call still gives a true value and a true cut.
"""

from __future__ import annotations

import math

from ..oracle.call import Mode
from ..oracle.memory import ROOM
from ..saved import keys
from .base import Reason, Report, StepResult, Task, Workspace
from .quasi_newton.search import ROUGH
from .quasi_newton.step import UNDERSTATEMENT, QuasiNewtonStep

# A round ends once a step predicts less than this share of the proximal term, and the
# gradient is down to this share. The first alone ends rounds too soon as σ grows.
SMALL_GAIN, SMALL_GRADIENT = 0.2, 0.5
QUICK = 6  # steps. After a round this short σ doubles; too large a σ makes F rough again
# A round also ends once the linearisation error has shrunk this much: σ was for another scale.
SHRUNK = 8
MOST_SETBACKS = 6  # rounds in a row that end in roughness, which no named kink can explain
NEGLIGIBLE = 0.01  # of the target: a misfit of smoothed values that no proof would notice
NESTED = 4  # times the linearisation error: the largest misfit that nested kinks explain
MISFIT = 0.1  # of a step's predicted gain. Nested kinks are off by less once σ is large enough
BALANCE = 100  # σ grows only while the relative gradient is within this many relative violations


class MultiplierStep(QuasiNewtonStep):
    NAME, SECTION = "multipliers", "smoother"
    KEYS = keys("begun steps first_gradient setbacks", first_shortfall="first_linearisation_error")
    MODE = Mode.SMOOTHED

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.multipliers = self.evaluator.multipliers
        self.begun = 0  # the call at which it last took the lead
        self.steps = 0  # in this round
        self.first_gradient = self.first_linearisation_error = math.inf
        self.setbacks = 0
        self.found_misfit = False  # in the turn that is under way

    def suits(self, reason: Reason, before: Report) -> bool:
        allowed = self.context.options.smoothing and self.multipliers.usable
        # Nothing else holds constraints well, so they keep their multipliers on a nonconvex F too.
        many_kinks = self.multipliers.entries > self.workspace.rows and self.assumptions.convex
        needed = self.evaluator.constrained or many_kinks
        return super().suits(reason, before) and allowed and needed

    def start(self, before: Report) -> None:
        self.evaluator.reset_roughness()
        self.search.start(self.iterate.y, before.L, self.MODE)
        self.begun = self.evaluator.calls
        self.setbacks = 0
        self.multipliers.request_round()

    def advance(self, task: Task) -> StepResult:
        self.found_misfit = False
        reason = super().advance(task).reason
        return StepResult(reason, self.found_misfit)

    def _note_misfit(self, fatal: bool) -> None:
        """The count rises at once, because the calls that follow in this turn depend on it."""
        self.found_misfit = True
        self.multipliers.count_misfit(fatal)

    def report(self) -> Report:
        report = super().report()
        accuracy = max(report.accuracy, report.point.F - report.point.smoothed_F)
        return report._replace(
            accuracy=accuracy, likely_gap=UNDERSTATEMENT * accuracy, smooth=False
        )

    def stalled(self) -> Reason:
        """The cuts get their chance, unless there are constraints, which they hold poorly."""
        return Reason.START if self.evaluator.constrained else Reason.ROUGH

    def penalty_weights_changed(self) -> None:
        search = self.search
        search.reevaluate(self.evaluator.value(search.point.x, mode=self.MODE))
        self.iterate.offer(search.point)

    def _cuts_suffice(self) -> bool:
        """A cut pins down about one kink, and no more kinks meet than x has entries."""
        rows = self.workspace.rows
        if self.evaluator.constrained:  # under cuts, only the exact penalty would enforce them
            return False
        if self.evaluator.space.size <= rows:
            return True
        if self.evaluator.calls - self.begun < rows:  # the active set has not settled
            return False
        return self.evaluator.numbers(self.evaluator.call.count_active_kinks())[0] <= ROOM * rows

    def before_turn(self) -> bool:
        """Begin a round, unless one is under way. False if the smoothed F is of no use."""
        search = self.search
        if self.multipliers.centers_moved:
            point = self.evaluator.value(search.point.x, remember=True, mode=self.MODE)
            if point.terms.faults or math.inf == point.F:
                self._note_misfit(fatal=True)
                return False
            search.reevaluate(point)
            self.multipliers.begin_round()
            self.steps = 0
            self.first_gradient, self.first_linearisation_error = (
                self._gradient(),
                point.terms.linearisation_error,
            )
        return True

    def after_step(self, moved: bool) -> bool:
        """End the round if it is done. False once the cuts should take over."""
        search, evaluator = self.search, self.evaluator
        self.steps += 1
        tolerance = self.allowances.slack + NEGLIGIBLE * self.iterate.target
        if self.assumptions.convex and search.misfit > max(
            MISFIT * search.predicted_decrease if moved else 0.0, tolerance
        ):
            # A gradient that was rescaled by hand misses by more, and its cuts are false.
            summary = search.point.terms
            explained = search.misfit <= NESTED * (
                summary.linearisation_error + summary.proximal_term
            )
            self._note_misfit(fatal=not explained)
            return self.multipliers.usable and self._next_round(2.0)
        if not moved or (evaluator.roughness > ROUGH and self.assumptions.convex):
            if self._cuts_suffice():
                return False
            self.setbacks += 1
            evaluator.reset_roughness(ROUGH / 2)
            return self.setbacks <= MOST_SETBACKS and self._next_round(0.5)
        small = search.predicted_decrease <= SMALL_GAIN * search.point.terms.proximal_term
        if small and self._gradient() <= SMALL_GRADIENT * self.first_gradient:
            self.setbacks = 0
            return self._next_round(2.0 if self.steps <= QUICK else 1.0)
        shrunk = search.point.terms.linearisation_error < self.first_linearisation_error / SHRUNK
        return not shrunk or self._next_round(SHRUNK / 2)

    def _next_round(self, factor: float) -> bool:
        may_stiffen, rows = False, self.evaluator.constraints
        if self.evaluator.constrained:
            point, (size,) = self.search.point, self.evaluator.lengths(self.search.point.x)
            # A larger σ helps feasibility and hurts stationarity, so it waits while that lags.
            feasibility = point.terms.distance / max(size, rows.length)
            may_stiffen = self._gradient() / rows.slope <= BALANCE * feasibility
            if not may_stiffen and point.terms.penalty > point.terms.linearisation_error / 2:
                factor = min(factor, 1.0)
        self.multipliers.recentre(self.evaluator.call.arguments, may_stiffen)
        if factor != 1:
            self.multipliers.scale_sigma(factor)
            self.search.stiffen(factor)  # the curvature at the kinks is σ
        return self.before_turn()

    def _gradient(self) -> float:
        return self.evaluator.gradient_length(self.search.point, 1 / self.search.L)
