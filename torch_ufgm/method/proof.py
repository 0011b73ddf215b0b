"""The run's lower bound: when to try for a better one, and how much of it to claim."""

from __future__ import annotations

import math

from .certificate import Ball, Certifier
from .curvature.search import QuasiNewton
from .step import Epoch, Point

CALLS_PER_BOUND = 16  # a bound costs about as much as a step of the memory
CALLS_NEAR_THE_END = 4
NEAR = 16  # targets. From this accuracy on, a proof may be at hand
UNMEASURED = 1 / 16  # until the noise is measured, this share of the gap is set aside for it


class Proof:
    def __init__(self, certifier: Certifier) -> None:
        self.certifier, self.evaluator = certifier, certifier.evaluator
        self.best = -math.inf  # allows for rounding, but not for noise
        self.tried_at = self.probed_at = self.begun = self.evaluator.calls

    def lower_bound(self, y: Point, noise: float, measured: bool) -> float:
        """Noise counts twice: it may have raised the cuts, and lowered the value at y."""
        bound = self.best - 2 * noise
        return bound if measured else bound - UNMEASURED * abs(y.objective - bound)

    def _raise_to(self, bound: float) -> None:
        self.best, self.tried_at = max(self.best, bound), self.evaluator.calls

    def _hopeless(self, accuracy: float, target: float, ball: Ball) -> bool:
        certifier = self.certifier
        return not ball and (
            not certifier.possible or (certifier.picky and accuracy > NEAR * target)
        )

    def after_epoch_step(
        self, epoch: Epoch, weight: float, ending: bool, target: float, ball: Ball
    ) -> None:
        y, waited, certifier = epoch.y, self.evaluator.calls - self.tried_at, self.certifier
        due = waited >= (CALLS_NEAR_THE_END if ending and epoch.eps <= target else CALLS_PER_BOUND)
        if not (due and epoch.A) or self._hopeless(epoch.eps, target, ball):
            return
        step = max(epoch.A, weight)
        if certifier.memory:
            self._raise_to(certifier.from_memory(y, step, epoch.eps, target, ball))
        else:
            self._raise_to(certifier.from_cuts([epoch.model, y.cut], y.x, step, ball))

    def after_quasi_newton(
        self, search: QuasiNewton, aim: float, target: float, ball: Ball
    ) -> None:
        """Quasi-Newton steps are cheap beside a mix of cuts, so that is tried ever more rarely."""
        point, certifier, calls = search.point, self.certifier, self.evaluator.calls
        assert point
        if self._hopeless(aim, target, ball):
            return
        step, near, age = 1 / search.L, aim <= target, calls - self.begun
        if near and not certifier.intercepts:
            self.best = max(self.best, certifier.from_cuts([point.cut], point.x, step, ball))
        wait = max(CALLS_NEAR_THE_END, age // 16) if near else max(CALLS_PER_BOUND, age // 2)
        mixes = bool(ball) or not certifier.picky  # beside a norm, the tangent gets there first
        if mixes and calls - self.tried_at >= wait and point.objective - self.best > target:
            self._raise_to(certifier.from_memory(point, step, aim, target, ball))
        if near and (free := certifier.intercepts) and point.objective - self.best > target:
            # After a failure, probes get at most a third of the calls.
            rested = self.probed_at == self.begun or calls - self.probed_at >= 2 * free.count + 8
            if rested:
                self.best = max(self.best, certifier.from_probes(search, target))
                if self.evaluator.calls > calls:
                    self.probed_at = self.evaluator.calls
