"""One run after another, as the closure's function changes; stochastic steps while it keeps on."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from ..status import Outcome, Status
from .constraints.units import measure_units
from .context import Context
from .notices import NO_CONSTRAINTS_ON_BATCHES, Notice
from .oracle.assumptions import Changed, Misread
from .oracle.noise import NOISE_CALLS
from .polish import TRIES, polish
from .run import Run
from .sampler import Sampler
from .saved import Record
from .tolerances import AGREEMENTS

CLOSING_SHARE = 8  # the last prox step and the noise each get one in so many of a budget's calls


class Solver:
    def __init__(self, context: Context) -> None:
        self.context, self.options = context, context.options
        self.evaluator, self.assumptions = context.evaluator, context.assumptions
        self.changes = 0  # of the closure, in a row
        self.run: Run | None = None
        self.sampler: Sampler | None = None  # instead of a run
        self.resting_at: Tensor | None = None  # where the parameters belong while there is neither

    @property
    def x(self) -> Tensor | None:
        return self.run.y.x if self.run else self.resting_at

    @property
    def leader(self) -> str | None:
        """The name of the kind of step that comes next."""
        return self.run.lead.leader.NAME if self.run else "stochastic" if self.sampler else None

    def loss(self) -> Tensor:
        if self.sampler:
            return self.sampler.rule.loss
        assert self.run
        return self.run.y.x.new_full((), self.run.y.loss)

    def status(self) -> Status:
        tally, run = self.context.tally, self.run
        status = Status(
            iteration=tally.iteration,
            evaluations=self.evaluator.calls,
            restarts=tally.restarts,
            backtracks=tally.backtracks,
            outcome=tally.outcome,
        )
        if not run:
            return (
                replace(status, objective=self.sampler.rule.objective()) if self.sampler else status
            )
        return replace(
            status,
            objective=run.y.reported,
            lower_bound=run.proof.lower_bound - run.y.terms.penalty,
            gap=run.proof.gap,
            L=run.lead.report().L,
            estimated_gap=run.ending.estimated_gap(),
            target=run.iterate.target,
            _feasible=run.iterate.feasible,
            violation=run.y.terms.violation,
        )

    def multipliers(self) -> list[Tensor]:
        if not (self.run and self.evaluator.constraints.shapes):
            return []
        if not self.evaluator.memory:
            raise RuntimeError("the multipliers come from the memory of cuts, and memory is 0")
        flat = self.run.ending.duals()
        assert flat is not None
        return [part.clone() for part in self.evaluator.constraints.split(flat)]

    def forget(self) -> None:
        self.run = None
        self.sampler = None
        self.context.tally.set_outcome(Outcome.RUNNING)
        self.evaluator.forget()

    def sample_from(self, x: Tensor, tentative: bool = False) -> None:
        """Start stochastic steps at the feasible point nearest to x, and hold nothing else."""
        self.forget()
        self.evaluator.oracle.reader.forget()
        self.evaluator.prepare(0, x)
        x = self.evaluator.space.start(x)
        self.context.anchor_sampler(x, tentative)
        self.assumptions.release_reference(x)
        self.sampler = Sampler(self.context, x, tentative)
        self.resting_at = None
        self.sampler.rule.write()

    def begin(self, x: Tensor) -> None:
        """Start a run at the feasible point nearest to x."""
        self.resting_at, reader = x, self.evaluator.oracle.reader
        self.forget()
        self.evaluator.prepare(self.context.rows, x)
        self.context.anchor_run(x)
        reader.read_next_call()
        y = self.evaluator.value(self.evaluator.space.start(x), remember=True)
        reader.accept()
        if self.evaluator.prepare(self.context.rows, x) and math.inf > y.F:
            y = self.evaluator.value(y.x, remember=True)
        scale = max(*self.evaluator.lengths(y.x), 1.0)
        if self.evaluator.constrained and math.inf > y.F:
            y = measure_units(self.context, y)
            scale = self.evaluator.constraints.length
        if math.inf == y.F:
            raise self.evaluator.oracle.refusal or ValueError(
                "the loss or its gradient is not finite at the current parameters: start inside "
                "the loss's domain, and check the data and any prox for NaN or inf"
            )
        self.assumptions.begin(y)
        self.context.allowances.begin(y)
        self.assumptions.check_domain(y.x)
        own_entries = y.x.new_full((), self.evaluator.call.kinks + reader.entries)
        (entries,) = self.evaluator.numbers(own_entries / self.evaluator.oracle.shards)
        self.evaluator.multipliers.note_entries(entries)
        run = Run(self.context, y, scale)
        run.lead.start_afresh(self.options.first_L)
        self.run, self.resting_at = run, None

    def restore_run(self, record: Record) -> None:
        self.run = Run.restored(self.context, record)

    def restore_sampler(self, record: Record) -> None:
        self.sampler = Sampler.restored(self.context, record)

    def advance(self, accumulated: bool = False, looping: bool = False) -> None:
        """One iteration. In a user's own loop, each may come with another closure."""
        tally = self.context.tally
        if tally.outcome is Outcome.BUDGET:  # the noise where it was cut short may yet shrink
            tally.set_outcome(Outcome.RUNNING)
            self.context.allowances.forget_hidden()
        if sampler := self.sampler:
            tentative = sampler.tentative
            sampler.step(accumulated)
            if sampler.settled_at is not None:
                self.begin(sampler.settled_at)
                if tentative and self.run:
                    self._advance(self.run)
        elif self.run:
            self._advance(self.run)
            if self.run and looping and not tally.iteration and self.options.may_sample:
                # If that was one batch, the next step must find out before it fits another.
                self.assumptions.require_checks(1)
        tally.count_iteration()

    def step_on_gradients(self) -> None:
        assert self.sampler
        self.sampler.step_on_gradients()
        self.context.tally.count_iteration()

    def _advance(self, run: Run) -> None:
        self.evaluator.begin_step()
        try:
            run.advance()
        except Misread:  # go on with the closure as it is written
            self.evaluator.oracle.reader.disallow()
            self.begin(run.y.x)
        except Changed as change:
            self._changed(
                run, change, self.context.tally.iteration <= 1 and self.options.may_sample
            )
            # The new function gets a step of its own, unchecked: it may last no longer than this.
            if self.run:
                self.run.step()
            elif self.sampler:
                self.sampler.step(False)
        self.evaluator.end_step()

    def audit(self) -> None:
        """Before a new ``minimize``: F may have changed meanwhile, or stopped changing."""
        if run := self.run:
            try:
                self.assumptions.check_unchanged(run.y)
            except Changed as change:
                self._changed(run, change)
        elif (
            self.sampler
            and self.sampler.watches
            and self.assumptions.repeats(x := self.sampler.rule.point())
        ):
            self.begin(x)

    def calls_to_close(self, budget: int) -> int:
        """The part of a budget that ``close`` may need."""
        calls = 0 if self.evaluator.space.quadratic else min(TRIES, budget // CLOSING_SHARE)
        bounded = self.run is not None and self.run.proof.gap < math.inf
        return calls + bounded * min(NOISE_CALLS, budget // CLOSING_SHARE)

    def close(self) -> None:
        """The end of a ``minimize``."""
        polishing = not self.evaluator.space.quadratic
        if polishing and self.sampler:
            self.sampler.rule.polish()
        if polishing and self.run:
            with suppress(Changed):  # the next step will find it
                polish(self.run)
        if self.run and self.context.tally.outcome is Outcome.BUDGET:
            self.run.checks.measure_at_end_of_budget()

    def _changed(self, run: Run, change: Changed, at_once: bool = False) -> None:
        self.context.warn(Notice.CHANGED)
        options, assumptions = self.options, self.assumptions
        self.context.hints.drop_all()
        again = assumptions.checks_due > 0
        assumptions.require_checks(AGREEMENTS)
        # Only batches explain a loss that is no longer finite where it was.
        batches = options.detects_batches and (again or at_once or math.inf == change.F)
        if not batches or (self.evaluator.constrained and not (again and self.changes)):
            self.changes = self.changes + 1 if again else 0
            self.begin(run.y.x)
        elif self.evaluator.constrained:
            raise RuntimeError(NO_CONSTRAINTS_ON_BATCHES)
        else:  # what the first steps gained on one batch, they lost on all the others
            self.sample_from(self.context.anchor if at_once else run.y.x)
