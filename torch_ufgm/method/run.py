"""A run on one fixed problem: advance, check, certify, decide."""

from __future__ import annotations

import math

from ..status import Outcome
from .constraints.penalty_weights import PenaltyWeights
from .constraints.solvability import Solvability
from .context import Context
from .ending.verdict import Ending
from .iterate import Iterate
from .lead import Lead
from .oracle.point import Point
from .proof.bound import Proof
from .saved import Record, Saved


class Run:
    def __init__(self, context: Context, y: Point, scale: float) -> None:
        self.context, self.tally, self.iterate = context, context.tally, Iterate(context, y, scale)
        self.lead = Lead(context, self.iterate)
        self.penalty_weights, self.proof = PenaltyWeights(self.lead), Proof(self.lead)
        self.solvability = Solvability(self.lead)
        self.ending = Ending(self.proof, cold=not self.tally.iteration)

    @property
    def y(self) -> Point:
        return self.iterate.y

    def advance(self) -> None:
        """One iteration. If the closure raises, y stays where it was."""
        if self.solvability.infeasible:  # only another closure can change that
            self.context.assumptions.check_reference()
            self.tally.outcome = Outcome.INFEASIBLE
            return
        if self.penalty_weights.adjust():  # the objective has jumped; the bound still holds
            self.ending = Ending(self.proof, cold=False)
        with self.lead.paper.undone_on_error():
            self.tally.outcome = self._iterate(self.y, self.tally.outcome)

    def _iterate(self, before: Point, so_far: Outcome) -> Outcome:
        proof, terms = self.proof, self.context.evaluator.terms
        self.context.assumptions.check_before_step(before, ended=so_far is not Outcome.RUNNING)
        misfits = terms.misfits
        self.lead.advance(proof.task())
        if misfit := terms.misfits > misfits:
            proof.doubt_multipliers(for_good=not terms.usable)
        proof.check(before)
        if not misfit:
            calls = self.context.evaluator.calls
            proof.improve()
            self.ending.progress.marked += self.context.evaluator.calls - calls  # no step had those
        if so_far is not Outcome.RUNNING and self.y is not before:
            proof.allow_for_kinks()
        if terms.rows.constraint_count and self.solvability.look():
            proof.best = -math.inf  # there is no optimum to be close to
            return Outcome.INFEASIBLE
        return self.ending.decide(so_far, self.penalty_weights.raise_as_last_resort)

    def _parts(self) -> list[Saved]:
        oracle = self.context.evaluator, self.context.assumptions
        return [
            self.iterate,
            *oracle,
            self.lead,
            self.penalty_weights,
            self.solvability,
            self.proof,
            self.ending,
        ]

    def saved(self) -> Record:
        record = Record()
        self.context.evaluator.oracle.reader.save(record)
        for part in self._parts():
            part.save(record)
        return record

    @classmethod
    def restored(cls, context: Context, record: Record) -> Run:
        context.evaluator.oracle.reader.load(record)
        context.evaluator.prepare(context.rows, context.anchor)
        y, scale = Iterate.saved_start(record)
        context.assumptions.begin(y)
        run = cls(context, y, scale)
        for part in run._parts():
            part.load(record)
        return run

    def forget_multipliers(self) -> None:
        """Some rank was given another's. They start again; the cuts still hold."""
        terms = self.context.evaluator.terms
        terms.complete, terms.moved, self.penalty_weights.stale = (
            False,
            True,
            terms.rows.constraint_count > 0,
        )
