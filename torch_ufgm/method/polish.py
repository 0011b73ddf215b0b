"""A last prox step. The iterate y is an average, so it lacks the prox's exact zeros."""

from __future__ import annotations

import math

from ..status import Outcome
from .noise import measure_kinks
from .run import Run

TRIES = 8


def polish(run: Run) -> None:
    """Move to the output of a mirror step from y, if that costs no accuracy that matters."""
    descent, epochs, evaluator = run.descent, run.epochs, run.descent.evaluator
    epoch, y, target, space = epochs.current, run.y, epochs.target, evaluator.space
    if run.tally.outcome is not Outcome.RUNNING and not epochs.feasible:
        return  # the ending has spoken of this point's violation
    certified = run.tally.outcome is Outcome.CERTIFIED
    assumptions, gap = descent.assumptions, run.proof.gap
    vouched = run.tally.outcome is not Outcome.BUDGET and gap < math.inf
    allowance = (target - gap if certified else target) / 2
    a = max(epoch.A, epochs.restarts.weight, 1 / descent.L)  # a long step zeroes the most
    for tried in range(TRIES):
        # Without a memory, the epoch's mean cut suits a nonsmooth F, the tangent a smooth one.
        if epochs.backbone.remembers or tried % 2:
            cut, x = epochs.backbone.descend(y, y.x, a, min(descent.aim, epoch.eps))
        else:
            cut, x = epoch.model, space.mirror(y.x, epoch.model.slope, a)
        normal = (y.x - x) / a - cut.slope  # a subgradient of Ψ at x, for want of its value
        trial, _, _, (most_psi_rises,) = evaluator.trial(x, y, normal.dot(x - y.x))
        rise = trial.objective - y.objective
        feasible = trial.named.violation <= max(y.named.violation, epochs.options.max_violation)
        rise = trial.F - y.F + most_psi_rises if math.isnan(rise) else rise
        if feasible and rise <= allowance:
            # The step may end on a kink that y was clear of.
            hidden = measure_kinks(evaluator, trial, gap).hidden if vouched else 0.0
            if rise + max(hidden - assumptions.hidden, 0.0) <= allowance:
                assumptions.hidden = max(hidden, assumptions.hidden)
                epochs.resume(trial)
                epochs.restarts.start = trial.objective
                break
        a /= 4
    run.proof.check(y)
    if certified and not run.proof.gap <= target:
        run.tally.outcome = Outcome.STALLED
