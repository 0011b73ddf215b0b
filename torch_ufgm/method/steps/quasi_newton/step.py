"""Proximal L-BFGS on F itself, as a kind of step that can lead a run.

Each turn takes a few steps of the search in ``search``, and offers their points as the iterate y.
It gives up the lead once F turns out to be nonsmooth. The method of multipliers extends this class,
and runs the same search on a smoothed F.
"""

from __future__ import annotations

from ...oracle.call import Mode
from ...saved import Record
from ..base import Reason, Report, Step, StepResult, Tangent, Task, Workspace
from .pairs import Pairs
from .search import MAX_ROUGHNESS, Search, room_for_pairs

# The closure calls in one iteration, as many as a step of the paper's method takes. Raising it
# makes iterations longer and fewer, for the same calls.
CALLS_PER_TURN = 3

# The gap is often this many times the decrease that a step predicts. Raising it makes the rest of
# the run assume that more is left to gain.
GAP_PER_PREDICTED_DECREASE = 16


def _build_search(workspace: Workspace) -> Search | None:
    """Return the run's search, or None if the memory has no room for a pair."""
    evaluator = workspace.context.evaluator
    if not (evaluator.store and workspace.rows):
        return None
    capacity = room_for_pairs(workspace.rows, evaluator.space)
    if not capacity:
        return None
    pairs = Pairs(evaluator.store, capacity, evaluator.oracle)
    return Search(evaluator, workspace.context.allowances, pairs)


class QuasiNewtonStep(Step):
    """Leads where F is smooth or nonconvex."""

    NAME = "quasi_newton"
    SECTION = "search"
    MODE = Mode.PLAIN  # of its closure calls

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._search = workspace.shared(_build_search)

    @property
    def search(self) -> Search:
        """The search, which exists whenever this step suits the problem."""
        assert self._search
        return self._search

    def suits(self, reason: Reason, before: Report) -> bool:
        return self._search is not None

    def start(self, before: Report) -> None:
        self.evaluator.reset_roughness()
        y = self.iterate.y
        # With a memory of cuts, the last leader's L can be far too small for a gradient step. So L
        # is raised until the first step predicts no more than that leader's accuracy.
        gradient_norm = self.evaluator.gradient_length(y, 1 / before.L)
        L = max(before.L, gradient_norm**2 / (2 * before.accuracy))
        self.search.start(y, L, self.MODE)

    def advance(self, task: Task) -> StepResult:
        search = self.search
        assumptions = self.assumptions
        end_of_turn = self.evaluator.calls + CALLS_PER_TURN
        keeps_lead = self.before_turn()
        while keeps_lead and self.evaluator.calls < end_of_turn:
            moved = search.step(task.space, project=not assumptions.convex_domain, mode=self.MODE)
            if moved and not search.point.terms.faults:
                self.context.tally.count_backtracks(search.rejected)
                self.iterate.offer(search.point)
            keeps_lead = self.after_step(moved)
            if assumptions.convex and self.has_contradiction():
                break
        return StepResult(Reason.NONE if keeps_lead else Reason.ROUGH)

    def before_turn(self) -> bool:
        """Prepare the search for a turn, and return whether to keep the lead."""
        return True

    def after_step(self, moved: bool) -> bool:
        """Return whether to keep the lead, after a line search that ``moved`` or found nothing."""
        if not moved:
            return False
        # Cuts are of little use on a nonconvex F, so there the search leads while it can.
        return self.evaluator.roughness <= MAX_ROUGHNESS or not self.assumptions.convex

    def report(self) -> Report:
        search = self.search
        return Report(
            search.point,
            accuracy=search.predicted_decrease,
            likely_gap=GAP_PER_PREDICTED_DECREASE * search.predicted_decrease,
            L=search.L,
            distance=search.distance,
            smooth=True,
            tangent=Tangent(search.point, search.diagonal, self.MODE),
        )

    def y_replaced(self) -> None:
        self.search.start(self.iterate.y, self.search.L, self.MODE)

    def penalty_weights_changed(self) -> None:
        self.search.reevaluate(self.evaluator.value(self.search.point.x))

    def stop(self) -> None:
        self.search.stop()

    def save(self, record: Record) -> None:
        super().save(record)
        if self._search:
            self._search.save(record)

    def load(self, record: Record) -> None:
        super().load(record)
        if self._search:
            self._search.load(record)
