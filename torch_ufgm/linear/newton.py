"""Semismooth Newton steps on the smoothed objective φ of a training problem.

With the gradient g and the generalised Hessian B, a step goes from x to ``x − B⁻¹ g / L``. The
line search in ``method/steps/newton/semismooth.py`` proposes the length 1/L from slopes alone. L is
then doubled until the step passes Armijo's test on values,

    φ(x − B⁻¹ g / L) ≤ φ(x) − SUFFICIENT_DECREASE · ⟨g, B⁻¹ g⟩ / L + rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..method.steps.newton import semismooth
from .conjugate_gradients import LinearMap
from .estimate import WarmStart
from .newton_system import Hessian, NewtonSystem
from .problem import ROUNDING, TrainingProblem
from .smoothed import SmoothedObjective, SmoothedPoint

# Armijo's constant: the share of the decrease predicted by the slope that a step must achieve.
# Raising it rejects more steps.
SUFFICIENT_DECREASE = 0.01
# The trials allowed for one step, after which the round ends. Raising it tries shorter steps,
# although 2⁻⁶⁰ times the first is already below the resolution of float64.
MAX_BACKTRACKS = 60


class _Linearisation(NamedTuple):
    """Newton's system at one point, and its solution."""

    multipliers: Tensor  # the data's, at that point
    hessian: Hessian
    solve: LinearMap  # v ↦ B⁻¹ v
    direction: Tensor  # B⁻¹ g followed by its scores. A step subtracts a multiple of it


class NewtonIterate:
    """A point that Newton steps move on the smoothed objective. It is an ``InnerProblem``."""

    def __init__(self, problem: TrainingProblem, start: WarmStart, sigma: float) -> None:
        self.steps = 0
        self.evaluations = 0
        self.backtracks = 0
        self.L = 1.0  # the inverse of the last step's length
        self._problem = problem
        self._objective = SmoothedObjective(problem, start.multipliers, sigma)
        self._system = NewtonSystem(problem)
        self._point = self._evaluate(self._with_scores(start.coef))
        self._linearisation: _Linearisation | None = None  # the latest; None before the first step
        self._min_rounding = 0.0  # a floor for ``rounding``, where φ itself is near zero

    @property
    def value(self) -> float:
        """φ at the current point."""
        return self._point.value

    @property
    def value_rounding(self) -> float:
        """The rounding error of ``value``."""
        return self._point.rounding

    def minimise(self, max_steps: int, best_objective: float) -> float:
        """Take the Newton steps of one round, and return twice the proximal term after them.

        ``best_objective`` is the least unsmoothed objective so far, which gives rounding a scale.
        """
        self._min_rounding = ROUNDING**2 * best_objective
        result = semismooth.minimise(self, max_steps)
        self.steps += result.steps
        return result.twice_proximal_term

    def recenter(self, sigma: float) -> None:
        """Smooth around the current multipliers, and move to the predicted minimiser if lower.

        The prediction is exact if σ and the active rows stay the same.
        """
        x = self._point.x
        drift = self._latest.solve(self._objective.gradient_drop_on_recentering(self._point))
        self._objective.recenter(self._point, sigma)
        current = self._evaluate(x)
        predicted = self._evaluate(x + self._with_scores(drift))
        self._point = predicted if predicted.value <= current.value else current

    def coefficients(self) -> Tensor:
        """Return the current coefficients, with exact zeros where the penalty has a kink."""
        return self._objective.coefficients(self._point)

    def predicted_multipliers(self) -> Tensor:
        """Return the data's multipliers after the latest full step, had no row changed its piece.

        These make the gradient zero, so they are closer to dual feasible than the current ones.
        """
        latest = self._latest
        score_change = latest.direction[self._problem.size :]
        active_change = score_change.where(latest.hessian.weights > 0, 0.0)
        return latest.multipliers.add(active_change, alpha=latest.hessian.curvature)

    def linearise(self) -> float:
        """Solve Newton's system at the current point, and return the decrement ⟨g, B⁻¹ g⟩."""
        gradient = self._objective.gradient(self._point)
        hessian = self._objective.hessian(self._point)
        solve = self._system.solver(hessian)
        direction = self._with_scores(solve(gradient))
        multipliers = self._point.data.multipliers
        self._linearisation = _Linearisation(multipliers, hessian, solve, direction)
        return float(gradient.dot(direction[: self._problem.size]))

    def rise(self) -> Callable[[float], float]:
        """Return the function that maps a step length to the slope's increase over that step."""
        return self._objective.rise(self._point, self._latest.direction)

    def move(self, t: float, decrement: float) -> float:
        """Take the first of the lengths t, t/2, … that passes Armijo's test. Return it, or 0."""
        start = self._point
        self.L = 1 / t
        for _ in range(MAX_BACKTRACKS):
            length = 1 / self.L
            trial = self._evaluate(start.x.add(self._latest.direction, alpha=-length))
            required = start.value - SUFFICIENT_DECREASE * length * decrement + start.rounding
            if math.isfinite(required) and trial.value <= required:
                self._point = trial
                return length
            self.L *= 2
            self.backtracks += 1
        return 0.0

    def twice_proximal_term(self) -> float:
        """Return ``Σ weight (α − center)² / σ`` over all multipliers, at the current point."""
        return sum(term.twice_proximal_term() for term in self._point.terms)

    def rounding(self) -> float:
        """Return the decrease of φ below which a step counts as lost in rounding."""
        return max(self._point.rounding, self._min_rounding)

    @property
    def _latest(self) -> _Linearisation:
        assert self._linearisation is not None, "no step has been taken"
        return self._linearisation

    def _with_scores(self, coef: Tensor) -> Tensor:
        return torch.cat([coef, self._problem.scores(coef)])

    def _evaluate(self, x: Tensor) -> SmoothedPoint:
        self.evaluations += 1
        return self._objective.evaluate(x)
