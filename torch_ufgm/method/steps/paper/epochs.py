"""The paper's method from restart to restart, as a kind of step that can lead a run.

An epoch is a run of the paper's Algorithm 1 with one accuracy eps. Each ``advance`` takes one step
of it (``line_search``), and then chooses the eps and the epoch to go on with:

- with no restarts, eps follows the run's goal;
- with a known optimal value and no memory, the paper's Algorithm 2 halves eps;
- otherwise the heuristic in ``restarts`` decides.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...oracle.evaluator import OutOfBudget
from ...oracle.point import Cut, Point
from ...saved import Record, keys, values_by_attribute, values_by_key
from ..base import Mix, Reason, Report, Step, StepResult, Task, Workspace
from .current import CurrentEpoch
from .line_search import MAX_BACKTRACKS, LineSearch
from .restarts import MIN_EPS_REDUCTION, AdaptiveRestarts, halving
from .step import Epoch, MirrorStep

# F counts as smooth while the evaluator's roughness is below this. Raising it hands the lead to
# quasi-Newton steps sooner.
SMOOTH_ROUGHNESS = 0.08

# After taking the lead, this step keeps it until the run is this many times as old. Raising it
# makes changes of leader rarer.
MIN_AGE_RATIO = 2

# While the memory is crowded, a restart keeps eps above this share of a proved gap. Raising it
# trusts the restart heuristic less.
GAP_SHARE = 0.25

# Each of the ``prox_steps`` is this many times shorter than the last. Raising it reaches short
# steps in fewer calls, and may skip the best length.
PROX_STEP_REDUCTION = 4

# The numbers of an ``Epoch`` that a checkpoint holds.
EPOCH_KEYS = keys("eps L A travelled steps")


class ProxStep(NamedTuple):
    """An output of the mirror step, and the subgradient of Ψ there that the step implies."""

    x: Tensor
    subgradient: Tensor


class PaperStep(Step):
    """Leads where F is nonsmooth, since it assumes nothing but convexity."""

    NAME = "paper"
    SECTION = "epochs"
    KEYS = keys("L0 monotone")

    def __init__(self, workspace: Workspace, current: CurrentEpoch) -> None:
        super().__init__(workspace)
        self.current = current
        self.space = self.evaluator.space
        self.line_search = LineSearch(self.evaluator, self.iterate.scale, use_memory=True)
        self.restarts = AdaptiveRestarts(self.iterate.y.objective)
        self.L0 = 1.0  # the first L, to which Algorithm 2 returns at each restart
        self.monotone = False  # whether y is kept from rising, as it can with no memory
        self.earliest_handover = 0  # the count of calls from which it may give up the lead
        self.last_stepped: Epoch | None = None  # the epoch after the last step, before any restart
        self.stuck = False  # the last line search rejected all its trials

    @property
    def adaptive(self) -> bool:
        """Whether restarts follow the heuristic, and not one of the paper's two algorithms."""
        return self.context.restarts and self._optimal_value_for_restarts() is None

    @property
    def has_averaged(self) -> bool:
        """Whether this epoch has taken a step, so that its next points will be averages."""
        return bool(self.current.epoch.A)

    def report(self) -> Report:
        epoch = self.current.epoch
        last = self.last_stepped
        mix = None
        if last and last.A:
            mix = Mix(last.model, last.y, last.eps, max(last.A, self.restarts.awaited_A))
        return Report(
            epoch.y,
            accuracy=epoch.eps,
            likely_gap=epoch.eps,
            L=epoch.L,
            distance=math.sqrt((last or epoch).travelled),
            smooth=self.evaluator.roughness < SMOOTH_ROUGHNESS and not self._memory_is_crowded(),
            mix=mix,
            stuck=self.stuck,
        )

    def open(self, L: float | None) -> None:
        """Start from y as a new run would, with this L if one is given."""
        y = self.iterate.y
        self.L0 = L or self._first_L(y)
        self.current.set(Epoch.at(y, self._first_eps(y, self.L0), self.L0))
        self.restarts = AdaptiveRestarts(y.objective)
        self.earliest_handover = 0

    def _first_L(self, y: Point) -> float:
        """Return an L for a first trial as long as x, whatever the objective's scale and offset."""
        scale = self.iterate.scale
        from_gradient = y.gradient_norm / scale
        if from_gradient:
            return from_gradient
        return abs(y.psi) / scale**2 if abs(y.psi) > 0 else 1.0

    def _first_eps(self, y: Point, L: float) -> float:
        """Return the accuracy that the first epoch aims at."""
        if not self.context.restarts:
            return self.iterate.target
        optimal_value = self._optimal_value_for_restarts()
        if optimal_value is not None:  # line 1 of Algorithm 2
            return max((y.objective - optimal_value) / 2, self.iterate.least_eps)
        first_trial = self.space.mirror(y.x, y.cut.slope, 1 / L)
        predicted_gain = L * self.evaluator.numbers(self.space.divergence(y.x, first_trial))[0]
        return max(predicted_gain, self.iterate.least_eps)

    def start(self, before: Report) -> None:
        """Take the lead with the last epoch's eps, unless y has since come much closer."""
        eps = self.current.epoch.eps
        y = self.evaluator.with_exact_tangent(self.iterate.y)
        gained_little = self.restarts.start_objective - y.objective < eps / 2
        if not (before.smooth and gained_little):
            eps = max(min(eps, before.likely_gap), self.iterate.least_eps)
        self.earliest_handover = self.workspace.begun + MIN_AGE_RATIO * self.workspace.age
        self.current.resume(y, eps)
        self.restarts = AdaptiveRestarts(
            y.objective, self.restarts.awaited_A, self.restarts.earlier_steps
        )

    def advance(self, task: Task) -> StepResult:
        """Take one step of Algorithm 1, and restart if the epoch has done its work."""
        before = self.current.epoch
        self.last_stepped = None
        self.stuck = False
        result = self.line_search.step(before, self.has_contradiction)
        epoch = result.epoch
        if self.monotone and before.y.objective < epoch.y.objective:
            epoch = epoch.offered(before.y)
        self.current.set(epoch)
        if epoch.steps > before.steps:
            self.current.set(self._epoch_to_go_on_with(epoch, task.gap))
        self.context.tally.count_backtracks(result.rejected)
        if self.current.epoch.steps < epoch.steps:
            self.context.tally.count_restart()
        self.last_stepped = epoch
        self.stuck = result.rejected == MAX_BACKTRACKS
        return StepResult(self._reason_to_hand_over())

    def _epoch_to_go_on_with(self, epoch: Epoch, proved_gap: float) -> Epoch:
        """Apply the restart rule to the epoch that has just taken a step."""
        if not self.context.restarts:
            return replace(epoch, eps=self.iterate.goal)
        least_eps = self.iterate.least_eps
        optimal_value = self._optimal_value_for_restarts()
        if optimal_value is not None:
            return halving(epoch, optimal_value, self.L0, least_eps)
        if proved_gap < math.inf and self._memory_is_crowded():
            # The heuristic then tends to take eps far below the true gap.
            least_eps = max(min(GAP_SHARE * proved_gap, epoch.eps), least_eps)
        return self.restarts.after_step(epoch, least_eps)

    def _reason_to_hand_over(self) -> Reason:
        if self.stuck or self.evaluator.calls < self.earliest_handover:
            return Reason.NONE
        if not self.assumptions.convex:
            return Reason.NONCONVEX
        if self._memory_is_crowded():
            return Reason.KINKS
        has_just_restarted = self.current.epoch.A == 0
        if has_just_restarted and self.evaluator.roughness < SMOOTH_ROUGHNESS:
            return Reason.SMOOTH
        return Reason.NONE

    def stalled(self) -> Reason:
        return Reason.START if self.report().smooth else Reason.KINKS

    def penalty_weights_changed(self) -> None:
        """Start an epoch whose eps is in proportion to the penalty that is left to remove."""
        y = self.iterate.y
        self.current.resume(y, max(self.current.epoch.eps, y.terms.penalty / MIN_EPS_REDUCTION))
        self.restarts = AdaptiveRestarts(y.objective)
        self.last_stepped = None

    def stop(self) -> None:
        self.current.resume(self.iterate.y)
        self.last_stepped = None
        self.stuck = False

    def forbid_rises(self) -> None:
        """Keep y from rising in any later step, so that a fresh start cannot lose ground."""
        self.monotone = True

    def restart(self, y: Point | None = None) -> None:
        """End the epoch early. If y is given, end the last step's epoch at that point instead."""
        epoch = self.current.epoch
        if y:
            epoch = replace(self.last_stepped or epoch, y=y)
        eps = epoch.eps
        if self.context.restarts and epoch.A:
            eps = self.restarts.restart(epoch, self.iterate.least_eps).eps
        self.current.set(Epoch.at(epoch.y, eps, epoch.L))

    def resume_at(self, y: Point) -> None:
        """Start the epoch again, at a point that may be worse than its iterate."""
        self.current.resume(y)
        self.restarts.move_start(y.objective)

    def prox_steps(self, L: float, accuracy: float) -> Iterator[ProxStep]:
        """Yield ever shorter mirror steps from y, without end."""
        epoch = self.current.epoch
        y = self.iterate.y
        a = max(epoch.A, self.restarts.awaited_A, 1 / L)
        # With no memory two cuts take turns: the epoch's mean cut suits a nonsmooth F, and the
        # tangent at y a smooth one.
        for use_mean_cut in itertools.cycle([True, False]):
            if use_mean_cut and not self.line_search.remembers:
                step = MirrorStep(epoch.model, self.space.mirror(y.x, epoch.model.slope, a))
            else:
                step = self.line_search.mirror_step(y, y.x, a, min(accuracy, epoch.eps))
            yield ProxStep(step.x_hat, (y.x - step.x_hat) / a - step.cut.slope)
            a /= PROX_STEP_REDUCTION

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """Open a block after which the epoch and y are as they were, if the closure raises."""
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

    def _memory_is_crowded(self) -> bool:
        return self.evaluator.memory is not None and self.evaluator.memory.crowded

    def _optimal_value_for_restarts(self) -> float | None:
        """Return the optimal value if Algorithm 2 applies: with no memory, and a value for Ψ."""
        if self.line_search.remembers or math.isnan(self.iterate.y.psi):
            return None
        return self.context.hints.optimal_value

    def save(self, record: Record) -> None:
        super().save(record)
        self.restarts.save(record)
        record.numbers[Workspace.SECTION]["comeback"] = self.earliest_handover
        epoch = self.current.epoch
        saved = values_by_key(epoch, EPOCH_KEYS)
        saved["model"] = epoch.model.numbers()
        saved["v_is_y"] = epoch.v is epoch.y.x  # the memory knows points by their identity
        record.numbers["epoch"] = saved
        if self.leads:
            record.vectors |= {"origin": epoch.origin, "v": epoch.v, "model": epoch.model.slope}

    def load(self, record: Record) -> None:
        super().load(record)
        self.restarts.load(record)
        self.earliest_handover = record.numbers[Workspace.SECTION].get("comeback", 0)
        saved = record.numbers["epoch"]
        y = self.iterate.y
        if self.leads and saved["A"]:
            v = y.x if saved.get("v_is_y") else record.vectors["v"]
            model = Cut.restored(saved["model"], record.vectors["model"])
            numbers = values_by_attribute(saved, EPOCH_KEYS)
            self.current.set(Epoch(record.vectors["origin"], y, v, model, **numbers))
        else:
            self.current.set(Epoch.at(y, saved["eps"], saved["L"]))
