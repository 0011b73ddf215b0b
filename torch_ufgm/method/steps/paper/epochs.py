"""The paper's method from restart to restart, as a kind of step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch import Tensor

from ...oracle.evaluator import OutOfBudget
from ...oracle.point import Cut, Point
from ...saved import Record, keys, values_by_attribute, values_by_key
from ..base import Mix, Reason, Report, Step, StepResult, Task, Workspace
from .current import CurrentEpoch
from .line_search import MAX_BACKTRACKS, LineSearch
from .restarts import SHRINK, Adaptive, halving
from .step import Epoch

SMOOTH = 0.08  # below this roughness F counts as smooth at a restart
COMEBACK = 2  # another kind is asked only when the run is this many times as old as at the handover
GAP_SHARE = 0.25  # of a proved gap: the least eps while the memory is crowded
EPOCH = keys("eps L A travelled steps")


class PaperStep(Step):
    NAME, SECTION, KEYS = "paper", "epochs", keys("L0 monotone")

    def __init__(self, workspace: Workspace, current: CurrentEpoch) -> None:
        super().__init__(workspace)
        self.current = current
        self.space = self.evaluator.space
        self.line_search = LineSearch(self.evaluator, True, self.iterate.scale)
        self.restarts, self.L0 = Adaptive(self.iterate.y.objective), 1.0
        self.monotone = False  # with no memory y can rise, which a fresh start must not cost
        self.comeback = 0  # the call from which it may hand over again
        self.stepped: Epoch | None = None  # the epoch of the last step, before any restart
        self.stuck = False

    @property
    def adaptive(self) -> bool:
        """Whether restarts follow the heuristic, and not one of the paper's two algorithms."""
        return self.context.restarts and self._steering_value() is None

    def report(self) -> Report:
        epoch, last, mix = self.current.epoch, self.stepped, None
        if last and last.A:
            mix = Mix(last.model, last.y, last.eps, max(last.A, self.restarts.weight))
        distance = math.sqrt((last or epoch).travelled)
        smooth = self.evaluator.roughness < SMOOTH and not self._crowded()
        return Report(
            epoch.y, epoch.eps, epoch.eps, epoch.L, distance, smooth, None, mix, self.stuck
        )

    def open(self, L: float | None) -> None:
        """Start from y with a trial as long as x, whatever the objective's scale and offset."""
        iterate = self.iterate
        y, scale = iterate.y, iterate.scale
        self.L0 = L = (
            L or y.gradient_norm / scale or (abs(y.psi) / scale**2 if abs(y.psi) > 0 else 1.0)
        )
        if not self.context.restarts:
            eps = iterate.target
        elif (value := self._steering_value()) is not None:
            eps = max((y.objective - value) / 2, iterate.least_eps)
        else:  # what that trial would gain if L were right
            stride = self.space.divergence(y.x, self.space.mirror(y.x, y.cut.slope, 1 / L))
            eps = max(L * self.evaluator.numbers(stride)[0], iterate.least_eps)
        self.current.set(Epoch.at(y, eps, L))
        self.restarts = Adaptive(y.objective)
        self.comeback = 0

    def start(self, before: Report) -> None:
        """Go on where the last epoch left off, unless y has since come much closer."""
        iterate, begun = self.iterate, self.workspace.begun
        eps, y = self.current.epoch.eps, self.evaluator.with_exact_tangent(iterate.y)
        if not (before.smooth and self.restarts.start - y.objective < eps / 2):
            eps = max(min(eps, before.likely_gap), iterate.least_eps)
        self.comeback = begun + COMEBACK * (self.evaluator.calls - begun)
        self.current.resume(y, eps)
        self.restarts = Adaptive(y.objective, self.restarts.weight, self.restarts.steps)

    def advance(self, task: Task) -> StepResult:
        last = self.current.epoch
        self.stepped = None
        self.stuck = False
        epoch, rejected = self.line_search.step(last, self.has_contradiction)
        if self.monotone and last.y.objective < epoch.y.objective:
            epoch = epoch.offered(last.y)
        self.current.set(epoch)
        if epoch.steps > last.steps:
            self.current.set(self._following(epoch, task.gap))
        self.context.tally.count_backtracks(rejected)
        if self.current.epoch.steps < epoch.steps:
            self.context.tally.count_restart()
        self.stepped = epoch
        self.stuck = rejected == MAX_BACKTRACKS
        return StepResult(self._reason_to_hand_over())

    def _reason_to_hand_over(self) -> Reason:
        if self.stuck or self.evaluator.calls < self.comeback:
            return Reason.NONE
        if not self.assumptions.convex:
            return Reason.NONCONVEX
        if self._crowded():
            return Reason.KINKS
        smooth = self.evaluator.roughness < SMOOTH and not self.current.epoch.A
        return Reason.SMOOTH if smooth else Reason.NONE

    def stalled(self) -> Reason:
        return Reason.START if self.report().smooth else Reason.KINKS

    def penalty_weights_changed(self) -> None:
        y = self.iterate.y
        self.current.resume(y, max(self.current.epoch.eps, y.terms.penalty / SHRINK))
        self.restarts, self.stepped = Adaptive(y.objective), None

    def stop(self) -> None:
        self.current.resume(self.iterate.y)
        self.stepped, self.stuck = None, False

    def forbid_rises(self) -> None:
        """Keep y from rising in any later step."""
        self.monotone = True

    @property
    def has_averaged(self) -> bool:
        """Whether this epoch has taken a step, so that its next points will be averages."""
        return bool(self.current.epoch.A)

    def restart(self, y: Point | None = None) -> None:
        """End the epoch before its time. With y, end the last step's epoch there."""
        epoch = replace(self.stepped or self.current.epoch, y=y) if y else self.current.epoch
        shrinks = self.context.restarts and epoch.A
        eps = self.restarts.anew(epoch, self.iterate.least_eps).eps if shrinks else epoch.eps
        self.current.set(Epoch.at(epoch.y, eps, epoch.L))

    def prox_steps(self, L: float, accuracy: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Ever shorter mirror steps from y, each with a subgradient of Ψ at its end."""
        epoch, y = self.current.epoch, self.iterate.y
        a, tried = max(epoch.A, self.restarts.weight, 1 / L), 0
        while True:
            # Without a memory, the epoch's mean cut suits a nonsmooth F, the tangent a smooth one.
            if self.line_search.remembers or tried % 2:
                cut, x = self.line_search.descend(y, y.x, a, min(accuracy, epoch.eps))
            else:
                cut, x = epoch.model, self.space.mirror(y.x, epoch.model.slope, a)
            yield x, (y.x - x) / a - cut.slope
            a, tried = a / 4, tried + 1

    def resume_at(self, y: Point) -> None:
        self.current.resume(y)
        self.restarts.move_start(y.objective)

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """If the closure raises, y stays where it was."""
        epoch = self.current.epoch
        restarts = replace(self.restarts)
        try:
            yield
        except OutOfBudget:
            raise
        except BaseException:
            self.current.set(epoch)
            self.restarts = restarts
            raise

    def _crowded(self) -> bool:
        return self.evaluator.memory is not None and self.evaluator.memory.crowded

    def _following(self, epoch: Epoch, gap: float) -> Epoch:
        if not self.context.restarts:
            return replace(epoch, eps=self.iterate.goal)
        if (value := self._steering_value()) is not None:
            return halving(epoch, value, self.L0, self.iterate.least_eps)
        # With a crowded memory the restart rule is easily fooled, and a proved gap knows better.
        least = min(GAP_SHARE * gap, epoch.eps) if gap < math.inf and self._crowded() else 0.0
        return self.restarts.after(epoch, max(least, self.iterate.least_eps))

    def _steering_value(self) -> float | None:
        """The optimal value, if it steers the restarts as in Algorithm 2."""
        steers = not self.line_search.remembers and not math.isnan(self.iterate.y.psi)
        return self.context.hints.optimal_value if steers else None

    def save(self, record: Record) -> None:
        super().save(record)
        self.restarts.save(record)
        epoch = self.current.epoch
        record.numbers["descent"]["comeback"] = self.comeback
        # The memory knows points by their identity.
        extra = {"model": epoch.model.numbers(), "v_is_y": epoch.v is epoch.y.x}
        record.numbers["epoch"] = values_by_key(epoch, EPOCH) | extra
        if self.leads:
            record.vectors |= {"origin": epoch.origin, "v": epoch.v, "model": epoch.model.slope}

    def load(self, record: Record) -> None:
        super().load(record)
        self.restarts.load(record)
        self.comeback = record.numbers["descent"].get("comeback", 0)
        saved, vectors, y = record.numbers["epoch"], record.vectors, self.iterate.y
        self.current.set(Epoch.at(y, saved["eps"], saved["L"]))
        if self.leads and saved["A"]:
            v = y.x if saved.get("v_is_y") else vectors["v"]
            model = Cut.restored(saved["model"], vectors["model"])
            numbers = values_by_attribute(saved, EPOCH)
            self.current.set(Epoch(vectors["origin"], y, v, model, **numbers))
