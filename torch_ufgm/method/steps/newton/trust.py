"""How far Newton's model is trusted, and when it counts as solved or as worn out.

This is a trust region in the form of Levenberg and Marquardt: the model's Hessian gets ``damping``
times a diagonal metric. The damping rises after a trial that gains too little of the predicted
decrease, and falls after one that gains most of it.
"""

from __future__ import annotations

import math

import torch

from ...oracle.point import TermSummary
from ...saved import Saved, keys
from ..base import Report
from .merit import MeritChange

# The trials allowed on one set of probes. Raising it relies longer on the secant updates.
MAX_TRIALS = 24

# The rejected trials allowed on one set of probes. Beyond this, new probes cost less than more
# damping.
MAX_REJECTED_TRIALS = 8

# The problem is probed anew only if the last set of probes cut the accuracy to this share.
# Raising it spends more probes on a model that gains slowly.
REQUIRED_PROGRESS = 0.25

# The model counts as solved after this many trials in a row that predict no gain worth having.
# Raising it costs calls, and gives the multipliers more digits.
CONVERGED_TRIALS = 3

# A trial is accepted if it gains this share of the predicted decrease. Raising it rejects more.
ACCEPTED_SHARE = 0.1

# The damping falls after a trial that gains this share of the predicted decrease. Raising it keeps
# the steps short for longer.
TRUSTED_SHARE = 0.7

# Such a trial divides the damping by this. Raising it returns to full steps sooner.
DAMPING_FALL = 8

# A rejected trial multiplies the damping by at least this. Raising it shortens the next step more.
DAMPING_RISE = 4

# The same factor for a trial that is not finite, or whose terms have changed.
DAMPING_RISE_AFTER_FAILURE = 16

# Until a trial has failed, the model's multipliers may be this many times their penalty weights.
# Raising it enforces the linearised constraints harder where they conflict.
UNDAMPED_MULTIPLIER_CAP = 1e4


class TrustRegion(Saved):
    """The damping, the counts of trials, and what the last accepted trial showed."""

    SECTION = "newton"
    KEYS = keys(
        "trials rejected accuracy damping L distance",
        calm="converged_trials",
        at_probes="accuracy_at_probes",
    )

    def __init__(self) -> None:
        self.damping = 0.0  # in multiples of the metric
        self.trials = 0  # on the present set of probes
        self.rejected = 0  # of those trials
        self.converged_trials = 0  # in a row, that predicted no gain worth having
        self.accuracy = math.inf  # the decrease that the last accepted trial predicted
        self.accuracy_at_probes = math.inf  # that was reached before the present set of probes
        self.distance = 0.0  # that the last accepted trial covered
        self.L = 1.0  # the curvature along the last accepted trial that predicted a gain

    def start(self, before: Report) -> None:
        """Take over from the step with this report, and trust the model fully."""
        self.damping = 0.0
        self.rejected = 0
        self.converged_trials = 0
        self.accuracy = before.accuracy
        self.accuracy_at_probes = before.likely_gap
        self.distance = 0.0
        self.L = before.L

    @property
    def solved(self) -> bool:
        """Whether enough trials in a row have predicted no gain worth having."""
        return self.converged_trials >= CONVERGED_TRIALS

    @property
    def worn_out(self) -> bool:
        """Whether the present set of probes has had all its trials, and is not converging."""
        exhausted = self.trials >= MAX_TRIALS or self.rejected >= MAX_REJECTED_TRIALS
        return exhausted and not self.converged_trials

    @property
    def multiplier_cap(self) -> float:
        """The largest multiplier that the model may use, in units of its penalty weight."""
        return 1.0 if self.damping else UNDAMPED_MULTIPLIER_CAP

    def begin_probes(self) -> None:
        """Start the count of trials for a new set of probes."""
        self.trials = 0

    def retire_probes(self, goal: float) -> bool:
        """The present set of probes is worn out. Returns whether another is worth its calls."""
        reached = max(self.accuracy, goal)
        # Damping shortens the steps, and with them the gains that they predict.
        worth_it = reached < REQUIRED_PROGRESS * self.accuracy_at_probes and self.damping < 1
        self.accuracy_at_probes = reached
        self.rejected = 0
        return worth_it

    def fail(self, comparison: MeritChange | None) -> None:
        """Count a trial that was of no use at all. One that overflowed has no comparison."""
        self.trials += 1
        self.rejected += 1
        rise = DAMPING_RISE_AFTER_FAILURE
        self.damping = rise * self.damping if self.damping else 1.0
        if comparison:
            squared_length = comparison.squared_length or 1.0
            to_cancel_prediction = rise * abs(comparison.predicted) / squared_length
            self.damping = max(self.damping, to_cancel_prediction)

    def reject(self, comparison: MeritChange, gain: float) -> None:
        """Count a trial that gained too little, and add the curvature that the model missed."""
        self.trials += 1
        self.rejected += 1
        self.converged_trials = 0
        missed = 2 * abs(comparison.predicted - gain) / (comparison.squared_length or 1.0)
        # Along a flat direction, the probes' rounding alone can make a model unbounded.
        least = math.sqrt(torch.finfo(comparison.move.dtype).eps)
        self.damping = max(DAMPING_RISE * self.damping, missed, least)

    def accept(
        self,
        comparison: MeritChange,
        gain: float,
        rounding: float,
        negligible: float,
        terms: TermSummary,
    ) -> None:
        """Count an accepted trial, whose call had these ``terms``."""
        self.trials += 1
        if gain >= TRUSTED_SHARE * comparison.predicted - rounding:
            self.damping /= DAMPING_FALL
        self.accuracy = abs(comparison.predicted)
        self.distance = float(comparison.move.norm())
        if self.accuracy > negligible:
            self.converged_trials = 0
            if self.distance:
                self.L = 2 * self.accuracy / self.distance**2
        elif terms.multiplier_ratio >= 1 and terms.penalty > negligible:
            # Damping caps the multipliers at the penalty weights. That cap is what stopped the
            # progress, so this is not convergence: lift it.
            self.converged_trials = 0
            self.damping = 0.0
        else:
            self.converged_trials += 1


def falls_short(predicted: float, gain: float, rounding: float, negligible: float) -> bool:
    """Whether a trial gained too little of the predicted decrease, by an amount that matters."""
    too_little = gain < ACCEPTED_SHARE * abs(predicted) - rounding
    return too_little and max(predicted, -gain) > negligible
