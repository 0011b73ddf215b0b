"""Chooses which kind of step leads, that is, takes the next iteration.

All kinds of step share one iterate y, which any of them may replace by a better point. After each
iteration the leader gives a ``Reason``, and ``TAKES_OVER`` says which kind follows. The choice
rests on calls and values alone, so that a run is repeatable. Whichever kind leads, the guard spends
a share of the calls on the paper's method, which keeps its worst-case guarantee.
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
from .oracle.evaluator import ROUGHEST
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
    # Probes give a full model of a small problem, once the run has made as many calls as they take.
    NewtonStep: {Reason.NONE, Reason.START, Reason.SMOOTH, Reason.KINKS, Reason.ROUGH},
    # Smoothing serves any number of named kinks, and constraints.
    MultiplierStep: {Reason.START, Reason.KINKS},
    # Curvature pays wherever F is smooth, and needs no convexity.
    QuasiNewtonStep: {Reason.START, Reason.SMOOTH, Reason.NONCONVEX},
    # The paper's step assumes nothing but convexity.
    PaperStep: {Reason.START, Reason.ROUGH},
}

# A move suggests an unbounded objective if it is longer than this share of scale / eps², where eps
# is the machine epsilon. Raising it reports such an objective later.
RUNAWAY_SHARE = 0.25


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
        self.steps: dict[str, Step] = {}  # one of each kind, by name
        for kind in TAKES_OVER:
            self.steps[kind.NAME] = self.paper if kind is PaperStep else kind(self.workspace)

    @property
    def leader(self) -> Step:
        return self.steps[self.workspace.leader]

    def report(self) -> Report:
        """The leader's report, which is all that the proof and the ending learn of it."""
        report = self.leader.report()
        # A smooth F promises steady gains only if some kind of step can make use of it.
        if report.smooth and not self._can_lead(QuasiNewtonStep, Reason.SMOOTH, report):
            return report._replace(smooth=False)
        return report

    def advance(self, task: Task) -> StepResult:
        """Let the leader and the guard take their turns, and choose the next leader."""
        iterate = self.iterate
        before = iterate.y
        result = self.leader.advance(task)
        report = self.report()
        for step in self.steps.values():
            step.observe(report)
        self._follow(result.reason)
        if self.guard and self.assumptions.convex:
            anchor = self.context.anchor
            begun = self.workspace.begun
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

    def move_to(self, y: Point, is_smooth: bool) -> None:
        """Go on from a better point that no kind of step has found, where F is smooth or not."""
        self._hand_to(self.paper)
        self.paper.resume_at(y)
        if is_smooth:
            self._follow(Reason.START)
        else:
            self.evaluator.reset_roughness(ROUGHEST)
            self.paper.open(None)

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
        """Whether ``retry`` is allowed. The paper's own two algorithms take no fresh start."""
        return self.paper.adaptive

    def retry(self, doubt: float) -> None:
        """Start afresh, and without the cuts if a plain step gains over ``doubt`` where they fail.

        A nonconvex F can lie under a cut just beyond y, where no step with that cut ever looks.
        """
        y = self.iterate.y
        report = self.report()
        if self.evaluator.memory and not (report.smooth and report.tangent):
            self.iterate.offer(probe_prox_path(self.evaluator, y, doubt, 1 / report.L))
            if y.objective - self.iterate.y.objective > doubt:
                self.evaluator.drop_cuts()
                self.evaluator.reset_roughness()
        self.paper.forbid_rises()
        self.start_afresh()

    def drop_cuts(self, before: Point) -> None:
        """Drop cuts that were contradicted, and restart from the better of y and ``before``."""
        self.evaluator.drop_cuts()
        y = self.iterate.y
        self.paper.restart(before if y.objective > before.objective else y)

    def stop_smoothing(self) -> None:
        """Stop using the multipliers for good, and drop the cuts, which may have come from them."""
        self.evaluator.drop_cuts()
        self._hand_to(self.paper)
        self.evaluator.multipliers.distrust()
        self.iterate.resume(self.evaluator.with_exact_tangent(self.iterate.y))

    def _can_lead(self, kind: type[Step], reason: Reason, before: Report) -> bool:
        allowed = kind is PaperStep or not self.context.options.paper_only
        return allowed and self.steps[kind.NAME].suits(reason, before)

    def _successor(self, reason: Reason, before: Report) -> Step | None:
        """The first kind of step that takes over for this reason and suits the problem, if any."""
        for kind, reasons in TAKES_OVER.items():
            if reason in reasons and self._can_lead(kind, reason, before):
                return self.steps[kind.NAME]
        return None

    def _follow(self, reason: Reason) -> None:
        step = self._successor(reason, self.report())
        if step:
            self._hand_to(step)

    def _hand_to(self, step: Step) -> None:
        last = self.leader
        if step is not last:
            step.start(last.report())  # if a call in there raises, the last one still leads
            last.stop()
            self.workspace.set_leader(step.NAME)

    def _keep_to_the_set(self, before: Point) -> None:
        """Keep y inside a projection's set that is not convex, and so may not contain averages.

        A y outside the set is projected back. From then on the paper's step restarts each time,
        because the first step of an epoch takes no average.
        """
        iterate = self.iterate
        evaluator = self.evaluator
        if self.assumptions.mean_leaves_domain(iterate.y.x):
            y = evaluator.trial(evaluator.space.start(iterate.y.x), before).point
            is_worse = not y.is_finite or y.objective > before.objective
            iterate.resume(before if is_worse else y)
            self.leader.y_replaced()
        if not self.assumptions.convex_domain and self.paper.has_averaged:
            self.paper.restart()

    def _check_bounded(self, before: Point) -> None:
        """Raise RuntimeError if F falls while y runs off, or if F is about to overflow."""
        y = self.iterate.y
        finfo = self.iterate.finfo
        scale = self.iterate.scale
        moved_far = self.leader.report().distance * finfo.eps**2 > RUNAWAY_SHARE * scale
        # With a memory, the mirror step can run off while y stays where it is.
        ran_off = moved_far and self.evaluator.lengths(y.x)[0] * finfo.eps > scale
        has_fallen = before.F - before.cut.error > y.F
        nears_overflow = -math.sqrt(finfo.max) > y.F
        if (ran_off and has_fallen) or nears_overflow:
            raise RuntimeError(UNBOUNDED.format(y.F))

    def _parts(self) -> list[Saved]:
        guards = [self.guard] if self.guard else []
        return [self.workspace, *guards, *self.steps.values()]

    def save(self, record: Record) -> None:
        for part in self._parts():
            part.save(record)

    def load(self, record: Record) -> None:
        for part in self._parts():
            part.load(record)
