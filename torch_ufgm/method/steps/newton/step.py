"""Newton steps on a learnt model: a way out for small problems on which the other kinds crawl.

It only proposes points and multipliers. Every trial is a true call, which gives a true cut.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....tensors.precision import widest
from ...composite import Composite
from ...kinks import Interval, described, kink_of
from ...oracle.point import Point
from ...oracle.terms import Mode
from ...saved import Record, keys
from ...tolerances import MINOR, MOST_UNKNOWNS
from ..base import Reason, Report, Step, StepResult, Tangent, Task, Workspace
from .model import Model, ModelSolver, Piece, Solution
from .probes import Derivatives, nudges, probe_points

GRACE = 16  # calls, beyond one for every four unknowns, that the other kinds always get
BRISK = 0.5  # a run that needs less than this share of the probes' calls is left alone
SQUARES, JACOBIANS = 6, 3  # matrices the size of H, and of A, that it holds at once
PROBES_PER_STEP = 8
TRIALS = 24  # on one set of probes
PROGRESS = 0.25  # the model is probed anew only if its last set cut the accuracy to this share
CALM = 3  # trials in a row that predict no gain worth having, before the model counts as solved
ACCURACY = 1e-4  # of the goal: that of the model's solution, since a proof needs the last digits
ARMIJO, TRUSTED = 0.1, 0.7  # shares of the predicted decrease: to accept, and to damp less
MERIT_MARGIN = (
    1.25  # of the multipliers. Much more would reject good steps along a curved constraint
)
ELASTIC = 1e4  # prices: the largest multiplier in a model that has not failed yet
REJECTIONS = 8  # of those, after which the model is not trusted any further


class Base(NamedTuple):
    """A call with the multipliers held, and what it showed of the terms."""

    point: Point
    r: Tensor
    weight: Tensor
    alpha: Tensor


def _flat(parts: list[Tensor], like: Tensor) -> Tensor:
    return torch.cat([part.flatten().to(like) for part in parts] or [like[:0]])


class NewtonStep(Step):
    NAME = SECTION = "newton"
    KEYS = keys(
        "due halfway trials rejected calm accuracy at_probes damping L distance",
        lightens="uses_scaled_down",
    )

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.terms, self.space = self.evaluator.terms, self.evaluator.space
        self.due = self.space.size // 4 + GRACE  # the run's age from which it may lead
        self.halfway: list[float] = []  # the age and the likely gap, at half of that
        self.base: Base | None = None
        self.model: Derivatives | None = None
        self.pieces: list[Piece] = []
        self.room: Tensor | None = None
        self.uses_scaled_down = True  # it takes up the lighter Ψ that a proof asks for
        self.trials = self.rejected = self.calm = 0
        self.accuracy = self.at_probes = math.inf
        self.damping, self.L, self.distance = 0.0, 1.0, 0.0

    @property
    def _named(self) -> bool:
        return self.context.options.smoothing and self.terms.usable

    def suits(self, reason: Reason, before: Report) -> bool:
        n, terms, options = self.space.size, self.terms, self.context.options
        age = self.evaluator.calls - self.workspace.begun
        if (
            self.leads
            or before.stuck
            or age < self.due
            or n > MOST_UNKNOWNS
            or self._brisk(age, before)
        ):
            return False
        rows = terms.entries + sum(map(math.prod, terms.rows.shapes))
        # Kinks that have no name would pass for curvature.
        understood = self._named if rows else before.smooth
        fits = 8 * n * (SQUARES * n + JACOBIANS * rows) <= options.budget(
            n * self.iterate.y.x.element_size()
        )
        ranked = self.assumptions.convex and not math.isnan(self.iterate.y.psi)
        # Under the entropy, no point may lie on the boundary, where a model's solution mostly is.
        allowed = self.evaluator.oracle.alone and self.workspace.rows > 0 and self.space.euclidean
        return (
            understood and fits and ranked and allowed and self.context.tally.outcome == "running"
        )

    def observe(self, report: Report) -> None:
        age = self.evaluator.calls - self.workspace.begun
        if 2 * age <= self.due:
            self.halfway = [age, report.likely_gap]

    def _brisk(self, age: int, report: Report) -> bool:
        """Whether the run, at its recent rate, will end well before the probes would."""
        if not self.halfway:
            return False
        (then, before), goal = self.halfway, self.iterate.goal
        now = max(report.likely_gap, goal)
        gained = math.log(before / now) if before > now else 0.0
        return (age - then) * math.log(now / goal) <= BRISK * self.space.size * gained

    def start(self, before: Report) -> None:
        mode = Mode.SMOOTHED if self._named else Mode.PLAIN
        self.due = 2 * (self.evaluator.calls - self.workspace.begun + self.space.size)
        self.base = self._seen(self.evaluator.value(before.point.x, mode=mode))
        self.accuracy, self.at_probes, self.L = before.accuracy, before.likely_gap, before.L
        self.diagonal, self.room = torch.full_like(before.point.x, 1 / before.L), None
        self.units, self.rejected = torch.zeros_like(self.diagonal), 0
        self.model, self.calm, self.damping, self.distance = None, 0, 0.0, 0.0

    def stop(self) -> None:
        assert self.base
        self._hold(self.base.alpha)
        self.base = self.model = None
        self.due = max(self.due, 2 * (self.evaluator.calls - self.workspace.begun))

    def penalty_weights_changed(self) -> None:
        assert self.base
        self.base = self._call(self.base.point.x, self.base.alpha)
        self.iterate.offer(self.base.point)

    def report(self) -> Report:
        assert self.base
        point, settled = self.base.point, self.calm >= CALM
        accuracy = max(self.accuracy, self.iterate.least_eps)
        mode = Mode.SMOOTHED if len(self.base.r) else Mode.PLAIN
        tangent = Tangent(point, self.diagonal, mode, self.room)
        return Report(
            point,
            accuracy,
            accuracy,
            self.L,
            self.distance,
            not len(self.base.r),
            tangent,
            busy=not settled,
            settled=settled,
        )

    def _prepare_proof(self, solution: Solution) -> None:
        """A proof probes the smoothed F: give that a mild σ, and find its Hessian's diagonal."""
        assert self.base and self.model
        curvature, A = self.model.H.diagonal(), self.model.A
        crowding = torch.zeros_like(curvature)
        for term, (kink, span, shape, place) in zip(self.terms.terms, self.pieces, strict=False):
            sigma = solution.sigma[span].view(shape)
            sigma = sigma.median() if place is None else sigma
            term.spread = (self.terms.sigma / sigma).to(term.center)
            alpha = self.base.alpha[span].view(shape)
            if isinstance(kink, Interval):
                u = alpha + sigma * self.base.r[span].view(shape)
                clear = (u - kink.lower).abs().minimum((u - kink.upper).abs()) / sigma
                steepest = (A[span].abs() / clear.reshape(-1, 1)).nan_to_num_(0.0).amax(0)
                crowding = crowding.fmax(steepest)
            free = kink.inside(alpha) * sigma
            curvature = curvature + A[span].square().T.mv(free.flatten() * self.base.weight[span])
        self.room = (0.5 / crowding).to(self.diagonal)
        self.diagonal = curvature.reciprocal().nan_to_num(posinf=1 / self.L).to(self.diagonal)

    def advance(self, task: Task) -> StepResult:
        assert self.base
        if self.calm >= CALM or not (self._sound(self.base.point) and self.assumptions.convex):
            return StepResult(Reason.START)
        if self.model is None:
            self.model, self.trials = (
                Derivatives.blank(self._wide(self.base.point.x), len(self.base.r), self.space),
                0,
            )
        space = task.space if self.uses_scaled_down else self.space
        goes_on = self._trial(space) if self.model.complete else self._probe()
        self._hold(self.base.alpha)
        return StepResult(Reason.NONE if goes_on else Reason.START)

    def _wide(self, x: Tensor) -> Tensor:
        return x.to(widest(x))

    def _hold(self, alpha: Tensor) -> None:
        parts = (
            alpha.split([term.center.numel() for term in self.terms.terms]) if len(alpha) else ()
        )
        for term, part in zip(self.terms.terms, parts, strict=False):
            term.center = part.view(term.center.shape).to(term.center)

    def _call(self, x: Tensor, alpha: Tensor, base: Point | None = None) -> Base:
        self._hold(alpha)
        if base is None:
            return self._seen(self.evaluator.value(x, mode=self._held))
        return self._seen(self.evaluator.trial(x, base, mode=self._held).point)

    @property
    def _held(self) -> Mode:
        assert self.base
        return Mode.HELD if len(self.base.r) else Mode.PLAIN

    def _seen(self, point: Point) -> Base:
        """What the call that has just ended showed."""
        shown = self.terms.arguments if self.terms.smoothed and self._sound(point) else []
        self.pieces, start = [], 0
        for kink, r, _, place in shown:
            span = slice(start, start := start + r.numel())
            self.pieces.append(Piece(kink, span, r.shape, place))
        columns = (
            [each.r for each in shown],
            [each.weight.expand_as(each.r) for each in shown],
            [term.alpha for term in self.terms.terms[: len(shown)]],
        )
        r, weight, alpha = (_flat(column, self._wide(point.x)) for column in columns)
        return Base(point, r, weight * self.terms.factor, alpha)

    @staticmethod
    def _sound(point: Point) -> bool:
        return math.inf > point.F and not point.terms.faults

    def _probe(self) -> bool:
        base, model = self.base, self.model
        assert base and model
        x, slope = base.point.x, base.point.cut.slope
        nudge = nudges(x, self.evaluator.oracle.precision, self.iterate.scale, self.units)
        entries = range(model.done, min(model.done + PROBES_PER_STEP, len(x)))
        self._hold(base.alpha)
        for near in probe_points(self.space, x, nudge, entries):
            if not self._sound(point := self.evaluator.value(near, mode=self._held)):
                return False
            r = _flat([each.r for each in self.terms.arguments if self.terms.smoothed], base.r)
            model.note(near - x, point.cut.slope - slope, r - base.r)
        if model.complete:
            self.model = model.finished()
        return True

    def _trial(self, space: Composite) -> bool:
        base, model, goal = self.base, self.model, max(self.iterate.target, self.iterate.least_eps)
        assert base and model
        x, slope = self._wide(base.point.x), self._wide(base.point.cut.slope)
        problem = Model(
            x,
            slope,
            model.H,
            model.A,
            *base[1:],
            self._limits(),
            self.pieces,
            space,
            base.point.x.dtype,
        )
        violation = MINOR * self.context.options.max_violation
        solution = ModelSolver(problem, self.damping).solve(ACCURACY * goal, violation)
        if not (solution.x.isfinite().all() and solution.alpha.isfinite().all()):
            return False
        trial = self._call(
            self.space.start(solution.x.to(base.point.x)), solution.alpha, base.point
        )
        self.trials += 1
        self._judge(problem, solution, trial, goal)
        self.rejected += self.base is not trial
        if self.calm or (self.trials < TRIALS and self.rejected < REJECTIONS):
            return True
        # Damping shortens the steps, and with them the gains that they predict.
        reached = max(self.accuracy, goal)
        worth_it = reached < PROGRESS * self.at_probes and self.damping < 1
        # Over such a move, an entry's curvature alone would change the objective by its own size.
        units = (abs(base.point.objective) / model.H.diagonal()).sqrt().to(self.units)
        self.units = units.nan_to_num(0.0, 0.0)
        self.model, self.at_probes, self.rejected = None, reached, 0
        return worth_it

    def _limits(self) -> Tensor:
        """A model that has failed may not raise a multiplier past its price."""
        assert self.base
        limits, times = torch.full_like(self.base.r, math.inf), 1.0 if self.damping else ELASTIC
        for piece in self.pieces:
            if piece.place is not None:
                own = limits[piece.span].view(piece.shape)
                own.copy_(self.terms.rows.penalty_weight(piece.place, own)).mul_(times)
        return limits

    def _judge(self, problem: Model, solution: Solution, trial: Base, goal: float) -> None:
        """Accept the trial if it gains a fair share of the prediction. Learn from it either way."""
        base, model, space = self.base, self.model, problem.space
        assert base and model
        d = self._wide(trial.point.x) - problem.x
        length = float(d.dot(solution.metric * d))
        penalty_weight = MERIT_MARGIN * torch.maximum(
            solution.alpha.abs(), (solution.alpha.abs() + base.alpha.abs()) / 2
        )
        pull, moved = base.weight * base.alpha, problem.A.mv(d)
        psi = float(space.value(trial.point.x)) - float(space.value(base.point.x))
        kinks, penalty = self._values(base.r, base.weight, penalty_weight)
        change = float(problem.gradient.dot(d) - pull.dot(moved) + d.dot(problem.H.mv(d)) / 2)
        predicted = (
            kinks
            + penalty
            - sum(self._values(base.r + moved, base.weight, penalty_weight))
            - change
            - psi
        )
        if not (self._sound(trial.point) and math.isfinite(predicted + length)):
            self.damping = max(16 * self.damping or 1.0, 16 * abs(predicted) / (length or 1.0))
            self.pieces = list(problem.pieces)
            return
        gain = (
            base.point.loss
            - trial.point.loss
            - psi
            + penalty
            - self._values(trial.r, base.weight, penalty_weight)[1]
        )
        rounding = self.allowances.of_difference(base.point, trial.point)
        negligible = max(MINOR * goal, rounding)
        if max(abs(predicted), abs(gain)) > negligible and abs(gain - predicted) > negligible:
            slope_change = self._wide(trial.point.cut.slope) - problem.gradient
            # As in the probes, H answers for what changes while the multipliers are held.
            slope_change -= problem.A.T.mv(trial.weight * (trial.alpha - base.alpha))
            model.update(d, slope_change, trial.r - base.r, solution.metric)
        if gain < ARMIJO * abs(predicted) - rounding and max(predicted, -gain) > negligible:
            # A lighter Ψ that spoils a solved model, or fails twice, has no minimiser.
            self.uses_scaled_down &= space is self.space or not (self.calm or self.rejected)
            # Along a flat direction, the probes' rounding alone can make a model unbounded.
            least = math.sqrt(torch.finfo(d.dtype).eps)
            self.damping = max(4 * self.damping, 2 * abs(predicted - gain) / (length or 1.0), least)
            self.calm = 0
            self.context.tally.backtracks += 1
            return
        if gain >= TRUSTED * predicted - rounding:
            self.damping /= 8
        self.base, self.accuracy, self.distance = trial, abs(predicted), float(d.norm())
        self.calm, summary = self.calm + 1 if self.accuracy <= negligible else 0, trial.point.terms
        if self.calm and summary.multiplier_ratio >= 1 and summary.penalty > negligible:
            self.calm, self.damping = 0, 0.0  # only the prices hold it here, so it is trusted again
        if self.accuracy > negligible and self.distance:
            self.L = 2 * self.accuracy / self.distance**2
        if self.accuracy <= goal:
            self._prepare_proof(solution)
        self.iterate.offer(trial.point)

    def _values(self, r: Tensor, weight: Tensor, penalty_weight: Tensor) -> tuple[float, float]:
        """Of the kinks; and of the constraints, at prices that just exceed their multipliers."""
        totals = [0.0, 0.0]
        for kink, span, shape, place in self.pieces:
            if place is not None:
                value = penalty_weight[span] * kink.maximiser(r[span], 1.0).abs() * weight[span]
            else:
                value = kink.value(r[span].view(shape))
                value = value.flatten() * weight[span].view(value.numel(), -1)[:, 0]
            totals[place is not None] += float(value.sum())
        return totals[0], totals[1]

    def save(self, record: Record) -> None:
        super().save(record)
        if base := self.base:
            record.numbers[self.SECTION]["point"] = base.point.numbers()
            record.vectors |= {
                "origin": base.point.x,
                "v": base.point.cut.slope,
                "model": self.diagonal,
            }
            record.numbers[self.SECTION]["pieces"] = [
                [*described(kink), span.start, span.stop, list(shape), place]
                for kink, span, shape, place in self.pieces
            ]
            record.own["newton"] = [base.point.duals, self.room, self.units, *base[1:]]
        if model := self.model:
            record.numbers[self.SECTION]["done"] = model.done
            record.own["derivatives"] = [model.H, model.A, model.moves]

    def load(self, record: Record) -> None:
        super().load(record)
        saved, vectors = record.numbers.get(self.SECTION, {}), record.vectors
        if self.leads:
            duals, self.room, self.units, *rest = record.own["newton"]
            self.base = Base(
                Point.restored(saved["point"], vectors["origin"], vectors["v"], duals), *rest
            )
            self.diagonal = vectors["model"]
            self.pieces = [
                Piece(kink_of(kind, form), slice(start, stop), torch.Size(shape), place)
                for kind, form, start, stop, shape, place in saved["pieces"]
            ]
        if "done" in saved:
            H, A, moves = record.own["derivatives"]
            self.model = Derivatives(H, A, moves, saved["done"])
