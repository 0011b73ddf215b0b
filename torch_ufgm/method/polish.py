"""A last prox step. The iterate y is an average, so it lacks the prox's exact zeros."""

from __future__ import annotations

import math

from ..status import Outcome
from .run import Run
from .step import Epoch

TRIES = 8


def polish(run: Run) -> None:
    """Move to the output of a mirror step from y, if that costs no accuracy that matters."""
    descent, evaluator, space = run.descent, run.evaluator, run.evaluator.space
    epoch, y, target = descent.epoch, run.y, run.target
    certified = run.tally.outcome is Outcome.CERTIFIED
    allowance = (target - run.gap if certified else target) / 2
    a = max(epoch.A, descent.restarts.weight, 1 / descent.L)  # a long step zeroes the most
    for tried in range(TRIES):
        # Without a memory, the epoch's mean cut suits a nonsmooth F, the tangent a smooth one.
        if descent.backbone.remembers or tried % 2:
            cut, x = descent.backbone.descend(y, y.x, a, min(descent.aim, epoch.eps))
        else:
            cut, x = epoch.model, space.mirror(y.x, epoch.model.slope, a)
        normal = (y.x - x) / a - cut.slope  # a subgradient of Ψ at x, for want of its value
        trial, _, _, (most_psi_rises,) = evaluator.trial(x, y, normal.dot(x - y.x))
        rise = trial.objective - y.objective
        feasible = trial.named.violation <= max(y.named.violation, run.options.max_violation)
        if feasible and (trial.F - y.F + most_psi_rises if math.isnan(rise) else rise) <= allowance:
            descent.epoch = Epoch.at(trial, epoch.eps, epoch.L)
            descent.restarts.start = trial.objective
            break
        a /= 4
    run.check(y)
    if certified and not run.gap <= target:
        run.tally.outcome = Outcome.STALLED
