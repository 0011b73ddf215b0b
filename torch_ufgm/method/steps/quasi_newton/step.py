"""The quasi-Newton search on F itself, as a kind of step."""

from __future__ import annotations

from ...oracle.call import Mode
from ...saved import Record
from ..base import Reason, Report, Step, StepResult, Tangent, Task, Workspace
from .pairs import Pairs
from .search import ROUGH, Search, room_for_pairs

TURN = 3  # calls in one iteration, as many as a step of the paper's takes
UNDERSTATEMENT = 16  # the gap is often this many times the decrease that a step predicts


def _search(workspace: Workspace) -> Search | None:
    evaluator, rows = workspace.context.evaluator, workspace.rows
    if not (evaluator.store and rows and (count := room_for_pairs(rows, evaluator.space))):
        return None
    return Search(
        evaluator,
        workspace.context.allowances,
        Pairs(evaluator.store, count, evaluator.oracle),
    )


class QuasiNewtonStep(Step):
    NAME, SECTION = "quasi_newton", "search"
    MODE = Mode.PLAIN

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._search = workspace.shared(_search)

    @property
    def search(self) -> Search:
        assert self._search
        return self._search

    def suits(self, reason: Reason, before: Report) -> bool:
        return self._search is not None

    def start(self, before: Report) -> None:
        self.evaluator.reset_roughness()
        # Beside a memory L can be far too small, and the accuracy tells what a step should gain.
        y, L = self.iterate.y, before.L
        L = max(L, self.evaluator.gradient_length(y, 1 / L) ** 2 / (2 * before.accuracy))
        self.search.start(y, L, self.MODE)

    def advance(self, task: Task) -> StepResult:
        search, assumptions, end = self.search, self.assumptions, self.evaluator.calls + TURN
        goes_on = self.before_turn()
        while goes_on and self.evaluator.calls < end:
            project = not assumptions.convex_domain
            moved = search.step(task.space, project, self.MODE)
            if moved and not search.point.terms.faults:
                self.context.tally.count_backtracks(search.rejected)
                self.iterate.offer(search.point)
            goes_on = self.after_step(moved)
            if assumptions.convex and self.has_contradiction():
                break
        return StepResult(Reason.NONE if goes_on else Reason.ROUGH)

    def before_turn(self) -> bool:
        return True

    def after_step(self, moved: bool) -> bool:
        """Cuts are of little use on a nonconvex F, so there the search leads while it can."""
        return moved and (self.evaluator.roughness <= ROUGH or not self.assumptions.convex)

    def report(self) -> Report:
        search, decrease = self.search, self.search.predicted_decrease
        tangent = Tangent(search.point, search.diagonal, self.MODE)
        gap = UNDERSTATEMENT * decrease
        return Report(search.point, decrease, gap, search.L, search.stride, True, tangent)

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
