"""The method of multipliers for one training problem, stopped by the duality gap.

Each round does three things:

1. It approximately minimises the objective smoothed by ``‖α − center‖² / 2σ`` (see ``newton``).
2. It measures the duality gap, if that may be small enough (see ``dual_bound``).
3. It moves the centres to the new multipliers α, and raises σ.

This is the augmented Lagrangian method of Hestenes and Powell, which is the proximal point method
on the dual (Rockafellar, 1976).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch

from .dual_bound import DualBound
from .estimate import Estimate, WarmStart
from .newton import NewtonIterate
from .problem import TrainingProblem

# The first σ, times a typical residual. Below 1 the smoothing is wider than that residual, so most
# rows are active. Raising it makes the first rounds harder and closer to the true problem.
INITIAL_SIGMA = 0.3
# The factor by which σ grows after a round. Raising it needs fewer rounds, of more steps each.
SIGMA_GROWTH = 2
# The largest σ, times a typical residual. Raising it speeds up the last rounds, and magnifies the
# rounding of the residuals.
MAX_SIGMA = 1e9
# The Newton steps allowed in one round. Raising it delays the update of the multipliers in a round
# that converges slowly.
MAX_STEPS_PER_ROUND = 200
# The gap costs two passes over X, and is seldom far below the proximal term. It is measured once
# twice that term, relative to the objective, is within this factor of the tolerance. Raising it
# measures sooner.
GAP_CHECK_FACTOR = 10
# While the proximal term is too large to suggest convergence, the gap is measured once in this many
# rounds. Raising it saves passes over X, but may notice convergence later.
GAP_CHECK_INTERVAL = 4


def solve(
    problem: TrainingProblem, warm: WarmStart | None, tol: float, max_steps: int
) -> Iterator[Estimate]:
    """Yield the best estimate at the start, and whenever the gap has been measured.

    The last one has a relative gap of at most ``tol``, unless ``max_steps`` have been taken.
    """
    bound = DualBound(problem)
    best = _initial_estimate(problem, bound, warm)
    yield best
    if best.gap <= tol:
        return

    residual = _typical_residual(problem)
    sigma = INITIAL_SIGMA / residual
    iterate = NewtonIterate(problem, best.as_warm_start(), sigma)
    early_rounds = 0  # those that ended with a proximal term too large to suggest convergence
    while best.gap > tol:
        allowed = min(max_steps - iterate.steps, MAX_STEPS_PER_ROUND)
        twice_proximal_term = iterate.minimise(allowed, best.objective)
        out_of_steps = iterate.steps >= max_steps
        may_have_converged = twice_proximal_term <= GAP_CHECK_FACTOR * tol * abs(iterate.value)
        if not may_have_converged:
            early_rounds += 1
        if out_of_steps or may_have_converged or early_rounds % GAP_CHECK_INTERVAL == 0:
            best = _improved(best, problem, bound, iterate)
            yield best
            if out_of_steps or best.gap <= tol:
                return
        # Once the multipliers move by less than rounding, a larger σ would only magnify that.
        if twice_proximal_term > iterate.value_rounding:
            sigma = min(SIGMA_GROWTH * sigma, MAX_SIGMA / residual)
        iterate.recenter(sigma)


def _initial_estimate(
    problem: TrainingProblem, bound: DualBound, warm: WarmStart | None
) -> Estimate:
    """Return the estimate at the warm start, or else at zero weights and zero multipliers."""
    loss = problem.loss
    if warm is None:
        w = loss.weight.new_zeros(problem.X.columns)
        coef = problem.with_intercept(w, problem.initial_intercept)
        multipliers = torch.zeros_like(loss.weight)
        lower_bound = 0.0
    else:
        coef = warm.coef
        multipliers = loss.clip(warm.multipliers)
        lower_bound = bound.near(multipliers, coef)
    objective = problem.objective(coef)
    gap = problem.relative_gap(objective, lower_bound, coef)
    return Estimate(coef, multipliers, objective, lower_bound, gap)


def _typical_residual(problem: TrainingProblem) -> float:
    """Return the weighted mean absolute residual of a cold start, or 1 if that is zero."""
    loss = problem.loss
    residuals = (loss.target - problem.initial_intercept).abs()
    mean = float(loss.weight.dot(residuals)) / problem.total_weight
    return mean if mean != 0 else 1.0


def _improved(
    best: Estimate, problem: TrainingProblem, bound: DualBound, iterate: NewtonIterate
) -> Estimate:
    """Return ``best`` with the iterate's work, and its primal and dual points where better."""
    coef = iterate.coefficients()
    objective = problem.objective(coef)
    if objective < best.objective:
        best = replace(best, coef=coef, objective=objective)

    multipliers = iterate.predicted_multipliers()
    lower_bound = bound.near(multipliers, coef)
    if lower_bound > best.lower_bound:
        best = replace(best, multipliers=multipliers, lower_bound=lower_bound)

    return replace(
        best,
        gap=problem.relative_gap(best.objective, best.lower_bound, best.coef),
        steps=iterate.steps,
        evaluations=iterate.evaluations,
        backtracks=iterate.backtracks,
        L=iterate.L,
    )
