"""A last prox step. The iterate y is an average, so it lacks the prox's exact zeros."""

from __future__ import annotations

import math
from itertools import islice

from ..status import Outcome
from .oracle.noise import measure_kinks
from .run import Run

TRIES = 8


def polish(run: Run) -> None:
    """Move to the output of a mirror step from y, if that costs no accuracy that matters."""
    iterate, evaluator, report = run.iterate, run.context.evaluator, run.lead.report()
    y, target = run.y, iterate.target
    if run.solvability.infeasible or not (run.tally.outcome is Outcome.RUNNING or iterate.feasible):
        return  # the ending has spoken of this point's violation
    if not run.context.assumptions.convex_domain:
        return  # y is a projection's output already
    certified = run.tally.outcome is Outcome.CERTIFIED
    assumptions, gap = run.context.assumptions, run.proof.gap
    measured = run.tally.outcome is not Outcome.BUDGET and gap < math.inf
    allowance = (target - gap if certified else target) / 2
    # A long step zeroes the most. For want of Ψ's value, a subgradient bounds its rise.
    for x, normal in islice(run.lead.paper.prox_steps(report.L, report.accuracy), TRIES):
        trial, _, _, (most_psi_rises,), _ = evaluator.trial(x, y, along=[normal])
        rise = trial.objective - y.objective
        feasible = trial.terms.violation <= max(y.terms.violation, iterate.options.max_violation)
        rise = trial.F - y.F + most_psi_rises if math.isnan(rise) else rise
        if feasible and rise <= allowance:
            # The step may end on a kink that y was clear of.
            hidden = measure_kinks(evaluator, trial, gap).hidden if measured else 0.0
            if rise + max(hidden - assumptions.hidden, 0.0) <= allowance:
                assumptions.hidden = max(hidden, assumptions.hidden)
                run.lead.paper.resume_at(trial)
                break
    run.proof.check(y)
    if certified and not run.proof.gap <= target:
        run.tally.outcome = Outcome.STALLED
