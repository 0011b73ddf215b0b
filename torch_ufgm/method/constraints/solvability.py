"""Looks for evidence that a constrained problem has no solution. Slow progress is no evidence.

On an infeasible problem the multipliers grow without bound. Once they are large, ``separation.py``
tries to prove that no point within a great distance is feasible. On an unbounded problem the
iterates run off. Once they have gone far, one call much further along their direction shows
whether the objective keeps falling on a feasible ray.
"""

from __future__ import annotations

import math

from ..lead import Lead
from ..notices import UNBOUNDED
from ..oracle.point import Point
from ..saved import Saved, keys
from .separation import Separation

# In float32, constraints count as infeasible if no point within this many times the problem's size
# meets them. No solver can tell a set that lies further off from none. Raising it makes the verdict
# safer, until rounding prevents the proof.
FAR_IN_FLOAT32 = 1e3

# In float64, constraints count as infeasible if no point within this many times the problem's size
# meets them. Raising it makes the verdict safer, until rounding prevents the proof.
FAR_IN_FLOAT64 = 2.5e5

# A dtype counts as float64 if its machine epsilon is below this. Raising it past float32's would
# ask that dtype for a proof that it cannot give.
FLOAT64_EPS_LIMIT = 1e-10

# After a check that found nothing, the multipliers or the distance moved must grow by this factor
# before the next. Raising it spends fewer calls on checks, and delays the verdict.
GROWTH_BETWEEN_CHECKS = 4

# Multipliers suggest infeasibility above this many times their first guess. The first search waits
# until they exceed that by the factor GROWTH_BETWEEN_CHECKS. Raising it delays that search.
SUSPICIOUS = 16

# The calls that a search for a proof of infeasibility may always take. Raising it proves harder
# cases sooner, and costs more on feasible problems.
LEAST_SEARCH_CALLS = 24

# A search may also take the run's calls divided by this. Raising it shortens late searches.
RUN_CALLS_PER_SEARCH_CALL = 8

# A violation within this many units in the last place of x may be no more than the rounding of the
# data, and starts no search. Raising it overlooks constraints that conflict by more.
RESOLVED_ULPS = 1e3


class Solvability(Saved):
    """Decides when to check for an infeasible or an unbounded problem, and holds the verdict."""

    SECTION = "feasibility"
    KEYS = keys("infeasible", pull="checked_multiplier", distance="checked_distance")

    def __init__(self, lead: Lead) -> None:
        self.lead = lead
        self.evaluator = lead.evaluator
        self.space = self.evaluator.space
        self.eps = lead.iterate.finfo.eps
        # A distance counts as infinite beyond this many times the problem's size.
        self.far = FAR_IN_FLOAT64 if self.eps < FLOAT64_EPS_LIMIT else FAR_IN_FLOAT32
        self.checked_multiplier = 0.0  # the multipliers' size at the last search
        self.checked_distance = 0.0  # from the start, at the last check for a ray
        self.infeasible = False  # a search has proved it

    def look(self) -> bool:
        """Make the checks that are due. Returns whether the problem is infeasible.

        Raises:
            RuntimeError: if the problem is unbounded.
        """
        rows = self.evaluator.constraints
        point = self.lead.report().point
        moved, x_length = self.evaluator.lengths(point.x - self.lead.context.anchor, point.x)
        if moved > max(self.far * rows.length, GROWTH_BETWEEN_CHECKS * self.checked_distance):
            self._check_bounded(point, moved)
            self.checked_distance = moved
        size = max(x_length, rows.length)
        is_violated = point.terms.distance > RESOLVED_ULPS * self.eps * size
        if not (is_violated and self.lead.assumptions.convex):
            return False
        self._search_if_due(point, size)
        return self.infeasible

    def _search_if_due(self, point: Point, size: float) -> None:
        """Try to prove infeasibility, if the multipliers at the point have grown enough."""
        terms = point.terms
        # This is ⟨α, r⟩ per unit of distance, which has the units of the objective's slope.
        multiplier = (terms.penalty - terms.linearisation_error) / terms.distance
        suspicious = SUSPICIOUS * self.evaluator.constraints.slope
        if multiplier > GROWTH_BETWEEN_CHECKS * max(suspicious, self.checked_multiplier):
            calls = max(LEAST_SEARCH_CALLS, self.lead.workspace.age // RUN_CALLS_PER_SEARCH_CALL)
            search = Separation(self.evaluator, point.x, size)
            self.infeasible = search.reaches(self.far * size, point.duals, calls)
            self.checked_multiplier = multiplier

    def _check_bounded(self, point: Point, moved: float) -> None:
        """Call far along the run's direction. Raise if that is feasible and the fall goes on."""
        stretch = self.far**2  # the call is this many times as far from the start as the point
        x = self.space.start(self.lead.context.anchor.lerp(point.x, stretch))
        with self.evaluator.call.forcing({}):
            end = self.evaluator.value(x)
        fall = self.lead.iterate.first_F - point.reported
        is_feasible_ray = end.terms.distance <= math.sqrt(self.eps) * stretch * moved
        keeps_half_the_rate = end.reported < point.reported - stretch * fall / 2
        if fall > 0 and is_feasible_ray and keeps_half_the_rate:
            raise RuntimeError(UNBOUNDED.format(point.reported))
