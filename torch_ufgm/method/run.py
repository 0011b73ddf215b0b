"""A run on one fixed problem: advance, check, certify, decide."""

from __future__ import annotations

from dataclasses import replace

from ..status import Outcome
from .descent import Descent
from .ending import Ending
from .evaluator import OutOfBudget
from .pricing import Pricing
from .proof import Proof
from .step import Point


class Run:
    def __init__(self, descent: Descent) -> None:
        self.descent, self.epochs, self.tally = descent, descent.epochs, descent.context.tally
        self.pricing = Pricing(record=self.y.named.violation)
        self.proof = Proof(descent)
        self.ending = Ending(self.proof, cold=not self.tally.iteration)

    @property
    def y(self) -> Point:
        return self.epochs.y

    def advance(self) -> None:
        """One iteration. If the closure raises, y stays where it was."""
        self.proof.interim = 0.0
        if self.pricing.adjust(self.descent):  # the objective has jumped; the bound still holds
            self.ending = Ending(self.proof, cold=False)
        before = self.epochs.current, replace(self.epochs.restarts)
        try:
            self.tally.outcome = self._iterate(self.y, self.tally.outcome)
        except OutOfBudget:
            raise
        except BaseException:
            self.epochs.current, self.epochs.restarts = before
            raise

    def _iterate(self, before: Point, so_far: Outcome) -> Outcome:
        descent, proof, smoother = self.descent, self.proof, self.descent.smoother
        descent.assumptions.check_before_step(before, ended=so_far is not Outcome.RUNNING)
        strikes = smoother.strikes if smoother else 0
        descent.advance(proof.gap)
        if misfit := smoother and smoother.strikes > strikes:
            proof.doubt_multipliers(for_good=not (smoother and smoother.usable))
        proof.check(before)
        if not misfit:
            proof.improve()
        if so_far is not Outcome.RUNNING and self.y is not before:
            proof.vouch_for_y()
        if self.pricing.hopeless and not self.epochs.feasible:
            return Outcome.INFEASIBLE
        return self.ending.decide(so_far)
