"""Evidence that a constrained problem has no solution. Slow progress is none."""

from __future__ import annotations

import math

from ..lead import Lead
from ..notices import UNBOUNDED
from ..oracle.point import Point
from ..saved import Saved, keys
from .separation import Separation

# Constraints cannot be met if no point does within this many times the problem's size. No solver
# can tell a set that lies further off from none. The first is for float32.
FAR = 1e3, 2.5e5
AGAIN = 4  # after a look in vain, the pull or the distance must grow by this factor
SUSPICIOUS = 16  # times their first guess: multipliers this large are worth a look
LEAST_CALLS, SHARE = 24, 8  # a look may take so many calls, or one in so many of the run's
RESOLVED = 1e3  # roundings of x. A smaller violation may be no more than the data's rounding


class Solvability(Saved):
    SECTION, KEYS = "feasibility", keys("pull distance infeasible")

    def __init__(self, lead: Lead) -> None:
        self.lead, self.evaluator = lead, lead.evaluator
        self.space, self.eps = self.evaluator.space, lead.iterate.finfo.eps
        self.far = FAR[self.eps < 1e-10]
        self.pull = self.distance = 0.0  # at the last looks
        self.infeasible = False

    def look(self) -> bool:
        """Whether the problem is infeasible. Raises if it is unbounded."""
        rows, point = self.evaluator.constraints, self.lead.report().point
        moved, size = self.evaluator.lengths(point.x - self.lead.context.anchor, point.x)
        if moved > max(self.far * rows.length, AGAIN * self.distance):
            self._check_bounded(point, moved)
            self.distance = moved
        size, summary = max(size, rows.length), point.terms
        if not (summary.distance > RESOLVED * self.eps * size and self.lead.assumptions.convex):
            return False
        # The multipliers grow without end on an infeasible problem, and so does their pull on x.
        pull = (summary.penalty - summary.linearisation_error) / summary.distance
        if pull > AGAIN * max(SUSPICIOUS * rows.slope, self.pull):
            calls = max(LEAST_CALLS, (self.evaluator.calls - self.lead.workspace.begun) // SHARE)
            search = Separation(self.evaluator, point.x, size)
            self.infeasible, self.pull = search.reaches(self.far * size, point.duals, calls), pull
        return self.infeasible

    def _check_bounded(self, point: Point, moved: float) -> None:
        """Follow the run's direction much further: the loss must keep falling, on feasible rays."""
        anchor, stretch = self.lead.context.anchor, self.far**2
        z = self.space.start(anchor.lerp(point.x, stretch))
        with self.evaluator.call.forcing({}):
            end = self.evaluator.value(z)
        fall = self.lead.iterate.first_F - point.reported
        on_a_ray = end.terms.distance <= math.sqrt(self.eps) * stretch * moved
        if fall > 0 and on_a_ray and end.reported < point.reported - stretch * fall / 2:
            raise RuntimeError(UNBOUNDED.format(point.reported))
