"""The price of violating a constraint. It rises until the constraint holds, or plainly cannot."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..prox.jacobian import signs
from .lead import Lead
from .oracle.evaluator import Evaluator
from .oracle.point import Point
from .saved import Saved, keys
from .steps.multipliers import MultiplierStep
from .steps.paper.restarts import Adaptive
from .steps.quasi_newton.step import QuasiNewtonStep

RISE = 8
STUCK = 100  # a penalty this many times the accuracy that was reached is there to stay
RUNAWAY = 4  # a violation this many times the largest so far shows an objective running off
EASING = 0.9  # a rise was futile unless the violation then fell to this share
MOST_FUTILE = 7  # such rises in a row. The objective then counts for nothing beside the penalty
RESIDUE = 4  # roundings of a penalty that no price will remove
GLANCE = 1 / 8  # of x's length


def with_first_prices(evaluator: Evaluator, y: Point, scale: float) -> Point:
    """y again, once a second point has shown how much the objective and the constraints vary.

    A start can be on a constraint's edge, or at the objective's own minimum, and tell nothing.
    """
    space = evaluator.space
    near = y.x.add(signs(y.x), alpha=GLANCE * scale / math.sqrt(space.size))
    change = abs(
        evaluator.trial(space.start(near), y, remember=False).point.objective - y.objective
    )
    multipliers = evaluator.terms
    # A random move changes a value √n times less than the steepest would.
    multipliers.sizes = {k: size * math.sqrt(space.size) for k, size in multipliers.sizes.items()}
    multipliers.unit = (
        max(GLANCE * y.steepness * scale, change if change < math.inf else 0.0) or 1.0
    )
    return evaluator.value(y.x, remember=True)


@dataclass
class Pricing(Saved):
    SECTION, KEYS = "pricing", keys("stale record eased futile")

    stale: bool = False  # the iterates have not been evaluated at the present prices
    record: float = 0.0  # the largest violation at a rise
    eased: float = math.inf  # the violation when it last fell
    futile: int = 0

    @property
    def hopeless(self) -> bool:
        return self.futile >= MOST_FUTILE

    def adjust(self, lead: Lead) -> bool:
        """Raise the prices if that is due; whether F has changed by it."""
        smoother, evaluator = _smoother(lead), lead.evaluator
        point = smoother.search.point if smoother else lead.iterate.y
        if point and point.named.pinched and not self.stale and self._too_low(lead, point):
            evaluator.value(point.x, smoothed=bool(smoother))  # to see which constraints pinch
            self._note_rise(point.named.violation)
            evaluator.terms.raise_prices(RISE)
        if changed := self.stale:
            _evaluate_anew(lead)
            self.stale = False
        return changed

    def _too_low(self, lead: Lead, point: Point) -> bool:
        """With a high enough price, the penalty at a point is at most twice the point's gap."""
        named, noise, aim = (
            point.named,
            point.cut.error + lead.assumptions.noise,
            lead.report().accuracy,
        )
        if (
            named.violation <= lead.context.options.max_violation
            or named.penalty <= RESIDUE * noise
        ):
            return False
        if smoother := _smoother(lead):  # while its steps still lengthen, their gains say nothing
            aim = smoother.search.predicted_decrease if smoother.search.stretch == 1 else math.inf
        stays = named.penalty > STUCK * aim or aim <= noise
        return not self.hopeless and (stays or named.violation > RUNAWAY * self.record)

    def _note_rise(self, violation: float) -> None:
        self.stale, self.record = True, max(self.record, violation)
        if EASING * self.eased < violation < self.eased / EASING:
            self.futile += 1
        else:
            self.eased, self.futile = violation, 0


def _smoother(lead: Lead) -> MultiplierStep | None:
    return lead.leader if isinstance(lead.leader, MultiplierStep) else None


def _evaluate_anew(lead: Lead) -> None:
    """Go on from y at the new prices, or from the start if y has run off further than that."""
    iterate, evaluator = lead.iterate, lead.evaluator
    y = evaluator.value(iterate.y.x, remember=True)
    if ran_off := y.named.penalty > abs(iterate.first_F) + evaluator.terms.unit:
        start = evaluator.value(evaluator.space.start(lead.context.anchor), remember=True)
        y = start if (ran_off := start.objective < y.objective) else y
    iterate.resume(y, max(iterate.epoch.eps, y.named.penalty / RISE))
    lead.paper.restarts = Adaptive(y.objective)
    if smoother := _smoother(lead):
        evaluator.terms.moved = True
        if ran_off:
            smoother.search.start(y, lead.paper.L0)
    elif isinstance(lead.leader, QuasiNewtonStep):
        lead.leader.search.point = y
    if lead.guard:
        lead.guard.A = 0.0
