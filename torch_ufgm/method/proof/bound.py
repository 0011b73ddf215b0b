"""The run's lower bound: when to try for a better one, how much to claim, and when to withdraw."""

from __future__ import annotations

import math

from .certificate import Ball
from .curvature.search import QuasiNewton
from .descent import Descent
from .noise import measure_kinks, measure_noise
from .notices import Notice
from .step import Epoch, Point

CALLS_PER_BOUND = 16  # a bound costs about as much as a step of the memory
CALLS_NEAR_THE_END = 4
# Beside quasi-Newton steps a bound is dear, so it also waits for the run's age over this.
AGE_PER_BOUND, AGE_NEAR_THE_END = 2, 16
REST = 2  # after probes fail, this many times their calls pass before the next
NEAR = 16  # targets. From this accuracy on, a proof may be at hand
UNMEASURED = 1 / 16  # until the noise is measured, this share of the gap is set aside for it
IN_NOISE = 16  # roundings. A difference this small cannot be told from them


class Proof:
    def __init__(self, descent: Descent) -> None:
        self.descent, self.epochs, self.context = descent, descent.epochs, descent.context
        self.certifier, self.evaluator = self.context.certifier, self.context.evaluator
        self.assumptions, self.options = self.context.assumptions, self.context.options
        self.best = -math.inf  # allows for rounding, but not for noise
        self.interim = 0.0  # the allowance for noise at the y where the budget ran out
        self.tried_at = self.probed_at = self.begun = self.evaluator.calls

    @property
    def hidden(self) -> float:
        return max(self.assumptions.hidden, self.interim)

    @property
    def noise(self) -> float:
        """How far the objective's value at y may be off."""
        return max(self.epochs.y.cut.error, self.hidden) + self.assumptions.noise

    @property
    def lower_bound(self) -> float:
        y, noise, given = self.epochs.y, self.assumptions.noise, self.options.optimal_value
        if math.isnan(y.psi) or not self.assumptions.convex:
            return -math.inf
        bound = self.best - 2 * noise  # it may have raised the cuts, and lowered the value at y
        if not self.assumptions.measured:
            bound -= UNMEASURED * abs(y.objective - bound)
        bound = bound if given is None else max(bound, given - noise)
        return min(bound - self.hidden, y.objective - y.cut.error - noise)

    @property
    def gap(self) -> float:
        bound = self.lower_bound
        return self.epochs.y.objective - bound if bound > -math.inf else math.inf

    @property
    def suffices(self) -> bool:
        return self.gap <= self.epochs.target and self.epochs.feasible

    def improve(self) -> None:
        descent, y, radius = self.descent, self.epochs.y, self.options.radius
        if math.isnan(y.psi):
            self.context.warn(Notice.NO_VALUE)
            return
        target = max(self.epochs.target, self.noise)
        ball = None if radius is None else (self.context.anchor, radius)
        if self.assumptions.convex and (search := descent.leading_search):
            self._after_quasi_newton(search, descent.aim, target, ball)
        elif self.assumptions.convex and descent.stepped:
            self._after_paper_step(descent.stepped, target, ball)
        self.check(y)

    def survives_challenge(self) -> bool:
        """Before it is called a certificate: measure the noise, and look for a better point."""
        y = self.epochs.y
        self.assumptions.check_before_ending(y, self.gap)
        if self.suffices and self.options.optimal_value is None:
            doubt = max(self.gap, self.epochs.target / 2)  # a smaller gain could pass for noise
            self.epochs.offer(self.assumptions.challenge(y, doubt, 1 / self.descent.L))
            self.check(y)
        self.vouch_for_y()
        return self.suffices

    def vouch_for_y(self) -> float:
        """A gap rests on the value at y, as well as on the bound. Returns the rounding nearby."""
        gap = self.gap
        return self.assumptions.look_across_kinks(self.epochs.y, gap) if gap < math.inf else 0.0

    def vouch_for_now(self) -> None:
        """The same for a run that is cut short. Its noise may yet shrink, so none of it is kept."""
        y, gap = self.epochs.y, self.gap
        if gap < math.inf:
            noise, _ = measure_noise(self.evaluator, y, gap)
            self.interim = 2 * noise  # in case the calls run out
            kinks = measure_kinks(self.evaluator, y, gap)
            self.interim = 2 * max(noise, kinks.noise) + kinks.hidden

    def check(self, before: Point) -> None:
        """Hold the calls made since y was ``before`` against the assumptions and the bounds."""
        options, assumptions, target = self.options, self.assumptions, self.epochs.target
        if not assumptions.review(before, self.epochs.y, target, self.descent.aim):
            self._contradicted(before)
        y = self.epochs.y
        ceiling = y.objective + IN_NOISE * self.noise + assumptions.slack + target
        if options.optimal_value is not None and options.optimal_value > ceiling:
            self.context.warn(Notice.WRONG_VALUE)
            options.optimal_value = None
        excess = self.best - y.objective
        if not (assumptions.convex and excess > self.noise + assumptions.noise):
            return
        assumptions.check_witness()
        if not assumptions.explains(excess, y):
            self.best = -math.inf
            if options.radius is None or self.evaluator.multipliers.terms:
                self._contradicted(y)
            else:
                self.context.warn(Notice.WRONG_RADIUS)
                options.radius = None

    def doubt_multipliers(self, for_good: bool) -> None:
        """Drop all that was built on them."""
        self.best = -math.inf
        if for_good:
            self.descent.stop_smoothing()
        elif self.evaluator.memory:
            self.evaluator.memory.clear()

    def _contradicted(self, before: Point) -> None:
        """Cuts from multipliers assume more than convexity, so they take the blame first."""
        if self.evaluator.multipliers.terms:
            self.doubt_multipliers(for_good=True)
        elif self.assumptions.convex:
            self.assumptions.refute()
        self.descent.drop_cuts(before if before.smooth == before.F else self.epochs.y)

    def _raise_to(self, bound: float) -> None:
        self.best, self.tried_at = max(self.best, bound), self.evaluator.calls

    def _hopeless(self, accuracy: float, target: float, ball: Ball) -> bool:
        certifier = self.certifier
        return not ball and (
            not certifier.possible or (certifier.picky and accuracy > NEAR * target)
        )

    def _after_paper_step(self, epoch: Epoch, target: float, ball: Ball) -> None:
        ending = not self.epochs.current.A
        y, waited, certifier = epoch.y, self.evaluator.calls - self.tried_at, self.certifier
        due = waited >= (CALLS_NEAR_THE_END if ending and epoch.eps <= target else CALLS_PER_BOUND)
        if not (due and epoch.A) or self._hopeless(epoch.eps, target, ball):
            return
        step = max(epoch.A, self.epochs.restarts.weight)
        if certifier.memory:
            self._raise_to(certifier.from_memory(y, step, epoch.eps, target, ball))
        else:
            self._raise_to(certifier.from_cuts([epoch.model, y.cut], y.x, step, ball))

    def _after_quasi_newton(
        self, search: QuasiNewton, aim: float, target: float, ball: Ball
    ) -> None:
        point, certifier, calls = search.point, self.certifier, self.evaluator.calls
        assert point
        if self._hopeless(aim, target, ball):
            return
        step, near, age = 1 / search.L, aim <= target, calls - self.begun
        if near and not certifier.intercepts:
            self.best = max(self.best, certifier.from_cuts([point.cut], point.x, step, ball))
        if near:
            wait = max(CALLS_NEAR_THE_END, age // AGE_NEAR_THE_END)
        else:
            wait = max(CALLS_PER_BOUND, age // AGE_PER_BOUND)
        mixes = bool(ball) or not certifier.picky  # beside a norm, the tangent gets there first
        if mixes and calls - self.tried_at >= wait and point.objective - self.best > target:
            self._raise_to(certifier.from_memory(point, step, aim, target, ball))
        if not (near and (free := certifier.intercepts)) or point.objective - self.best <= target:
            return
        if self.probed_at == self.begun or calls - self.probed_at >= REST * free.most_probes:
            self.best = max(self.best, certifier.from_probes(search, target))
            if self.evaluator.calls > calls:
                self.probed_at = self.evaluator.calls
