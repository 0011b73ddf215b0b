"""A run on one fixed problem: advance, check, certify, decide."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from ..status import Outcome
from .context import Context
from .descent import Descent
from .evaluator import OutOfBudget
from .notices import Notice
from .proof import Proof
from .step import Point
from .stopping import Progress, patience

BLOCKED_SHARE = 0.2  # of recent trials: if more were not finite, the loss's domain is in the way
IN_NOISE = 16  # roundings. A gap this small cannot be told from them
# A target is large beside a descent of fewer than this many: if it is the default, and if not.
ROUGH_DEFAULT, ROUGH_CHOSEN = 1000, 20
FAR = 0.1  # a run that moved x by this share of its length did not start at the answer


class Run:
    def __init__(self, context: Context, descent: Descent) -> None:
        self.context, self.descent = context, descent
        self.options, self.tally = context.options, context.tally
        self.evaluator, self.assumptions = context.evaluator, context.assumptions
        self.proof = Proof(context.certifier)
        calls = self.evaluator.calls
        self.progress = Progress(calls, calls, descent.y.objective)
        self.cold = not self.tally.iteration  # a later run may well start at its answer
        self.duals_before_retry: Tensor | None = None
        self.blocked = False  # the run was short of finite trials when it last started afresh

    @property
    def y(self) -> Point:
        return self.descent.y

    @property
    def target(self) -> float:
        return self.descent.target

    def advance(self) -> None:
        """One iteration. If the closure raises, y stays where it was."""
        if self.descent.reprice():  # the objective has jumped, and the bound still holds
            calls = self.evaluator.calls
            self.progress, self.cold = Progress(calls, calls, self.y.objective), False
        before = self.descent.epoch, replace(self.descent.restarts)
        try:
            self.assumptions.check_before_step(self.y, self.tally.outcome is not Outcome.RUNNING)
            sound = self._descend()
            self.check(before[0].y)
            if sound:
                self._certify()
            self.tally.outcome = self._decide()
        except OutOfBudget:
            raise
        except BaseException:
            self.descent.epoch, self.descent.restarts = before
            raise

    def _descend(self) -> bool:
        """Take the step. False if the smoothed values in it did not fit their gradients."""
        smoother = self.descent.smoother
        strikes = smoother.strikes if smoother else 0
        self.descent.advance()
        if smoother and smoother.strikes > strikes:
            self.proof.best = -math.inf
            smoother.search.pairs.memory.clear()
            if not smoother.usable:
                self._distrust_multipliers()
            return False
        return True

    def check(self, before: Point) -> None:
        """Hold the calls made since y was ``before`` against the assumptions and the bounds."""
        if not self.assumptions.review(before, self.y, self.target, self.descent.aim):
            self._contradicted(before)
        self._check_claims()

    def _contradicted(self, before: Point) -> None:
        """Cuts from multipliers assume more than convexity, so they take the blame first."""
        if self.evaluator.multipliers.terms:
            self._distrust_multipliers()
        elif self.assumptions.convex:
            self.assumptions.refute()
        self.descent.drop_cuts(before if before.smooth == before.F else self.y)

    def _distrust_multipliers(self) -> None:
        self.proof.best = -math.inf
        if self.evaluator.memory:
            self.evaluator.memory.clear()
        self.descent.stop_smoothing()

    def lower_bound(self) -> float:
        y, assumptions, given = self.y, self.assumptions, self.options.optimal_value
        if math.isnan(y.psi) or not assumptions.convex:
            return -math.inf
        bound = self.proof.lower_bound(y, assumptions.noise, assumptions.measured)
        bound = bound if given is None else max(bound, given - assumptions.noise)
        return min(bound, y.objective - y.cut.error - assumptions.noise)

    @property
    def gap(self) -> float:
        bound = self.lower_bound()
        return self.y.objective - bound if bound > -math.inf else math.inf

    @property
    def noise(self) -> float:
        return self.y.cut.error + self.assumptions.noise

    def estimated_gap(self) -> float:
        guess = self.progress.estimate(self.evaluator.calls, self.y.objective)
        return min(max(guess, self.noise), self.gap)

    def duals(self) -> Tensor | None:
        """The constraints' multipliers: the search's, or else the mix that the last step used."""
        progress, search, memory = self.progress, self.descent.leading_search, self.evaluator.memory
        if progress.retried_at and progress.retried - progress.objective <= self.target:
            return self.duals_before_retry  # a fresh start that finds nothing only blurs them
        if search and search.point:
            return search.point.duals
        mixed = memory.mixed_duals() if memory else None
        return self.y.duals if mixed is None else mixed

    def _certify(self) -> None:
        descent, options, target = self.descent, self.options, max(self.target, self.noise)
        if math.isnan(self.y.psi):
            self.context.warn(Notice.NO_VALUE)
            return
        ball = None if options.radius is None else (self.context.anchor, options.radius)
        if self.assumptions.convex and (search := descent.leading_search):
            self.proof.after_quasi_newton(search, descent.aim, target, ball)
        elif self.assumptions.convex and descent.stepped:
            ending = not descent.epoch.A
            self.proof.after_epoch_step(
                descent.stepped, descent.restarts.weight, ending, target, ball
            )
        self.check(self.y)

    def _check_claims(self) -> None:
        """No bound may be above a value that was seen."""
        y, options, assumptions = self.y, self.options, self.assumptions
        ceiling = y.objective + IN_NOISE * self.noise + assumptions.slack + self.target
        if options.optimal_value is not None and options.optimal_value > ceiling:
            self.context.warn(Notice.WRONG_VALUE)
            options.optimal_value = None
        excess = self.proof.best - y.objective
        if not (assumptions.convex and excess > self.noise + assumptions.noise):
            return
        assumptions.check_witness()
        if not assumptions.explains(excess, y):
            self.proof.best = -math.inf
            if options.radius is None or self.evaluator.multipliers.terms:
                self._contradicted(y)
            else:
                self.context.warn(Notice.WRONG_RADIUS)
                options.radius = None

    def _decide(self) -> Outcome:
        descent, progress, calls = self.descent, self.progress, self.evaluator.calls
        ended = self.tally.outcome
        if descent.pricing.hopeless and not descent.feasible:
            return Outcome.INFEASIBLE
        if self._proved() and (ended is Outcome.CERTIFIED or self._survives_challenge()):
            return Outcome.CERTIFIED
        target = descent.goal
        progress.note(calls, self.y.objective, self.gap, descent.aim, target, self.noise)
        provable = self.assumptions.convex and (
            self.context.certifier.possible or self.gap < math.inf
        )
        if descent.smoothing or (provable and descent.leading_search):
            progress.note_aim(calls, descent.aim)
        wait = patience(
            progress.marked - progress.begun, descent.smooth, provable, self.gap < math.inf
        )
        if not descent.stuck:
            if descent.can_start_afresh and progress.wants_retry(calls, wait, target):
                self.duals_before_retry = self.duals()
                self.blocked = self.evaluator.failures > BLOCKED_SHARE
                progress.retried, progress.retried_at = progress.objective, calls
                descent.monotone = True
                descent.start_afresh()
                return Outcome.RUNNING
            aim = progress.aim if descent.smooth else descent.aim
            if not progress.has_stalled(calls, wait, aim, target, self.noise):
                return Outcome.RUNNING
        return ended if ended in (Outcome.STALLED, Outcome.PRECISION_LIMIT) else self._give_up()

    def _proved(self) -> bool:
        return self.gap <= self.target and self.descent.feasible

    def _survives_challenge(self) -> bool:
        assumptions, y = self.assumptions, self.y
        assumptions.check_before_ending(y)
        if self._proved() and self.options.optimal_value is None:
            self.descent.offer(assumptions.challenge(y, self.gap, 1 / self.descent.L))
            self.check(y)
        if survives := self._proved():
            self._weigh_target()
        return survives

    def _give_up(self) -> Outcome:
        self.assumptions.check_before_ending(self.y)
        if self.descent.stuck or self.blocked or self.evaluator.failures > 2 * BLOCKED_SHARE:
            self.context.warn(Notice.BLOCKED)
            self.progress.aim = math.inf  # short steps told nothing about the gap
        self._weigh_target()
        if not self.descent.feasible:
            self.context.warn(Notice.VIOLATED)
        in_noise = self.estimated_gap() <= IN_NOISE * self.noise
        limited = self.descent.goal < 2 * self.noise or (
            self.target < self.gap < math.inf and self.target < IN_NOISE * self.noise
        )
        return Outcome.PRECISION_LIMIT if in_noise and limited else Outcome.STALLED

    def _weigh_target(self) -> None:
        """Warn if the objective's whole scale is so small that ``eps`` says little."""
        first, y, target = self.progress.first, self.y, self.target
        times = ROUGH_DEFAULT if self.options.eps is None else ROUGH_CHOSEN
        rough = first - y.objective < times * min(self.estimated_gap(), target)
        # Without restarts eps is the paper's own parameter, and whoever sets it knows its scale.
        absolute = self.options.restart and target > self.options.rtol * abs(y.objective)
        if rough and absolute and self.cold:
            moved, size = self.evaluator.lengths(y.x - self.context.anchor, y.x)
            if moved > FAR * size or 0 < abs(first) < times * target:
                self.context.warn(Notice.LARGE_EPS)
