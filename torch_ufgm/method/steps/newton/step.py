"""Newton steps on a learnt model: a way out for small problems on which other steps are slow.

Probes give the Lagrangian's Hessian H and the Jacobian A of the named terms' arguments r. Each
trial is then the minimiser of

    m(d) = ⟨g, d⟩ + dᵀ H d / 2 + Σ weight · kink(r + A d) + Ψ(x + d).

The step only proposes points and multipliers. Every trial is a true call, which gives a true cut.

This file orders the work. ``schedule`` says when it may lead, ``probes``, ``samples`` and
``derivatives`` learn H and A, ``model_solver`` minimises m, ``merit`` and ``trust`` judge a trial,
and ``smoothing`` prepares the proof.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....status import Outcome
from ...composite import Composite
from ...kinks import described, kink_of
from ...oracle.call import Mode
from ...oracle.point import Point
from ...saved import Record, keys
from ...tolerances import MINOR
from ..base import Reason, Report, Step, StepResult, Tangent, Task, Workspace
from .derivatives import Derivatives
from .merit import compare
from .model import Model, Piece, Solution
from .model_solver import ModelSolver
from .probes import probe_lengths, probe_points
from .samples import TermSample, is_sound, last_arguments, last_sample, widened
from .schedule import Schedule
from .smoothing import smoothing_for_proof
from .trust import TrustRegion, falls_short

# The probes in one iteration. Raising it makes iterations longer and fewer, for the same calls.
PROBES_PER_STEP = 8

# The model is solved to this share of the goal, since a proof needs the last digits. Raising it
# saves time in the solver, and makes proofs rarer.
MODEL_ACCURACY = 1e-4


class _SavedTensors(NamedTuple):
    """The tensors that a checkpoint holds as a list, in this order, while Newton steps lead."""

    duals: Tensor | None
    room: Tensor | None
    natural_sizes: Tensor
    r: Tensor
    weight: Tensor
    alpha: Tensor


class NewtonStep(Step):
    """Probes the problem, and then tries the minimisers of its model."""

    NAME = "newton"
    SECTION = "newton"
    KEYS = keys(lightens="uses_scaled_down")

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.space = self.evaluator.space
        self.multipliers = self.evaluator.multipliers
        self.schedule = Schedule(workspace)
        self.trust = TrustRegion()
        self.uses_scaled_down = True  # it minimises with the scaled-down Ψ that a proof asks for
        self._base: TermSample | None = None  # its own iterate, while it leads
        self.derivatives: Derivatives | None = None  # None if a new set of probes is to begin
        # These three have an entry for each of x, from the first time that it leads.
        unset = self.iterate.y.x.new_empty(0)
        self.natural_sizes = unset  # of the entries, where a Hessian has shown them, or zero
        self.diagonal = unset  # of the inverse Hessian of the smoothed F
        self.room: Tensor | None = None  # how far each entry can move before that Hessian jumps

    @property
    def base(self) -> TermSample:
        """The call that the model is built at, which exists while this step leads."""
        assert self._base
        return self._base

    @property
    def _may_smooth(self) -> bool:
        return self.context.options.smoothing and self.multipliers.usable

    def suits(self, reason: Reason, before: Report) -> bool:
        if self.leads or before.stuck or not self.schedule.is_due(before):
            return False
        rows = self.multipliers.entries + sum(map(math.prod, self.evaluator.constraints.shapes))
        # Kinks that have no name would pass for curvature.
        kinks_are_named = self._may_smooth if rows else before.smooth
        can_compare_points = self.assumptions.convex and not math.isnan(self.iterate.y.psi)
        # Under the entropy, no point may lie on the boundary, where a model's solution mostly is.
        allowed = self.evaluator.oracle.alone and self.workspace.rows > 0 and self.space.euclidean
        running = self.context.tally.outcome is Outcome.RUNNING
        fits = self.schedule.fits_in_memory(rows)
        return kinks_are_named and can_compare_points and allowed and running and fits

    def observe(self, report: Report) -> None:
        self.schedule.observe(report)

    def start(self, before: Report) -> None:
        self.schedule.begin_turn()
        x = before.point.x
        mode = Mode.SMOOTHED if self._may_smooth else Mode.PLAIN
        self._base = last_sample(self.evaluator, self.evaluator.value(x, mode=mode))
        self.trust.start(before)
        self.derivatives = None
        self.natural_sizes = torch.zeros_like(x)
        self.diagonal = torch.full_like(x, 1 / before.L)
        self.room = None

    def stop(self) -> None:
        self.multipliers.move_centers(self.base.alpha)
        self._base = None
        self.derivatives = None
        self.schedule.end_turn()

    def penalty_weights_changed(self) -> None:
        self.multipliers.move_centers(self.base.alpha)
        point = self.evaluator.value(self.base.point.x, mode=self.base.held_mode)
        self._base = last_sample(self.evaluator, point)
        self.iterate.offer(point)

    def report(self) -> Report:
        base = self.base
        accuracy = max(self.trust.accuracy, self.iterate.least_eps)
        mode = Mode.SMOOTHED if base.has_terms else Mode.PLAIN
        return Report(
            base.point,
            accuracy=accuracy,
            likely_gap=accuracy,
            L=self.trust.L,
            distance=self.trust.distance,
            smooth=not base.has_terms,
            tangent=Tangent(base.point, self.diagonal, mode, self.room),
            busy=not self.trust.solved,
            settled=self.trust.solved,
        )

    def advance(self, task: Task) -> StepResult:
        base = self.base
        can_be_modelled = is_sound(base.point) and self.assumptions.convex
        if self.trust.solved or not can_be_modelled:
            return StepResult(Reason.START)
        if self.derivatives is None:
            self.derivatives = Derivatives.blank(widened(base.point.x), len(base.r), self.space)
            self.trust.begin_probes()
        if self.derivatives.complete:
            space = task.space if self.uses_scaled_down else self.space
            keeps_lead = self._try_model(self.derivatives, space)
        else:
            keeps_lead = self._probe(self.derivatives)
        self.multipliers.move_centers(self.base.alpha)
        return StepResult(Reason.NONE if keeps_lead else Reason.START)

    def _probe(self, derivatives: Derivatives) -> bool:
        """Learn the next few columns of H and A. Returns False if a probe is of no use."""
        base = self.base
        x = base.point.x
        precision = self.evaluator.oracle.precision
        lengths = probe_lengths(x, precision, self.iterate.scale, self.natural_sizes)
        entries = range(derivatives.done, min(derivatives.done + PROBES_PER_STEP, len(x)))
        self.multipliers.move_centers(base.alpha)
        for near in probe_points(self.space, x, lengths, entries):
            point = self.evaluator.value(near, mode=base.held_mode)
            if not is_sound(point):
                return False
            r = last_arguments(self.evaluator, like=base.r)
            derivatives.note(near - x, point.cut.slope - base.point.cut.slope, r - base.r)
        if derivatives.complete:
            self.derivatives = derivatives.finished()
        return True

    def _try_model(self, derivatives: Derivatives, space: Composite) -> bool:
        """Minimise the model with this Ψ, and try the result. Returns whether to keep the lead."""
        base = self.base
        goal = max(self.iterate.target, self.iterate.least_eps)
        model = self._model(derivatives, space)
        max_violation = MINOR * self.context.options.max_violation
        solver = ModelSolver(model, self.trust.damping)
        solution = solver.solve(MODEL_ACCURACY * goal, max_violation)
        if not (solution.x.isfinite().all() and solution.alpha.isfinite().all()):
            return False
        trial = self._call_at(solution)
        if trial is None:
            self.trust.fail(None)
        elif self._judge(derivatives, model, solution, trial, goal):
            self._base = trial
            if self.trust.accuracy <= goal:
                self._prepare_proof(derivatives, solution)
            self.iterate.offer(trial.point)
        if not self.trust.worn_out:
            return True
        self.natural_sizes = derivatives.natural_sizes(base.point.objective, like=base.point.x)
        self.derivatives = None
        return self.trust.retire_probes(goal)

    def _model(self, derivatives: Derivatives, space: Composite) -> Model:
        base = self.base
        return Model(
            x=widened(base.point.x),
            gradient=widened(base.point.cut.slope),
            H=derivatives.H,
            A=derivatives.A,
            r=base.r,
            weight=base.weight,
            alpha=base.alpha,
            limit=self._multiplier_limits(),
            pieces=base.pieces,
            space=space,
            dtype=base.point.x.dtype,
        )

    def _multiplier_limits(self) -> Tensor:
        """The largest multiplier that the model may give each row. Only constraints have one."""
        limits = torch.full_like(self.base.r, math.inf)
        for piece in self.base.pieces:
            if piece.constraint is not None:
                own = limits[piece.span].view(piece.shape)
                own.copy_(self.evaluator.constraints.penalty_weight(piece.constraint, own))
                own.mul_(self.trust.multiplier_cap)
        return limits

    def _call_at(self, solution: Solution) -> TermSample | None:
        """Call the closure at the model's minimiser, with the multipliers held at the model's.

        Returns None, with no call, if the minimiser overflows in the parameters' dtype.
        """
        base = self.base
        rounded = solution.x.to(base.point.x)
        if not rounded.isfinite().all():
            return None
        x = self.space.start(rounded)
        self.multipliers.move_centers(solution.alpha)
        point = self.evaluator.trial(x, base.point, mode=base.held_mode).point
        return last_sample(self.evaluator, point)

    def _judge(
        self,
        derivatives: Derivatives,
        model: Model,
        solution: Solution,
        trial: TermSample,
        goal: float,
    ) -> bool:
        """Whether the trial gained a fair share of the prediction. It is learnt from either way."""
        comparison = compare(model, solution, self.base, trial)
        predicted = comparison.predicted
        gain = comparison.gain
        if gain is None:
            self.trust.fail(comparison)
            return False
        rounding = self.allowances.of_difference(self.base.point, trial.point)
        negligible = max(MINOR * goal, rounding)
        matters = max(abs(predicted), abs(gain)) > negligible
        if matters and abs(gain - predicted) > negligible:
            slope_change = self._held_slope_change(model, trial)
            derivatives.update(comparison.move, slope_change, trial.r - model.r, solution.metric)
        if not falls_short(predicted, gain, rounding, negligible):
            self.trust.accept(comparison, gain, rounding, negligible, trial.point.terms)
            return True
        # A scaled-down Ψ that spoils a solved model, or fails twice, has no minimiser.
        is_scaled_down = model.space is not self.space
        if is_scaled_down and (self.trust.converged_trials > 0 or self.trust.rejected > 0):
            self.uses_scaled_down = False
        self.trust.reject(comparison, gain)
        self.context.tally.count_backtracks(1)
        return False

    @staticmethod
    def _held_slope_change(model: Model, trial: TermSample) -> Tensor:
        """How the gradient would have changed with the multipliers held, which H describes."""
        slope_change = widened(trial.point.cut.slope) - model.gradient
        return slope_change.sub_(model.A.T.mv(trial.weight * (trial.alpha - model.alpha)))

    def _prepare_proof(self, derivatives: Derivatives, solution: Solution) -> None:
        """Propose a σ for the proof's probes to the multipliers, and note what follows from it."""
        smoothing = smoothing_for_proof(self.base, derivatives, solution)
        self.multipliers.adopt_sigmas(smoothing.sigmas)
        self.room = smoothing.room.to(self.diagonal)
        inverse = smoothing.curvature.reciprocal().nan_to_num(posinf=1 / self.trust.L)
        self.diagonal = inverse.to(self.diagonal)

    def save(self, record: Record) -> None:
        super().save(record)
        self.schedule.save(record)
        self.trust.save(record)
        saved = record.numbers[self.SECTION]
        base = self._base
        if base:
            point = base.point
            saved["point"] = point.numbers()
            saved["pieces"] = [_saved_piece(piece) for piece in base.pieces]
            record.vectors |= {"origin": point.x, "v": point.cut.slope, "model": self.diagonal}
            tensors = _SavedTensors(
                point.duals, self.room, self.natural_sizes, base.r, base.weight, base.alpha
            )
            record.own["newton"] = list(tensors)
        derivatives = self.derivatives
        if derivatives:
            saved["done"] = derivatives.done
            record.own["derivatives"] = derivatives.tensors()

    def load(self, record: Record) -> None:
        super().load(record)
        self.schedule.load(record)
        self.trust.load(record)
        saved = record.numbers.get(self.SECTION, {})
        vectors = record.vectors
        if self.leads:
            tensors = _SavedTensors(*record.own["newton"])
            self.room = tensors.room
            self.natural_sizes = tensors.natural_sizes
            point = Point.restored(saved["point"], vectors["origin"], vectors["v"], tensors.duals)
            pieces = [_restored_piece(*piece) for piece in saved["pieces"]]
            self._base = TermSample(point, tensors.r, tensors.weight, tensors.alpha, pieces)
            self.diagonal = vectors["model"]
        if "done" in saved:
            self.derivatives = Derivatives.restored(record.own["derivatives"], saved["done"])


def _saved_piece(piece: Piece) -> list[Any]:
    """The piece as plain values, which are the arguments of ``_restored_piece``."""
    span = piece.span
    return [*described(piece.kink), span.start, span.stop, list(piece.shape), piece.constraint]


def _restored_piece(
    kind: str, form: list[float], start: int, stop: int, shape: list[int], constraint: int | None
) -> Piece:
    return Piece(kink_of(kind, form), slice(start, stop), torch.Size(shape), constraint)
