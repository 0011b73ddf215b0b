"""When Newton steps may take the lead.

Learning a problem with n unknowns costs n calls. So the other kinds of step first get n/4 + 16
calls, and keep the lead if at their recent linear rate they need at most n/2 more. After each turn
of Newton steps the run must double its age before the next.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...saved import Saved, keys
from ...tolerances import MOST_UNKNOWNS
from ..base import Report, Workspace

# The other kinds of step first get one call for every so many unknowns. Raising it brings Newton
# steps in sooner on large problems.
UNKNOWNS_PER_CALL = 4

# The calls that the other kinds of step get on top of those. Raising it keeps Newton steps out of
# more of the easy problems, and delays them on the hard ones.
GRACE = 16

# A run that needs at most this share of the probes' calls to finish is left alone. Raising it
# makes Newton steps rarer.
FAST_ENOUGH = 0.5

# The matrices of the size of H that Newton steps hold at once. Raising it excludes more problems.
HESSIAN_COPIES = 6

# The matrices of the size of A that Newton steps hold at once. Raising it excludes more problems.
JACOBIAN_COPIES = 3

# The bytes in each entry of those matrices, which are in float64.
ENTRY_BYTES = 8


class _Progress(NamedTuple):
    """How far the run had come at some time."""

    age: float  # in closure calls
    likely_gap: float


class Schedule(Saved):
    """Watches the run's rate, and says whether learning the problem is worth its cost."""

    SECTION = "newton"
    KEYS = keys("due halfway")

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.unknowns = workspace.context.evaluator.space.size
        # The run's age, in closure calls, from which Newton steps may lead.
        self.due = self.unknowns // UNKNOWNS_PER_CALL + GRACE
        # The fields of the ``_Progress`` at half of that age, as a checkpoint holds them.
        self.halfway: list[float] = []

    def observe(self, report: Report) -> None:
        """Note the leader's progress, until the run is half as old as ``due``."""
        age = self.workspace.age
        if 2 * age <= self.due:
            self.halfway = [age, report.likely_gap]

    def is_due(self, report: Report) -> bool:
        """Whether the problem is small, and the leader with this report has been too slow."""
        if self.workspace.age < self.due or self.unknowns > MOST_UNKNOWNS:
            return False
        return not self._ends_soon(report)

    def fits_in_memory(self, rows: float) -> bool:
        """Whether a model whose Jacobian has so many rows fits in the bytes of ``memory``."""
        n = self.unknowns
        needed = ENTRY_BYTES * n * (HESSIAN_COPIES * n + JACOBIAN_COPIES * rows)
        bytes_per_cut = n * self.workspace.iterate.y.x.element_size()
        return needed <= self.workspace.context.options.budget(bytes_per_cut)

    def begin_turn(self) -> None:
        """Put the next turn off until twice the age at which this one's probes will end."""
        self.due = 2 * (self.workspace.age + self.unknowns)

    def end_turn(self) -> None:
        """Put the next turn off until the run is at least twice as old."""
        self.due = max(self.due, 2 * self.workspace.age)

    def _ends_soon(self, report: Report) -> bool:
        """Whether the run, at its recent rate, will end well before the probes would."""
        if not self.halfway:
            return False
        earlier = _Progress(*self.halfway)
        goal = self.workspace.iterate.goal
        gap = max(report.likely_gap, goal)
        gained = math.log(earlier.likely_gap / gap) if earlier.likely_gap > gap else 0.0
        to_gain = math.log(gap / goal)
        calls_spent = self.workspace.age - earlier.age
        return calls_spent * to_gain <= FAST_ENOUGH * self.unknowns * gained
