"""A last prox step. The iterate y is an average, so it lacks the prox's exact zeros."""

from __future__ import annotations

import math

from ..status import Outcome
from .run import Run
from .step import Epoch

TRIES = 8


def polish(run: Run) -> None:
    """Move to the output of a mirror step from y, if that costs no accuracy that matters."""
    problem, space, now = run.problem, run.space, run.now
    epoch, status = now.epoch, run.status()
    y, target = epoch.y, run.options.target(status.objective)
    allowance = (target - status.gap if status.outcome is Outcome.CERTIFIED else target) / 2
    a = max(epoch.A, now.restarts.reach, 1 / epoch.L)  # a long step zeroes the most
    for tried in range(TRIES):
        # Without a memory, the epoch's mean cut suits a nonsmooth F, the tangent a smooth one.
        if problem.remembers or tried % 2:
            cut, x = problem.descend(y, y.x, a, epoch.eps)
        else:
            cut, x = epoch.model, space.mirror(y.x, epoch.model.slope, a)
        normal = (y.x - x) / a - cut.slope  # a subgradient of Ψ at x, for want of its value
        trial, (most_psi_rises,) = problem.evaluate(x, epoch, normal.dot(x - y.x))
        if problem.contradicted and status.outcome is Outcome.CERTIFIED:
            run.not_convex()
        rise = trial.objective - y.objective
        if (trial.F - y.F + most_psi_rises if math.isnan(rise) else rise) <= allowance:
            now.epoch = Epoch.at(trial, epoch.eps, epoch.L)
            now.restarts.start = trial.objective
            return
        a /= 4
