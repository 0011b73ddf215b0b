"""Regression with targets far out on a linear piece of the loss, such as codes for missing values.

Such a row has the same gradient wherever its target lies. So the target is clipped to

    median ± limit,

which changes the objective only by a constant, for as long as the fit stays clear of the clipped
value. The fit and its stopping rule then do not depend on how far out the target was. If the fit
comes near a clipped target, that row's limit is raised and the fit continues.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from .estimate import Estimate, WarmStart
from .problem import TrainingProblem
from .screening import solve_screened

# The first limit, in typical distances of a target from the median. Raising it clips fewer rows.
INITIAL_LIMIT = 100
# The factor by which a row's limit grows when the fit comes near it. Raising it needs fewer refits
# for far targets that the features explain.
LIMIT_GROWTH = 100
# The fit is near a clipped target if the residual beyond the tube is below this share of the limit.
# Raising it refits more often.
MIN_CLEARANCE = 0.5
# The share of the tolerance to which a clipped problem is solved. Raising it saves steps there, but
# makes it likelier that the original problem needs more.
CLIPPED_TOLERANCE_SHARE = 0.5


class _TargetLimits:
    """How far each target of a problem may lie from the median."""

    def __init__(self, problem: TrainingProblem) -> None:
        loss = problem.loss
        self._problem = problem
        self._median = problem.median_target()
        self._deviations = loss.target - self._median
        distances = self._deviations.abs()[(self._deviations != 0) & (loss.weight > 0)]
        typical = float(distances.median()) if len(distances) > 0 else 0.0
        limit = INITIAL_LIMIT * (typical + loss.tube)
        self._limits = self._deviations.new_full(self._deviations.shape, limit)

    def clips_any(self) -> bool:
        return bool(self._is_clipped().any())

    def clipped_problem(self) -> TrainingProblem:
        """Return the problem with its targets clipped, and those rows marked as outliers."""
        loss = replace(self._problem.loss, target=self._clipped_targets())
        return replace(self._problem, loss=loss, outliers=self._is_clipped().nonzero().squeeze(1))

    def raise_where_approached(self, coef: Tensor) -> bool:
        """Raise the limits of the clipped targets that this fit is near. Return whether any was."""
        residuals = self._clipped_targets() - self._problem.scores(coef)
        clearance = residuals * self._deviations.sign() - self._problem.loss.tube
        approached = self._is_clipped() & (clearance < MIN_CLEARANCE * self._limits)
        self._limits = (LIMIT_GROWTH * self._limits).where(approached, self._limits)
        return bool(approached.any())

    def _is_clipped(self) -> Tensor:
        return self._deviations.abs() > self._limits

    def _clipped_targets(self) -> Tensor:
        at_limits = self._median + self._deviations.sign() * self._limits
        return at_limits.where(self._is_clipped(), self._problem.loss.target)


def solve_robustly(
    problem: TrainingProblem, warm: WarmStart | None, tol: float, max_steps: int
) -> Iterator[Estimate]:
    """Yield estimates as ``solver.solve`` does, after solving with any far targets clipped.

    The last estimate is proved on the original targets. After a clipped fit that takes no step.
    """
    if problem.loss.softness or not problem.loss.is_regression:
        yield from solve_screened(problem, warm, tol, max_steps)
        return

    limits = _TargetLimits(problem)
    clipped: Estimate | None = None  # the last result on clipped targets, with all the work so far
    while limits.clips_any() and max_steps > 0:
        clipped_tol = CLIPPED_TOLERANCE_SHARE * tol
        for found in solve_screened(limits.clipped_problem(), warm, clipped_tol, max_steps):
            yield found.after(clipped)
        clipped = found.after(clipped)
        warm = found.as_warm_start()
        max_steps -= found.steps
        if not limits.raise_where_approached(found.coef):
            break

    # The outliers' loss inflates the original objective, and so understates the relative gap.
    min_gap = clipped.gap if clipped is not None and limits.clips_any() else 0.0
    for found in solve_screened(problem, warm, tol, max(max_steps, 1)):
        yield replace(found, gap=max(found.gap, min_gap)).after(clipped)
