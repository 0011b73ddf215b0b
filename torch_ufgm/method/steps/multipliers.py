"""The method of multipliers (Hestenes, Powell), with the quasi-Newton search as its inner solver.

Each named kink or constraint is a maximum over multipliers α, which is smoothed to

    max over α of  ⟨α, r(x)⟩ − ‖α − center‖² / 2σ,

whose last part is the *proximal term*. In each *round* the search minimises the smoothed F
inexactly. Then the centers move to the maximising α, and σ adapts: a larger σ needs fewer rounds,
but makes each round's problem less smooth. Every call still gives a true value and a true cut.

A round also ends early in two cases:

- It is *rough*: the line search fails, or F is far from quadratic along its steps. Then σ falls.
- It has a *misfit*: a change of the smoothed F lies outside the slopes at the two ends of a step,
  which no convex function allows. Kinks inside other kinks can cause that. Then σ rises.
"""

from __future__ import annotations

import math

from ..oracle.call import Mode
from ..oracle.memory import ROOM
from ..saved import keys
from .base import Reason, Report, StepResult, Tangent, Task, Workspace
from .quasi_newton.search import MAX_ROUGHNESS, Search
from .quasi_newton.step import GAP_PER_PREDICTED_DECREASE, QuasiNewtonStep

# A round can end once a step predicts less than this share of the proximal term. Raising it gives
# shorter and less exact rounds.
PREDICTED_SHARE = 0.2

# A round counts as solved only once the gradient is down to this share of its norm at the round's
# start, or rounds would end too soon as σ grows. Raising it gives shorter and less exact rounds.
GRADIENT_SHARE = 0.5

# σ grows after a round of at most this many steps. Raising it grows σ more often, and too large a
# σ makes F rough again.
QUICK_ROUND_STEPS = 6

# σ is multiplied by this after a quick round or a misfit, and divided by it after a rough round.
# Raising it adapts σ faster and more coarsely.
SIGMA_FACTOR = 2.0

# A round also ends once the linearisation error has shrunk by this factor, as σ was then chosen for
# another scale. σ grows by half the factor. Raising it makes such jumps rarer and larger.
RESCALING_FACTOR = 8

# The rounds in a row that may end in roughness. More than that is not due to the named kinks.
# Raising it delays handing the lead to the cuts.
MAX_ROUGH_ROUNDS = 6

# After a rough round the measure of roughness restarts from this, halfway to its limit. Raising it
# ends the next round after fewer rough steps.
ROUGHNESS_AFTER_ROUGH_ROUND = MAX_ROUGHNESS / 2

# A misfit below this share of the target accuracy is ignored, as no proof would notice it. Raising
# it ignores more.
MISFIT_SHARE_OF_TARGET = 0.01

# A misfit below this share of a step's predicted decrease is ignored. Nested kinks are off by
# less once σ is large enough. Raising it lets them keep a smaller σ.
MISFIT_SHARE_OF_STEP = 0.1

# Nested kinks explain a misfit of up to this many times the amount by which smoothing lowers F.
# Raising it takes longer to notice a gradient that was rescaled by hand.
NESTED_MISFIT_RATIO = 4

# The constraints' σ grows only while the relative gradient is at most this many times the relative
# violation. Raising it favours feasibility over stationarity.
MAX_GRADIENT_PER_VIOLATION = 100

# While the gradient is too large for the constraints' σ to grow, the common σ cannot grow either if
# the penalty is over this share of the linearisation error. Raising it lets that σ grow more often.
DOMINANT_PENALTY_SHARE = 0.5


class MultiplierStep(QuasiNewtonStep):
    """Leads where there are constraints, or more named kinks than the memory has cuts."""

    NAME = "multipliers"
    SECTION = "smoother"
    KEYS = keys(
        "steps",
        begun="calls_at_start",
        first_gradient="first_gradient_norm",
        setbacks="rough_rounds",
        first_shortfall="first_linearisation_error",
    )
    MODE = Mode.SMOOTHED

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.multipliers = self.evaluator.multipliers
        self.calls_at_start = 0  # the count of calls when it last took the lead
        self.steps = 0  # in this round
        self.first_gradient_norm = math.inf  # at the start of this round
        self.first_linearisation_error = math.inf  # at the start of this round
        self.rough_rounds = 0  # that have ended in roughness since the last one that was solved
        self.found_misfit = False  # in the ``advance`` that is under way

    def suits(self, reason: Reason, before: Report) -> bool:
        allowed = self.context.options.smoothing and self.multipliers.usable
        many_kinks = self.multipliers.entries > self.workspace.rows and self.assumptions.convex
        # Nothing else holds constraints well, so they keep their multipliers on a nonconvex F too.
        needed = self.evaluator.constrained or many_kinks
        return super().suits(reason, before) and allowed and needed

    def start(self, before: Report) -> None:
        self.evaluator.reset_roughness()
        self.search.start(self.iterate.y, before.L, self.MODE)
        self.calls_at_start = self.evaluator.calls
        self.rough_rounds = 0
        self.multipliers.request_round()

    def advance(self, task: Task) -> StepResult:
        self.found_misfit = False
        reason = super().advance(task).reason
        return StepResult(reason, self.found_misfit)

    def report(self) -> Report:
        search = self.search
        point = search.point
        accuracy = max(search.predicted_decrease, point.F - point.smoothed_F)
        return Report(
            point,
            accuracy=accuracy,
            likely_gap=GAP_PER_PREDICTED_DECREASE * accuracy,
            L=search.L,
            distance=search.distance,
            smooth=False,
            tangent=Tangent(point, search.diagonal, self.MODE),
        )

    def stalled(self) -> Reason:
        """Hand the lead to the cuts, unless there are constraints, which they hold poorly."""
        return Reason.START if self.evaluator.constrained else Reason.ROUGH

    def penalty_weights_changed(self) -> None:
        search = self.search
        search.reevaluate(self.evaluator.value(search.point.x, mode=self.MODE))
        self.iterate.offer(search.point)

    def before_turn(self) -> bool:
        """Begin a round, unless one is under way. Return False if the smoothed F is of no use."""
        if not self.multipliers.centers_moved:
            return True
        search = self.search
        point = self.evaluator.value(search.point.x, remember=True, mode=self.MODE)
        if point.terms.faults or not point.is_finite:
            self._note_misfit(fatal=True)
            return False
        search.reevaluate(point)
        self.multipliers.begin_round()
        self.steps = 0
        self.first_gradient_norm = self._gradient_norm(search)
        self.first_linearisation_error = point.terms.linearisation_error
        return True

    def after_step(self, moved: bool) -> bool:
        """End the round if it is done. Return False once the cuts should take over."""
        search = self.search
        convex = self.assumptions.convex
        self.steps += 1
        if convex and search.misfit > 0 and search.misfit > self._tolerated_misfit(moved):
            return self._end_round_after_misfit()
        is_rough = convex and self.evaluator.roughness > MAX_ROUGHNESS
        if is_rough or not moved:
            return self._end_rough_round()
        terms = search.point.terms
        gains_little = search.predicted_decrease <= PREDICTED_SHARE * terms.proximal_term
        small_gradient = GRADIENT_SHARE * self.first_gradient_norm
        if gains_little and self._gradient_norm(search) <= small_gradient:
            self.rough_rounds = 0
            return self._next_round(SIGMA_FACTOR if self.steps <= QUICK_ROUND_STEPS else 1.0)
        if terms.linearisation_error < self.first_linearisation_error / RESCALING_FACTOR:
            return self._next_round(RESCALING_FACTOR / 2)
        return True

    def _tolerated_misfit(self, moved: bool) -> float:
        """Return the largest misfit of the last line search that is ignored."""
        unnoticed = self.allowances.of_misfit(harmless=MISFIT_SHARE_OF_TARGET * self.iterate.target)
        if not moved:
            return unnoticed
        return max(MISFIT_SHARE_OF_STEP * self.search.predicted_decrease, unnoticed)

    def _end_round_after_misfit(self) -> bool:
        """Raise σ, which mends the misfit of nested kinks. Return whether to keep the lead."""
        terms = self.search.point.terms
        explicable = NESTED_MISFIT_RATIO * (terms.linearisation_error + terms.proximal_term)
        # A gradient that was rescaled by hand misses by more, and its cuts are false.
        self._note_misfit(fatal=not self.search.misfit <= explicable)
        if not self.multipliers.usable:
            return False
        return self._next_round(SIGMA_FACTOR)

    def _note_misfit(self, fatal: bool) -> None:
        """Count a misfit at once, because the calls that follow in this turn depend on it."""
        self.found_misfit = True
        self.multipliers.count_misfit(fatal)

    def _end_rough_round(self) -> bool:
        """Lower σ, which makes F smoother. Return whether to keep the lead."""
        if self._cuts_suffice():
            return False
        self.rough_rounds += 1
        self.evaluator.reset_roughness(ROUGHNESS_AFTER_ROUGH_ROUND)
        if self.rough_rounds > MAX_ROUGH_ROUNDS:
            return False
        return self._next_round(1 / SIGMA_FACTOR)

    def _cuts_suffice(self) -> bool:
        """Return whether the memory can model all active kinks, at about one cut for each."""
        evaluator = self.evaluator
        rows = self.workspace.rows
        if evaluator.constrained:  # under cuts, only the exact penalty would enforce them
            return False
        if evaluator.space.size <= rows:  # no more kinks meet than x has entries
            return True
        if evaluator.calls - self.calls_at_start < rows:  # the active set has not settled
            return False
        (active_kinks,) = evaluator.numbers(evaluator.call.count_active_kinks())
        return active_kinks <= ROOM * rows

    def _next_round(self, sigma_factor: float) -> bool:
        """Move the centers, scale σ, and begin a round. Return whether to keep the lead."""
        search = self.search
        may_raise_sigma = False  # whether the σ of violated rows may grow
        if self.evaluator.constrained:
            # A larger σ helps feasibility and hurts stationarity, so it waits while that lags.
            may_raise_sigma = self._stationarity_keeps_up(search)
            terms = search.point.terms
            penalty_dominates = terms.penalty > DOMINANT_PENALTY_SHARE * terms.linearisation_error
            if penalty_dominates and not may_raise_sigma:
                sigma_factor = min(sigma_factor, 1.0)
        self.multipliers.recenter(self.evaluator.call.arguments, may_raise_sigma)
        if sigma_factor != 1:
            self.multipliers.scale_sigma(sigma_factor)
            search.scale_curvature(sigma_factor)  # the curvature at the kinks is σ
        return self.before_turn()

    def _stationarity_keeps_up(self, search: Search) -> bool:
        """Return whether the gradient is small beside the violation, each in its own units."""
        constraints = self.evaluator.constraints
        (x_norm,) = self.evaluator.lengths(search.point.x)
        relative_violation = search.point.terms.distance / max(x_norm, constraints.length)
        relative_gradient = self._gradient_norm(search) / constraints.slope
        return relative_gradient <= MAX_GRADIENT_PER_VIOLATION * relative_violation

    def _gradient_norm(self, search: Search) -> float:
        """Return the norm of the prox-gradient at the search's iterate."""
        return self.evaluator.gradient_length(search.point, 1 / search.L)
