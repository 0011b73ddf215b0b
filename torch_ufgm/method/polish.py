"""The last prox step of a ``minimize``, which gives the result its exact zeros.

The iterate y is an average of points, so it lacks the zeros that a prox produces. It is replaced by
the minimiser of ``ξ(y, x) + a [⟨∇F(y), x⟩ + Ψ(x)]``, for the largest step size a that raises the
objective by at most a share of the accuracy to spare.
"""

from __future__ import annotations

import math
from itertools import islice

from ..status import Outcome
from .oracle.point import Point
from .run import Run

# The most prox steps that are tried, each a quarter as long as the last. Raising it finds a step
# more often, at one closure call for each.
TRIES = 8

# The share of the spare accuracy by which the step may raise the objective. Raising it gives more
# zeros, and leaves a certificate less room for rounding.
RISE_SHARE = 0.5


def polish(run: Run) -> None:
    """Move to the output of a mirror step from y, if that costs no accuracy that matters."""
    outcome = run.tally.outcome
    ended_with_violation = outcome is not Outcome.RUNNING and not run.iterate.feasible
    if run.solvability.infeasible or ended_with_violation:
        return  # the ending has reported this point's violation
    if not run.context.assumptions.convex_domain:
        return  # y is a projection's output already
    y = run.y
    target = run.iterate.target
    certified = outcome is Outcome.CERTIFIED
    spare = target
    if certified:
        spare -= run.proof.gap
    elif run.ending.has_measured_minimum:
        spare -= run.ending.gain_left()
    point = _first_acceptable_step(run, most_rise=RISE_SHARE * spare)
    if point:
        run.lead.resume_at(point)
    run.checks.review(y)
    if certified and not run.proof.gap <= target:
        run.tally.set_outcome(Outcome.STALLED)


def _first_acceptable_step(run: Run, most_rise: float) -> Point | None:
    """The end of the longest step that raises the objective by at most ``most_rise``, if any.

    Longer steps zero more entries, so they are tried first.
    """
    context = run.context
    y = run.y
    gap = run.proof.gap
    most_violation = max(y.terms.violation, context.options.max_violation)
    # At the end of a budget the kinks are measured afterwards, wherever y then is.
    must_measure_kinks = run.tally.outcome is not Outcome.BUDGET and gap < math.inf
    for x, subgradient in islice(run.lead.prox_steps(), TRIES):
        answer = context.evaluator.trial(x, y, along={"most_psi_rise": subgradient})
        trial = answer.point
        rise = trial.objective - y.objective
        if math.isnan(rise):  # Ψ has no value, but its subgradient bounds its rise
            rise = trial.F - y.F + answer.scalars["most_psi_rise"]
        if not (trial.terms.violation <= most_violation and rise <= most_rise):
            continue
        if not must_measure_kinks or context.allowances.admit_move(trial, gap, rise, most_rise):
            return trial
    return None
