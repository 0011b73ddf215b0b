"""Who leads after what, and why.

All kinds of step share one iterate y, which any of them may replace by a better point. The choice
rests on calls and values alone, so that a run is repeatable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager

from torch import Tensor

from .context import Context
from .iterate import Iterate
from .notices import UNBOUNDED
from .oracle.convexity_probes import probe_prox_path
from .oracle.point import Point
from .saved import Record, Saved
from .steps.base import Reason, Report, Step, StepResult, Task, Workspace
from .steps.multipliers import MultiplierStep
from .steps.newton.step import NewtonStep
from .steps.paper.current import CurrentEpoch
from .steps.paper.epochs import PaperStep
from .steps.paper.guard import Guard
from .steps.quasi_newton.step import QuasiNewtonStep

# When the leader gives a reason, the first kind that lists it, and suits the problem, takes over.
# If none does, the leader goes on.
TAKES_OVER: dict[type[Step], set[Reason]] = {
    # A small problem can be learnt outright, once the run has spent what that costs.
    NewtonStep: {Reason.NONE, Reason.START, Reason.SMOOTH, Reason.KINKS, Reason.ROUGH},
    # Smoothing serves any number of named kinks, and constraints.
    MultiplierStep: {Reason.START, Reason.KINKS},
    # Curvature pays wherever F is smooth, and needs no convexity.
    QuasiNewtonStep: {Reason.START, Reason.SMOOTH, Reason.NONCONVEX},
    # The paper's step assumes nothing but convexity.
    PaperStep: {Reason.START, Reason.ROUGH},
}


class Lead(Saved):
    """The kinds of step of one run. The rest of the run reaches them only through this."""

    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.context = context
        self.evaluator = context.evaluator
        self.assumptions = context.assumptions
        current = CurrentEpoch(y)
        self.iterate = Iterate(context, current, scale)
        # Without restarts the run is the paper's Algorithm 1, and no other kind gets any room.
        store = self.evaluator.store if context.restarts else None
        self.guard = Guard.within(store, self.evaluator, scale) if store else None
        rows = store.shared if store else 0
        self.workspace = Workspace(context, self.iterate, rows, leader=PaperStep.NAME)
        self.paper = PaperStep(self.workspace, current)
        self.steps: dict[str, Step] = {
            kind.NAME: self.paper if kind is PaperStep else kind(self.workspace)
            for kind in TAKES_OVER
        }

    @property
    def leader(self) -> Step:
        return self.steps[self.workspace.leader]

    def report(self) -> Report:
        report = self.leader.report()
        # A smooth F promises steady gains only if some kind of step can make use of it.
        if report.smooth and not self._can_lead(QuasiNewtonStep, Reason.SMOOTH, report):
            return report._replace(smooth=False)
        return report

    def advance(self, task: Task) -> StepResult:
        """Let the leader and the guard take their turns, and choose the next leader."""
        iterate, before = self.iterate, self.iterate.y
        result = self.leader.advance(task)
        report = self.report()
        for step in self.steps.values():
            step.observe(report)
        self._follow(result.reason)
        if self.guard and self.assumptions.convex:
            anchor, begun = self.context.anchor, self.workspace.begun
            iterate.offer(self.guard.take_share(anchor, iterate.y, iterate.target, begun))
        self._keep_to_the_set(before)
        if not self.evaluator.constrained:
            self._check_bounded(before)
        return result

    def undone_on_error(self) -> AbstractContextManager[None]:
        """A block after which y is back where it was, if the closure raises."""
        return self.paper.undone_on_error()

    def prox_steps(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Ever shorter mirror steps from y, each with a subgradient of Ψ at its end."""
        report = self.report()
        return self.paper.prox_steps(report.L, report.accuracy)

    def resume_at(self, y: Point) -> None:
        """Go on from a point that may be slightly worse than the iterate."""
        self.paper.resume_at(y)

    def resume_reweighted(self, y: Point) -> None:
        """Go on from y, with new penalty weights for the constraints."""
        self.iterate.resume(y)
        self.leader.penalty_weights_changed()
        if self.guard:
            self.guard.restart()

    def start_afresh(self, L: float | None = None) -> None:
        """Go on from y with a long step, as a new run would."""
        reason = self.leader.stalled()
        self._hand_to(self.paper)
        self.paper.open(L)
        self._follow(reason)

    @property
    def can_retry(self) -> bool:
        """The paper's own two algorithms take no fresh start."""
        return self.paper.adaptive

    def retry(self, doubt: float) -> None:
        """Start afresh, and without the cuts if a plain step gains over ``doubt`` where they fail.

        A nonconvex F can lie under a cut just beyond y, where no step with that cut ever looks.
        """
        y, report = self.iterate.y, self.report()
        if self.evaluator.memory and not (report.smooth and report.tangent):
            self.iterate.offer(probe_prox_path(self.evaluator, y, doubt, 1 / report.L))
            if y.objective - self.iterate.y.objective > doubt:
                self.evaluator.drop_cuts()
                self.evaluator.reset_roughness()
        self.paper.forbid_rises()
        self.start_afresh()

    def drop_cuts(self, before: Point) -> None:
        """The cuts have been contradicted: go on without them, from the better of two points."""
        self.evaluator.drop_cuts()
        self.paper.restart(
            before if self.iterate.y.objective > before.objective else self.iterate.y
        )

    def stop_smoothing(self) -> None:
        """For good: the cuts that came from the multipliers cannot be trusted."""
        self.evaluator.drop_cuts()
        self._hand_to(self.paper)
        self.evaluator.multipliers.distrust()
        self.iterate.resume(self.evaluator.with_exact_tangent(self.iterate.y))

    def _can_lead(self, kind: type[Step], reason: Reason, before: Report) -> bool:
        allowed = kind is PaperStep or not self.context.options.paper_only
        return allowed and self.steps[kind.NAME].suits(reason, before)

    def _successor(self, reason: Reason, before: Report) -> Step | None:
        for kind, reasons in TAKES_OVER.items():
            if reason in reasons and self._can_lead(kind, reason, before):
                return self.steps[kind.NAME]
        return None

    def _follow(self, reason: Reason) -> None:
        if step := self._successor(reason, self.report()):
            self._hand_to(step)

    def _hand_to(self, step: Step) -> None:
        if step is not (last := self.leader):
            step.start(last.report())  # if a call in there raises, the last one still leads
            last.stop()
            self.workspace.set_leader(step.NAME)

    def _keep_to_the_set(self, before: Point) -> None:
        """Averages leave a nonconvex set. The first step of an epoch takes none."""
        iterate, evaluator = self.iterate, self.evaluator
        if self.assumptions.mean_leaves_domain(iterate.y.x):
            y = evaluator.trial(evaluator.space.start(iterate.y.x), before).point
            iterate.resume(before if math.inf == y.F or y.objective > before.objective else y)
            self.leader.y_replaced()
        if not self.assumptions.convex_domain and self.paper.has_averaged:
            self.paper.restart()

    def _check_bounded(self, before: Point) -> None:
        F, finfo = self.iterate.y.F, self.iterate.finfo
        far = self.leader.report().distance * finfo.eps**2 > self.iterate.scale / 4
        # With a memory, the mirror step can run off while y stays where it is.
        far = far and self.evaluator.lengths(self.iterate.y.x)[0] * finfo.eps > self.iterate.scale
        if (far and before.F - before.cut.error > F) or -math.sqrt(finfo.max) > F:
            raise RuntimeError(UNBOUNDED.format(F))

    def _parts(self) -> list[Saved]:
        guards = [self.guard] if self.guard else []
        return [self.workspace, *guards, *self.steps.values()]

    def save(self, record: Record) -> None:
        for part in self._parts():
            part.save(record)

    def load(self, record: Record) -> None:
        for part in self._parts():
            part.load(record)
