"""Adjusts the weights of the exact penalty on violated constraints.

F is the loss plus Σ weightᵢ · violationᵢ over the rows of the constraints. By the theory of exact
penalties, F has the constrained minimum once every weight exceeds its row's multiplier. Much larger
weights make F needlessly steep. So the weights follow the multipliers while the leading step
estimates those. Otherwise they rise whenever a violation persists.
"""

from __future__ import annotations

import torch

from ...tensors.arrays import flat_concat
from ..lead import Lead
from ..oracle.call import Mode
from ..oracle.point import Point
from ..saved import Saved, keys
from ..tolerances import IN_NOISE

# A weight that follows its multiplier is set to this many times that. Raising it makes changes of
# the weights rarer, and F steeper.
MARGIN = 4

# The weights may fall once every one is over this many times its multiplier. A fall invalidates the
# cuts, so raising it keeps the cuts longer, with a steeper F.
TOO_HIGH = 64

# With no multipliers to follow, the weights of a violated constraint rise by this factor. Raising
# it takes fewer rises, and overshoots further.
RISE = 8

# The weights rise if the penalty is over this many times the accuracy that the steps have reached.
# Raising it waits longer for the steps to remove a violation.
PERSISTENT_PENALTY = 100

# The weights rise if the distance to the feasible set is this many times the largest at an earlier
# rise. Raising it lets the iterates get further from that set.
DISTANCE_GROWTH = 4

# How often the weights may rise, by the square of RISE, in a run that would otherwise give up.
# Raising it spends more calls on constraints that cannot be met.
MOST_LAST_RESORTS = 6

# The weights stop rising once the penalty is the largest float to this power, so that its square
# stays finite. Raising it allows higher weights, nearer to overflow.
OVERFLOW_POWER = 0.4


class PenaltyWeights(Saved):
    """Decides when the weights change. The evaluator's ``ConstraintRows`` hold them."""

    SECTION = "prices"
    KEYS = keys("stale", record="largest_distance", insisted="last_resorts")

    def __init__(self, lead: Lead) -> None:
        self.lead = lead
        self.iterate = lead.iterate
        self.evaluator = lead.evaluator
        self.allowances = lead.context.allowances
        self.stale = False  # the iterates have not been evaluated at the present weights
        self.last_resorts = 0  # rises in a run that would have given up
        self.largest_distance = self.evaluator.constraints.length  # from feasibility, at any rise

    def adjust(self) -> bool:
        """Change the weights if that is due. Returns whether F has changed."""
        if self.evaluator.constrained and not self.stale:
            self._change_if_due()
        if not self.stale:
            return False
        self.lead.resume_reweighted(self.evaluator.value(self.iterate.y.x, remember=True))
        self.stale = False
        return True

    def require_reevaluation(self) -> None:
        """Have the next ``adjust`` evaluate the iterates again, if there are constraints."""
        self.stale = self.evaluator.constrained

    def raise_as_last_resort(self) -> bool:
        """Raise the weights of a run that would give up infeasible. Returns whether they rose."""
        y = self.iterate.y
        if self.iterate.feasible or self.last_resorts >= MOST_LAST_RESORTS or not self._in_range(y):
            return False
        self.last_resorts += 1
        self._raise(y, RISE**2)
        return True

    def _change_if_due(self) -> None:
        """Follow the leading step's multipliers if it has any, or else react to the violation."""
        report = self.lead.report()
        point = report.point
        has_multipliers = report.tangent is not None and report.tangent.mode is not Mode.PLAIN
        if not has_multipliers:
            if self._too_low(point, report.accuracy):
                self._raise(point, RISE)
        elif point.terms.multiplier_ratio > 1:
            self._follow_multipliers(point, may_fall=False)
        elif 0 < point.terms.multiplier_ratio < 1 / TOO_HIGH:
            self._follow_multipliers(point, may_fall=True)

    def _follow_multipliers(self, point: Point, may_fall: bool) -> None:
        """Set each weight to ``MARGIN`` times its multiplier at the point."""
        rows = self.evaluator.constraints
        assert point.duals is not None
        duals = rows.split(point.duals.abs() / self.evaluator.call.factor)
        norms = [rows.norm(index, dual) for index, dual in enumerate(duals)]
        # A multiplier times its row's norm is the slope that the row adds to the Lagrangian. A row
        # that is slack at this point gets the weight that gives it a typical active row's slope.
        slopes = flat_concat([dual * norm for dual, norm in zip(duals, norms, strict=True)])
        active_slopes = slopes.masked_fill(slopes == 0, torch.nan)
        typical_slope = active_slopes.nanmedian().nan_to_num(rows.slope)
        self.stale = True
        for index, dual in enumerate(duals):
            weight = MARGIN * dual.maximum(typical_slope / norms[index])
            if not may_fall:
                weight = weight.maximum(rows.penalty_weight(index, dual))
            rows.set_penalty_weight(index, weight)
        if may_fall:  # the cuts need not be below the new F
            self.evaluator.drop_cuts()

    def _too_low(self, point: Point, accuracy: float) -> bool:
        """Whether the violation at the point shows that the weights are too low.

        With high enough weights, the penalty at a point is at most twice the point's gap.
        """
        terms = point.terms
        is_met = terms.violation <= self.iterate.options.max_violation
        if not self._in_range(point) or (is_met and terms.penalty <= self.iterate.target):
            return False
        persists = terms.penalty > PERSISTENT_PENALTY * accuracy
        steps_are_done = accuracy <= self.allowances.of_value(point)
        is_diverging = terms.distance > DISTANCE_GROWTH * self.largest_distance
        return persists or steps_are_done or is_diverging

    def _in_range(self, point: Point) -> bool:
        """Whether the penalty is above its rounding, and far from overflow once it is squared."""
        least = IN_NOISE * self.allowances.of_value(point)
        return least < point.terms.penalty < self.iterate.finfo.max**OVERFLOW_POWER

    def _raise(self, point: Point, factor: float) -> None:
        """Multiply the weights of each constraint that the point violates. It takes one call."""
        rows = self.evaluator.constraints
        self.evaluator.value(point.x)
        self.stale = True
        self.largest_distance = max(self.largest_distance, point.terms.distance)
        for index, values in self.evaluator.call.constraint_values.items():
            weight = rows.penalty_weight(index, values.excess)
            is_met = values.violations.amax() == 0
            rows.set_penalty_weight(index, weight.where(is_met, factor * weight))
