"""A run: the minimisation of one fixed F + Ψ, an iteration at a time.

Each iteration has four stages.

1. The leading kind of step calls the closure, and may improve the iterate y (``lead.py``).
2. Those calls are compared with what the run assumes, such as convexity (``checks.py``).
3. The lower bound on the optimal value is raised, if the cuts allow it (``proof/``).
4. The outcome is decided: to go on, or one of the endings (``ending/``).
"""

from __future__ import annotations

import math

from ..status import Outcome
from .checks import Checks
from .constraints.penalty_weights import PenaltyWeights
from .constraints.solvability import Solvability
from .context import Context
from .ending.verdict import Ending
from .iterate import Iterate
from .lead import Lead
from .notices import Notice
from .oracle.point import Point
from .proof.bound import Proof
from .saved import Record, Saved
from .steps.base import StepResult


class Run:
    """Owns the parts that last as long as F stays the same, and calls them in order."""

    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.context = context
        self.tally = context.tally
        self.lead = Lead(context, y, scale)
        self.iterate = self.lead.iterate
        self.penalty_weights = PenaltyWeights(self.lead)
        self.proof = Proof(context, self.iterate)
        self.checks = Checks(self.lead, self.proof)
        self.solvability = Solvability(self.lead)
        self.ending = Ending(self.lead, self.proof, self.checks, cold=not self.tally.iteration)

    @property
    def y(self) -> Point:
        return self.iterate.y

    def advance(self) -> None:
        """Take one iteration. If the closure raises, y stays where it was."""
        if self.solvability.infeasible:  # only another closure can change that
            self.context.assumptions.check_reference()
            self.tally.set_outcome(Outcome.INFEASIBLE)
            return
        if self.penalty_weights.adjust():  # the objective has jumped; the bound still holds
            self.ending = Ending(self.lead, self.proof, self.checks, cold=False)
        with self.lead.undone_on_error():
            self.tally.set_outcome(self._iterate(self.y, self.tally.outcome))

    def step(self) -> StepResult:
        """Take the step of an iteration alone, with no check and no verdict."""
        return self.lead.advance(self.proof.task(self.lead.report()))

    def _iterate(self, before: Point, so_far: Outcome) -> Outcome:
        """Step from ``before``, check the calls, raise the bound, and return the new outcome."""
        had_ended = so_far is not Outcome.RUNNING
        self.context.assumptions.check_before_step(before, had_ended)
        result = self.step()
        if result.misfit:
            self.checks.after_misfit()
        self.checks.review(before)
        if not result.misfit:
            self._improve_bound()
        if had_ended and self.y is not before:
            self.checks.measure_kinks()
        if self.context.evaluator.constrained and self.solvability.look():
            self.proof.withdraw()  # there is no optimum to be close to
            return Outcome.INFEASIBLE
        return self.ending.decide(so_far, self.penalty_weights.raise_as_last_resort)

    def _improve_bound(self) -> None:
        """Try for a higher lower bound, and check any calls that this makes."""
        y = self.y
        if math.isnan(y.psi):
            self.context.warn(Notice.NO_VALUE)
            return
        calls_before = self.context.evaluator.calls
        self.proof.improve(self.lead.report())
        self.checks.review(y)
        # Calls for the certificate do not count toward a stall.
        self.ending.progress.exclude_calls(self.context.evaluator.calls - calls_before)

    def _parts(self) -> list[Saved]:
        """The parts that have state to save, in the order in which they are loaded."""
        return [
            self.iterate,
            self.context.evaluator,
            self.context.assumptions,
            self.context.allowances,
            self.lead,
            self.penalty_weights,
            self.solvability,
            self.proof,
            self.ending,
        ]

    def saved(self) -> Record:
        """The state of all parts. Its tensors are the live ones, so the caller copies them."""
        record = Record()
        self.context.evaluator.oracle.reader.save(record)
        for part in self._parts():
            part.save(record)
        return record

    @classmethod
    def restored(cls, context: Context, record: Record) -> Run:
        """The run that saved the record. This makes no closure call."""
        context.evaluator.oracle.reader.load(record)
        context.evaluator.prepare(context.rows, context.anchor)
        y = Iterate.saved_y(record)
        context.assumptions.begin(y)
        context.allowances.begin(y)
        run = cls(context, y, Iterate.saved_scale(record))
        for part in run._parts():
            part.load(record)
        return run

    def forget_multipliers(self) -> None:
        """Start the multipliers again, after a rank has loaded another's. The cuts still hold."""
        self.context.evaluator.multipliers.start_again()
        self.penalty_weights.require_reevaluation()
