"""The method of multipliers, whose smooth subproblems are solved by the package's own step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..method.oracle.point import Point
from ..method.steps.paper.step import Epoch, attempt
from .model import ROUNDING, Model
from .smoothed import SmoothProblem

MAX_BACKTRACKS = 60
MAX_INNER_STEPS = 200

Warm = tuple[Tensor, Tensor] | None  # coefficients and multipliers to start from


@dataclass
class Estimate:
    """The best coefficients and multipliers so far, with what they prove."""

    coef: Tensor
    multipliers: Tensor
    objective: float
    lower_bound: float
    gap: float = 1.0  # relative
    steps: int = 0
    evaluations: int = 0
    backtracks: int = 0
    L: float = 1.0

    def after(self, earlier: Estimate) -> Estimate:
        """With the work of an earlier solve counted in."""
        counts = ("steps", "evaluations", "backtracks")
        return replace(self, **{c: getattr(self, c) + getattr(earlier, c) for c in counts})


def solve(model: Model, warm: Warm, tol: float, max_steps: int) -> Iterator[Estimate]:
    """Yield the estimate as the multipliers are updated, until its gap is within ``tol``."""
    loss = model.loss
    cold = model.padded(loss.weight.new_zeros(model.X.columns), model.offset)
    coef, multipliers = warm or (cold, torch.zeros_like(loss.weight))
    multipliers = multipliers.clamp(loss.lower, loss.upper)
    bound = model.lower_bound(multipliers, coef) if warm else 0.0
    best = Estimate(coef, multipliers, model.objective(coef), bound)
    best.gap = model.gap(best.objective, best.lower_bound, coef)
    yield best
    if best.gap <= tol:
        return

    problem = SmoothProblem(model)
    # At first the smoothing is wider than a typical residual, so that most rows are active.
    spread = float(loss.weight.dot((loss.target - model.offset).abs())) / model.mass or 1.0
    sigma = 0.3 / spread
    problem.smooth(problem.centers(multipliers), sigma)
    point, _ = problem.evaluate(torch.cat([coef, model.scores(coef)]), None)
    rounds = itertools.count(1)
    while best.gap > tol:
        point, moved = _minimise(problem, point, best, min(max_steps, best.steps + MAX_INNER_STEPS))
        # The gap costs two passes over X, and is seldom far below the multipliers' move.
        last = best.steps >= max_steps
        if last or moved <= 10 * tol * abs(point.F) or not next(rounds) % 4:
            _assess(problem, point, best)
            yield best
            if last or best.gap <= tol:
                return
        if moved > point.cut.error:  # a larger sigma would otherwise only magnify rounding
            sigma = min(2 * sigma, 1e9 / spread)
        point = _recentre(problem, point.x, sigma)


def _assess(problem: SmoothProblem, point: Point, best: Estimate) -> None:
    model, coef = problem.model, problem.coefficients(point)
    multipliers = problem.predicted_multipliers()
    if (objective := model.objective(coef)) < best.objective:
        best.coef, best.objective = coef, objective
    if (bound := model.lower_bound(multipliers, coef)) > best.lower_bound:
        best.multipliers, best.lower_bound = multipliers, bound
    best.gap = model.gap(best.objective, best.lower_bound, best.coef)
    best.evaluations = problem.evaluations


def _recentre(problem: SmoothProblem, x: Tensor, sigma: float) -> Point:
    """Smooth around the new multipliers; go on from x, or from where they should take it."""
    ahead = x + problem.drift()
    problem.smooth([term.multipliers for term in problem.terms], sigma)
    here, there = (problem.evaluate(start, None)[0] for start in (x, ahead))
    return there if there.F <= here.F else problem.evaluate(x, None)[0]


def _minimise(
    problem: SmoothProblem, point: Point, run: Estimate, last_step: int
) -> tuple[Point, float]:
    """Step until what is left to gain is small beside the multipliers' move, which is returned."""
    moved, unseen = 0.0, 0
    while run.steps < last_step:
        run.steps += 1
        point, decrement = problem.linearise(point)
        if not decrement > 0:
            break
        # The metric is new, so the method restarts. An eps in proportion to the expected gain
        # makes the paper's test Armijo's.
        run.L = problem.guess_L(decrement)
        for _ in range(MAX_BACKTRACKS):
            epoch = attempt(problem, Epoch.at(point, 0.98 * decrement / run.L, run.L))
            if epoch.steps:
                break
            run.L, run.backtracks = epoch.L, run.backtracks + 1
        else:
            return problem.evaluate(point.x, None)[0], moved
        point, full = epoch.y, run.L < 1.5
        moved = sum(term.moved() for term in problem.terms)
        # Gains below the rounding of F still improve the multipliers, for a while.
        unseen += decrement <= max(point.cut.error, ROUNDING**2 * run.objective)
        if decrement <= (moved if full else moved / 100) or unseen > 8:
            break
    return point, moved
