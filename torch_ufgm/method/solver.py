"""Chooses between a run, a new run and stochastic steps, as the closure's function changes.

A ``Run`` minimises one fixed function. If its calls show that the function has changed, a new run
begins at its iterate. If the function keeps changing, as it does on minibatches, a ``Sampler``
takes stochastic steps instead, until the function stays the same again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from ..status import Outcome, Status
from .constraints.units import measure_units
from .context import Context
from .ending.reasons import STOCHASTIC
from .notices import NO_CONSTRAINTS_ON_BATCHES, Notice
from .oracle.assumptions import Changed, Misread, Reweighted
from .oracle.noise import NOISE_CALLS
from .oracle.point import Point
from .polish import TRIES, polish
from .run import Run
from .sampler import Sampler
from .saved import Record
from .tolerances import AGREEMENTS

# The last prox step and the last measurement of noise each get at most one in this many of a
# budget's calls. Raising it leaves more of a small budget to the steps, and less to those two.
CLOSING_SHARE = 8


class Solver:
    """Holds a run, or a sampler, or neither, and passes each iteration to the one that it holds."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.options = context.options
        self.evaluator = context.evaluator
        self.assumptions = context.assumptions
        self.run: Run | None = None
        self.sampler: Sampler | None = None
        self._pending_start: Tensor | None = None  # where a run is being started, until it has
        self._repeated_changes = 0  # changes of F in a row that each closely followed another

    @property
    def x(self) -> Tensor | None:
        """The point that belongs in the parameters. None if they are to stay as they are."""
        return self.run.y.x if self.run else self._pending_start

    @property
    def leader(self) -> str | None:
        """The name of the kind of step that comes next, or None before the first."""
        if self.run:
            return self.run.lead.leader.NAME
        return "stochastic" if self.sampler else None

    def loss(self) -> Tensor:
        """The loss at the iterate, or that of the last batch."""
        if self.sampler:
            return self.sampler.rule.loss
        assert self.run
        y = self.run.y
        return y.x.new_full((), y.loss)

    def status(self) -> Status:
        tally = self.context.tally
        counts = Status(
            iteration=tally.iteration,
            evaluations=self.evaluator.calls,
            restarts=tally.restarts,
            backtracks=tally.backtracks,
            outcome=tally.outcome,
        )
        if self.sampler:
            reason = STOCHASTIC if tally.outcome is Outcome.BUDGET else ""
            return replace(counts, objective=self.sampler.rule.objective(), reason=reason)
        run = self.run
        if not run:
            return counts
        return replace(
            counts,
            objective=run.y.reported,
            lower_bound=run.proof.lower_bound - run.y.terms.penalty,
            gap=run.proof.gap,
            L=run.lead.report().L,
            estimated_gap=run.ending.estimated_gap(),
            target=run.iterate.target,
            _feasible=run.iterate.feasible,
            violation=run.y.terms.violation,
            reason=run.ending.reason(),
            _measured_minimum=run.ending.has_measured_minimum,
        )

    def multipliers(self) -> list[Tensor]:
        """An estimate of the Lagrange multipliers, with one tensor for each constraint."""
        if not (self.run and self.evaluator.constraints.shapes):
            return []
        if not self.evaluator.memory:
            raise RuntimeError(
                "the multipliers come from the memory of cuts, and memory is 0, as it is under "
                'method="textbook"'
            )
        flat = self.run.ending.duals()
        assert flat is not None
        return [part.clone() for part in self.evaluator.constraints.split(flat)]

    def forget(self) -> None:
        """Drop the run or the sampler, and all that was learnt about F. The counts stay."""
        self.run = None
        self.sampler = None
        self.context.tally.set_outcome(Outcome.RUNNING)
        self.evaluator.forget()
        self.evaluator.oracle.reader.forget()

    def sample_from(self, x: Tensor, tentative: bool = False) -> None:
        """Start stochastic steps at the feasible point nearest to x, and free the memory."""
        self.forget()
        self.evaluator.prepare(0, x)
        x = self.evaluator.space.start(x)
        self.context.anchor_sampler(x, tentative)
        self.assumptions.release_reference(x)
        self.sampler = Sampler(self.context, x, tentative)
        self._pending_start = None
        self.sampler.rule.write()

    def begin(self, x: Tensor, test_points: Sequence[Tensor] = ()) -> None:
        """Start a run at the feasible point nearest to x. If a call raises, ``self.x`` is x.

        What is recognised in the closure must also hold at the ``test_points``.
        """
        self._pending_start = x
        self.forget()
        self.evaluator.prepare(self.context.rows, x)
        self.context.anchor_run(x)
        y = self._first_point(x, test_points)
        scale = max(*self.evaluator.lengths(y.x), 1.0)
        if self.evaluator.constrained and y.is_finite:
            y = measure_units(self.context, y)
            scale = self.evaluator.constraints.length
        if not y.is_finite:
            raise self.evaluator.oracle.refusal or ValueError(
                "the loss or its gradient is not finite at the current parameters: start inside "
                "the loss's domain, and check the data and any prox for NaN or inf"
            )
        self.assumptions.begin(y)
        self.context.allowances.begin(y)
        self.assumptions.check_domain(y.x)
        self._count_kink_entries(y)
        run = Run(self.context, y, scale)
        run.lead.start_afresh(self.options.first_L)
        self.run = run
        self._pending_start = None

    def _first_point(self, x: Tensor, test_points: Sequence[Tensor]) -> Point:
        """Evaluate the feasible point nearest to x, and take up what the reader finds there."""
        reader = self.evaluator.oracle.reader
        reader.read_next_call()
        y = self.evaluator.value(self.evaluator.space.start(x), remember=True)
        if y.is_finite:
            reader.establish(self.evaluator.oracle, y.x, test_points)
        psi_changed = self.evaluator.prepare(self.context.rows, x)
        if psi_changed:  # a penalty has moved from F to Ψ
            y = self.evaluator.value(y.x, remember=True)
        return y

    def _count_kink_entries(self, y: Point) -> None:
        """Tell the multipliers how many entries the kinks of a call have, on average over ranks."""
        reader = self.evaluator.oracle.reader
        own_entries = y.x.new_full((), self.evaluator.call.kink_entries + reader.entries)
        (entries,) = self.evaluator.numbers(own_entries / self.evaluator.oracle.shards)
        self.evaluator.multipliers.note_entries(entries)

    def restore_run(self, record: Record) -> None:
        self.run = Run.restored(self.context, record)

    def restore_sampler(self, record: Record) -> None:
        self.sampler = Sampler.restored(self.context, record)

    def advance(self, accumulated: bool = False, looping: bool = False) -> None:
        """Take one iteration.

        Args:
            accumulated: The parameters hold gradients that the user has computed.
            looping: The step comes from the user's own loop, where each may bring another closure.
        """
        tally = self.context.tally
        if tally.outcome is Outcome.BUDGET:
            tally.set_outcome(Outcome.RUNNING)
            # The noise that was measured where the budget ran out may shrink as the run goes on.
            self.context.allowances.forget_hidden()
        self._retest_reading()
        if self.sampler:
            self._advance_sampler(self.sampler, accumulated)
        elif self.run:
            self._advance_run(self.run)
            is_first_of_loop = looping and not tally.iteration
            if self.run and is_first_of_loop and self.options.may_sample:
                # If that was one batch, the next step must find out before it fits another.
                self.assumptions.require_checks(1)
        tally.count_iteration()

    def step_on_gradients(self) -> None:
        """Take one stochastic step on the gradients that the parameters hold."""
        assert self.sampler
        self.sampler.step_on_gradients()
        self.context.tally.count_iteration()

    def _retest_reading(self) -> None:
        """Test a reading that a small budget or an old checkpoint has left untested."""
        oracle = self.evaluator.oracle
        if self.run and oracle.reader.untested and not oracle.reader.retest(oracle, self.run.y.x):
            self.begin(self.run.y.x)

    def _advance_sampler(self, sampler: Sampler, accumulated: bool) -> None:
        """Take a stochastic step, and begin a run if it shows that F has stopped changing."""
        was_tentative = sampler.tentative
        sampler.step(accumulated)
        if sampler.settled_at is None:
            return
        self.begin(sampler.settled_at)
        if was_tentative and self.run:  # the stochastic step is undone, so the run takes one
            self._advance_run(self.run)

    def _advance_run(self, run: Run) -> None:
        """Take an iteration of the run, and replace the run if F is not what it assumed."""
        self.evaluator.begin_step()
        try:
            run.advance()
        except Misread:  # go on with the closure as it is written
            self.evaluator.oracle.reader.disallow()
            self.begin(run.y.x)
        except Changed as change:
            at_start = self.context.tally.iteration <= 1 and self.options.may_sample
            self._follow_change(run, change, at_start)
            # The new function gets a step of its own, unchecked: it may last no longer than this.
            if self.run:
                self.run.step()
            elif self.sampler:
                self.sampler.step(accumulated=False)
        self.evaluator.end_step()

    def _follow_change(self, run: Run, change: Changed, at_start: bool = False) -> None:
        """Replace a run whose F has changed: by a new run, or on batches by stochastic steps.

        ``at_start`` says that the change came within the optimizer's first two iterations.
        """
        self.context.warn(Notice.CHANGED)
        self.context.hints.drop_all()
        follows_another = self.assumptions.checks_due > 0
        self.assumptions.require_checks(AGREEMENTS)
        # Only batches explain a loss that is no longer finite where it was.
        suggests_batches = follows_another or at_start or math.isinf(change.F)
        on_batches = self.options.detects_batches and suggests_batches
        if on_batches and not self.evaluator.constrained:
            # What the first steps gained on one batch, they lost on all the others.
            self.sample_from(self.context.anchor if at_start else run.y.x)
        elif on_batches and follows_another and self._repeated_changes:
            raise RuntimeError(NO_CONSTRAINTS_ON_BATCHES)
        else:
            self._repeated_changes = self._repeated_changes + 1 if follows_another else 0
            self.begin(run.y.x, self._disputed_points(change))

    def _disputed_points(self, change: Changed) -> list[Tensor]:
        """Where two readings have disagreed. They do so again if the reading depends on x."""
        return [self.context.anchor, change.x] if isinstance(change, Reweighted) else []

    def audit(self) -> None:
        """Check, before a further ``minimize``, whether F has changed or has stopped changing."""
        self._retest_reading()
        run = self.run
        if run:
            try:
                self.assumptions.check_unchanged(run.y)
            except Changed as change:
                self._follow_change(run, change)
        elif self.sampler and self.sampler.watches:
            x = self.sampler.rule.point()
            if self.assumptions.repeats(x):
                self.begin(x)

    def calls_to_polish(self, budget: int) -> int:
        """How many of a budget's calls to keep back for the prox step in ``close``."""
        return 0 if self.evaluator.space.quadratic else min(TRIES, budget // CLOSING_SHARE)

    def calls_to_measure_noise(self, budget: int) -> int:
        """How many of a budget's calls to keep back for the noise in ``close``."""
        has_gap = self.run and self.run.proof.gap < math.inf
        return min(NOISE_CALLS, budget // CLOSING_SHARE) if has_gap else 0

    def close(self) -> None:
        """End a ``minimize``: take a last prox step, and measure the noise if the budget ended it.

        A quadratic Ψ needs no prox step, as its prox produces no exact zeros.
        """
        needs_prox_step = not self.evaluator.space.quadratic
        if needs_prox_step and self.sampler:
            self.sampler.rule.polish()
        if needs_prox_step and self.run:
            with suppress(Changed):  # the next step will find the change
                polish(self.run)
        if self.run and self.context.tally.outcome is Outcome.BUDGET:
            self.run.checks.measure_at_end_of_budget()
