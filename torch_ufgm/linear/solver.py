"""The method of multipliers, whose smooth subproblems are solved by semismooth Newton steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..method.steps.newton.semismooth import minimise
from .model import ROUNDING, Model
from .smoothed import Point, SmoothProblem

# Armijo's constant: the share of the decrease predicted by the slope that a step must achieve.
# Raising it rejects more steps.
SUFFICIENT_DECREASE = 0.01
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
    point = problem.evaluate(torch.cat([coef, model.scores(coef)]))
    rounds = itertools.count(1)
    while best.gap > tol:
        inner = _Round(problem, point, best)
        steps, moved = minimise(inner, min(max_steps - best.steps, MAX_INNER_STEPS))
        point, best.steps = inner.point, best.steps + steps
        # The gap costs two passes over X, and is seldom far below the multipliers' move.
        last = best.steps >= max_steps
        if last or moved <= 10 * tol * abs(point.F) or not next(rounds) % 4:
            _assess(problem, point, best)
            yield best
            if last or best.gap <= tol:
                return
        if moved > point.rounding:  # a larger sigma would otherwise only magnify rounding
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
    here, there = (problem.evaluate(start) for start in (x, ahead))
    return there if there.F <= here.F else problem.evaluate(x)


class _Round:
    """An ``InnerProblem`` of ``semismooth``, whose steps must pass Armijo's test."""

    def __init__(self, problem: SmoothProblem, point: Point, run: Estimate) -> None:
        self.problem, self.point, self.run = problem, point, run

    def linearise(self) -> float:
        return self.problem.linearise()

    def rise(self) -> Callable[[float], float]:
        return self.problem.rise()

    def move(self, t: float, decrement: float) -> float:
        run, problem = self.run, self.problem
        start = self.point
        run.L = 1 / t
        for _ in range(MAX_BACKTRACKS):
            length = 1 / run.L
            trial = problem.evaluate(start.x.add(problem.space.direction, alpha=-length))
            required = start.F - SUFFICIENT_DECREASE * length * decrement
            if trial.F <= required + start.rounding < math.inf:
                self.point = trial
                return length
            run.L *= 2
            run.backtracks += 1
        self.point = problem.evaluate(self.point.x)
        return 0.0

    def twice_proximal_term(self) -> float:
        return sum(term.moved() for term in self.problem.terms)

    def rounding(self) -> float:
        return max(self.point.rounding, ROUNDING**2 * self.run.objective)
