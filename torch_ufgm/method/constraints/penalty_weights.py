"""The exact-penalty weights of the constraints. They follow the multipliers, if a step has any."""

from __future__ import annotations

import torch

from ...tensors.arrays import flat_concat
from ..lead import Lead
from ..oracle.call import Mode
from ..oracle.point import Point
from ..saved import Saved, keys
from ..tolerances import IN_NOISE

MARGIN = 4  # a weight is set to this many times its multiplier,
TOO_HIGH = 64  # and all are set anew once each is this many times its multiplier
RISE = 8  # with no multipliers to follow, they rise by this factor
STUCK = 100  # while the penalty is this many times the accuracy that was reached,
RUNAWAY = 4  # or the violation this many times the largest so far
MOST_INSISTED = 6  # times that they rise twice over, where the run would give up


class PenaltyWeights(Saved):
    SECTION, KEYS = "prices", keys("stale record insisted")

    def __init__(self, lead: Lead) -> None:
        self.lead, self.iterate, self.evaluator = lead, lead.iterate, lead.evaluator
        self.stale = False  # the iterates have not been evaluated at the present weights
        self.insisted = 0
        self.record = self.evaluator.constraints.length  # the largest distance at a rise

    def adjust(self) -> bool:
        """Change the weights if that is due; whether F has changed by it."""
        if self.evaluator.constrained and not self.stale:
            report = self.lead.report()
            point, multiplier_ratio = report.point, report.point.terms.multiplier_ratio
            if report.tangent and report.tangent.mode is not Mode.PLAIN:
                if multiplier_ratio > 1 or 0 < multiplier_ratio < 1 / TOO_HIGH:
                    self._follow(point, lower=multiplier_ratio <= 1)
            elif self._too_low(point, report.accuracy):
                self._raise(point, RISE)
        if changed := self.stale:
            self.lead.resume_reweighted(self.evaluator.value(self.iterate.y.x, remember=True))
            self.stale = False
        return changed

    def require_reevaluation(self) -> None:
        """Have the next ``adjust`` evaluate the iterates again, if there are constraints."""
        self.stale = self.evaluator.constrained

    def raise_as_last_resort(self) -> bool:
        """The run would give up with a constraint missed. Whether higher weights get a try."""
        y = self.iterate.y
        if self.iterate.feasible or self.insisted >= MOST_INSISTED or not self._in_range(y):
            return False
        self.insisted += 1
        self._raise(y, RISE**2)
        return True

    def _in_range(self, point: Point) -> bool:
        """Whether the penalty is above its rounding, and far from overflow once it is squared."""
        noise = self.lead.context.allowances.of_value(point)
        return IN_NOISE * noise < point.terms.penalty < self.iterate.finfo.max**0.4

    def _follow(self, point: Point, lower: bool) -> None:
        """Set each weight to ``MARGIN`` times its multiplier. Only with ``lower`` may any fall."""
        rows = self.evaluator.constraints
        assert point.duals is not None
        duals = dict(enumerate(rows.split(point.duals.abs() / self.evaluator.call.factor)))
        norms = {index: rows.norm(index, dual) for index, dual in duals.items()}
        # A row that is slack at this point gets the weight of a typical active one.
        slopes = flat_concat([duals[index] * norms[index] for index in duals])
        typical = slopes.masked_fill(slopes == 0, torch.nan).nanmedian().nan_to_num(rows.slope)
        self.stale = True
        for index, dual in duals.items():
            weight = MARGIN * dual.maximum(typical / norms[index])
            if not lower:
                weight = weight.maximum(rows.penalty_weight(index, dual))
            rows.set_penalty_weight(index, weight)
        if lower:  # the cuts need not be below the new F
            self.evaluator.drop_cuts()

    def _too_low(self, point: Point, accuracy: float) -> bool:
        """With high enough weights, the penalty at a point is at most twice the point's gap."""
        summary, noise = point.terms, self.lead.context.allowances.of_value(point)
        met = summary.violation <= self.iterate.options.max_violation
        if not self._in_range(point) or (met and summary.penalty <= self.iterate.target):
            return False
        stays = summary.penalty > STUCK * accuracy or accuracy <= noise
        return stays or summary.distance > RUNAWAY * self.record

    def _raise(self, point: Point, factor: float) -> None:
        rows = self.evaluator.constraints
        self.evaluator.value(point.x)
        self.stale, self.record = True, max(self.record, point.terms.distance)
        for index, values in self.evaluator.call.constraint_values.items():
            weight = rows.penalty_weight(index, values.excess)
            is_met = values.violations.amax() == 0
            rows.set_penalty_weight(index, weight.where(is_met, factor * weight))
