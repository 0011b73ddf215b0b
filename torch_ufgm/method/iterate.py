"""The iterate y, its target, and the paper's method from restart to restart."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ..options import DEFAULT_EPS
from .backbone import MAX_BACKTRACKS, Backbone
from .context import Context
from .restarts import Adaptive, halving
from .step import Epoch, Point

AS_GOOD_AS_ZERO = 1e-10  # an objective counts as zero below this share of its first value,
ZERO_ROUNDINGS = 16  # or within this many of its own roundings


class Epochs:
    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.options, self.tally = context.options, context.tally
        self.evaluator, self.assumptions = context.evaluator, context.assumptions
        self.space, self.finfo = self.evaluator.space, torch.finfo(y.x.dtype)
        self.scale, self.first_F = scale, y.reported  # x₀'s length, or 1; its objective
        self.backbone = Backbone(self.evaluator, True, scale)
        self.current, self.restarts, self.L0 = Epoch.at(y, 1.0, 1.0), Adaptive(y.objective), 1.0
        self.monotone = False  # with no memory y can rise, which a fresh start must not cost

    @property
    def y(self) -> Point:
        return self.current.y

    @property
    def target(self) -> float:
        """A purely relative target has a floor, for an objective that cannot be told from zero."""
        y, size = self.y, abs(self.first_F)
        # A start may be absurdly high, as under an exponential, so its share is capped.
        zero = max(min(AS_GOOD_AS_ZERO * size, DEFAULT_EPS), ZERO_ROUNDINGS * y.cut.error)
        floor = max(self.finfo.eps**2 * size, self.finfo.tiny, zero * (abs(y.reported) <= zero))
        return self.options.target(y.reported, floor)

    @property
    def feasible(self) -> bool:
        return self.y.named.violation <= self.options.max_violation

    @property
    def goal(self) -> float:
        """The accuracy to work for: the target, or what will also bring the violation down."""
        named = self.y.named
        if self.feasible or not named.penalty:
            return self.target
        return min(self.target, named.penalty * self.options.max_violation / named.violation / 4)

    @property
    def least_eps(self) -> float:
        """The smallest accuracy that is worth aiming at."""
        return max(self.y.cut.error / 16, self.goal * self.finfo.eps, self.assumptions.noise)

    @property
    def adaptive(self) -> bool:
        """Whether restarts follow the heuristic, and not one of the paper's two algorithms."""
        return self.options.restart and self._steering_value() is None

    def offer(self, point: Point) -> None:
        """The seam: any other step may propose a point, which becomes y if it is no worse."""
        self.current = self.current.offered(point)

    def open(self, L: float | None) -> None:
        """Start from y with a trial as long as x, whatever the objective's scale and offset."""
        y, scale = self.y, self.scale
        self.L0 = L = L or y.steepness / scale or (abs(y.psi) / scale**2 if abs(y.psi) > 0 else 1.0)
        if not self.options.restart:
            eps = self.target
        elif (value := self._steering_value()) is not None:
            eps = max((y.objective - value) / 2, self.least_eps)
        else:  # what that trial would gain if L were right
            stride = self.space.divergence(y.x, self.space.mirror(y.x, y.cut.slope, 1 / L))
            eps = max(L * self.evaluator.numbers(stride)[0], self.least_eps)
        self.current, self.restarts = Epoch.at(y, eps, L), Adaptive(y.objective)

    def resume(self, y: Point, eps: float | None = None) -> None:
        """A new epoch at y with the same L, and with the same eps unless one is given."""
        self.current = Epoch.at(y, eps or self.current.eps, self.current.L)

    def restart(self, epoch: Epoch) -> None:
        """End ``epoch`` before its time."""
        shrinks = self.options.restart and epoch.A
        eps = self.restarts.anew(epoch, self.least_eps).eps if shrinks else epoch.eps
        self.current = Epoch.at(epoch.y, eps, epoch.L)

    def step(self, interrupted: Callable[[], bool], least: float) -> tuple[Epoch, bool]:
        """The step's epoch, before any restart; and whether its line search found nothing.

        A restart does not lower eps past ``least``.
        """
        last = self.current
        epoch, rejected = self.backbone.step(last, interrupted)
        if self.monotone and last.y.objective < epoch.y.objective:
            epoch = epoch.offered(last.y)
        self.current = epoch
        if epoch.steps > last.steps:
            self.current = self._following(epoch, min(least, epoch.eps))
        self.tally.backtracks += rejected
        self.tally.restarts += self.current.steps < epoch.steps
        return epoch, rejected == MAX_BACKTRACKS

    def _following(self, epoch: Epoch, least: float) -> Epoch:
        if not self.options.restart:
            return replace(epoch, eps=self.goal)
        if (value := self._steering_value()) is not None:
            return halving(epoch, value, self.L0, self.least_eps)
        return self.restarts.after(epoch, max(least, self.least_eps))

    def _steering_value(self) -> float | None:
        """The optimal value, if it steers the restarts as in Algorithm 2."""
        steers = not self.backbone.remembers and not math.isnan(self.y.psi)
        return self.options.optimal_value if steers else None
